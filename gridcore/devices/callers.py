"""Who is calling: from a certificate to an enrolled device, without a query per request."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal, NamedTuple

from gridcore.devices import registry
from gridcore.devices.tables import devices
from gridcore.loops import start_loop
from gridcore.store import Snapshot, Store, StoreUnavailableError, Transaction, batches
from gridcore.store.cache import Cache, Cached
from gridcore.vocabulary import Device

_CAPACITY = 250_000
_FLUSH_SECONDS = 5.0
_MARKED_AT_ONCE = 500


class ClientId(NamedTuple):
    """What a client has proved itself by, as text."""

    scheme: Literal["lfdi", "fingerprint"]
    text: str

    @classmethod
    def of_lfdi(cls, lfdi: bytes) -> "ClientId":
        return cls("lfdi", lfdi.hex().upper())

    @classmethod
    def of_device(cls, device: Device) -> "ClientId":
        if device.lfdi:
            return cls.of_lfdi(device.lfdi)
        return cls("fingerprint", device.fingerprint or "")


class Caller(NamedTuple):
    """`device` is None for a certificate that is unknown or revoked."""

    device: Device | None
    revoked: bool


class Callers:
    """Identifies certificates, and notes when each device was last heard from."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._cache: Cache[tuple[str, str], Caller] = Cache(store, _CAPACITY)
        self.on_stranger: Callable[[ClientId, bool], None] | None = None  # told if it is revoked
        self._seen: dict[int, float] = {}
        self._flushing: asyncio.Task[None] | None = None

    async def identify(self, client: ClientId, protocol: str) -> Caller:
        """A device of another protocol is a stranger here."""
        if (hit := self._cache.peek(client)) is not None:
            caller = hit.value
        else:
            caller = await self._cache.get(client, lambda db: _look_up(db, client))
        if caller.device is not None and caller.device.protocol != protocol:
            caller = Caller(None, False)
        if caller.device is not None:
            self._seen[caller.device.id] = self._store.clock.time()
        elif self.on_stranger:
            self.on_stranger(client, caller.revoked)
        return caller

    async def enrolled(self, client: ClientId, protocol: str) -> Device | None:
        """As `identify`, but nothing is noted."""
        device = (await self._cache.get(client, lambda db: _look_up(db, client))).device
        return device if device is not None and device.protocol == protocol else None

    def known(self, client: tuple[str, str]) -> Device | None:
        """As `identify`, if this ClientId is remembered as that of an enrolled device."""
        hit = self._cache.peek(client)
        if hit is None or (device := hit.value.device) is None:
            return None
        self._seen[device.id] = self._store.clock.time()
        return device

    def heard_from(self, device: Device) -> None:
        self._seen[device.id] = self._store.clock.time()

    def is_unknown(self, client: ClientId) -> bool:
        """Whether it is remembered as not enrolled."""
        hit = self._cache.peek(client)
        return hit is not None and hit.value.device is None

    def start(self) -> None:
        self._flushing = start_loop("last seen", self._keep_flushing)

    async def close(self) -> None:
        if self._flushing:
            self._flushing.cancel()
            await asyncio.wait([self._flushing])
        await self.flush()

    async def flush(self) -> None:
        seen, self._seen = sorted(self._seen.items()), {}
        with contextlib.suppress(StoreUnavailableError):  # the next request says it again
            for some in batches(seen, _MARKED_AT_ONCE):
                await self._store.write(partial(_mark_seen, some), locks=())

    async def _keep_flushing(self) -> None:
        while True:
            await asyncio.sleep(_FLUSH_SECONDS)
            await self.flush()


def _mark_seen(seen: Sequence[tuple[int, float]], tx: Transaction) -> None:
    tx.update_rows(devices, ("id", "last_seen"), seen)


def _look_up(db: Snapshot, client: ClientId) -> Cached[Caller]:
    stored = bytes.fromhex(client.text) if client.scheme == "lfdi" else client.text
    device = registry.find_one(db, **{client.scheme: stored})
    revoked = registry.is_revoked(db, client.text)
    depends = (
        registry.credential_key(client.text),
        *(registry.group_keys(device) if device else ()),
    )
    return Cached(Caller(None if revoked else device, revoked), depends)
