"""On PostgreSQL devices write side by side, without the anomalies that one lock ruled out."""

import asyncio
import contextlib
import random
import threading
from collections import defaultdict

import pytest
from sqlalchemy import select

from gridcore.bus import on
from gridcore.clock import SystemClock
from gridcore.devices import registry, reports
from gridcore.facts import ReadingReceived
from gridcore.store.log import facts_after
from gridcore.store.tables import changes
from gridcore.vocabulary import Capability
from tests.support import sep2
from tests.support.environment import peer_module
from tests.support.headend import make_head_end
from tests.support.sep2 import T0, eventually, scaled, xml

W = {"uom": 38}


@pytest.fixture
def url(postgres):
    return postgres.new_database()


@contextlib.asynccontextmanager
async def two_servers(folder, url, handlers=(), **tables):
    """Each with its own connections, caches and ports, as two workers have."""
    options = {"server": {"database": url}, **tables}
    async with (
        sep2.bench(folder / "one", SystemClock(), handlers=handlers, **options) as one,
        sep2.bench(folder / "two", SystemClock(), handlers=handlers, **options) as two,
    ):
        yield one, two


def beside(site, client):
    twin = site.client(client.identity)
    twin.edev = client.edev
    return twin


@pytest.mark.parametrize("held_by", ["a write of ours", "another session"])
async def test_a_transaction_held_open_for_one_device_delays_no_other(tmp_path, url, held_by):
    async with sep2.bench(tmp_path, server={"database": url}) as site:
        firm = await site.join("firm", "aggregator")
        mirrors = {}
        for number, name in enumerate(("stuck", "a", "b"), 1):
            _, lfdi = await site.managed(name, "firm", number)
            mirrors[name] = await firm.mirror(W, number=number, lfdi=lfdi), number * 100
            await firm.meter(*mirrors[name], 1)
        stuck, began, release = (
            await site.fleet.device("stuck"),
            threading.Event(),
            threading.Event(),
        )

        def hold(tx):
            reports.record_capability(tx, stuck, Capability(online=True))
            began.set()
            release.wait(120)

        def hold_its_rows():
            with peer_module("psycopg").connect(url) as session:
                session.execute("SELECT FROM series WHERE device_id = %s FOR UPDATE", [stuck.id])
                began.set()
                release.wait(120)

        holding = asyncio.ensure_future(
            site.head_end.core.store.write(hold, registry.locks_of(stuck))
            if held_by == "a write of ours"
            else asyncio.to_thread(hold_its_rows)
        )
        try:
            await asyncio.to_thread(began.wait, 60)
            waiting = asyncio.ensure_future(firm.meter(*mirrors["stuck"], 2))
            operator = asyncio.ensure_future(site.operator.add_group("north"))
            for value in range(2, 12):
                await asyncio.gather(*(firm.meter(*mirrors[name], value) for name in "ab"))
            assert not waiting.done()
            assert await site.fleet.demands() == {"stuck": 1, "a": 11, "b": 11}
        finally:
            release.set()
        await asyncio.gather(holding, waiting, operator)
        assert await site.fleet.demand("stuck") == 2


async def test_a_device_reads_its_own_write_on_another_worker(tmp_path, url):
    async with two_servers(tmp_path, url) as (one, two):
        home = await one.join("home")
        elsewhere = beside(two, home)
        for watts in range(1000, 1020):
            await home.rate(watts)
            assert (await elsewhere.get(f"{home.edev}/der/1/derg"))["setMaxW/value"] == str(watts)
            home, elsewhere = elsewhere, home


@pytest.mark.parametrize("seed", [1, 2])
async def test_concurrent_writers_on_two_workers(tmp_path, url, seed):
    dice, handled = random.Random(seed), []

    @on(ReadingReceived)
    async def note(fact, fleet):
        seen = await fleet.state.get("seen", list) or []
        await fleet.state.set("seen", [*seen, [fact.reading.device, fact.reading.value]])
        handled[:] = [*seen, None]

    async with two_servers(tmp_path, url, [note]) as sites:
        store = sites[0].head_end.core.store
        homes = {name: await sites[0].join(name) for name in "abcd"}
        routes = {name: [home, beside(sites[1], home)] for name, home in homes.items()}
        followed, places = [], []

        async def follow_the_log():
            while True:
                after = followed[-1].id if followed else 0
                followed.extend(await store.read(lambda db, a=after: facts_after(db, a, None, 99)))
                await asyncio.sleep(0.002)

        async def meter(name):
            # The same mirror through both workers at once must come to one mirror.
            made = await asyncio.gather(
                *(one.mirror(W) for one in routes[name]), return_exceptions=True
            )
            (mirror,) = (one for one in made if isinstance(one, str))
            for n in range(12):
                await dice.choice(routes[name]).meter(mirror, 100, n, start=T0 + 300 * n)

        async def describe(name):
            # Each lays its part over the stored whole, so a lost update would drop a part.
            der, charge = f"{homes[name].edev}/der/1", {"dateTime": T0, "value": 5000}
            parts = {
                "derg": xml("DERSettings", setGradW=0, setMaxW=scaled(5000), updatedTime=T0),
                "ders": xml("DERStatus", readingTime=T0, stateOfChargeStatus=charge),
                "dera": xml("DERAvailability", readingTime=T0, statVarAvail=scaled(70)),
            }
            await asyncio.gather(
                *(dice.choice(routes[name]).put(f"{der}/{k}", body) for k, body in parts.items())
            )

        async def log(name):
            for n in range(4):
                event = {"createdDateTime": T0 + n, "functionSet": 0, "logEventCode": 1}
                body = xml("LogEvent", **event, logEventID=n, logEventPEN=1, profileID=2)
                posted = await dice.choice(routes[name]).post(f"{homes[name].edev}/lel", body)
                places.append(posted.location.rpartition("/")[2])

        async def operate():
            for n in range(6):
                await dice.choice(sites).operator.add_group(f"group-{n}")

        following = asyncio.create_task(follow_the_log())
        await asyncio.gather(
            operate(), *(work(name) for name in homes for work in (meter, describe, log))
        )

        async def all_is_followed():
            stored = await store.read(lambda db: facts_after(db, 0, None, 10_000))
            return len(handled) == 48 and followed[-1].id == stored[-1].id and stored

        stored = await eventually(all_is_followed)
        following.cancel()
        assert followed == stored
        assert [fact.id for fact in stored] == list(range(1, len(stored) + 1))
        ids = await store.read(lambda db: db.execute(select(changes.c.id)).scalars().all())
        assert sorted(ids) == list(range(1, len(ids) + 1))
        assert len(set(places)) == 16
        by_device = defaultdict(list)
        for name, value in handled[:-1]:
            by_device[name].append(value)
        assert all(values == list(range(len(values))) for values in by_device.values())
        for said in (await sites[0].fleet.capabilities()).values():
            assert (said.max_watts, said.state_of_charge, said.available_var) == (5000, 0.5, 70)


async def test_any_worker_sends_each_key_once_and_takes_over_from_a_dead_one(tmp_path, url):
    sent, hanging = [], asyncio.Event()

    def worker(name):
        async def send(key, _failing_for):
            sent.append((name, key))
            if key == "hangs" and not hanging.is_set():
                hanging.set()
                await asyncio.Event().wait()

        head_end = make_head_end(tmp_path / name, server={"database": url})
        head_end.core.shared_outbox.register("test", send)
        return head_end

    async def were_sent(count):
        return len(sent) >= count

    async with worker("leader") as one, worker("other") as two:
        workers = {"leader": one, "other": two}
        for number in range(40):
            writer = (one, two)[number % 2]
            await writer.fleet.write(lambda tx, n=number: tx.enqueue("test", [str(n)]))
        await one.fleet.write(lambda tx: tx.enqueue("test", ["hangs"]))
        await eventually(lambda: were_sent(41))
        assert sorted(key for _, key in sent) == sorted(["hangs", *map(str, range(40))])
        assert {name for name, _ in sent} == set(workers)
        (holder,) = (name for name, key in sent if key == "hangs")
        await workers.pop(holder).core.stop()
        await eventually(lambda: were_sent(42))
        assert sent[41:] == [(*workers, "hangs")]
