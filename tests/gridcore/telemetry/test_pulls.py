"""A data lake that pulls holds what the head-end holds."""

import asyncio
import itertools
import random
import shutil
import threading
from datetime import datetime, timedelta

import pytest
from sqlalchemy import func, select

from gridcore.clock import SimulatedClock
from gridcore.devices import registry
from gridcore.telemetry import pulls, recording, retention
from gridcore.telemetry.scans import in_steps
from gridcore.telemetry.tables import epoch_spans, epochs
from gridcore.vocabulary import InvalidValueError
from tests.support.headend import NOON
from tests.support.telemetry import admit, opened, post, reading, rows_of

DAY = 1440


class Lake:
    """It merges by the rule of docs/readings.md."""

    def __init__(self, head_end):
        self.head_end, self.cursor, self.rows = head_end, "", {}

    async def pull(self):
        path = self.head_end.folder.path / "pull.csv"
        self.cursor = await self.head_end.telemetry.pull(path, self.cursor)
        new = {}
        for row in rows_of(path):
            start = datetime.fromisoformat(row["time"])
            name = row["device"], row["quantity"], row["quality"] == "forecast"
            assert (name, start) not in new
            new[name, start] = float(row["value"])
            if row["rolled_up"] == "true":
                end = start + timedelta(seconds=int(row["duration_s"]))
                for key in [k for k in self.rows if k[0] == name and start <= k[1] < end]:
                    del self.rows[key]
        self.rows |= new
        return sorted(new.values())

    async def check(self):
        assert self.rows == {
            ((r.device, r.quantity, forecast), r.start): r.value
            for forecast in (False, True)
            for r in await self.head_end.fleet.readings(forecast=forecast)
        }


@pytest.fixture
async def head_end(tmp_path, database_url):
    async with opened(tmp_path, database_url) as head_end:
        yield head_end


async def test_a_pull_gives_what_is_new_or_corrected_and_can_be_repeated(head_end):
    lake, (a, b) = Lake(head_end), await admit(head_end, "a", "b")
    await post(head_end, a, [reading(-700 * DAY, 1), reading(0, 2), reading(5, 3)])
    assert await lake.pull() == [1, 2, 3]
    assert await lake.pull() == []
    await post(head_end, a, [reading(-700 * DAY, 4), reading(10, 5)])
    await post(head_end, b, [reading(60, 6, quality="forecast")])
    before = lake.cursor
    assert await Lake(head_end).pull() == [2, 3, 4, 5, 6]  # another lake takes nothing from this
    assert await lake.pull() == [4, 5, 6]
    await post(head_end, b, [reading(0, 7)])
    lake.cursor = before
    assert await lake.pull() == [4, 5, 6, 7]
    await lake.check()


async def test_nothing_is_missed_beside_concurrent_writers(head_end, tmp_path, database_url):
    lake, devices = Lake(head_end), await admit(head_end, *"abcdefgh")
    values, sizes = itertools.count(), []

    async def write(through, device):
        chance = random.Random(device.name)
        while len(sizes) < 15:
            minutes = [5 * chance.randrange(-2000, 2000) for _ in range(3)]
            await post(through, device, [reading(m, next(values)) for m in minutes])
            await asyncio.sleep(chance.random() / 50)

    async def keep_pulling():
        while len(sizes) < 15:
            sizes.append(len(await lake.pull()))

    async with opened(tmp_path, database_url) as other:
        await asyncio.gather(
            keep_pulling(), *map(write, itertools.cycle([head_end, other]), devices)
        )
    await lake.pull()
    await lake.check()
    assert sum(map(bool, sizes)) > 3


async def test_a_pull_waits_for_a_post_that_is_under_way(head_end):
    lake, (home,) = Lake(head_end), await admit(head_end, "home")
    stored, may_commit = threading.Event(), threading.Event()

    def slowly(tx):
        recording.record(tx, home, [reading(0, 1)])
        stored.set()
        may_commit.wait(30)

    posting = asyncio.create_task(head_end.core.store.write(slowly, registry.locks_of(home)))
    await asyncio.to_thread(stored.wait, 30)
    pulling = asyncio.create_task(lake.pull())
    await asyncio.wait([pulling], timeout=0.5)
    may_commit.set()
    await posting
    assert await pulling == [1]


async def test_a_roll_up_comes_with_the_parts_that_the_lake_lacks(head_end):
    lake, (home,) = Lake(head_end), await admit(head_end, "home")
    old, settings = -40 * DAY, retention.Retention(roll_up_after_days=30)
    await post(head_end, home, [reading(old + 5 * n, 10, "energy") for n in range(6)])
    await lake.pull()
    await post(head_end, home, [reading(old + 5 * n, 20, "energy") for n in range(6, 12)])
    await retention.apply(head_end.core.store, settings)
    assert await lake.pull() == [180]
    await lake.check()


async def test_a_roll_up_during_a_pull_loses_nothing(head_end):
    store, (home,) = head_end.core.store, await admit(head_end, "home")
    _, cursor = await pulls.begin(store, "")
    await post(head_end, home, [reading(n / 6 - 40 * DAY, 1, "energy", 1 / 6) for n in range(9000)])
    wanted, _ = await pulls.begin(store, cursor)
    batches, rows = in_steps(store, lambda db: pulls.changes(db, wanted)), []
    while not rows:
        rows += (await anext(batches)).rows
    whole_days = retention.Retention(roll_up_after_days=30, roll_up_minutes=1440)
    await retention.apply(store, whole_days)
    rolled_up = [row async for batch in batches for row in batch.rows]
    assert rows[-1][0] > rolled_up[0][0]
    assert sum(r[2] for r in rows if r[0] < rolled_up[0][0]) + sum(r[2] for r in rolled_up) == 9000


async def test_an_old_cursor_is_right_after_its_spans_and_its_epoch_are_gone(head_end):
    store, clock = head_end.core.store, head_end.core.clock
    slow, daily, (home,) = Lake(head_end), Lake(head_end), await admit(head_end, "home")
    await post(head_end, home, [reading(0, 0)])
    await slow.pull()
    first = slow.cursor
    for number, days in enumerate((1, 2, 20, 40, 500, 1000), 1):
        await clock.skip_to(NOON + timedelta(days=days))
        await post(head_end, home, [reading(-1000 * number, number)])
        await daily.pull()
        await pulls.prune(store)
        if days == 40:
            oldest = select(func.min(epoch_spans.c.epoch))
            assert await store.read(lambda db, q=oldest: db.execute(q).scalar()) == 4
            assert await slow.pull() == [1, 2, 3, 4]
    await daily.check()
    assert len(await store.read(lambda db: db.execute(select(epochs)).all())) == 2
    slow.cursor = first
    assert await slow.pull() == [0, 1, 2, 3, 4, 5, 6]


async def test_a_cursor_that_a_restored_database_never_gave_is_refused(tmp_path):
    async with opened(tmp_path / "live") as head_end:
        lake, (home,) = Lake(head_end), await admit(head_end, "home")
        await lake.pull()
    shutil.copytree(tmp_path / "live", tmp_path / "restored")
    async with opened(tmp_path / "live") as lake.head_end:
        before = lake.cursor
        await lake.pull()
    async with opened(tmp_path / "restored", clock=SimulatedClock(NOON)) as lake.head_end:
        await post(lake.head_end, home, [reading(0, 1)])
        for _ in range(2):  # the second time, it has an epoch of that number
            with pytest.raises(pulls.ForeignCursorError, match="pull once with no cursor"):
                await lake.pull()
            await Lake(lake.head_end).pull()
        lake.cursor = "yesterday"
        with pytest.raises(InvalidValueError):
            await lake.pull()
        lake.cursor = before
        assert await lake.pull() == [1]
