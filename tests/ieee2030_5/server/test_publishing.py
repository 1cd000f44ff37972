"""What the operator publishes, and how each function set then behaves."""

import random
from datetime import timedelta
from decimal import Decimal

import pytest

from gridcore.errors import TielineError
from gridcore.vocabulary import Bill, Charge
from tests.support.headend import NOON
from tests.support.sep2 import T0, configured, event, mrid, xml
from tests.support.sep2_content import credit, curve, firmware, money, prepayment


def control(number, start, duration, created=T0, modes=None, **more):
    base = modes or {"opModMaxLimW": 5000}
    return event("DERControl", number, start, duration, created, **more, DERControlBase=base)


async def statuses(client):
    return {
        int(c["mRID"][:24], 16): (
            int(c["EventStatus/currentStatus"]),
            int(c["EventStatus/dateTime"]) - T0,
        )
        for c in await client.der_controls()
    }


@pytest.mark.rule("EVT-1", "EVT-2", "EVT-4", "EVT-5", "EVT-6", "EVT-20")
async def test_events_live_by_the_clock_in_either_edition(site):
    old, new = await site.join("old"), await site.join("new", edition="2023")
    await site.publish(
        control(1, -50, 1000),
        control(2, 200, 100, T0 + 1, randomizeDuration=20, randomizeStart=-60),
        control(3, 0, 1000, T0 - 1, {"opModConnect": True, "opModMaxLimW": 1}),
        to="all",
    )
    assert await statuses(old) == await statuses(new) == {1: (1, 0), 2: (0, 1), 3: (1, 0)}
    partly = {c["mRID"]: c for c in await old.der_controls()}
    assert [partly[mrid(n)]["EventStatus/potentiallySuperseded"] for n in (2, 3)] == [
        "false",
        "true",
    ]
    assert partly[mrid(2)]["randomizeStart"] == "-60"
    for seen in await new.der_controls():
        assert seen["EventStatus/potentiallySuperseded"] == "true"
        assert seen["EventStatus/potentiallySupersededTime"] is None
    await site.clock.advance(140)
    assert await statuses(old) == {1: (4, 140), 2: (1, 140), 3: (1, 0)}
    await site.clock.advance(179)
    assert await statuses(new) == {1: (1, 0), 2: (1, 140), 3: (1, 0)}
    await site.clock.advance(1)
    assert (await statuses(new))[2] == (5, 320)
    # A client whose clock lags must not take the end for a cancellation.
    assert (await statuses(old))[2] == (1, 140)
    assert len(await old.programs("DERProgramList", "ActiveDERControlList")) == 1
    await site.clock.advance(10)
    assert await statuses(old) == {1: (4, 140), 3: (1, 0)}


@pytest.mark.rule("EVT-3", "EVT-4", "EVT-5", "RSP-1", "RSP-5")
async def test_cancelling_and_responses(site, home):
    await site.join("other")
    first, second = await site.publish(control(1, 0, 900), control(2, 99, 9, T0 + 1), to="all")
    assert await site.publish(control(1, 0, 900), to="all") == first
    with pytest.raises(TielineError, match="cancel"):
        await site.publish(control(1, 0, 901), to="all")
    await site.sep2.cancel(second)
    await site.clock.advance(100)
    assert await statuses(home) == {1: (1, 0), 2: (2, 0)}
    await site.sep2.cancel(mrid(1), randomized=True, reason="storm over")
    assert (await statuses(home))[1] == (3, 100)
    await home.respond(await home.get(first), 6, "DERControlResponse")
    assert [(name, r.status) for name, r in await site.sep2.responses(first)] == [("home", 6)]
    private = await site.publish(control(7, 0, 900), to="other")
    assert await home.status(private) == 404
    await home.respond({"mRID": mrid(7), "@replyTo": "/rsps/1/rsp"}, 1, expect=400)
    text = await site.publish(
        event("TextMessage", 5, 0, 900, priority=1, textMessage="x"), to="all"
    )
    with pytest.raises(TielineError, match="random"):
        await site.sep2.cancel(text, randomized=True)


@pytest.mark.rule("CSIP-2", "CSIP-3", "TYPE-2", "DER-10", "DER-11", "DER-12")
@pytest.mark.usefixtures("database_url")
async def test_a_group_shares_one_program(site, home):
    await site.operator.add_group("feeder", 70)
    manager = await site.join("manager", "aggregator")
    volt_var = control(1, 0, 900, modes={"opModVoltVar": "@/mine"})
    for bad, cause in [([volt_var], "no DERCurve"), ([curve(2, kind=12), volt_var], "curveType")]:
        with pytest.raises(TielineError, match=cause):
            await site.publish(*bad, to="feeder")
    with pytest.raises(TielineError, match="excitation"):
        await site.publish(curve(2, kind=13), to="feeder")
    with pytest.raises(TielineError, match="vRef"):
        await site.publish(curve(2, kind=0).replace("<xMul", "<vRef>1</vRef><xMul"), to="feeder")
    assert await site.sep2.programs() == []
    curve_href, href = await site.publish(curve(2), volt_var, to="feeder")
    assert await manager.status(href) == 404
    for number in (1, 2):
        edev, _ = await site.managed(f"site-{number}", "manager", number, groups=("feeder",))
        (seen,) = await manager.der_controls(edev)
        assert (seen["@href"], seen["DERControlBase/opModVoltVar/@href"]) == (href, curve_href)
    assert (await home.status(href), await home.der_controls()) == (404, [])
    await site.operator.add_group("feeder", 75)
    assert [p["primacy"] for p in await manager.items("/derp")] == ["75"]
    for gradient, version in [(10, "1"), (10, "1"), (20, "2")]:
        default = xml("DefaultDERControl", mRID=mrid(0), DERControlBase={}, setGradW=gradient)
        seen = await manager.get(await site.publish(default, to="feeder"))
        assert (seen["setGradW"], seen["version"]) == (str(gradient), version)
    with pytest.raises(TielineError, match="link"):
        await site.sep2.remove(curve_href)


@pytest.mark.rule("PRICE-3", "PRICE-4", "PRICE-5")
async def test_consumption_blocks(site, home):
    def block(number, start):
        cost = {"amount": 400, "costKind": 0, "costLevel": 1, "numCostLevels": 3}
        fields = {"consumptionBlock": number, "EnvironmentalCost": cost, "price": number}
        return xml("ConsumptionTariffInterval", **fields, startValue=start)

    peak = event("TimeTariffInterval", 1, 0, 900, touTier=3)
    for bad in ([block(1, 5)], [block(1, 0), block(2, 0)]):
        with pytest.raises(TielineError, match="startValue"):
            await site.publish(peak, *bad, to="all")
    await site.publish(peak, block(2, 500), block(1, 0), to="all")
    rates = ("TariffProfileList", "RateComponentList")
    blocks = await home.programs(*rates, "TimeTariffIntervalList", "ConsumptionTariffIntervalList")
    assert [b["startValue"] for b in blocks] == ["0", "500"]
    (unit,) = await home.programs(*rates, "ReadingType")
    assert (unit["numberOfConsumptionBlocks"], unit["numberOfTouTiers"]) == ("2", "3")


@pytest.mark.rule("FILE-1", "FILE-4", "HTTP-19")
@pytest.mark.usefixtures("database_url")
async def test_software_download(site, home):
    other, content = await site.join("other"), random.Random(1).randbytes(700_000)
    href = await site.publish(firmware("1.10"), to="home", content=content)
    await site.publish(firmware("1.2", lFDI=other.lfdi), to="all", content=b"x")
    (file,) = await home.items("/file")
    assert (file["size"], file["fileURI"]) == ("700000", f"{site.head_end.sep2_url}{href}/content")
    for query, found in [
        ("mfVer=1.9", 1),
        ("mfVer=1.10", 0),
        ("mfID=9&type=0000", 1),
        ("mfModel=Y", 0),
    ]:
        assert len((await home.get(f"/file?{query}")).items) == found
    path = f"{href}/content"
    for wanted, status, expected in [
        ("", 200, content),
        ("bytes=262000-530000", 206, content[262_000:530_001]),
        ("bytes=-5", 206, content[-5:]),
        ("bytes=699999-800000", 206, content[-1:]),
        ("bytes=700000-", 416, b""),
    ]:
        answer = await home.request("GET", path, Accept="application/octet-stream", Range=wanted)
        assert (answer.status, answer.body) == (status, expected)
    assert answer.headers["Content-Range"] == "bytes */700000"
    assert (await home.request("HEAD", path)).headers["Content-Length"] == "700000"
    assert (await other.status(path), await site.client().status(path)) == (404, 404)


@configured(sep2={"device_credit": True})
@pytest.mark.rule("PPY-1", "PPY-2", "PPY-3", "PPY-4")
async def test_prepayment(site, home):
    account, _, _ = await site.publish(
        prepayment(lowCreditWarningLevel=money(200)),
        xml("AccountBalance", availableCredit=money(500)),
        xml("SupplyInterruptionOverride", interval={"duration": 100, "start": T0}),
        to="home",
    )

    async def state():
        balance, supply = await home.get(f"{account}/ab"), await home.get(f"{account}/os")
        value = int(balance["availableCredit/value"]) * 10 ** int(
            balance["availableCredit/multiplier"]
        )
        return round(value, 4), int(balance["creditStatus"]), int(supply["serviceStatus"])

    assert await state() == (5, 0, 0)
    for amount, expected in [("3", (2, 1, 0)), ("5", (0, 2, 0)), ("6.005", (-1.005, 3, 0))]:
        charges = (Charge("consumption", Decimal(amount)),)
        bill = Bill(
            program="grid", start=NOON, end=NOON + timedelta(hours=1), energy_wh=1, charges=charges
        )
        await site.fleet.send(bill, to="home")
        assert await state() == expected
    await home.post(f"{account}/cr", credit(1, 1000, T0 + 200))
    await home.post(f"{account}/cr", credit(2, 1000), 400)
    await site.clock.advance(100)
    assert await state() == (-1.005, 3, 1)
    change = {"newStatus": 5, "startTime": T0 + 300}
    await site.publish(
        xml("PrepayOperationStatus", serviceChange=change, serviceStatus=0), under=account
    )
    await site.clock.advance(100)
    assert await state() == (8.995, 0, 0)
    await site.clock.advance(100)
    assert await state() == (8.995, 0, 5)


async def test_by_default_only_the_operator_gives_credit(site, home):
    account = await site.publish(prepayment(), to="home")
    await home.post(f"{account}/cr", credit(1, 1000), 403)
    await site.publish(credit(1, 1000), under=account)
    assert (await home.get(f"{account}/ab"))["availableCredit/value"] == "1000"


async def test_mistakes_are_explained(site, home):
    program = await site.sep2.create_program("Summer", "der", to="home")
    for message, where, cause in [
        (control(1, 0, 9), {"to": "hom"}, "did you mean 'home'"),
        (control(1, 0, 9), {}, "say whom"),
        (control(1, 0, 9), {"under": "/derp/99"}, "programs list"),
        (control(1, 0, 9), {"under": program, "to": "all"}, "is for 'home'"),
        (control(1, -99, 9), {"to": "all"}, "past"),
        (credit(1, 1), {"under": program}, "cannot go under"),
        (xml("DERStatus", readingTime=0), {"to": "all"}, "cannot be published"),
        (firmware(), {"to": "all"}, "content"),
    ]:
        with pytest.raises(TielineError, match=cause):
            await site.publish(message, **where)
    assert (await site.publish(control(1, 0, 9), under="Summer")).startswith(program)
    assert (await site.sep2.read("home", f"{program}/derc")).all == 1
