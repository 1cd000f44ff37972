import asyncio
import threading

import pytest
from sqlalchemy import delete, insert, select

from gridcore.clock import SystemClock
from gridcore.devices.tables import groups
from gridcore.errors import TielineError
from gridcore.store import EVERYTHING, Store, StoreUnavailableError, metadata
from gridcore.store.cache import Cache, Cached
from gridcore.store.outbox import DeliveryError
from gridcore.store.tables import changes


def add(name):
    def write(tx):
        tx.execute(insert(groups), {"name": name, "primacy": 1})
        tx.touch(name)

    return write


def names(db):
    return sorted(db.execute(select(groups.c.name)).scalars())


async def test_waiting_writes_share_a_commit_and_a_failing_one_is_undone_alone(core):
    commits = []  # the keys of each
    core.store.on_change(commits.append)

    def fail(tx):
        add("undone")(tx)
        raise ValueError("no")

    writes = [add("a"), fail, add("a"), add("b")]
    results = await asyncio.gather(*map(core.store.write, writes), return_exceptions=True)
    assert [type(r).__name__ for r in results] == [
        "NoneType",
        "ValueError",
        "IntegrityError",
        "NoneType",
    ]
    assert commits == [{"a", "b"}]
    assert await core.store.read(names) == ["a", "b"]


async def test_a_read_sees_one_state_throughout(core):
    began, written = threading.Event(), threading.Event()

    def twice(db):
        first = names(db)
        began.set()
        written.wait(30)
        return first, names(db)

    reading = asyncio.ensure_future(core.store.read(twice))
    await asyncio.to_thread(began.wait, 30)
    await core.store.write(add("late"))
    written.set()
    assert await reading == ([], [])


async def test_another_process_learns_what_changed_or_that_it_missed_something(core, new_core):
    other, heard = await new_core(), []
    other.store.on_change(heard.append)
    await core.store.write(add("a"))
    await other.store.catch_up()
    await core.store.write(add("b"))
    await core.store.write(add("c"))
    await core.store.write(lambda tx: tx.execute(delete(changes).where(changes.c.id == 2)))
    await other.store.catch_up()
    assert heard == [{"a"}, {EVERYTHING, "c"}]


async def test_the_cache_keeps_an_answer_until_its_key_or_its_time_comes(core, clock):
    cache, loads = Cache(core.store, 10), []

    def load(db):
        loads.append(1)
        return Cached(names(db), ["a"], until=db.time + 60)

    assert await cache.get("k", load) == []
    await core.store.write(add("other"))
    assert await cache.get("k", load) == []
    await core.store.write(add("a"))
    assert await cache.get("k", load) == ["a", "other"]
    await clock.advance(60)
    await cache.get("k", load)
    assert len(loads) == 3


async def test_the_cache_drops_an_answer_that_a_write_overtook(core):
    cache, began, written = Cache(core.store, 10), threading.Event(), threading.Event()

    def slow(db):
        found = names(db)
        began.set()
        written.wait(30)
        return Cached(found, ["a"])

    loading = asyncio.ensure_future(cache.get("k", slow))
    await asyncio.to_thread(began.wait, 30)
    await core.store.write(add("a"))
    written.set()
    assert await loading == []
    assert cache.peek("k") is None


async def test_the_cache_is_bounded_and_keeps_what_was_used_last(core):
    cache = Cache(core.store, 10)
    for key in "abac":
        await cache.get(key, lambda db: Cached(1, ["x"], size=4))
    assert [key for key in "abc" if cache.peek(key)] == ["a", "c"]


async def test_the_outbox_merges_retries_and_survives_a_restart(core, new_core, clock):
    runs = []

    async def failing(key, failing_for):
        runs.append((key, clock.time()))
        raise DeliveryError("away")

    core.outbox.register("push", failing)
    await core.store.write(lambda tx: tx.enqueue("push", ["ven"], tx.time + 100))
    await core.store.write(lambda tx: tx.enqueue("push", ["ven"], tx.time + 10))
    began = clock.time()
    await core.start()
    await clock.advance(20)
    assert [round(at - began) for _, at in runs[:3]] == [10, 11, 13]
    assert len(runs) == 4
    await core.stop()

    async def working(key, failing_for):
        runs.append(key)
        assert failing_for > 10

    restarted = await new_core()
    restarted.outbox.register("push", working)
    await restarted.start()
    await clock.advance(1000)
    assert runs[4:] == ["ven"]


async def test_a_request_made_during_a_send_is_sent_too(core, clock):
    runs = []

    async def sender(key, _):
        runs.append(key)
        if len(runs) == 1:
            await core.store.write(lambda tx: tx.enqueue("push", [key]))

    core.outbox.register("push", sender)
    await core.start()
    await core.store.write(lambda tx: tx.enqueue("push", ["ven"]))
    await clock.settle()
    assert runs == ["ven", "ven"]


async def test_writes_are_refused_while_postgres_is_away_and_resume_by_themselves(postgres):
    store = Store(postgres.new_database(), SystemClock())
    await store.write(lambda tx: metadata.create_all(tx.connection))
    postgres.stop()
    try:
        with pytest.raises(StoreUnavailableError, match="unavailable"):
            await store.write(add("lost"))
    finally:
        postgres.start()
    await store.write(add("kept"))
    assert await store.read(names) == ["kept"]
    await store.close()


@pytest.mark.parametrize("url", ["mysql://host/db", "nonsense", "sqlite://"])
def test_an_unusable_database_url_is_refused_with_the_right_forms(url):
    with pytest.raises(TielineError, match="postgresql://USER"):
        Store(url, SystemClock())
