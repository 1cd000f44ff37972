"""A cheap HTTP client, and rounds of load in which servers take turns."""

import asyncio
import re
import ssl
import statistics
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gridcore.identity import Identity
from gridcore.tls import Profile

ROUNDS = 7


class Resuming(ssl.SSLContext):
    """Offers `session` in its next handshake, which asyncio has no argument for."""

    session: ssl.SSLSession | None = None

    def wrap_bio(self, *args: Any, **kwargs: Any) -> ssl.SSLObject:
        return super().wrap_bio(*args, **{**kwargs, "session": self.session})


def context_for(identity: Identity, profile: Profile) -> Resuming:
    """It does not verify the server: that would only slow the load down."""
    context = Resuming(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers(profile.ciphers)
    context.load_cert_chain(identity.cert, identity.key)
    return context


class Connection:
    def __init__(self, port: int, tls: Resuming) -> None:
        self.port, self.tls = port, tls
        self.head = b""

    async def open(self) -> "Connection":
        self._reader, self._writer = await asyncio.open_connection(
            "127.0.0.1", self.port, ssl=self.tls
        )
        return self

    @property
    def ssl_object(self) -> ssl.SSLObject:
        found: ssl.SSLObject = self._writer.get_extra_info("ssl_object")
        return found

    async def close(self) -> None:
        self._writer.close()
        await self._writer.wait_closed()

    async def ask(
        self, path: str, body: bytes = b"", kind: str = "", *, expect: bytes = b""
    ) -> bytes:
        """GET, or POST with a body. The answer must succeed and hold `expect`."""
        line = f"{'POST' if body else 'GET'} {path} HTTP/1.1\r\nHost: localhost\r\n"
        if body:
            line += f"Content-Type: {kind}\r\nContent-Length: {len(body)}\r\n"
        self._writer.write(line.encode() + b"\r\n" + body)
        self.head = await self._reader.readuntil(b"\r\n\r\n")
        length = re.search(rb"Content-Length: (\d+)", self.head)
        answer = await self._reader.readexactly(int(length[1])) if length else b""
        if self.head[9:10] != b"2" or expect not in answer:
            raise AssertionError(f"{path} gave {self.head + answer!r}")
        return answer


def cpu_seconds(pids: Sequence[int]) -> float:
    return sum(time.clock_gettime(~pid << 3 | 2) for pid in pids)  # each process's CPU clock


def resident_mb(pids: Sequence[int]) -> float:
    statuses = "".join(Path(f"/proc/{pid}/status").read_text() for pid in pids)
    return sum(map(int, re.findall(r"VmRSS:\s+(\d+)", statuses))) / 1024


Request = Callable[[], Awaitable[object]]


@dataclass
class Side:
    """One server under one workload. All its `clients` ask at once, `each` times a round."""

    name: str
    pids: Sequence[int]
    clients: Sequence[Request]
    each: int
    before_each: Request | None = None  # not measured; then every client asks once
    costs: list[float] = field(default_factory=list)
    latencies: list[float] = field(default_factory=list)

    async def _ask(self, request: Request, times: int) -> None:
        for _ in range(times):
            began = time.perf_counter()
            await request()
            self.latencies.append(time.perf_counter() - began)

    async def round(self) -> None:
        spent = 0.0
        for _ in range(self.each if self.before_each else 1):
            if self.before_each:
                await self.before_each()
            began, times = cpu_seconds(self.pids), 1 if self.before_each else self.each
            await asyncio.gather(*(self._ask(request, times) for request in self.clients))
            spent += cpu_seconds(self.pids) - began
        self.costs.append(spent / self.each / len(self.clients))

    def row(self) -> str:
        cuts = statistics.quantiles(self.latencies, n=100)
        return (
            f"  {self.name:<26}{statistics.median(self.costs) * 1e6:8.0f} µs CPU"
            f"   p50 {cuts[49] * 1e3:6.1f} ms   p99 {cuts[98] * 1e3:6.1f} ms"
            f"   {resident_mb(self.pids):5.0f} MB"
        )


async def compare(title: str, ours: Side, reference: Side, most: float) -> None:
    """Print both sides, and the median of the rounds' ratios beside the highest that is wanted."""
    for number in range(ROUNDS + 1):
        for side in (ours, reference):
            await side.round()
            if number == 0:  # it only warmed up
                side.costs.clear()
                side.latencies.clear()
    ratio = statistics.median(a / b for a, b in zip(ours.costs, reference.costs, strict=True))
    words = (
        f"{1 / ratio:.1f}× cheaper (target {1 / most:g}×)"
        if most < 1
        else f"{ratio:.2f}× (target {most:g}×)"
    )
    print(
        f"{title}: {words}, {verdict(ratio <= most)}\n{ours.row()}\n{reference.row()}", flush=True
    )


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"
