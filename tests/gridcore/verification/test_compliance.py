"""Verdicts, against figures that are worked out by hand. Times are minutes after noon."""

import csv
import io
from datetime import timedelta

import pytest

from gridcore import vocabulary as v
from gridcore.clock import SimulatedClock
from gridcore.control import backstops
from tests.support.headend import NOON
from tests.support.telemetry import admit, opened, post, reading
from tieline.services.compliance import Question

MINUTE = timedelta(minutes=1)


class Site:
    """One CSIP-AUS home, on a clock that begins an hour before noon."""

    def __init__(self, head_end, device):
        self.head_end, self.device, self.fleet = head_end, device, head_end.fleet

    async def at(self, minute):
        await self.head_end.core.clock.skip_to(NOON + minute * MINUTE)

    async def send(self, action, start, minutes, **terms):
        times = {"start": NOON + start * MINUTE, "duration": minutes * MINUTE}
        return await self.fleet.dispatch(action, to="home", **times, **terms)

    async def envelope(self, *rows):
        await self.head_end.envelopes.load(
            {"site": "home", "start": NOON + start * MINUTE, "duration_s": minutes * 60, **limits}
            for start, minutes, limits in rows
        )

    async def rate(self, watts, kind="generator"):
        able = v.Capability(max_watts=watts, kind=kind)
        await self.fleet.write(
            lambda tx: self.head_end.core.record_capability(tx, self.device, able)
        )

    async def meter(self, *values, start=0, minutes=5, **more):
        some = [
            reading(start + number * (minutes or 5), value, minutes=minutes, **more)
            for number, value in enumerate(values)
            if value is not None
        ]
        await post(self.head_end, self.device, some)

    async def rows(self, until, *fields, since=0, **allowance):
        await self.at(max(until, 120))
        period = NOON + since * MINUTE, NOON + until * MINUTE
        found = [row async for row in self.head_end.compliance.rows("home", *period, **allowance)]
        return [tuple(getattr(row, field) for field in fields) for row in found]

    async def verdicts(self, until, **more):
        return " ".join(verdict for (verdict,) in await self.rows(until, "verdict", **more))


@pytest.fixture
async def site(tmp_path, request):
    database = (
        request.getfixturevalue("database_url") if "database_url" in request.fixturenames else None
    )
    clock = SimulatedClock(NOON - 60 * MINUTE)
    async with opened(tmp_path, database, clock, sep2={"profile": "csip-aus"}) as head_end:
        (device,) = await admit(head_end, "home", groups=("street",))
        yield Site(head_end, device)


@pytest.mark.parametrize(
    ("quantity", "values", "minutes"),
    [
        ("power", (-1200, -1600, -4800), 5),
        ("power", (-1200, -1600, -4800), 0),
        ("energy", (-100, -400 / 3, -400), 5),
        ("energy_total", (900_000, 899_900, 899_900 - 400 / 3, 899_500 - 400 / 3), 0),
    ],
)
async def test_power_energy_and_a_register_tell_the_same(
    site, database_url, quantity, values, minutes
):
    await site.head_end.operator.set_defaults("all", export_watts=1500)
    await site.meter(*values, minutes=minutes, quantity=quantity)
    fields = "duration_s", "limit", "limit_w", "measured_w", "excess_w", "source", "verdict"
    assert await site.rows(15, *fields) == [
        (300, "export", 1500, 1200, 0, "default:all", "within"),
        (300, "export", 1500, 1600, 0, "default:all", "within"),  # by the tolerance
        (300, "export", 1500, 4800, 3300, "default:all", "exceeded"),
    ]
    assert await site.verdicts(15, tolerance=0) == "within exceeded exceeded"


async def test_a_limit_counts_by_its_share_of_an_interval_and_a_fall_takes_time(site):
    for start in (0, 30, 60):
        await site.envelope((start, 10, {"export_w": 4500}), (start + 10, 20, {"export_w": 1500}))
    # The mean limit is 2500 W. 75 s more of the higher one is 125 W, and the tolerance 100.
    await site.meter(-2500, -2725, -2726, minutes=30)
    assert await site.rows(90, "limit_w", "excess_w") == [(2500, 0), (2500, 0), (2500, 226)]
    assert await site.verdicts(90, grace=0) == "within exceeded exceeded"


async def test_a_ramp_is_allowed_for_but_not_under_a_backstop(site):
    await site.head_end.operator.set_defaults("all", export_watts=5000, ramp_seconds=600)
    await site.send(v.ExportLimit(0), 0, 20)
    await site.at(30)
    await site.fleet.start_backstop(v.Limits(export_watts=0), to="all", duration=20 * MINUTE)
    await site.meter(-4000, -2000, -1000, -500, -5000, -5000, -1000, -2000, 0, 0)
    assert await site.verdicts(50) == (
        "within within within exceeded within within within exceeded within within"
    )


async def test_the_time_without_a_limit_counts_as_the_rating(site):
    await site.rate(5000)
    for start in (3, 13):
        await site.send(v.ExportLimit(0), start, 2)
    await site.meter(-4300, -5000, -4400)  # free for 3 minutes and 75 s, which is 4250 W
    assert await site.rows(15, "limit_w", "verdict") == [(3000, "within"), (3000, "exceeded")]


async def test_a_randomized_dispatch_may_begin_late(site):
    await site.head_end.operator.set_defaults("all", export_watts=5000)
    await site.send(v.ExportLimit(0), 0, 20, randomize=10 * MINUTE)
    await site.meter(-5000, -5000, -1000, -5000)
    assert await site.verdicts(20) == "within within within exceeded"


async def test_each_kind_is_judged_at_its_own_meter_and_in_its_own_direction(site):
    limits = v.ExportLimit(1000), v.ImportLimit(2000), v.GenerationLimit(3000), v.LoadLimit(500)
    await site.send(v.Modes(limits), -10, 20)
    await site.send(v.Connect(False), 15, 15)
    await site.meter(-900, 2500, 0, 0, 700, 700)
    await site.meter(-4000, 800, 0, 0, -2000, 0, resource="der")
    assert await site.rows(30, "limit", "measured_w", "verdict") == [
        *(("export", 900, "within"), ("export", -2500, "within")),
        *(("import", -900, "within"), ("import", 2500, "exceeded")),
        *(("generation", 4000, "exceeded"), ("generation", -800, "within")),
        *(("load", -4000, "within"), ("load", 800, "exceeded")),
        *(("connect", 0, "within"), ("connect", 2000, "exceeded"), ("connect", 0, "within")),
    ]


@pytest.mark.parametrize(("kind", "short"), [("storage", 1000), ("generator", 0)])
async def test_a_set_point_is_missed_on_either_side_but_the_sun_may_fail(site, kind, short):
    await site.rate(5000, kind)
    await site.send(v.Setpoint(-3000), -10, 25)
    await site.meter(-3050, -2000, -4500, resource="der")
    assert await site.rows(15, "limit_w", "excess_w") == [(-3000, 0), (-3000, short), (-3000, 1500)]


async def test_missing_data_is_its_own_verdict_until_readings_come_late(site, database_url):
    await site.send(v.ExportLimit(1500), -10, 130)
    await site.meter(-1000, None, None, -1000, minutes=30)
    await site.meter(-9000, start=30, minutes=30, quality="estimated")
    await site.meter(-9000, start=60, minutes=30, resource="der")
    assert await site.rows(120, "duration_s", "measured_w", "verdict") == [
        *((1800, 1000, "within"), (1800, None, "no_data")),
        *((1800, None, "no_data"), (1800, 1000, "within")),
    ]
    await site.meter(-9000, -1000, -500, minutes=30, quantity="energy")  # as from a meter file
    assert await site.verdicts(120) == "within exceeded within within"


async def test_import_and_export_channels_add_up(site):
    await site.send(v.ExportLimit(0), -10, 20)
    await site.meter(100, 0, quantity="energy")
    await site.meter(-100, -100, quantity="energy", channel="reverse")
    assert await site.rows(10, "measured_w") == [(0,), (1200,)]


async def test_what_could_not_be_sent_is_no_breach(site):
    await site.head_end.operator.amend("home", profile="csip")
    await site.envelope((0, 20, {"export_w": 1500}))
    await site.meter(-5000, -5000, -5000, -5000)
    await site.at(10)
    await site.rate(5000)  # with which the limit can be said as a share
    assert await site.verdicts(20) == "not_sent not_sent exceeded exceeded"


async def test_nothing_is_said_of_the_future_and_periods_fit_together(site):
    await site.send(v.ExportLimit(1500), -10, 600)
    await site.meter(-1000, -1000, -1000)
    halves = [*await site.rows(7, "start"), *await site.rows(15, "start", since=7)]
    assert halves == await site.rows(15, "start")
    later = [row async for row in site.head_end.compliance.rows("home", NOON, NOON + 600 * MINUTE)]
    assert later[-1].start == NOON + 115 * MINUTE


async def test_a_summary_adds_up_and_sets_the_answer_beside_the_meter(site, database_url):
    await site.head_end.operator.set_defaults("all", export_watts=1500, import_watts=7000)
    await site.at(0)
    backstop = await site.fleet.start_backstop(
        v.Limits(export_watts=0), to="street", duration=20 * MINUTE
    )
    await site.fleet.write(
        lambda tx: backstops.record_answer(tx, site.device, [backstop.id], "started")
    )
    await site.meter(-400, -1200, -2400, 0, None, -1500)
    await site.at(30)
    (found,) = await site.head_end.compliance.sites("street", NOON)
    assert (found.within_s, found.exceeded_s, found.no_data_s) == (900, 600, 300)
    assert (found.verdict, found.compliant_percent, found.excess_wh) == ("exceeded", 60, 300)
    assert (found.worst.start, found.worst.excess_w) == (NOON + 10 * MINUTE, 2400)
    assert found.contradicted == [f"backstop:{backstop.id}"]
    measured = await site.head_end.compliance.of_backstop(backstop.id)
    assert (measured.exceeded, measured.exceeding, measured.within) == (["home"], [], [])


async def test_a_breach_that_lasts_is_an_alarm_which_silence_does_not_clear(site):
    await site.send(v.ExportLimit(1500), -10, 600)

    async def alarms(minute):
        await site.at(minute)
        await site.head_end.compliance.watch()
        return [alarm.message for alarm in await site.head_end.alarms.find(code="breach")]

    await site.meter(-5000, -1000, -5000, -5000)
    assert await alarms(20) == []
    await site.meter(-4000, start=20)
    (message,) = await alarms(25)
    assert "export limit of 1500 W" in message and message.endswith("its meter shows 4000 W")
    assert await alarms(400) == [message]
    await site.meter(-1000, start=400)
    assert await alarms(405) == []


async def test_the_csv_says_what_the_rows_say(site):
    await site.head_end.operator.set_defaults("all", export_watts=12_345.67, import_watts=1e9)
    await site.meter(-0.04, 0.5, -10_000, 99_999.96, None, -123_456_789.1, 1e30)
    await admit(site.head_end, '=a,"é"')
    await site.at(35)
    text = b"".join([piece async for piece in site.head_end.compliance.csv(Question(since=NOON))])
    lines = list(csv.reader(io.StringIO(text.decode())))
    assert ",".join(lines[0]) == (
        "device,start,duration_s,limit,limit_w,measured_w,excess_w,source,verdict"
    )
    assert (
        ",".join(lines[1]) == "home,2030-06-03T12:00:00Z,300,export,12345.7,0,0,default:all,within"
    )
    assert [line[5] for line in lines[2:7]] == ["-0.5", "10000", "-100000", "", "123456789.1"]
    assert (lines[8][4], lines[14][-1], lines[15][0]) == ("1000000000", "exceeded", '\'=a,"é"')


async def test_a_site_under_an_equal_limit_of_its_own_is_measured_for_the_backstop(site):
    await site.send(v.ExportLimit(0), -10, 600)
    await site.at(0)
    backstop = await site.fleet.start_backstop(
        v.Limits(export_watts=0), to="street", duration=20 * MINUTE
    )
    looser = await site.fleet.start_backstop(
        v.Limits(export_watts=100), to="street", duration=20 * MINUTE
    )
    await site.meter(-3000, -3000)
    await site.at(10)
    for one in (backstop, looser):
        assert (await site.head_end.compliance.of_backstop(one.id)).exceeded == ["home"]
