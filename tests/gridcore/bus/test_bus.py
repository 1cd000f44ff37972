import asyncio
from datetime import timedelta

import pytest
from sqlalchemy import func, select

from gridcore.bus import RefusedError, admit, on
from gridcore.bus.bus import parked_facts, retry_parked
from gridcore.control import dispatches
from gridcore.errors import TielineError
from gridcore.facts import (
    DeviceRegistered,
    IntervalClosed,
    JobReceived,
    Started,
    TimerFired,
)
from gridcore.store.tables import facts
from gridcore.vocabulary import Job, Level
from tests.support.headend import NOON

HOUR = timedelta(hours=1)


async def publish(core, *names):
    await core.store.write(lambda tx: [tx.publish(DeviceRegistered(name)) for name in names])


class Collector:
    def __init__(self):
        self.seen = []

    @on(DeviceRegistered)
    async def collect(self, fact, fleet):
        self.seen.append(fact.device)


async def test_facts_stored_while_a_handler_is_down_reach_it_once_in_order(core, new_core, clock):
    await publish(core, "before it existed")
    core.bus.add(first := Collector())
    await core.start()
    await publish(core, "a")
    await clock.settle()
    await core.stop()
    await publish(core, "b", "c")
    restarted = await new_core()
    restarted.bus.add(second := Collector())
    await restarted.start()
    await clock.settle()
    assert (first.seen, second.seen) == (["a"], ["b", "c"])


async def test_a_fact_of_a_failed_write_is_never_delivered(core, clock):
    core.bus.add(collector := Collector())
    await core.start()

    def fail(tx):
        tx.publish(DeviceRegistered("undone"))
        raise ValueError

    await asyncio.gather(core.store.write(fail), publish(core, "kept"), return_exceptions=True)
    await clock.settle()
    assert collector.seen == ["kept"]


async def test_state_and_dispatches_commit_only_with_the_handlers_success(core, clock, admit):
    await admit("home")
    attempts = []

    @on(DeviceRegistered)
    async def shaky(fact, fleet):
        attempts.append(await fleet.state.get("count", int))
        await fleet.state.set("count", (attempts[-1] or 0) + 1)
        assert await fleet.state.items("c", int) == {"count": (attempts[-1] or 0) + 1}
        await fleet.dispatch(Level(1), to="home", duration=HOUR)
        if len(attempts) < 3:
            raise RuntimeError("not yet")

    core.bus.add(shaky)
    await core.start()
    await publish(core, "a", "b")
    await clock.advance(10)
    assert attempts == [None, None, None, 1]
    assert len(await core.store.read(lambda db: dispatches.recent(db, None))) == 2


async def test_a_dispatch_with_a_key_is_made_once(core, clock, admit):
    await admit("home")
    ids = []

    @on(DeviceRegistered)
    async def eager(fact, fleet):
        for _ in range(2):
            ids.append((await fleet.dispatch(Level(1), to="home", duration=HOUR, key="k")).id)

    core.bus.add(eager)
    await core.start()
    await publish(core, "a", "b")
    await clock.settle()
    assert len(ids) == 4
    assert len(set(ids)) == 1
    assert core.adapter.calls == [("home", {}), ("home", {ids[0]: 0})]  # enrolled, then sent it


async def test_a_fact_that_keeps_failing_is_parked_and_can_be_retried(core, clock):
    broken, seen = True, []

    @on(DeviceRegistered)
    async def picky(fact, fleet):
        if broken and fact.device == "bad":
            raise KeyError("oops")
        seen.append(fact.device)

    core.bus.add(picky)
    core.bus.add(other := Collector())
    await core.start()
    await publish(core, "bad", "good")
    await clock.settle()
    assert (seen, other.seen) == ([], ["bad", "good"])
    await clock.advance(60)
    (parked,) = await core.store.read(parked_facts)
    assert (parked.fact, parked.error, seen) == ({"device": "bad"}, "KeyError: 'oops'", ["good"])
    broken = False
    await core.store.write(retry_parked)
    await clock.settle()
    assert seen == ["good", "bad"]
    assert await core.store.read(parked_facts) == []


class Timekeeper:
    def __init__(self):
        self.seen = []

    @on(Started)
    async def begin(self, fact, fleet):
        if not await fleet.state.get("set", bool):
            await fleet.state.set("set", True)
            await fleet.set_timer("gate", NOON + timedelta(minutes=40), {"slot": 7})
            await fleet.set_timer("dropped", NOON + timedelta(minutes=1))
            await fleet.cancel_timer("dropped")

    @on(TimerFired)
    async def ring(self, fact, fleet):
        self.seen.append((fact.name, fact.data))

    @on(IntervalClosed, every=timedelta(minutes=30), after=timedelta(minutes=1))
    async def close(self, fact, fleet):
        self.seen.append(f"{fact.start:%H:%M}-{fact.end:%H:%M} at {fleet.now():%H:%M}")


async def test_timers_and_intervals_outlive_a_restart(core, new_core, clock):
    core.bus.add(first := Timekeeper())
    await core.start()
    await clock.advance(timedelta(minutes=35))
    await core.stop()
    await clock.advance(HOUR)
    restarted = await new_core()
    restarted.bus.add(second := Timekeeper())
    await restarted.start()
    await clock.settle()
    assert first.seen == ["12:00-12:30 at 12:31"]
    assert second.seen == [("gate", {"slot": 7}), "12:30-13:00 at 13:35", "13:00-13:30 at 13:35"]


async def test_delivered_facts_are_pruned_but_not_those_owed_to_an_absent_handler(
    core, new_core, clock
):
    core.bus.add(Collector())
    await core.start()
    await publish(core, "a", "b")
    await clock.settle()
    await core.stop()
    await publish(core, "c", "d")
    without = await new_core()
    await clock.advance(HOUR)
    await without.bus.prune()
    assert (
        await core.store.read(lambda db: db.execute(select(func.count(facts.c.id))).scalar()) == 2
    )


async def test_an_admission_check_claims_or_refuses_a_job_inside_the_request(core, clock, request):
    device, claimed = await request.getfixturevalue("admit")("car"), []

    class Market:
        @admit
        def check(self, job, device, now):
            if job.energy_wh < 0:
                raise RefusedError("no selling")
            return job.id == "bid"

        @on(JobReceived)
        async def take(self, fact, fleet):
            claimed.append((fact.job.device, fact.claimed))

    def record(job_id, energy):
        job = Job(id=job_id, energy_wh=energy, watts=1, start=NOON, end=NOON + HOUR)
        return core.store.write(lambda tx: core.record_job(tx, device, job))

    core.bus.add(Market())
    await core.start()
    assert [await record("bid", 1), await record("plain", 1)] == [True, False]
    with pytest.raises(RefusedError, match="no selling"):
        await record("bid", -1)
    await clock.settle()
    assert claimed == [("car", True), ("car", False)]


def test_a_handler_marked_wrongly_is_refused_when_it_is_defined():
    with pytest.raises(TielineError, match="async def"):
        on(DeviceRegistered)(lambda fact, fleet: None)
    with pytest.raises(TielineError, match="every="):
        on(IntervalClosed)
    with pytest.raises(TielineError, match="class of fact"):
        on(print)
