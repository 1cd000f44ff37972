"""What an operator does to a whole fleet, while some of its sites go on asking."""

import asyncio
import contextlib
import re
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass
from pathlib import Path

from benchmarks.cycle.network import Network
from benchmarks.cycle.site import Site, links
from benchmarks.cycle.wire import Connection
from benchmarks.servers.measure import verdict

_WATCHERS, _SUBSCRIBERS = 20, 5000
_SLOWEST = 0.25


@dataclass
class Watch:
    visible: float = 0.0  # after how long every watching site had seen it
    slowest: float = 0.0

    def __str__(self) -> str:
        met = verdict(self.slowest < _SLOWEST)
        return f"  The slowest request meanwhile: {self.slowest * 1e3:.0f} ms (target 250), {met}"


@contextlib.asynccontextmanager
async def watching(
    network: Network, shows: Callable[[Site, Connection], Awaitable[bool]]
) -> AsyncIterator[Watch]:
    """Each watcher asks, and posts, five times a second until the server is at rest."""
    watch, began, seen = Watch(), time.perf_counter(), set()
    network.tally.slowest, is_over = 0.0, False

    async def keep_asking(site: Site, own: Connection) -> None:
        await asyncio.sleep(0.2 * site.number / _WATCHERS)
        while not (is_over and site in seen):
            if await shows(site, own) and site not in seen:
                seen.add(site)
                watch.visible = time.perf_counter() - began
            await site.report_status(own, int(network.clock.time()))
            await asyncio.sleep(0.2)

    asking = asyncio.create_task(network.each_site(keep_asking, network.sites[:_WATCHERS]))
    yield watch
    await network.rest(busy=0.5)
    is_over = True
    await asyncio.wait_for(asking, 20)
    watch.slowest = network.tally.slowest


def _peak_mb(pid: int) -> float:
    return int(re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


async def _load(network: Network, sites: int, intervals: int) -> tuple[Watch, float]:
    """Also returns the CPU for each row, folding included."""
    network.cycle += 1
    table = network.table(intervals, sites)
    network.clock.set(now := network.cycle * 300 + 5)

    async def has_limits(site: Site, own: Connection) -> bool:
        return site.sees(await site.poll(own), now, network.cycle)

    cpu = network.cpu()
    async with watching(network, has_limits) as watch:
        await network.load(table)
    return watch, (network.cpu() - cpu) / sites / intervals


async def run(folder: Path, sites: int = 100_000) -> None:
    network = Network(folder, sites, _WATCHERS)
    await network.enroll()
    watchers = network.sites[:_WATCHERS]
    async with network.serving():
        network.next_cycle()
        await network.load(network.table())
        await network.each_site(Site.join, watchers)
        await network.each_site(Site.walk, watchers)
        await network.rest()
        watch, each = await _load(network, sites, 12)
        memory = _peak_mb(network.pids[0])
        print(
            f"Loading {sites:,} sites × 12 intervals: visible after {watch.visible:.1f} s "
            f"(target 15), {verdict(watch.visible <= 15)}; at most {memory:.0f} MB (target 500), "
            f"{verdict(memory < 500)}\n{watch}",
            flush=True,
        )
        long, each_long = await _load(network, sites // 10, 288)
        print(
            f"Loading {sites // 10:,} sites × 288 intervals: visible after {long.visible:.1f} s; "
            f"{each_long * 1e6:.1f} µs of CPU a row against {each * 1e6:.1f}, "
            f"{verdict(each_long <= each)}\n{long}",
            flush=True,
        )
        await network.api("DELETE", "/envelopes")
        network.cycle += 24  # so that no cancelled event is still listed
        network.next_cycle()
        await _instruct(network)


async def _instruct(network: Network) -> None:
    """Each site has its programs read once, and subscribes to the one list that will change."""
    await network.find_end_devices(network.aggregators[:11])
    subscribers = [site for site in network.sites if site.href][:_SUBSCRIBERS]
    programs: dict[Site, list[tuple[bytes, bytes]]] = {}

    async def find_programs(site: Site, own: Connection) -> None:
        device = await own.get(site.href or b"/edev")
        assignments = await own.get(links(b"FunctionSetAssignmentsList", device)[0] + b"?l=255")
        paths = links(b"DERProgramList", assignments)
        listed = [await own.get(path) for path in (paths[0], paths[-1])]  # its own, and the fleet's
        programs[site] = [
            (links(b"DERControlList", one)[0], links(b"DefaultDERControl", one)[0])
            for one in listed
        ]

    await network.each_site(find_programs, [*network.sites[:_WATCHERS], *subscribers])
    lasting = {"to": "all", "duration": "PT1H"}
    limit = {"type": "import_limit", "watts": 4321}
    for name, request, body, (program, part) in (
        ("dispatch", "POST /dispatches", {**lasting, "instruction": limit}, (1, 0)),
        ("backstop", "POST /backstops", {**lasting, "export_watts": 4321}, (0, 0)),
        ("default", "PATCH /defaults/all", {"export_watts": 4321}, (0, 1)),
    ):
        paths = {site: own[program][part] for site, own in programs.items()}
        await _one_instruction(network, subscribers, name, request, body, paths)


async def _one_instruction(
    network: Network,
    subscribers: list[Site],
    name: str,
    request: str,
    body: object,
    paths: dict[Site, bytes],
) -> None:
    for site in subscribers:
        site.lists = [paths[site]]
    subscriptions = await network.subscribe(subscribers)
    await network.rest()
    waiting, told, mark = set(subscribers), asyncio.Event(), b">4321<"

    def notified(site: Site) -> None:
        waiting.difference_update([site] * (mark in site.notification))
        if not waiting:
            told.set()

    async def shows(site: Site, own: Connection) -> bool:
        return mark in await own.get(paths[site] + b"?l=255")

    network.on_notified, began = notified, time.perf_counter()
    async with watching(network, shows) as watch:
        answered = asyncio.create_task(network.api(*request.split(), json=body))
        await asyncio.wait_for(told.wait(), 120)
        took = time.perf_counter() - began
        await answered
    print(
        f"A {name} for {network.count:,}: visible after {watch.visible:.1f} s (target 1), "
        f"{verdict(watch.visible <= 1)}; {len(subscribers):,} subscribers notified after "
        f"{took:.1f} s (target 15), {verdict(took <= 15)}\n{watch}",
        flush=True,
    )
    await network.each_site(
        lambda site, own: own.send(b"DELETE", subscriptions[site], b""), subscribers
    )
