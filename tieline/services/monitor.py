"""What a running head-end notes for its operator: load, refusals and watched traffic."""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import Collection

from aiohttp import web

from gridcore.core import Core
from gridcore.devices.callers import ClientId
from gridcore.http import Answer, Request
from gridcore.http.body import body_read
from gridcore.loops import start_loop
from gridcore.store import EVERYTHING, StoreUnavailableError
from gridcore.tls import Peer
from gridcore.vocabulary import storable
from tieline.services import load, traffic

_TICK_SECONDS = 2.0
_LONGEST_REASON = 500
_SHARE_OF_TIME = 0.02  # that summing a large fleet's demand may take


class Monitor:
    """`watched` is shared with the listeners, which call `exchanged` only for those in it."""

    def __init__(self, core: Core) -> None:
        self._store = core.store
        self.watched: dict[ClientId, int] = {}
        self.load: load.Load | None = None
        self.refusal_count = 0
        self._refusals: Counter[str] = Counter()
        self._wake = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        core.callers.on_stranger = self._stranger
        core.store.on_change(self._on_change)

    async def start(self) -> None:
        await self._load_watches()
        self._task = start_loop("monitor", self._run)

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])
        with contextlib.suppress(StoreUnavailableError):
            await self.flush()

    def refused(self, reason: str) -> None:
        self.refusal_count += 1
        reason = storable(reason[:_LONGEST_REASON])  # it may quote a stranger's certificate
        if reason in self._refusals or len(self._refusals) < traffic.REFUSALS_KEPT:
            self._refusals[reason] += 1

    def _stranger(self, client: ClientId, revoked: bool) -> None:
        remedy = "is revoked." if revoked else f"is not enrolled. Admit it with --{client.scheme}."
        label = client.scheme.replace("lfdi", "LFDI")
        self.refused(f"The certificate with {label} {client.text} {remedy}")

    async def exchanged(
        self, peer: Peer, request: Request, response: web.StreamResponse | Answer
    ) -> None:
        device_id = self.watched.get(ClientId.of_lfdi(peer.lfdi)) or self.watched.get(
            ClientId("fingerprint", peer.fingerprint)
        )
        if device_id is None:
            return
        body = getattr(response, "body", None)
        line = storable(f"{request.method} {request.raw_path[:500]}")
        bodies = body_read(request), body if isinstance(body, bytes) else b""
        with contextlib.suppress(StoreUnavailableError):
            await self._store.write(
                lambda tx: traffic.record_exchange(tx, device_id, line, response.status, *bodies),
                [traffic.WATCHES],
            )

    async def flush(self) -> None:
        counts, self._refusals = self._refusals, Counter()
        if counts:
            await self._store.write(lambda tx: traffic.record_refusals(tx, counts), ["refusals"])

    async def sample_load(self) -> load.Load:
        before, now = self.load, await self._store.read(load.measure)
        self.load = now
        if now.devices and not (
            before and before.devices and before.at.timestamp() // 60 == now.at.timestamp() // 60
        ):
            await self._store.write(lambda tx: load.note(tx, now), ["load"])
        return now

    def _on_change(self, touched: Collection[str]) -> None:
        if traffic.WATCHES in touched or EVERYTHING in touched:
            self._wake.set()

    async def _load_watches(self) -> None:
        found = await self._store.read(traffic.watched)
        self.watched.clear()
        self.watched.update({ClientId.of_device(device): device.id for device in found})

    async def _run(self) -> None:
        next_sample = time.monotonic() + 5 * _TICK_SECONDS
        while True:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._wake.wait(), _TICK_SECONDS)
            try:
                if self._wake.is_set():
                    self._wake.clear()
                    await self._load_watches()
                await self.flush()
                if (began := time.monotonic()) >= next_sample:
                    await self.sample_load()
                    next_sample = began + max(30, (time.monotonic() - began) / _SHARE_OF_TIME)
            except StoreUnavailableError:
                await asyncio.sleep(_TICK_SECONDS)
                self._wake.set()
