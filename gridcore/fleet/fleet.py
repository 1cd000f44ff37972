"""The fleet as operators and handlers use it."""

from collections.abc import Callable
from datetime import datetime, timedelta
from typing import TypeVar

from gridcore.clock import Clock
from gridcore.control import dispatches
from gridcore.control.adapter import Abilities, Adapters
from gridcore.control.dispatches import Delivery, UnreachableError
from gridcore.devices import registry, reports
from gridcore.devices.registry import ALL
from gridcore.fleet import state
from gridcore.fleet.books import Books
from gridcore.fleet.upstream import Upstream
from gridcore.store import Snapshot, Store, Transaction
from gridcore.telemetry import readings, usage
from gridcore.vocabulary import (
    LONGEST_KEY,
    Capability,
    Device,
    Dispatch,
    Instruction,
    Message,
    Offer,
    Reading,
    Reply,
    require_identifier,
)

T = TypeVar("T")


class Fleet:
    """Reads the fleet and instructs it. `group` and `to` take a device, a group or `all`.

    Inside a handler, writes wait and commit together when the handler returns; if it raises, none
    happens. `state` reads its own waiting writes, and other queries do not.
    Anywhere else a write is durable when its call returns.

    Internal: `__init__`, `abilities`, `read`, `take_writes`, `write`.
    """

    def __init__(
        self,
        store: Store,
        adapters: Adapters,
        owner: str = "",
        *,
        deferred: bool = False,
        has_upstream: bool = False,
    ) -> None:
        self._store = store
        self._adapters = adapters
        self._owner = owner
        self._deferred = deferred
        self._writes: list[Callable[[Transaction], object]] = []
        self._unsent: dict[str, Delivery] = {}
        self.state: state.State = state.State(store, owner, self.write, deferred)
        self.books: Books = Books(store, owner, self.write)
        self.upstream: Upstream = Upstream(self.write, has_upstream)

    @property
    def clock(self) -> Clock:
        return self._store.clock

    def now(self) -> datetime:
        return self._store.clock.now()

    async def read(self, work: Callable[[Snapshot], T]) -> T:
        return await self._store.read(work)

    async def write(self, work: Callable[[Transaction], object]) -> None:
        if self._deferred:
            self._writes.append(work)
        else:
            await self._store.write(work)

    def take_writes(self) -> list[Callable[[Transaction], object]]:
        """What the handler has asked for. The bus commits it with the handler's place."""
        writes, self._writes = self._writes, []
        return writes

    async def device(self, name: str) -> Device:
        return await self.read(lambda db: registry.named(db, name))

    async def devices(self, group: str = ALL) -> list[Device]:
        return await self.read(lambda db: registry.audience_of(db, group))

    def abilities(self, device: Device) -> Abilities:
        adapter = self._adapters.of(device)
        return adapter.abilities(device) if adapter else Abilities()

    async def demand(self, group: str = ALL) -> float:
        """The sum of each device's latest demand, in W. Readings over an hour old are left out."""
        each = await self.read(
            lambda db: readings.demand_where(db, registry.in_audience(db, group))
        )
        return sum(each.values())

    async def demands(self, group: str = ALL) -> dict[str, float]:
        """Latest demand by device name. A device with no recent reading is absent."""
        return await self._by_name(group, readings.demand_of)

    async def capabilities(self, group: str = ALL) -> dict[str, Capability]:
        return await self._by_name(group, reports.capabilities_of)

    async def offers(self, group: str = ALL) -> dict[str, Offer]:
        return await self._by_name(group, reports.offers_of)

    async def _by_name(
        self, group: str, query: Callable[[Snapshot, list[Device]], dict[int, T]]
    ) -> dict[str, T]:
        def look_up(db: Snapshot) -> dict[str, T]:
            members = registry.audience_of(db, group)
            found = query(db, members)
            return {device.name: found[device.id] for device in members if device.id in found}

        return await self.read(look_up)

    async def readings(
        self,
        group: str = ALL,
        start: datetime | None = None,
        end: datetime | None = None,
        *,
        quantity: str | None = None,
        forecast: bool | None = False,
        last: int | None = None,
    ) -> list[Reading]:
        """Readings that start in [start, end), oldest first. `forecast=None` gives both kinds."""

        def query(db: Snapshot) -> list[Reading]:
            members = registry.in_audience(db, group)
            return readings.between(
                db, members, start, end, quantity=quantity, forecast=forecast, last=last
            )

        return await self.read(query)

    async def mean_power(
        self, group: str, start: datetime, end: datetime, *, coverage: float = 0.0
    ) -> dict[str, float]:
        """Each device's metered mean W over a period, from power, energy or register readings.

        A device is absent unless its readings cover some of it, and at least the share `coverage`.
        """

        def query(db: Snapshot) -> dict[str, float]:
            around = (start - usage.FRESH_FOR, end + usage.FRESH_FOR)
            found = readings.between(db, registry.in_audience(db, group), *around)
            return usage.mean_power(found, start, end, coverage)

        return await self.read(query)

    async def dispatch(
        self,
        instruction: Instruction,
        *,
        to: str,
        duration: timedelta | None = None,
        start: datetime | None = None,
        key: str | None = None,
        mandatory: bool = False,
        program: str | None = None,
        resource: str | None = None,
        preview: bool = False,
    ) -> Delivery:
        """Send one instruction, in each target's protocol. A repeated `key` sends nothing more.

        Raises UnreachableError if no target can take it. `preview` only says who would get it.
        """
        require_identifier(key or "", "a dispatch's key", LONGEST_KEY)
        for what, name in (("program", program), ("resource", resource)):
            require_identifier(name or "", f"a dispatch's {what}")
        now = self.now()
        start, duration = dispatches.timing(instruction, start or now, duration, now)
        dispatch = Dispatch(
            id=dispatches.new_id(),
            instruction=instruction,
            to=to,
            start=start,
            duration=duration,
            created=now,
            changed=now,
            mandatory=mandatory,
            program=program,
            resource=resource,
            key=key,
        )
        adapters = self._adapters
        if preview:
            return await self.read(lambda db: dispatches.preview(db, adapters, dispatch))
        if not self._deferred:
            return await self._store.write(
                lambda tx: dispatches.require_reach(dispatches.create(tx, adapters, dispatch))
            )
        if key is not None:
            waiting = next((d for d in self._unsent.values() if d.dispatch.key == key), None)
            if earlier := waiting or await self.read(
                lambda db: dispatches.made_before(db, dispatch)
            ):
                return earlier
        return await self._defer(dispatch, dispatches.create)

    async def _defer(
        self, dispatch: Dispatch, send: Callable[[Transaction, Adapters, Dispatch], Delivery]
    ) -> Delivery:
        outcome = await self.read(lambda db: dispatches.preview(db, self._adapters, dispatch))
        self._unsent[dispatch.id] = dispatches.require_reach(outcome)
        await self.write(lambda tx: send(tx, self._adapters, dispatch))
        return outcome

    async def modify(
        self,
        dispatch_id: str,
        instruction: Instruction | None = None,
        *,
        start: datetime | None = None,
        duration: timedelta | None = None,
    ) -> Delivery:
        """Change a dispatch that is not over. It keeps its id."""
        if self._deferred:
            current = (await self.delivery(dispatch_id)).dispatch
            changed = dispatches.revised(current, self.now(), instruction, start, duration)
            return await self._defer(changed, _reissue_unless_changed)

        def change(tx: Transaction) -> Delivery:
            current = dispatches.get(tx, dispatch_id)
            changed = dispatches.revised(current, tx.now, instruction, start, duration)
            return dispatches.require_reach(dispatches.reissue(tx, self._adapters, changed))

        return await self._store.write(change)

    async def cancel(self, dispatch_id: str) -> None:
        """Cancel a dispatch. One that is over, or cancelled already, stays as it is."""
        await self.write(lambda tx: dispatches.cancel(tx, self._adapters, dispatch_id))

    async def delivery(self, dispatch_id: str) -> Delivery:
        return self._unsent.get(dispatch_id) or await self.read(
            lambda db: dispatches.delivery(db, dispatches.get(db, dispatch_id))
        )

    async def replies(self, dispatch_id: str) -> list[Reply]:
        return await self.read(lambda db: dispatches.replies_to(db, dispatch_id))

    async def send(self, message: Message, *, to: str) -> None:
        """Give one device a grant, a bill or a notice.

        If its protocol cannot carry that, the reason shows among the device's warnings.
        """
        if self._adapters.of(await self.device(to)) is None:
            raise UnreachableError(f"this head-end does not serve the protocol of {to!r}")

        def deliver(tx: Transaction) -> None:
            device = registry.find_one(tx, name=to)
            adapter = device and self._adapters.of(device)
            if device and adapter and (reason := adapter.deliver(tx, device, message)):
                what = type(message).__name__.lower()
                reports.record_warnings(tx, device, [f"a {what} was not delivered: {reason}"])

        await self.write(deliver)

    async def set_timer(self, name: str, due: datetime, data: object = None) -> None:
        """Have TimerFired come to this handler at `due`, in place of any timer of that name."""
        await self.write(lambda tx: state.set_timer(tx, self._owner, name, due, data))

    async def cancel_timer(self, name: str) -> None:
        await self.write(lambda tx: state.cancel_timer(tx, self._owner, name))


def _reissue_unless_changed(tx: Transaction, adapters: Adapters, dispatch: Dispatch) -> Delivery:
    if dispatches.get(tx, dispatch.id).revision != dispatch.revision - 1:
        # The bus runs the handler again, and it then sees the other change.
        raise registry.ConflictError(f"event {dispatch.id} changed while the handler ran")
    return dispatches.reissue(tx, adapters, dispatch)
