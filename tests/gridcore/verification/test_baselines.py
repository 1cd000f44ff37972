"""Baselines, each worked out by hand, and against a study of the real homes."""

from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from gridcore import vocabulary as w
from gridcore.clock import SimulatedClock
from gridcore.errors import TielineError
from tests.support.headend import make_head_end
from tests.support.real_homes import half_hours
from tests.support.telemetry import admit, post

SYDNEY = ZoneInfo("Australia/Sydney")
HOUR, DAY = timedelta(hours=1), timedelta(days=1)
EVENING = datetime(2030, 4, 30, 17, tzinfo=SYDNEY)  # a Tuesday; the clocks went back on the 7th


@pytest.fixture
async def head_end(tmp_path):
    server = {"timezone": "Australia/Sydney", "holidays": "AU-NSW"}
    head_end = make_head_end(tmp_path, SimulatedClock(EVENING - 60 * DAY), server=server)
    await head_end.open()
    yield head_end
    await head_end.close()


async def meter(head_end, name, days=45, scale=1, today=1):
    """Each hour from 13:00 to 20:00 uses 100 Wh times the day of the month."""
    rows = [
        {
            "site": name,
            "start": start,
            "duration_s": 3600,
            "wh": 100 * start.day * scale * (1 if back else today),
        }
        for back in range(days + 1)
        for start in (EVENING - back * DAY + hour * HOUR for hour in range(-4, 3))
    ]
    await head_end.meters.load(rows)


async def baseline(head_end, name="home", start=EVENING, **terms):
    await head_end.core.clock.skip_to(EVENING + DAY)
    return await head_end.fleet.baseline(name, start, 3 * HOUR, **terms)


def days_of(found):
    return [day.day for day in found.sites[0].days]


async def test_ten_in_ten_leaves_out_weekends_holidays_and_event_days(head_end):
    await admit(head_end, "home")
    await meter(head_end, "home")
    fleet = head_end.fleet
    await fleet.dispatch(w.Level(1), to="all", start=EVENING - 6 * DAY - 9 * HOUR, duration=HOUR)
    await fleet.dispatch(w.ImportLimit(9000), to="all", duration=100 * DAY)  # no event
    cancelled = await fleet.dispatch(w.Level(1), to="all", start=EVENING - DAY, duration=HOUR)
    await fleet.cancel(cancelled.id)
    found = await baseline(head_end, step=2 * HOUR)
    # Not Good Friday the 19th, Easter Monday the 22nd, the event on the 24th, or Anzac Day.
    assert days_of(found) == [29, 26, 23, 18, 17, 16, 15, 12, 11, 10]
    assert (found.baseline_wh, found.actual_wh, found.missing) == (3 * 1770, 9000, [])
    assert (found.sites[0].baseline_by_slot, found.sites[0].source) == ([3540, 1770], "revenue")
    assert days_of(await baseline(head_end, start=EVENING - 2 * DAY)) == [27, 25, 22, 21]


async def test_like_days_keep_their_local_hours_across_a_change_of_the_clocks(head_end):
    await admit(head_end, "home")
    await meter(head_end, "home")
    found = await baseline(head_end, start=EVENING - 20 * DAY)
    assert found.sites[0].days[-1] == date(2030, 3, 27)
    assert found.baseline_wh == 30 * sum([9, 8, 5, 4, 3, 2, 1, 29, 28, 27])


async def test_the_other_methods_and_the_adjustment(head_end):
    await admit(head_end, "home", "other", groups=("street",))
    await admit(head_end, "uncalled")
    await meter(head_end, "home", today=0.6)
    await meter(head_end, "other", today=2)
    await meter(head_end, "uncalled", today=0.7)
    usual = 10 * sum([29, 26, 24, 23, 18, 17, 16, 15, 12, 11])  # 1,910 Wh an hour
    high = await baseline(head_end, method="high-4-of-5")
    assert (days_of(high), high.baseline_wh) == ([29, 26, 24, 23], 3 * 2550)
    assert (await baseline(head_end, method="hour-before")).baseline_wh == 3 * 1800
    each = await baseline(head_end, "street", adjust=0.2)
    assert [site.baseline_wh for site in each.sites] == pytest.approx([3 * 1800, 3 * 1.2 * usual])
    both = await baseline(head_end, "street", adjust=0.2, together=True)
    assert [site.factor for site in both.sites] == [1.2, 1.2]
    compared = await baseline(head_end, "street", method="control-group")
    assert compared.baseline_wh == pytest.approx(2 * 3 * 2100)


async def test_what_is_missing_is_named_and_never_zero(head_end):
    await admit(head_end, "home", "new", "silent", groups=("street",))
    await meter(head_end, "home")
    await meter(head_end, "new", days=5)
    found = await baseline(head_end, "street")
    assert (found.missing, found.actual_wh) == (["new", "silent"], 9000)
    assert (found.sites[1].baseline_wh, "too few like days" in found.sites[1].missing) == (
        None,
        True,
    )
    ahead = await baseline(head_end, "street", EVENING + 2 * DAY)
    assert (ahead.baseline_wh, ahead.actual_wh) == (3 * 2100, None)


async def test_the_revenue_meter_outranks_the_device_and_is_never_added_to_it(head_end):
    (home,) = await admit(head_end, "home")
    await head_end.core.clock.skip_to(EVENING + 3 * HOUR)
    own = [
        w.Reading(quantity="power", value=900, start=EVENING + n * HOUR, duration=HOUR)
        for n in range(3)
    ]
    await post(head_end, home, own)
    row = {"site": "home", "start": EVENING, "duration_s": 3600, "wh": 1000, "quality": "estimated"}
    await head_end.meters.load([row])
    (used,) = await head_end.fleet.metered("home", EVENING, 3 * HOUR, step=HOUR)
    assert (used.actual_by_slot, used.source, used.estimated) == ([1000, 900, 900], "both", True)
    assert await head_end.fleet.mean_power("home", EVENING, EVENING + 3 * HOUR) == {"home": 900}


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"method": "high-6-of-5"}, "no baseline method"),
        ({"method": "hour-before", "adjust": 0.2}, "not adjusted"),
        ({"adjust": 2}, "between 0 % and 100 %"),
        ({"start": datetime(2030, 1, 1)}, "with a zone"),  # noqa: DTZ001
        ({"step": timedelta(0)}, "slots"),
    ],
)
async def test_what_makes_no_sense_is_refused(head_end, terms, words):
    await admit(head_end, "home")
    with pytest.raises(TielineError, match=words):
        await baseline(head_end, **terms)


async def test_the_back_test_of_the_real_homes_matches_an_independent_study(tmp_path):
    rows = list(half_hours("2013-04-15"))
    last = datetime.fromisoformat("2013-06-30T17:00+10:00")
    head_end = make_head_end(
        tmp_path, SimulatedClock(last + DAY), server={"timezone": "Australia/Sydney"}
    )
    await head_end.open()
    try:
        await admit(head_end, *dict.fromkeys(row["site"] for row in rows))
        await head_end.meters.load(row for row in rows if 13 <= row["start"].hour < 20)
        found = await head_end.fleet.back_test("all", last, 3 * HOUR)
    finally:
        await head_end.close()
    figures = [
        [round(wh / 1000, 1) for wh in (one.credit_alone_wh, one.credit_netted_wh, one.bias_wh)]
        for one in found
    ]
    assert figures[:3] == [[25.3, 1.4, -10.3], [24.2, 1.2, -13.0], [28.8, 3.6, -3.8]]
    assert [one.days for one in found] == [30] * 6 and abs(found[-1].bias_wh) < 100
