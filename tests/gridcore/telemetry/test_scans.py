"""Pages, aggregates and totals, against plain arithmetic on what was sent."""

import base64
import json
import random
from collections import defaultdict
from datetime import timedelta

import pytest

from gridcore.telemetry import retention, usage
from gridcore.telemetry.scans import RolledUpMeanwhileError, in_steps
from gridcore.vocabulary import QUALITIES
from tests.support.headend import NOON
from tests.support.telemetry import admit, opened, post, reading
from tieline.services.readings import (
    ReadingFilter,
    TotalFilter,
    as_reading,
    by_device,
    newest,
    oldest_first,
    paging_totals,
    reading_page,
)
from tieline.services.telemetry import last_step

MINUTE, DAY = timedelta(minutes=1), 1440
BY_HAND = {
    "energy": lambda own: sum(r.value for r in own),
    "energy_total": lambda own: own[-1].value,
    "power_max": lambda own: max(r.value for r in own),
    "power_min": lambda own: min(r.value for r in own),
    "power": lambda own: sum(r.value for r in own) / len(own),
}


@pytest.fixture
async def head_end(tmp_path, database_url):
    async with opened(tmp_path, database_url) as head_end:
        yield head_end


async def scatter(head_end):
    """Devices with no, few and many readings, in bursts that lie years apart."""
    chance, sent = random.Random(1), []
    devices = await admit(head_end, *(f"site-{n}" for n in range(9)))
    for device, count in zip(devices, (0, 3, 150, 0, 1, 2, 40, 5, 0), strict=True):
        minutes = [n + 5 * m for n in (-900 * DAY, -2 * DAY, 0) for m in range(100)]
        own = [
            reading(
                m,
                chance.randint(-99, 99),
                name,
                unit="W" * name.startswith("p") or "Wh",
                device=device.name,
                resource=part,
                quality=chance.choice(QUALITIES[:3]),
            )
            for name, part in [*((name, "") for name in BY_HAND), ("power", "der")]
            for m in chance.sample(minutes, count)
        ]
        await post(head_end, device, own)
        sent += own
    return sorted(sent, key=lambda r: (r.device, r.start, r.quantity, r.resource))


def hourly(sent):
    hours = defaultdict(list)
    for r in sent:
        hours[r.device, r.start.replace(minute=0), r.quantity, r.resource].append(r)
    return [
        (*key, BY_HAND[key[2]](own), max((r.quality for r in own), key=QUALITIES.index))
        for key, own in sorted(hours.items())
    ]


def plain(readings):
    return [(r.device, r.start, r.quantity, r.resource, r.value, r.quality) for r in readings]


async def scanned(head_end, scan):
    batches = in_steps(head_end.core.store, scan)
    return [as_reading(b.series[row[1]], row) async for b in batches for row in b.rows]


async def paged(head_end, **wanted):
    found, after = [], ""
    while after is not None:
        one = ReadingFilter(after=after, **wanted)
        page, after = await head_end.operator.read(lambda db, one=one: reading_page(db, one))
        assert len(page) == one.limit or after is None
        found += page
    return found


async def test_no_size_of_page_or_step_changes_what_is_read(head_end):
    sent = await scatter(head_end)
    since, until = NOON - 2 * DAY * MINUTE + 22 * MINUTE, NOON + 95 * MINUTE
    for period in ({}, {"since": since, "until": until}):
        own = [r for r in sent if not period or since <= r.start < until]
        for interval, expected in ((None, plain(own)), (3600, hourly(own))):
            wanted = ReadingFilter(interval=interval, **period)
            assert plain(await paged(head_end, interval=interval, limit=97, **period)) == expected
            for most in (25, 4000):
                found = await scanned(head_end, lambda db, w=wanted, n=most: by_device(db, w, n))
                assert plain(found) == expected
            expected.sort(key=lambda one: one[1])
            found = await scanned(head_end, lambda db, w=wanted: oldest_first(db, w))
            assert plain(found) == expected
            for last in (3, 300):
                found = await scanned(head_end, lambda db, w=wanted, n=last: newest(db, w, n))
                assert plain(found) == expected[-last:]


async def test_the_released_cursor_is_given_and_taken(head_end):
    (home,) = await admit(head_end, "home")
    await post(head_end, home, [reading(0, 1), reading(5, 2)])
    key = json.dumps([home.id, int(NOON.timestamp()), "power", "", ""], separators=(",", ":"))
    cursor = base64.urlsafe_b64encode(key.encode()).decode()
    read = head_end.operator.read
    assert (await read(lambda db: reading_page(db, ReadingFilter(limit=1))))[1] == cursor
    page, _ = await read(lambda db: reading_page(db, ReadingFilter(after=cursor)))
    assert [r.value for r in page] == [2]


async def test_an_interval_adds_up_no_two_units(head_end):
    (home,) = await admit(head_end, "home")
    sent = [(0, 1, "m3"), (5, 2, "m3"), (10, 500, "L")]
    await post(head_end, home, [reading(m, v, "gas", unit=unit) for m, v, unit in sent])
    found = await paged(head_end, interval=3600, limit=1)
    assert [(r.value, r.unit) for r in found] == [(500, "L"), (3, "m3")]


async def test_a_page_costs_sqlite_no_more_with_ten_times_the_rows(tmp_path):
    def instructions(db):
        counted, driver = [], db.connection.connection.dbapi_connection
        driver.set_progress_handler(lambda: counted.append(1), 100)
        reading_page(db, ReadingFilter(interval=900, limit=100))
        driver.set_progress_handler(None, 0)
        return len(counted)

    async with opened(tmp_path) as head_end:
        devices, costs = await admit(head_end, "a", "b"), []
        for numbers in (range(5000), range(5000, 50_000)):
            for device in devices:
                await post(head_end, device, [reading(5 * n, n) for n in numbers])
            costs.append(await head_end.operator.read(instructions))
    assert 0 < costs[1] <= 1.1 * costs[0]


async def test_a_roll_up_under_a_scan_loses_no_energy_in_silence(head_end):
    (home,) = await admit(head_end, "home")
    await post(head_end, home, [reading(n - 40 * DAY, 10, "energy", 1) for n in range(120)])
    store = head_end.core.store
    batches = in_steps(store, lambda db: by_device(db, ReadingFilter(), 30))
    while not (await anext(batches)).rows:
        pass
    await retention.apply(store, retention.Retention(roll_up_after_days=30))
    with pytest.raises(RolledUpMeanwhileError):
        await anext(batches)
    again = await scanned(head_end, lambda db: by_device(db, ReadingFilter(), 1))
    assert [r.value for r in again] == [600, 600]


async def totals(head_end, minutes, **wanted):
    found, after = [], ""
    while after is not None:
        one = TotalFilter(since=NOON, until=NOON + minutes * MINUTE, after=after, **wanted)
        page, after = await last_step(head_end.core.store, lambda db, w=one: paging_totals(db, w))
        found += page
    return found


async def test_a_total_counts_each_site_once_and_never_with_its_parts(head_end):
    whole, parts, meter, _ = await admit(head_end, "w", "p", "m", "silent", groups=("street",))
    (stranger,) = await admit(head_end, "stranger")
    await post(head_end, stranger, [reading(0, 9999)])
    beside = [reading(0, -3000, resource="der"), reading(0, 77, "energy")]
    await post(head_end, whole, [reading(0, 1000), reading(5, 2000, minutes=10), *beside])
    await post(head_end, parts, [reading(0, 25, "energy", 15, resource=part) for part in "ab"])
    dial = [(-30, 5000), (30, 5400)]  # 400 W
    await post(head_end, meter, [reading(m, wh, "energy_total", 0) for m, wh in dial])
    for limit in (1, 100):
        found = await totals(head_end, 45, device="street", limit=limit)
        assert [(t.start, t.watts, t.sites) for t in found] == [
            (NOON, pytest.approx(5000 / 3 + 200 + 400), 3),
            (NOON + 15 * MINUTE, 400, 1),
            (NOON + 30 * MINUTE, None, 0),
        ]


async def test_totals_agree_with_the_mean_power_that_markets_settle_by(head_end):
    chance = random.Random(2)
    for device in await admit(head_end, *"abcdefgh"):
        for _ in range(3):
            quantity, part = chance.choice(usage.TELLS_DEMAND), chance.choice(["", "x", "y"])
            minutes = sorted(chance.sample(range(-200, 400, 10), 12))
            length = chance.choice([0, 7, 10])
            own = [reading(m, 900 + m, quantity, length, resource=part) for m in minutes]
            await post(head_end, device, own)
    stored = await head_end.fleet.readings()
    for total in await totals(head_end, 180, limit=5):
        expected = usage.mean_power(stored, total.start, total.start + total.duration)
        assert (total.watts, total.sites) == (pytest.approx(sum(expected.values())), len(expected))
