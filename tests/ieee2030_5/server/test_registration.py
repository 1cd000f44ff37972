"""Who is admitted, and how."""

from datetime import timedelta
from decimal import Decimal
from types import SimpleNamespace

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from gridcore.bus import on
from gridcore.facts import DeviceRegistered
from gridcore.fleet import UnreachableError
from gridcore.identity import lfdi_of, sfdi_of
from gridcore.vocabulary import ImportLimit, Level, Price
from tests.support import sep2
from tests.support.headend import NOON
from tests.support.sep2 import T0, configured, xml

HOUR = timedelta(hours=1)


def end_device(lfdi, sfdi=None, **more):
    sfdi = sfdi or sfdi_of(bytes.fromhex(lfdi).ljust(20))
    return xml("EndDevice", lFDI=lfdi, sFDI=sfdi, changedTime=T0, **more)


@pytest.mark.rule("EDEV-1", "EDEV-2", "EDEV-3", "SEC-11", "SEC-12", "SEC-13", "SDEV-1")
async def test_out_of_band(tmp_path):
    heard = []

    @on(DeviceRegistered)
    async def note(fact, fleet):
        heard.append(fact.device)

    async with sep2.bench(tmp_path, handlers=[note]) as site:
        home, _ = await site.join("home", pin=111115), await site.join("silent")
        (own,) = await home.items("/edev")
        assert (own["lFDI"], int(own["sFDI"])) == (home.lfdi, home.identity.sfdi)
        assert (await home.follow("Registration"))[0]["pIN"] == "111115"
        assert (await home.post("/edev", end_device(home.lfdi), 409)).location == home.edev
        await home.post("/edev", end_device("AA" * 20), 403)
        await home.put(home.edev, end_device("AA" * 20), 400)
        await home.put(home.edev, end_device(home.lfdi, enabled=False))
        assert (await home.get(home.edev))["enabled"] == "false"
        await home.send("DELETE", home.edev, None, 403)
        server, der = await home.get("/sdev"), site.head_end.folder.sep2_credential().der
        assert (server["lFDI"], server["RegistrationLink/@href"]) == (
            lfdi_of(der).hex().upper(),
            None,
        )
        stranger = await site.stranger()
        assert (await stranger.get("/dcap")).items == []
        await stranger.post("/edev", end_device(stranger.lfdi), 404)
        await site.clock.settle()
        assert heard == ["home"]


@configured(sep2={"in_band": "open"})
@pytest.mark.rule("EDEV-2", "EDEV-3", "EDEV-4", "LIST-6", "SEC-15")
async def test_in_band(site, home):
    new = await site.stranger()
    assert (await new.items("/edev"), await new.items("/mup")) == ([], [])
    assert (await new.status("/tm"), await new.status("/derp")) == (200, 404)
    assert (await site.client().status("/edev"), await new.status(home.edev)) == (404, 404)
    await new.post("/edev", end_device(home.lfdi), 403)
    await new.post("/edev", end_device(new.lfdi[:10]), 400)
    await new.post("/edev", end_device(new.lfdi, sfdi=19), 400)
    new.edev = (await new.post("/edev", end_device(new.lfdi))).location
    assert [e["@href"] for e in await new.items("/edev")] == [new.edev]
    await site.fleet.dispatch(Level(1), to="all", duration=HOUR)
    assert len(await new.load_controls()) == 1
    await new.send("DELETE", new.edev, None, 204)
    assert await new.status(new.edev) == 404
    await site.operator.revoke(lfdi=new.identity.lfdi)
    await new.post("/edev", end_device(new.lfdi), 403)


@pytest.mark.rule("CSIP-2", "EDEV-3", "EDEV-4", "LIST-5", "LIST-9", "AUS-6")
@pytest.mark.usefixtures("database_url")
async def test_an_aggregator(site, home):
    manager = await site.join("manager", "aggregator", profile="csip-aus")
    east, east_lfdi = await site.managed("east", "manager", 1)
    assert (await manager.get("/dcap"))["EndDeviceListLink/@all"] == "2"
    await site.clock.advance(10)
    west = (await manager.post("/edev", end_device("02" * 20))).location
    assert (await manager.get("/dcap"))["EndDeviceListLink/@all"] == "3"
    listed = await manager.items("/edev")
    assert [e["@href"] for e in listed if e["SubscriptionListLink/@href"]] == [manager.edev]
    found = await manager.get(f"/edev?sFDI={sfdi_of(bytes.fromhex(east_lfdi))}&l=9")
    assert [e["@href"] for e in found.items] == [east]
    for taken in (manager.lfdi, east_lfdi):
        await manager.post("/edev", end_device(taken), 409)
    assert "Location" not in (await manager.post("/edev", end_device(home.lfdi), 409)).headers
    assert (await manager.get(manager.edev))["lFDI"] == manager.lfdi

    sent = await site.fleet.dispatch(ImportLimit(7), to="east", duration=HOUR)
    (control,) = await manager.der_controls(east)
    assert control["DERControlBase/opModImpLimW/value"] == "7"
    assert await manager.der_controls(west) == []
    await manager.respond(control, 1, lfdi="02" * 20, expect=400)
    await manager.respond(control, 1, lfdi=east_lfdi)
    assert [reply.device for reply in await site.fleet.replies(sent.id)] == ["east"]
    await site.head_end.core.callers.flush()
    assert (await site.operator.device("east")).last_seen == site.clock.now()
    await site.sep2.set_access("east", "withdrawn")
    assert (await manager.status(east), len(await manager.items("/edev"))) == (404, 2)
    await manager.send("DELETE", west, None, 204)
    assert (await manager.status(west), len(await manager.items("/edev"))) == (404, 1)


@configured(sep2={"in_band": "off"})
async def test_in_band_can_be_off_for_aggregators_too(site):
    manager = await site.join("manager", "aggregator")
    await manager.post("/edev", end_device("02" * 20), 403)


async def test_access_ends_on_an_open_connection_and_can_return(site, home):
    for access, status in [("standard", 200), ("withdrawn", 403), ("standard", 200)]:
        await site.sep2.set_access("home", access)
        assert await home.status("/edev") == status
    await site.operator.revoke(name="home")
    assert await home.status("/edev") == 403


@pytest.mark.rule("SEC-10", "SEC-16")
async def test_a_self_signed_device(site, tmp_path):
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string("CN=display")
    dates = NOON.replace(year=2020), NOON.replace(year=9999)
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), 1, *dates)
        .add_extension(x509.BasicConstraints(False, None), True)
        .sign(key, hashes.SHA256())
    )
    pem, files = serialization.Encoding.PEM, (tmp_path / "self.pem", tmp_path / "self.key")
    files[0].write_bytes(certificate.public_bytes(pem))
    files[1].write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    lfdi = (await site.operator.enroll("display", cert=files[0])).device.lfdi
    await site.clock.settle()
    display = site.client(SimpleNamespace(cert=files[0], key=files[1], lfdi=lfdi))
    display.edev = await site.edev("display")
    await site.fleet.dispatch(Price(Decimal(1)), to="display", duration=HOUR)
    assert len(await display.programs("TariffProfileList")) == 1
    assert (await display.status("/derp"), await display.status("/mup")) == (404, 404)
    assert await display.follow("DERList") == []
    with pytest.raises(UnreachableError, match="self-signed"):
        await site.fleet.dispatch(Level(1), to="display", duration=HOUR)
    await site.sep2.set_access("display", "full")
    await site.fleet.dispatch(Level(1), to="display", duration=HOUR)
    assert len(await display.load_controls()) == 1
