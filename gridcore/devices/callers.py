"""Who is calling: from a certificate to an enrolled device, without a query per request."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import NamedTuple

from sqlalchemy import bindparam, update

from gridcore.devices import registry
from gridcore.devices.tables import devices
from gridcore.loops import start_loop
from gridcore.store import Snapshot, Store, StoreUnavailableError, Transaction
from gridcore.store.cache import Cache, Cached
from gridcore.vocabulary import Device

_CAPACITY = 250_000
_FLUSH_SECONDS = 5.0
_MARK_SEEN = (
    update(devices).where(devices.c.id == bindparam("device")).values(last_seen=bindparam("at"))
)


class Caller(NamedTuple):
    """`device` is None for a certificate that is unknown or revoked."""

    device: Device | None
    revoked: bool


class Callers:
    """Identifies certificates, and notes when each device was last heard from."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._cache: Cache[bytes | str, Caller] = Cache(store, _CAPACITY)
        self.on_stranger: Callable[[bytes | str, bool], None] | None = None  # told if it is revoked
        self._seen: dict[int, float] = {}
        self._flushing: asyncio.Task[None] | None = None

    async def identify(self, credential: bytes | str) -> Caller:
        """Look up an LFDI (bytes) or an OpenADR fingerprint (text)."""
        if (hit := self._cache.peek(credential)) is not None:
            caller = hit.value
        else:
            caller = await self._cache.get(credential, lambda db: _look_up(db, credential))
        if caller.device is not None:
            self._seen[caller.device.id] = self._store.clock.time()
        elif self.on_stranger:
            self.on_stranger(credential, caller.revoked)
        return caller

    def start(self) -> None:
        self._flushing = start_loop("last seen", self._keep_flushing)

    async def close(self) -> None:
        if self._flushing:
            self._flushing.cancel()
            await asyncio.wait([self._flushing])
        await self.flush()

    async def flush(self) -> None:
        seen, self._seen = self._seen, {}

        def mark(tx: Transaction) -> None:
            tx.execute(_MARK_SEEN, [{"device": key, "at": at} for key, at in seen.items()])

        if seen:
            with contextlib.suppress(StoreUnavailableError):  # the next request says it again
                await self._store.write(mark)

    async def _keep_flushing(self) -> None:
        while True:
            await asyncio.sleep(_FLUSH_SECONDS)
            await self.flush()


def _look_up(db: Snapshot, credential: bytes | str) -> Cached[Caller]:
    if isinstance(credential, bytes):
        text, device = credential.hex().upper(), registry.find_one(db, lfdi=credential)
    else:
        text, device = credential, registry.find_one(db, fingerprint=credential)
    revoked = registry.is_revoked(db, text)
    return Cached(Caller(None if revoked else device, revoked), (registry.credential_key(text),))
