"""Answers kept in memory until something that they depend on changes."""

import math
from collections import OrderedDict
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from typing import Generic, TypeVar

from gridcore.store.engine import Store
from gridcore.store.tables import EVERYTHING
from gridcore.store.transaction import Snapshot

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

_CLOCK_SLACK = 1.0


@dataclass(slots=True)
class Cached(Generic[V]):
    """A value, the change keys that void it, the clock time that does, and its share of the cap."""

    value: V
    depends_on: Collection[str]
    until: float = math.inf
    size: int = 1


class Cache(Generic[K, V]):
    """A least-recently-used cache over one store. A hit touches no database."""

    def __init__(self, store: Store, capacity: int) -> None:
        self._store = store
        self._time = store.clock.time
        self._latest = -math.inf
        self._capacity = capacity
        self._size = 0
        self._entries: OrderedDict[K, Cached[V]] = OrderedDict()
        self._dependants: dict[str, set[K]] = {}
        self._changed_during_load: dict[object, set[str]] = {}
        store.on_change(self._invalidate)

    def peek(self, key: K) -> Cached[V] | None:
        entry = self._entries.get(key)
        now = self._time()
        if now < self._latest - _CLOCK_SLACK:  # it stepped back, so all may be from its future
            self._invalidate({EVERYTHING})
            entry = None
        self._latest = now
        if entry is None or entry.until <= now:
            return None
        self._entries.move_to_end(key)
        return entry

    async def get(self, key: K, load: Callable[[Snapshot], Cached[V]]) -> V:
        if (entry := self.peek(key)) is not None:
            return entry.value
        token = object()
        changed = self._changed_during_load[token] = set()
        try:
            entry = await self._store.read(load)
        finally:
            del self._changed_during_load[token]
        # A commit during the read may or may not be in its snapshot, so keep only what is sure.
        if EVERYTHING not in changed and changed.isdisjoint(entry.depends_on):
            self._keep(key, entry)
        return entry.value

    def _keep(self, key: K, entry: Cached[V]) -> None:
        self._drop(key)
        self._entries[key] = entry
        self._size += entry.size
        for change in entry.depends_on:
            self._dependants.setdefault(change, set()).add(key)
        while self._size > self._capacity:
            self._drop(next(iter(self._entries)))

    def _drop(self, key: K) -> None:
        entry = self._entries.pop(key, None)
        if entry is None:
            return
        self._size -= entry.size
        for change in entry.depends_on:
            if (keys := self._dependants.get(change)) is not None:
                keys.discard(key)
                if not keys:
                    del self._dependants[change]

    def _invalidate(self, touched: Collection[str]) -> None:
        for changed in self._changed_during_load.values():
            changed.update(touched)
        if EVERYTHING in touched:
            self._entries.clear()
            self._dependants.clear()
            self._size = 0
            return
        for change in touched:
            for key in self._dependants.pop(change, ()):
                self._drop(key)
