"""The fleet's vocabulary on the wire, and the answers to it."""

from datetime import timedelta
from decimal import Decimal

import pytest

from gridcore import vocabulary as words
from gridcore.fleet import UnreachableError
from tests.support import sep2
from tests.support.headend import NOON
from tests.support.sep2 import T0, configured, scaled, xml
from tests.support.sep2_content import WATTS

HOUR = timedelta(hours=1)
SOON = NOON + timedelta(minutes=10)
PRICES = ("TariffProfileList", "RateComponentList", "TimeTariffIntervalList")
STATUS = "EventStatus/currentStatus"


def schedule(*actions):
    return words.Schedule(tuple(words.Step(HOUR, action) for action in actions))


@pytest.mark.rule("DER-7", "DER-9", "DRLC-6", "AUS-2", "TYPE-5", "TYPE-6", "RSP-1")
@pytest.mark.parametrize("edition", ["2018", "2023"])
async def test_each_action(site, edition):
    home = await site.join("home", edition=edition)
    await home.rate(5000)
    cases = [
        (words.ExportLimit(1500), {"opModMaxLimW": "3000"}),
        (words.ExportLimit(1234.9), {"opModMaxLimW": "2469"}),
        (words.ExportLimit(9000), {"opModMaxLimW": "10000"}),
        (words.Setpoint(-50_000), {"opModTargetW/value": "5000", "opModTargetW/multiplier": "1"}),
        (words.ReactiveSetpoint(300), {"opModTargetVar/value": "-300"}),
        (
            words.PowerFactor(0.95, absorbing=True),
            {"opModFixedPFInjectW/displacement": "950", "opModFixedPFInjectW/excitation": "true"},
        ),
        (words.ImportLimit(5000), {"TargetReduction/type": "2", "TargetReduction/value": "5000"}),
        (words.ImportLimit(70_900), {"TargetReduction/type": "1", "TargetReduction/value": "70"}),
        (words.Shed(2000, baseline=4500), {"TargetReduction/value": "2500"}),
        (words.Shed(2000, baseline=500), {"TargetReduction/value": "0"}),
        (words.Level(2), {"DutyCycle/normalValue": "50", "drProgramMandatory": "true"}),
    ]
    for action, expected in cases:
        await site.fleet.dispatch(action, to="home", duration=HOUR, mandatory=True)
        found = await home.der_controls() + await home.load_controls()
        (control,) = [c for c in found if c[STATUS] == "1"]
        base = "DERControlBase/" if control.tag == "DERControl" else ""
        assert {path: control[base + path] for path in expected} == expected
        assert (control["@responseRequired"], control["interval/duration"]) == ("03", "3600")
        assert (await home.get(control["@href"]))["mRID"] == control["mRID"]
        await site.clock.advance(2 * HOUR)


@pytest.mark.rule("AUS-1", "AUS-2")
async def test_limits_under_csip_aus(site):
    home = await site.join("home", profile="csip-aus")
    await site.fleet.dispatch(words.ExportLimit(50_005), to="home", duration=HOUR)
    await site.fleet.dispatch(words.ImportLimit(0), to="home", duration=HOUR)
    importing, exporting = await home.der_controls()
    assert importing["DERControlBase/opModImpLimW/value"] == "0"
    limit = exporting.all("DERControlBase/opModExpLimW")[0]
    assert (limit["value"], limit["multiplier"], exporting[STATUS]) == ("5000", "1", "1")
    assert await site.operator.set_defaults("all", export_watts=1500, import_watts=9) == {}
    default = (await home.programs("DERProgramList", "DefaultDERControl"))[0]
    assert default["DERControlBase/opModExpLimW/value"] == "1500"
    assert default["DERControlBase/opModImpLimW/value"] == "9"


@pytest.mark.rule("DER-6")
@pytest.mark.parametrize(
    ("kind", "modes", "watts", "path", "value"),
    [
        (80, "00400000", 1000, "DERControlBase/opModTargetW/value", "-1000"),
        (80, "00000080", 1000, "DERControlBase/opModFixedW", "-2000"),
        (4, "00100000", -1000, "DERControlBase/opModMaxLimW", "2000"),
        (None, None, 1000, "TargetReduction/value", "1000"),
    ],
)
async def test_a_setpoint_takes_a_mode_that_the_device_has(
    site, home, kind, modes, watts, path, value
):
    if kind:
        rated = xml("DERCapability", modesSupported=modes, rtgMaxW=scaled(5000), type=kind)
        await home.put(f"{home.edev}/der/1/dercap", rated)
    await site.fleet.dispatch(words.Setpoint(watts), to="home", duration=HOUR)
    (control,) = await home.der_controls() + await home.load_controls()
    assert control[path] == value


async def test_what_cannot_be_expressed_is_named_and_sent_once_it_can_be(site, home):
    for action, cause in [(words.ExportLimit(100), "setMaxW"), (words.Shed(100), "demand")]:
        with pytest.raises(UnreachableError, match=cause):
            await site.fleet.dispatch(action, to="home", duration=HOUR)
    await site.join("aussie", profile="csip-aus")
    sent = await site.fleet.dispatch(words.ExportLimit(100), to="all", duration=HOUR)
    assert (sent.reached, list(sent.unreached)) == (["aussie"], ["home"])
    await home.rate(1000)
    assert [c["DERControlBase/opModMaxLimW"] for c in await home.der_controls()] == ["1000"]


@pytest.mark.rule("TYPE-1", "TYPE-2", "DER-2")
@pytest.mark.usefixtures("database_url")
async def test_defaults(site, home):
    async def defaults():
        return await home.programs("DERProgramList", "DefaultDERControl")

    empty = await defaults()
    assert len({d["mRID"] for d in empty}) == len({d["@href"] for d in empty}) == 2
    assert {d["mRID"][-8:] for d in empty} == {"00007ED9"}
    assert list(await site.operator.set_defaults("all", export_watts=1000)) == ["home"]
    for rating, percent, version in [(4000, "2500", "1"), (2000, "5000", "2")]:
        await home.rate(rating)
        own = (await defaults())[0]
        assert (own["DERControlBase/opModMaxLimW"], own["version"]) == (percent, version)
        assert own["mRID"] == empty[0]["mRID"]
    refused = await site.operator.set_defaults("home", import_watts=1)
    assert "CSIP-AUS" in refused["home"]
    await site.operator.set_defaults("all", export_watts=None)
    assert (await defaults())[0]["DERControlBase/opModMaxLimW"] is None


@pytest.mark.rule("CSIP-3", "FSA-2", "EVT-5", "EVT-7", "EVT-8")
async def test_groups_are_programs_by_primacy(site):
    await site.operator.add_group("feeder", 80)
    home, other = await site.join("home", groups=("feeder",)), await site.join("other")
    for level, to in enumerate(["home", "feeder", "all"], 1):
        await site.fleet.dispatch(words.Level(level), to=to, duration=HOUR)

    async def programs(client):
        found = await client.programs("DemandResponseProgramList")
        return [(p["description"], p["primacy"]) for p in found]

    async def duties(client):
        return [(c["DutyCycle/normalValue"], c[STATUS]) for c in await client.load_controls()]

    assert await programs(home) == [("home", "66"), ("feeder", "80"), ("all", "191")]
    assert await duties(home) == [("75", "1")]
    assert [c["DutyCycle/normalValue"] for c in await other.load_controls()] == ["25"]
    assert {fsa["TimeLink/@href"] for fsa in await home.programs()} == {"/tm"}
    await site.operator.add_group("feeder", 3)
    assert (await programs(home))[:2] == [("home", "2"), ("feeder", "3")]
    await site.operator.move(["other"], to=["feeder"])
    await site.operator.move(["home"], to=[], leave=["feeder"])
    assert await duties(other) == [("50", "1"), ("25", "2")]
    assert await duties(home) == [("75", "1")]
    await site.clock.advance(2 * HOUR)
    assert len(await programs(home)) == 2


@configured(sep2={"standing_programs": False})
async def test_empty_programs_can_be_left_out(site, home):
    assert await home.programs() == []
    await site.fleet.dispatch(words.Level(1), to="all", duration=HOUR)
    assert (len(await home.load_controls()), await home.programs("DERProgramList")) == (1, [])


@pytest.mark.rule("EVT-1", "EVT-3", "EVT-4", "EVT-23")
@pytest.mark.usefixtures("database_url")
async def test_a_modification_cancels_and_reissues(site, home):
    sent = await site.fleet.dispatch(words.Level(1), to="home", start=SOON, duration=HOUR)
    active = ("DemandResponseProgramList", "ActiveEndDeviceControlList")
    (first,) = await home.load_controls()
    assert (first[STATUS], await home.programs(*active)) == ("0", [])
    await site.clock.advance(60)
    await site.fleet.modify(sent.id, words.Level(3))
    await site.clock.advance(600)
    new, old = await home.load_controls()
    assert (old["mRID"], old[STATUS], old["EventStatus/dateTime"]) == (
        first["mRID"],
        "2",
        str(T0 + 60),
    )
    assert (new[STATUS], new["EventStatus/dateTime"]) == ("1", str(T0 + 600))
    assert [c["mRID"] for c in await home.programs(*active)] == [new["mRID"]]
    await site.fleet.cancel(sent.id)
    assert [c[STATUS] for c in await home.load_controls()] == ["2", "2"]
    await site.clock.advance(HOUR)
    assert await home.load_controls() == []
    await home.respond(new, 6)
    assert [(r.status, r.revision) for r in await site.fleet.replies(sent.id)] == [("cancelled", 1)]
    await site.clock.advance(timedelta(days=9))
    await home.respond(new, 6, expect=400)


@pytest.mark.usefixtures("database_url")
async def test_a_change_of_profile_reissues_what_is_running(site, home):
    await site.fleet.dispatch(words.ImportLimit(900), to="home", duration=HOUR)
    await site.operator.amend("home", profile="csip-aus")
    assert [c[STATUS] for c in await home.load_controls()] == ["2"]
    assert [c["DERControlBase/opModImpLimW/value"] for c in await home.der_controls()] == ["900"]


@pytest.mark.rule("RSP-4", "RSP-5", "DRLC-6")
@pytest.mark.usefixtures("database_url")
async def test_responses_become_replies(site, home):
    other = await site.join("other")
    await home.meter(await home.mirror(WATTS), 100, 5000)
    sent = await site.fleet.dispatch(words.Shed(2000), to="home", duration=HOUR)
    (control,) = await home.load_controls()
    assert (control["TargetReduction/value"], control["drProgramMandatory"]) == ("3000", "false")
    assert await other.load_controls() == []
    await other.respond(control, 4, expect=400)
    await other.respond(control, 4, expect=403, lfdi=home.lfdi)
    await home.respond({"mRID": "00" * 16, "@replyTo": control["@replyTo"]}, 1, expect=400)
    for reserved in (0, 15, 99):
        await home.respond(control, reserved, expect=400)
    applied = {"type": 2, "value": 3800}
    for _ in range(2):
        answer = await home.respond(control, 1, "DrResponse", AppliedTargetReduction=applied)
    await home.respond(control, 8, "DrResponse", at=T0 + 9)
    replies = await site.fleet.replies(sent.id)
    assert [(r.status, r.code, r.watts) for r in replies] == [
        ("received", "1", 1200),
        ("partly_completed", "8", None),
    ]
    assert (await home.get(answer.location)).tag == "DrResponse"
    assert [r["status"] for r in await home.items(control["@replyTo"])] == ["8", "1"]


async def test_a_schedule_is_complete_after_its_last_step(site, home):
    plan = schedule(words.Setpoint(1000), words.Setpoint(2000))
    sent = await site.fleet.dispatch(plan, to="home", resource="water heater")
    await site.fleet.dispatch(plan, to="home", resource="battery")
    first, last = await home.load_controls()
    assert (int(last["interval/start"]), int(last["deviceCategory"], 16)) == (T0 + 3600, 1 << 3)
    assert (first["description"], len(await home.der_controls())) == ("water heater", 2)
    await home.respond(first, 3)
    assert await site.fleet.replies(sent.id) == []
    await home.respond(last, 3)
    assert [reply.status for reply in await site.fleet.replies(sent.id)] == ["completed"]


@configured(server={"currency": "EUR"})
@pytest.mark.rule("PRICE-1", "PRICE-2", "PRICE-3", "PRICE-4", "PRICE-6")
@pytest.mark.usefixtures("database_url")
async def test_prices(site, home):
    day = schedule(words.Price(Decimal("-0.02")), words.Price(Decimal("0.31"), peak=True))
    await site.fleet.dispatch(day, to="all")
    await site.fleet.dispatch(
        words.Price(Decimal("0.14")), to="all", duration=HOUR, program="local"
    )
    tariffs = {t["description"]: t for t in await home.programs("TariffProfileList")}
    assert int(tariffs["local"]["primacy"]) < int(tariffs["all"]["primacy"])
    assert (tariffs["all"]["currency"], tariffs["all"]["pricePowerOfTenMultiplier"]) == (
        "978",
        "-5",
    )
    unit = (await home.programs(*PRICES[:2], "ReadingType"))[0]
    assert (unit["uom"], unit["powerOfTenMultiplier"], unit["numberOfTouTiers"]) == ("72", "3", "2")
    blocks = await home.programs(*PRICES, "ConsumptionTariffIntervalList")
    tiers = [interval["touTier"] for interval in await home.programs(*PRICES)]
    assert sorted(zip([int(b["price"]) for b in blocks], tiers, strict=True)) == [
        (-2000, "1"),
        (14000, "1"),
        (31000, "2"),
    ]
    with pytest.raises(UnreachableError, match="price"):
        await site.fleet.dispatch(words.Price(Decimal(99_999)), to="all", duration=HOUR)


@pytest.mark.rule("BILL-1", "BILL-2")
@pytest.mark.usefixtures("database_url")
async def test_a_bill_is_private_and_replaces_its_forerunner(site, home):
    other = await site.join("other")
    agreement = ("CustomerAccountList", "CustomerAgreementList")
    for amount, final in [("9", False), ("1", True), ("1.2345", True)]:
        charges = (
            words.Charge("consumption", Decimal(amount)),
            words.Charge("rebate", Decimal(-1)),
        )
        bill = words.Bill(
            program="auction",
            start=NOON,
            end=NOON + HOUR,
            energy_wh=2500,
            charges=charges,
            final=final,
        )
        await site.fleet.send(bill, to="home")
    for kind, values in [("Projection", ["90000", "-10000"]), ("Historical", ["12345", "-10000"])]:
        lists = (f"{kind}ReadingList", "BillingReadingSetList", "BillingReadingList")
        (reading,) = await home.programs(*agreement, *lists)
        assert (reading["value"], [c["value"] for c in reading.all("Charge")]) == ("2500", values)
    (period,) = await home.programs(*agreement, "BillingPeriodList")
    assert period["billToDate"] == "2345"
    assert (await other.items("/bill"), await other.status(period["@href"])) == ([], 404)


@pytest.mark.rule("MSG-1", "TYPE-7")
async def test_a_notice_replaces_the_last_on_its_topic(site, home):
    for topic, text in [("é" * 20, "first"), ("rank", "<b>3</b> & \x00"), ("é" * 20, "ü" * 100)]:
        notice = words.Notice(topic=topic, text=text, start=NOON, end=NOON + HOUR)
        await site.fleet.send(notice, to="home")
    messages = await home.programs("MessagingProgramList", "ActiveTextMessageList")
    assert {m["description"]: m["textMessage"] for m in messages} == {
        "é" * 16: "ü" * 100,
        "rank": "<b>3</b> & ",
    }


async def test_all_of_it_survives_a_restart(tmp_path):
    async with sep2.bench(tmp_path) as site:
        home = await site.join("home")
        mirror = await home.mirror(WATTS)
        sent = await site.fleet.dispatch(words.Level(1), to="all", duration=HOUR)
        (control,) = await home.load_controls()
    async with sep2.bench(tmp_path) as site:
        again = site.client(home.identity)
        assert [c["mRID"] for c in await again.load_controls(home.edev)] == [control["mRID"]]
        await again.meter(mirror, 100, 5)
        await again.respond(control, 2)
        assert len(await site.fleet.replies(sent.id)) == len(await site.fleet.readings()) == 1
