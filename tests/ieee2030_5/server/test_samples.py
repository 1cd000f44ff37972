"""Messages from the field, over the wire, with the results that their index states."""

import re

import pytest

from gridcore.errors import TielineError
from tests.support import sep2
from tests.support.environment import shared
from tests.support.sep2 import configured, mrid, xml


def sample(name, client=None):
    """A sample, with the client's identifiers in place of the made-up ones."""
    text = shared(f"samples/ieee2030_5/{name}.xml").read_text()
    if client is None:
        return text
    text = re.sub(
        r"(?s)<EndDeviceList.*<EndDevice (.*)</EndDeviceList>",
        rf'<EndDevice xmlns="{sep2.NS}" \1',
        text,
    )
    lfdi = client.lfdi.lower() if "lower-case" in name else client.lfdi
    text = re.sub(r"(<(?:lFDI|deviceLFDI)>)\w+", rf"\g<1>{lfdi}", text)
    return re.sub(r"<sFDI>\d+", f"<sFDI>{client.identity.sfdi}", text)


@configured(sep2={"in_band": "open"})
@pytest.mark.rule("TYPE-3", "EDEV-1", "EDEV-3")
@pytest.mark.parametrize("name", ["lower-case-lfdi", "no-lfdi", "odd-hex"])
async def test_registrations(site, name):
    new = await site.stranger()
    stored = await new.get((await new.post("/edev", sample(f"end-device-{name}", new))).location)
    assert stored["lFDI"] == new.lfdi
    warnings = await site.warnings((await site.fleet.devices())[0].name)
    assert len(warnings) == (name == "odd-hex")
    if name == "odd-hex":
        assert int(stored["deviceCategory"], 16) == 0x200
    if name == "no-lfdi":
        manager = await site.join("manager", "aggregator")
        await manager.post("/edev", sample("end-device-no-lfdi"), 400)


@pytest.mark.rule("TYPE-4", "HTTP-10", "AUS-3", "DER-15")
async def test_der_reports(site, home):
    der = f"{home.edev}/der/1"
    await home.put(f"{der}/ders", sample("der-status-hex-bitmaps"))
    await home.put(f"{der}/dercap", sample("der-capability-no-doe-modes"))
    assert await site.warnings("home") == []
    assert (await site.fleet.capabilities())["home"].max_watts == 82_500
    refused = await home.put(f"{der}/ders", sample("der-status-fractional-time"), 400)
    assert b"readingTime" in refused.body
    status = await home.get(f"{der}/ders")
    assert (int(status["alarmStatus"], 16), status["genConnectStatus/value"]) == (0x10, "11")
    refused = await home.put(f"{der}/derg", sample("der-settings-draft-namespace"), 400)
    assert re.search("ieee.org/2030.5.*urn:ieee:std", refused.headers["Tieline-Reason"])
    aussie = await site.join("aussie", profile="csip-aus")
    path = f"{aussie.edev}/der/1/dercap"
    refused = await aussie.put(path, sample("der-capability-no-doe-modes"), 400)
    assert b"doeModesSupported" in refused.body


@configured(sep2={"profile": "csip-aus"})
@pytest.mark.rule("AUS-1", "AUS-2", "TYPE-5")
async def test_controls(site, home):
    def watts(node, name):
        limit = node.all(f"DERControlBase/{name}")[0]
        return int(limit["value"]) * 10 ** int(limit["multiplier"])

    site.clock.jump(1893456000 - site.clock.time())
    seen = await home.get(await site.publish(sample("control-limit-other-prefix"), to="home"))
    assert (watts(seen, "opModImpLimW"), watts(seen, "opModExpLimW")) == (1234.5, 50_000)
    with pytest.raises(TielineError, match=r"opModExpLimW.*value"):
        await site.publish(sample("control-limit-overflow"), to="home")
    for name, limit in [("extension-first", 0), ("aus-1-1", 1500), ("aus-1-3", 1500)]:
        seen = await home.get(await site.publish(sample(f"default-control-{name}"), to="home"))
        assert watts(seen, "opModExpLimW") == limit


@pytest.mark.rule("SUB-2", "SUB-4")
async def test_a_notification_address_with_no_path(site, home):
    inbox = await site.inbox(home)
    await site.publish(xml("DERProgram", mRID=mrid(1), primacy=1), to="all")
    body = sample("subscription-uri-no-path").replace("https://aggregator.example:9443", inbox.url)
    await home.post(f"{home.edev}/sub", body)
    await site.publish(sep2.event("DERControl", 2, 0, 9, DERControlBase={}), under="/derp/1")
    await site.clock.settle()
    assert [path for path, _, _ in inbox.requests] == ["/"]


@pytest.mark.rule("MUP-2", "MUP-4", "MUP-5", "MUP-6", "MTR-2", "MTR-3", "TYPE-8", "LIST-4")
@pytest.mark.parametrize("strict", [False, True])
async def test_mirrors(tmp_path, strict):
    async with sep2.bench(tmp_path, sep2={"strict": strict}) as site:
        home = await site.join("home")
        mirror = (await home.post("/mup", sample("mirror-types-only", home))).location
        assert (await home.post("/mup", sample("mirror-types-only", home), 204)).location == mirror
        (listed,) = await home.items("/mup")
        assert (
            listed.all("MirrorMeterReading")
            == (await home.get(mirror)).all("MirrorMeterReading")
            == []
        )
        await home.post(mirror, sample("mirror-reading-zero-duration"), 204)
        assert await site.warnings("home") == []
        for name in ("mirror-reading-out-of-order", "mirror-list-no-counts"):
            known = len(await site.warnings("home"))
            await home.post(mirror, sample(name), 400 if strict else 204)
            assert len(await site.warnings("home")) > known
        stored = await site.fleet.readings()
        assert [
            (r.value, r.start.timestamp() - 1893456000, r.duration.seconds) for r in stored
        ] == [
            (7_310_558_204, 0, 300),
            (-2345.6, 0, 300),
            (7_310_558_391, 300, 0),
            (0, 300, 300),
        ][slice(2, 3) if strict else slice(None)]


@pytest.mark.rule("MTR-3", "MTR-4")
async def test_a_reading_of_zero_with_no_tier(site, home):
    mirror = await home.mirror({"uom": 38})
    reading = re.sub(r"<\?xml.*?\?>", "", sample("reading-no-tier"))
    body = xml("MirrorMeterReading", mRID=mrid(100)).replace("</mRID>", f"</mRID>{reading}")
    await home.post(mirror, body, 204)
    assert [(r.quantity, r.value, r.quality) for r in await site.fleet.readings()] == [
        ("power", 0, "good")
    ]
