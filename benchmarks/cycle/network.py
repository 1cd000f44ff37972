"""A fleet of sites in nested groups, its head-end, and one cycle of their work."""

import asyncio
import contextlib
import io
import itertools
import json
import os
import re
import ssl
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import aiohttp

from benchmarks.cycle.server import SetClock
from benchmarks.cycle.site import INTERVAL, INTERVALS, Site, limits, links
from benchmarks.cycle.wire import Connection, Inbox, Tally, tls_for
from benchmarks.servers.measure import cpu_seconds
from benchmarks.servers.setup import process
from gridcore.http.listener import take_port
from tieline.config import Config
from tieline.server.headend import HeadEnd
from tieline.services.admission import Enrolment

T = TypeVar("T")

AT_ONCE = 128  # sites that are in the middle of their requests
_TREE = (("region", 20_000), ("substation", 2000), ("feeder", 200))  # sites in each
_FOR_AGGREGATOR, _FEWEST_AGGREGATORS = 500, 10


async def for_each(items: Iterable[T], work: Callable[[T], Awaitable[object]]) -> None:
    left = iter(items)

    async def worker() -> None:
        for item in left:
            await work(item)

    await asyncio.gather(*(worker() for _ in range(AT_ONCE)))


@dataclass
class Client:
    """A site's own certificate, or an aggregator's, with its kept-alive connections."""

    identity: Path
    tls: ssl.SSLContext
    idle: list[Connection] = field(default_factory=list)
    subscriptions: bytes = b""
    inbox: bytes = b""


class Cycle(NamedTuple):
    cpu: float  # of the server and its database, in seconds for each site
    seconds: float
    requests: float  # for each site


class Network:
    """The first `direct` sites have their own connections, and the rest are behind aggregators."""

    def __init__(
        self, folder: Path, count: int, direct: int | None = None, database: str | None = None
    ) -> None:
        folder.mkdir(exist_ok=True)
        self.folder, self.count, self.direct = folder, count, count if direct is None else direct
        self.workers = 2 if database else 1
        # Held, so that they are still free at each start.
        self._held = [take_port("127.0.0.1", 0, listen=False) for _ in range(2)]
        self.port, self._console = (held.getsockname()[1] for held in self._held)
        self.clock = SetClock(folder / "clock")
        self.cycle = int(time.time()) // INTERVAL
        self.sites: list[Site] = []
        self.clients: list[Client] = []  # by site
        self.aggregators: list[Client] = []
        self.tally = Tally()
        self.pids: list[int] = []
        self.database_cpu: Callable[[], float] = lambda: 0.0
        self.is_settled = False
        self.memory = 0.0
        self.on_notified: Callable[[Site], None] = lambda _: None
        (folder / "tieline.toml").write_text(
            f"[server]\nsep2_port = {self.port}\nopenadr_port = 0\nconsole_port = {self._console}\n"
            + (f'database = "{database}"\nworkers = {self.workers}\n' if database else "")
            + '[sep2]\nprofile = "csip-aus"\n'
        )

    @contextlib.asynccontextmanager
    async def opened(self) -> AsyncIterator[HeadEnd]:
        head_end = HeadEnd(Config.load(self.folder, {}), self.clock)
        try:
            await head_end.open()
            yield head_end
        finally:
            await head_end.close()

    async def enroll(self) -> None:
        behind, out = self.count - self.direct, self.folder / "identities"
        managers = max(_FEWEST_AGGREGATORS, behind // _FOR_AGGREGATOR) if behind else 0
        names = [f"aggregator-{n}" for n in range(managers)]
        asked = [
            Enrolment(name=f"site-{n}", groups=(f"feeder-{n // _TREE[-1][1]}",), **details)
            for n in range(self.count)
            for details in [
                dict[str, Any](out=out / f"site-{n}")
                if n < self.direct
                else {"lfdi": os.urandom(20), "aggregator": names[n % managers]}
            ]
        ]
        async with self.opened() as head_end:
            operator = head_end.operator
            for (above, wide), (kind, size) in itertools.pairwise([("", 1), *_TREE]):
                for n in range(0, self.count, size):
                    await operator.add_group(
                        f"{kind}-{n // size}", parent=f"{above}-{n // wide}" if above else None
                    )
            await operator.enroll_all(
                [Enrolment(name=name, kind="aggregator", out=out / name) for name in names]
            )
            enrolled = await operator.enroll_all(asked)
            await operator.set_defaults("all", export_watts=1500)
            for plugin in head_end.config.settings.served():  # or the workers would race to
                head_end.folder.credentials(plugin.tls)
        self.aggregators = [Client(out / name, tls_for(out / name)) for name in names]
        for n, one in enumerate(enrolled):
            self.sites.append(Site(n, (one.device.lfdi or b"").hex().upper().encode()))
            own = out / f"site-{n}"
            is_direct = n < self.direct
            self.clients.append(
                Client(own, tls_for(own)) if is_direct else self.aggregators[n % managers]
            )

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        async with contextlib.AsyncExitStack() as stack:
            self.pids = []
            for _ in range(self.workers):
                started = process("benchmarks.cycle.server", self.folder)
                pid, output = await stack.enter_async_context(started)
                await output.readuntil(b"Ready.")
                self.pids.append(pid)
            token = (self.folder / "operator-token").read_text().strip()
            session = aiohttp.ClientSession(
                f"http://127.0.0.1:{self._console}",
                headers={"Authorization": f"Bearer {token}"},
                timeout=aiohttp.ClientTimeout(),
            )
            self._session = await stack.enter_async_context(session)
            stack.callback(self._disconnect)
            yield

    def _disconnect(self) -> None:
        for client in self.clients:
            while client.idle:
                client.idle.pop().transport.abort()

    async def api(self, method: str, path: str, **options: Any) -> Any:
        async with self._session.request(method, "/api/v1" + path, **options) as answer:
            assert answer.ok, await answer.text()
            return json.loads(await answer.read() or "null")

    async def using(self, client: Client, work: Callable[[Connection], Awaitable[T]]) -> T:
        idle = client.idle
        connection = (
            idle.pop() if idle else await Connection.open(self.port, client.tls, self.tally)
        )
        result = await work(connection)
        idle.append(connection)
        return result

    async def each_site(
        self, work: Callable[[Site, Connection], Awaitable[object]], sites: Sequence[Site] = ()
    ) -> None:
        await for_each(
            sites or self.sites,
            lambda site: self.using(self.clients[site.number], lambda own: work(site, own)),
        )

    async def connect(self) -> None:
        await self.each_site(lambda *_: asyncio.sleep(0))

    async def find_end_devices(self, aggregators: Sequence[Client]) -> None:
        """Each aggregator lists its sites, and opens its inbox."""
        by_lfdi = {site.lfdi: site for site in self.sites}

        def notified(path: bytes, body: bytes) -> None:
            site = self.sites[int(path[1:])]
            site.notification = body
            self.on_notified(site)

        for client in aggregators:
            listed = await self.using(client, lambda own: own.get(b"/edev?l=1000"))
            (client.subscriptions,) = links(b"SubscriptionList", listed)
            for href, lfdi in re.findall(rb'<EndDevice [^>]*?href="(.*?)".*?<lFDI>(\w+)', listed):
                if lfdi in by_lfdi:
                    by_lfdi[lfdi].href = href
            inbox = await asyncio.get_running_loop().create_server(
                lambda: Inbox(notified), "127.0.0.1", 0, ssl=tls_for(client.identity, server=True)
            )
            client.inbox = b"https://127.0.0.1:%d" % inbox.sockets[0].getsockname()[1]

    async def subscribe(self, sites: Sequence[Site]) -> dict[Site, bytes]:
        """Returns the path of each site's last subscription."""
        made = {}

        async def work(site: Site, own: Connection) -> None:
            client = self.clients[site.number]
            await site.subscribe(own, client.subscriptions, client.inbox)
            made[site] = own.location

        await self.each_site(work, sites)
        return made

    async def settle_in(self) -> None:
        """All that happens once: mirrors, a first cycle, subscriptions, and a second cycle."""
        if not self.is_settled:
            await self.find_end_devices(self.aggregators)
            await self.each_site(Site.join)
            await self.run_cycle(polls=False)
            if self.aggregators:
                await self.subscribe(self.sites[self.direct :])
        self.is_settled = True
        await self.run_cycle(polls=False)

    def table(self, intervals: int = INTERVALS, sites: int | None = None) -> bytes:
        starts = [
            (n, f"{datetime.fromtimestamp(n * INTERVAL, UTC):%FT%TZ},{INTERVAL}")
            for n in range(self.cycle, self.cycle + intervals)
        ]
        rows = (
            "site-{},{},{},{}\n".format(site, start, *limits(site, n, self.cycle))
            for site in range(sites or self.count)
            for n, start in starts
        )
        return ("site,start,duration_s,export_w,import_w\n" + "".join(rows)).encode()

    async def load(self, table: bytes) -> None:
        await self.api(
            "PUT", "/envelopes", data=io.BytesIO(table), headers={"Content-Type": "text/csv"}
        )

    def next_cycle(self) -> int:
        self.cycle += 1
        self.clock.set(now := self.cycle * INTERVAL + 5)
        return now

    def cpu(self) -> float:
        return cpu_seconds(self.pids) + self.database_cpu()

    async def rest(self, busy: float = 0.06) -> None:
        """Until the server has finished its background work, and takes under `busy` of a core."""
        while True:
            before = self.cpu()
            await asyncio.sleep(0.25)
            if self.cpu() - before < busy * 0.25:
                return

    async def _notified_of_its_limits(self, site: Site, now: int) -> bytes:
        """The last notification, once that has this cycle's limits."""
        async with asyncio.timeout(120):
            while not site.sees(site.notification, now, self.cycle):
                await asyncio.sleep(0.1)
        return site.notification

    async def run_cycle(self, *, polls: bool = True) -> Cycle:
        """Each minute's work is done by the whole fleet before the next minute begins."""
        began, cpu, requests = time.perf_counter(), self.cpu(), self.tally.requests
        now = self.next_cycle()
        await self.load(self.table())

        async def follow(site: Site, own: Connection) -> None:
            await site.respond(own, await site.walk(own), now, self.cycle)

        async def poll(site: Site, own: Connection) -> None:
            assert site.sees(await site.poll(own), now, self.cycle), f"site {site.number}"

        await self.each_site(follow)
        polling = self.sites[: self.direct] if self.is_settled else self.sites
        await for_each(self.sites[len(polling) :], lambda s: self._notified_of_its_limits(s, now))
        for minute in range(1, 5):
            self.clock.set(now + 60 * minute)
            if polls:
                await self.each_site(poll, polling)
            if minute == 1:
                await self.each_site(lambda site, own: site.report(own, now + 60))
        seconds = time.perf_counter() - began
        await self.rest()
        asked = self.tally.requests - requests
        return Cycle((self.cpu() - cpu) / self.count, seconds, asked / self.count)
