"""What a cycle costs: against bare aiohttp, at other sizes and ages, and on PostgreSQL."""

import asyncio
import contextlib
import os
import sqlite3
import statistics
import time
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from benchmarks.cycle import past
from benchmarks.cycle.network import Cycle, Network, for_each
from benchmarks.cycle.site import INTERVAL, Site
from benchmarks.cycle.wire import Connection, Tally
from benchmarks.servers.measure import cpu_seconds, resident_mb, verdict
from benchmarks.servers.setup import reference

_ROUNDS = 3
_BARE_REQUESTS, _BARE_SITES = 22, 2000


def _ms(cycles: Sequence[Cycle]) -> float:
    return statistics.median(cycle.cpu for cycle in cycles) * 1e3


def _ratio(title: str, ours: float, theirs: float, most: float, unit: str = "ms a site") -> None:
    print(
        f"{title}: {ours:.2f} {unit} against {theirs:.2f}, {ours / theirs:.2f}× "
        f"(target {most:g}×), {verdict(ours <= most * theirs)}",
        flush=True,
    )


async def _bare_ms(pids: list[int], connections: list[Connection]) -> float:
    async def ask(connection: Connection) -> None:
        for _ in range(_BARE_REQUESTS):
            assert len(await connection.get(b"/")) == 1500

    before = cpu_seconds(pids)
    await for_each(connections, ask)
    return (cpu_seconds(pids) - before) / len(connections) * 1e3


async def direct(folder: Path, sites: int = 10_000) -> None:
    network = Network(folder, sites)
    await network.enroll()
    (folder / "answer.xml").write_bytes(b"x" * 1500)
    async with network.serving(), reference("bare", folder) as (pids, port):
        await network.settle_in()
        tally, some = Tally(), network.clients[:_BARE_SITES]
        theirs = [await Connection.open(port, client.tls, tally) for client in some]
        cycles, bare = [], [await _bare_ms(pids, theirs)]
        for _ in range(_ROUNDS):
            cycles.append(await network.run_cycle())
            bare.append(await _bare_ms(pids, theirs))
        memory = resident_mb(network.pids)
    title = f"The cycle of {sites:,} sites connected directly, against bare aiohttp"
    _ratio(title, _ms(cycles), statistics.median(bare), 3)
    seconds = statistics.median(cycle.seconds for cycle in cycles)
    print(f"  {cycles[-1].requests:.0f} requests a site, {seconds:.0f} s in all, {memory:.0f} MB")
    async with network.serving():
        await network.rest()
        memory, cpu = resident_mb(network.pids), network.cpu()
        await network.each_site(lambda _, own: own.get(b"/sdev/di"))
        each, opening = (resident_mb(network.pids) - memory) * 1024 / sites, network.cpu() - cpu
        first = await network.run_cycle()
        later = await network.run_cycle()
    _ratio("The first cycle after a restart", _ms([first]), _ms([later]), 2)
    print(f"  Before it, each site's handshake and first request: {opening / sites * 1e3:.2f} ms")
    print(f"An idle connection: {each:.0f} KB (target 40), {verdict(each < 40)}", flush=True)


async def _in_turns(*networks: Network, rounds: int = _ROUNDS) -> list[list[Cycle]]:
    cycles: list[list[Cycle]] = [[] for _ in networks]
    async with contextlib.AsyncExitStack() as stack:
        for network in networks:
            await stack.enter_async_context(network.serving())
            await network.settle_in()
        for _ in range(rounds):
            for network, own in zip(networks, cycles, strict=True):
                own.append(await network.run_cycle())
        for network in networks:
            network.memory = resident_mb(network.pids)
    return cycles


async def aggregated(folder: Path, sites: int = 100_000) -> None:
    """A tenth of the sites are connected directly."""
    large, small = (Network(folder / str(n), n, n // 10) for n in (sites, 1000))
    for network in (large, small):
        await network.enroll()
    ours, theirs = await _in_turns(large, small, rounds=_ROUNDS if sites <= 10_000 else 1)
    title = f"The cycle of {sites:,} sites, most behind aggregators, against 1,000"
    _ratio(title, _ms(ours), _ms(theirs), 1.25)
    print(
        f"  {large.memory:.0f} MB (target 1,500 at 100,000); of 1,000 sites, {small.memory:.0f} MB"
    )
    seconds = max(cycle.seconds for cycle in ours)
    print(f"  Their whole cycle took {seconds:.0f} s by the clock (target 300 s for 50,000)")


async def history(folder: Path, sites: int = 1000) -> None:
    old, young = Network(folder / "old", sites), Network(folder / "young", sites)
    for network in (old, young):
        await network.enroll()
        async with network.serving():
            await network.settle_in()
    past.fill(old.folder / "tieline.db", old.cycle * INTERVAL, days=30)
    starts: dict[Network, list[float]] = {old: [], young: []}
    for network in [old, young] * _ROUNDS:
        async with network.serving():
            starts[network].append(network.cpu())
    ours, theirs = await _in_turns(old, young)
    _ratio(f"The cycle of {sites:,} sites with 30 days of history", _ms(ours), _ms(theirs), 1.2)
    _ratio("  Starting up", *(statistics.median(own) for own in starts.values()), 1.2, "s of CPU")  # type: ignore[call-arg]
    print(f"  The database holds {(old.folder / 'tieline.db').stat().st_size / 1e9:.1f} GB")


def _cpu_with_children(pid: int) -> float:
    ended = sum(map(int, Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[13:15]))
    total = ended / os.sysconf("SC_CLK_TCK")
    for one in (pid, *Path(f"/proc/{pid}/task/{pid}/children").read_text().split()):
        with contextlib.suppress(OSError):
            total += cpu_seconds([int(one)])
    return total


async def postgresql(folder: Path, sites: int = 2000) -> None:
    from tests.support.postgres import running_postgres

    with running_postgres(durable=True) as postgres:
        shared = Network(folder / "shared", sites, database=postgres.new_database())
        shared.database_cpu = lambda: _cpu_with_children(postgres.pid)
        alone = Network(folder / "alone", sites)
        for network in (shared, alone):
            await network.enroll()
        ours, theirs = await _in_turns(shared, alone)
    title = f"The cycle of {sites:,} sites on PostgreSQL with two workers, against SQLite"
    _ratio(title, _ms(ours), _ms(theirs), 2)


def _bytes_by_table(database: Path) -> dict[str, int]:
    """With their indexes, and the room that is left in their pages."""
    query = "SELECT tbl_name, sum(pgsize) FROM dbstat JOIN sqlite_schema USING (name) GROUP BY 1"
    with contextlib.closing(sqlite3.connect(database)) as db:
        return dict(db.execute(query).fetchall())


async def disk(folder: Path, sites: int = 40) -> None:
    """Two days of cycles with no readings."""
    network = Network(folder, sites)
    await network.enroll()
    sizes = [_bytes_by_table(folder / "tieline.db")]
    async with network.serving():
        for _ in range(2):
            for _ in range(86_400 // INTERVAL):
                now = network.next_cycle()
                await network.load(network.table())

                async def follow(site: Site, own: Connection, now: int = now) -> None:
                    controls = await (site.poll(own) if site.lists else site.walk(own))
                    await site.respond(own, controls, now, network.cycle)

                await network.each_site(follow)
            await network.rest()
            sizes.append(_bytes_by_table(folder / "tieline.db"))
    fleet_wide = ("changes", "envelope_runs", "audit_log")  # which do not grow with the sites
    first, second = (
        {
            name: size / sites / 1000
            for name in after
            if (size := after[name] - before[name]) and name not in fleet_wide
        }
        for before, after in pairwise(sizes)
    )
    day = sum(second.values())
    print(f"Disk for a site's day, readings apart: {day:.1f} KB (target 30), {verdict(day < 30)}")
    print("  " + ", ".join(f"{name} {size:.1f}" for name, size in second.items()))
    print(f"  Its first day, which also fills the lists: {sum(first.values()):.1f} KB")


async def revisions(folder: Path, sites: int = 1) -> None:
    network = Network(folder, sites)
    await network.enroll()
    watts = [1000 + step for step in range(288)]

    def schedule() -> dict[str, object]:
        limits = ({"type": "export_limit", "watts": one} for one in watts)
        return {"type": "schedule", "steps": [{"duration": "PT5M", "action": x} for x in limits]}

    async with network.serving():
        network.next_cycle()
        site, client, took = network.sites[0], network.clients[0], []
        sent = await network.api(
            "POST", "/dispatches", json={"to": "all", "instruction": schedule()}
        )
        await network.using(client, site.walk)
        for revision in range(48):
            network.next_cycle()
            for step in range(revision + 2, revision + 5):
                watts[step] += 1
            path = f"/dispatches/{sent['dispatch']['id']}"
            await network.api("PATCH", path, json={"instruction": schedule()})
            await network.rest() if revision > 40 else await asyncio.sleep(0)
            for _ in range(2):
                began = time.perf_counter()
                assert b"<value>%d<" % watts[revision + 2] in await network.using(client, site.poll)
                took.append((time.perf_counter() - began) * 1e3)
    first, again = statistics.median(took[-10::2]), statistics.median(took[-9::2])
    print(
        f"A GET of a 288-step schedule after 48 revisions: {first:.1f} ms as the first after a "
        f"revision (target 10), {verdict(first < 10)}; {again:.1f} ms from then on"
    )
