"""The device's clock steps, is wrong, or was never set."""

import pytest
from aiohttp import web

from gridcore.vocabulary import ImportLimit, Setpoint
from tests.support import openadr as raw
from tests.support.clocks import DeviceClock
from tests.support.headend import NOON
from tests.support.openadr import ListingVtn, payload, request_id
from tests.support.openadr_messages import KW, event, import_limit, listing, signal, verdicts

HOUR = 3600
IN_1973 = 100_000_000 - NOON.timestamp()
LIMIT = [ImportLimit(500)]
WITH_OR_WITHOUT_DATE = pytest.mark.parametrize("has_date", [True, False], ids=["date", "no-date"])


@pytest.fixture
async def vtn(tmp_path):
    async with ListingVtn().listening(tmp_path) as vtn:
        vtn.listed = listing(import_limit("ev", 0.5))
        yield vtn


@WITH_OR_WITHOUT_DATE
@pytest.mark.parametrize("step", [-HOUR, HOUR])
async def test_a_step_delays_no_poll_and_ends_no_event(vtn, caplog, has_date, step):
    vtn.has_date = has_date
    async with vtn.site(clock := DeviceClock(vtn.clock)) as site:
        await vtn.during(30)
        clock.step(step)
        await vtn.during(30)
        assert (vtn.heard[-1].name, vtn.times[-1], site.actions) == ("oadrPoll", 60, LIMIT)
        assert f"stepped by {step:+} s" in caplog.text
        assert site.orders[-1].start.timestamp() == NOON.timestamp() + step
        both = listing(import_limit("ev", 0.5), import_limit("new", 0, "12:10", "PT5M"))
        (said,) = await vtn.publish(both)
        assert verdicts(said) == [("ev", "200", "optIn"), ("new", "200", "optIn")]
        await vtn.during(8 * 60)
        assert site.actions == [*LIMIT, ImportLimit(0)]
        await vtn.during(50 * 60 - 1)
        assert site.actions == LIMIT
        await vtn.during(1)
        assert site.in_force == []


async def test_samples_and_reports_keep_the_vtns_time(tmp_path):
    vtn = ListingVtn()
    clock = vtn.device_clock = DeviceClock(vtn.clock, 2 * HOUR)
    async with vtn.serving(tmp_path, read_power=lambda: 5):
        wanted = raw.report_request("r", "TELEMETRY_USAGE-60s", ["power"], "PT1M", "PT1M", "12:01")
        await vtn.tell(payload("oadrCreateReport", request_id(), wanted))
        for step in (-HOUR, -HOUR, 5 * HOUR):
            clock.step(step)
            await vtn.during(60)
    sent = [t[11:16] for s in vtn.named("oadrUpdateReport") for t in s.all("interval/dtstart")]
    assert sent == ["12:01", "12:02", "12:03", "12:04"]


@pytest.mark.parametrize("restarts", [False, True])
async def test_a_slow_clock_is_corrected_while_the_vtn_is_away(vtn, restarts):
    async def hold_until_one(site):
        await vtn.during(NOON.timestamp() + HOUR - 1 - vtn.clock.time())
        assert site.actions == LIMIT
        await vtn.during(1)
        assert site.in_force == []

    async with vtn.site(clock := DeviceClock(vtn.clock, -2 * HOUR)) as site:
        assert site.actions == LIMIT
        vtn.is_away = True
        await vtn.during(600)
        clock.step(2 * HOUR)
        if not restarts:
            await hold_until_one(site)
            return
    async with vtn.site(DeviceClock(vtn.clock)) as site:
        await hold_until_one(site)


async def test_a_device_that_boots_in_1973_holds_the_tightest_and_no_set_point(vtn):
    draw = signal("LOAD_DISPATCH", "setpoint", ("PT1H", 10), item=KW)
    later = import_limit("later", 1.5, "15:00")
    vtn.listed = listing(event(start="12:00", signals=draw), import_limit("wide", 10), later)
    async with vtn.site(DeviceClock(vtn.clock)) as site:
        assert site.actions == [Setpoint(10_000), ImportLimit(10_000)]
    vtn.is_away = True
    await vtn.during(3.5 * HOUR)
    async with vtn.site(DeviceClock(vtn.clock, IN_1973)) as site:
        assert site.actions == [ImportLimit(1500), ImportLimit(10_000)]
        assert not site.uplink.ven.knows_time
        vtn.is_away = False
        await vtn.during(60)
        assert site.actions == [ImportLimit(1500)]
        assert abs(site.uplink.ven.now() - vtn.clock.now()).total_seconds() < 1
        await vtn.during(HOUR / 2)
        assert site.in_force == []


async def test_a_clock_that_was_never_set_is_followed_once_it_is(vtn):
    async with vtn.site(DeviceClock(vtn.clock)):
        vtn.is_away = True
    await vtn.during(2 * HOUR)
    async with vtn.site(clock := DeviceClock(vtn.clock, IN_1973)) as site:
        assert site.actions == LIMIT
        clock.step(-IN_1973)
        await vtn.during(60)
        assert site.in_force == [] and site.uplink.ven.knows_time


async def test_one_wrong_date_moves_nothing_and_three_do(vtn):
    def dated(time):
        body = payload("oadrResponse", raw.outcome()).encode()
        return web.Response(body=body, headers={"Date": f"Mon, 03 Jun 2030 {time}:00 GMT"})

    async with vtn.site() as site:
        await vtn.tell(dated("15:01"))
        await vtn.during(60)
        vtn.mail += [dated("15:03"), dated("15:04"), dated("15:05")]
        await vtn.during(120)
        assert site.uplink.ven.now() == vtn.clock.now() and site.actions == LIMIT
        vtn.has_date = False
        await vtn.during(60)
        assert f"{site.uplink.ven.now():%R}" == "15:05" and site.in_force == []


async def test_without_a_date_a_new_event_bears_out_the_devices_step(vtn):
    vtn.has_date, vtn.listed = False, None
    async with vtn.site(clock := DeviceClock(vtn.clock, -2 * HOUR)) as site:
        clock.step(2 * HOUR)
        await vtn.publish(listing(import_limit("ev", 0.5, created="12:00")))
        assert site.actions == LIMIT and site.uplink.ven.now() == vtn.clock.now()


async def test_the_vtns_time_can_be_declined(vtn):
    async with vtn.site(clock := DeviceClock(vtn.clock, -2 * HOUR), vtn_time=False) as site:
        await vtn.during(300)
        assert site.uplink.ven.now() == clock.now() and site.in_force == []
