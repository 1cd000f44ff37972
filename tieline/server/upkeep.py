"""A running head-end's chores: its certificates, the pinned ones, and retention."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable, Collection, Mapping
from pathlib import Path

from sqlalchemy import select

from gridcore.control.envelopes import runs
from gridcore.core import Core
from gridcore.devices import alarms, registry
from gridcore.devices.tables import devices
from gridcore.errors import TielineError
from gridcore.loops import keep_running, start_loop
from gridcore.store import EVERYTHING, StoreUnavailableError
from gridcore.telemetry import partitions
from gridcore.tls import ServerTls
from tieline.server import retention
from tieline.services.certificates import expiring
from tieline.services.compliance import Compliance
from tieline.services.envelopes import warnings_of
from tieline.storage.folder import DataFolder

log = logging.getLogger(__name__)

_LOOK_SECONDS = 2.0
_ENVELOPE_SECONDS = 30.0
_SILENCE_SECONDS = 30.0
_BREACH_SECONDS = 300.0
_BREACH_SHARE = 0.03  # of the time, that looking for breaches in a large fleet may take
_DAY = 86_400.0


class Upkeep:
    """`tls` is by protocol. `renewed` is awaited after the certificates have changed."""

    def __init__(
        self,
        core: Core,
        folder: DataFolder,
        tls: Mapping[str, ServerTls],
        renewed: Callable[[], Awaitable[None]],
    ) -> None:
        self._core = core
        self._folder = folder
        self._tls = tls
        self._renewed = renewed
        self._pinned: set[bytes] = set()
        self._loaded: dict[Path, int] = {}
        self._pins_changed = asyncio.Event()
        self._tasks: list[asyncio.Task[None]] = []
        core.store.on_change(self._on_change)

    async def start(self) -> None:
        await self._load_pins()
        if self._core.store.is_shared:
            await partitions.create_ahead(self._core.store)
        self._loaded = self._stamps()
        clock = self._core.clock
        self._tasks = [
            clock.spawn(keep_running("pins", self._keep_pinning, clock.sleep), "pins"),
            start_loop("certificates", self._watch_files),
            start_loop("silence", self._watch_silence),
            start_loop("breaches", self._watch_breaches),
            start_loop("upkeep", self._daily),
            start_loop("envelopes", self._watch_envelopes),
        ]

    async def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _on_change(self, touched: Collection[str]) -> None:
        if registry.PINS in touched or EVERYTHING in touched:
            self._pins_changed.set()

    async def _keep_pinning(self) -> None:
        while True:
            await self._core.clock.wait(self._pins_changed, None)
            self._pins_changed.clear()
            try:
                await self._load_pins()
                if self._stamps() != self._loaded:  # an enrolment may have brought intermediates
                    await self._reload()
            except Exception as error:
                self._pins_changed.set()
                if not isinstance(error, StoreUnavailableError):
                    raise
                await self._core.clock.sleep(1)

    async def _load_pins(self) -> None:
        """Let the self-signed certificates that the operator admits through the handshake."""
        query = select(devices.c.protocol, devices.c.certificate).where(devices.c.pinned)
        for protocol, der in await self._core.store.read(lambda db: db.execute(query).all()):
            tls = self._tls.get(protocol)
            if tls and der not in self._pinned:
                tls.pin(der)
                self._pinned.add(der)

    def _stamps(self) -> dict[Path, int]:
        stamps = {}
        for path in self._folder.certificate_files():
            try:
                stamps[path] = path.stat().st_mtime_ns
            except OSError:
                continue
        return stamps

    async def _watch_files(self) -> None:
        loaded = time.monotonic()
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            if self._stamps() != self._loaded or time.monotonic() - loaded >= _DAY:
                loaded = time.monotonic()
                await self._reload()

    async def _reload(self) -> None:
        self._loaded = self._stamps()
        try:
            await self._renewed()
        except (TielineError, OSError) as error:
            log.error("the certificates in use stay as they are: %s", error)

    async def _watch_envelopes(self) -> None:
        """Log when sites begin to run out, and again when the first have."""
        settings, before = self._folder.settings.envelopes, (False, False)
        while True:
            await asyncio.sleep(_ENVELOPE_SECONDS)
            if not self._core.leadership.leading:
                continue
            with contextlib.suppress(StoreUnavailableError):
                sites = await self._core.store.read_long(
                    lambda db: runs.coverage(db, settings.warn_seconds)
                )
                if (state := (bool(sites.running_out), bool(sites.ran_out))) != before:
                    for warning in warnings_of(sites, settings):
                        log.warning("%s", warning)
                before = state

    async def _watch_silence(self) -> None:
        started = self._core.clock.time()
        while True:
            await asyncio.sleep(_SILENCE_SECONDS)
            if self._core.leadership.leading:
                with contextlib.suppress(StoreUnavailableError):
                    await self._core.callers.flush()
                    await alarms.follow_silence(self._core.store, started)

    async def _watch_breaches(self) -> None:
        settings, took = self._folder.settings.compliance, 0.0
        while settings.breach_minutes:
            await asyncio.sleep(max(_BREACH_SECONDS, took / _BREACH_SHARE))
            began = time.monotonic()
            if self._core.leadership.leading:
                with contextlib.suppress(StoreUnavailableError):
                    await Compliance(self._core, settings).watch()
            took = time.monotonic() - began

    async def _daily(self) -> None:
        store = self._core.store
        await asyncio.sleep(_LOOK_SECONDS)
        while True:
            if not self._core.leadership.leading:
                await asyncio.sleep(60)
                continue
            try:
                for warning in await store.read(lambda db: expiring(db, self._folder)):
                    log.warning("%s", warning)
                await retention.apply(store, self._folder.settings)
            except TielineError as error:
                log.error("%s", error)
            await asyncio.sleep(_DAY / 4)
