"""Answers kept in memory until something that they depend on changes."""

import math
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from itertools import islice
from typing import Generic, TypeAlias, TypeVar

from gridcore.store.engine import Store
from gridcore.store.tables import EVERYTHING
from gridcore.store.transaction import Snapshot

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")

Lease: TypeAlias = tuple[list[bool], ...]
VOID: Lease = ([],)

_CLOCK_SLACK = 1.0


@dataclass(slots=True)
class Cached(Generic[V]):
    """A value, the change keys that void it, the clock time that does, and its share of the cap."""

    value: V
    depends_on: Collection[str]
    until: float = math.inf
    size: int = 1
    lease: Lease = VOID


class Leases:
    """Tells whether any of some change keys has been touched, at little cost in time or memory.

    A lease holds one token for each of its keys. Touching a key empties its token, so the lease is
    good while `all(lease)`.
    """

    def __init__(self, store: Store, most_keys: int) -> None:
        self._time = store.clock.time
        self._latest = -math.inf
        self._most_keys = most_keys
        self._tokens: dict[str, list[bool]] = {}
        self._everything = [True]
        self._serial = 0
        self._recent: deque[Collection[str]] = deque()  # the commits since the oldest load began
        self._loading: Counter[int] = Counter()
        store.on_change(self._touch)

    def now(self) -> float:
        now = self._time()
        if now < self._latest - _CLOCK_SLACK:  # it stepped back, so all may be from its future
            self._touch({EVERYTHING})
        self._latest = now
        return now

    def begin(self) -> int:
        """Call it before a load, and give the result to `grant` and then to `end`."""
        self._loading[self._serial] += 1
        return self._serial

    def grant(self, begun: int, keys: Collection[str]) -> Lease:
        """A commit during the load may or may not be in its snapshot, so it voids the lease."""
        for touched in islice(reversed(self._recent), self._serial - begun):
            if EVERYTHING in touched or any(key in touched for key in keys):
                return VOID
        tokens = self._tokens
        if len(tokens) > self._most_keys:
            self._touch({EVERYTHING})
            return VOID
        return self._everything, *[tokens.setdefault(key, [True]) for key in keys]

    def end(self, begun: int) -> None:
        self._loading[begun] -= 1
        if not self._loading[begun]:
            del self._loading[begun]
            needed = self._serial - next(iter(self._loading), self._serial)
            while len(self._recent) > needed:
                self._recent.popleft()

    def _touch(self, touched: Collection[str]) -> None:
        self._serial += 1
        if self._loading:
            self._recent.append(touched)
        if EVERYTHING in touched:
            self._everything.clear()
            self._everything, self._tokens = [True], {}
            return
        for key in self._tokens.keys() & touched:
            self._tokens.pop(key).clear()


class Cache(Generic[K, V]):
    """A least-recently-used cache over one store. A hit touches no database."""

    def __init__(self, store: Store, capacity: int, most_keys: int = 1_000_000) -> None:
        self._store = store
        self._leases = Leases(store, most_keys)
        self._capacity = capacity
        self._size = 0
        self._entries: OrderedDict[K, Cached[V]] = OrderedDict()

    def peek(self, key: K) -> Cached[V] | None:
        entry, now = self._entries.get(key), self._leases.now()
        if entry is None or entry.until <= now or not all(entry.lease):
            return None
        self._entries.move_to_end(key)
        return entry

    async def get(self, key: K, load: Callable[[Snapshot], Cached[V]]) -> V:
        if (entry := self.peek(key)) is not None:
            return entry.value
        return (await self.load_all(lambda db: {key: load(db)}))[key]

    async def load_all(self, load: Callable[[Snapshot], dict[K, Cached[V]]]) -> dict[K, V]:
        """Read several values in one snapshot, whether or not they are kept already."""
        begun = self._leases.begin()
        try:
            entries = await self._store.read(load)
            for key, entry in entries.items():
                entry.lease, entry.depends_on = self._leases.grant(begun, entry.depends_on), ()
                if entry.lease is not VOID:
                    self._keep(key, entry)
        finally:
            self._leases.end(begun)
        return {key: entry.value for key, entry in entries.items()}

    def _keep(self, key: K, entry: Cached[V]) -> None:
        if (old := self._entries.pop(key, None)) is not None:
            self._size -= old.size
        self._entries[key] = entry
        self._size += entry.size
        while self._size > self._capacity:
            self._size -= self._entries.popitem(last=False)[1].size
