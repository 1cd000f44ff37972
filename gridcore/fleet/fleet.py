"""The fleet as operators and handlers use it."""

import contextlib
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import TypeVar

from gridcore.calendar import Calendar
from gridcore.clock import Clock
from gridcore.control import backstops, delivery, dispatches, in_force, replies
from gridcore.control.adapter import Abilities, Adapters
from gridcore.control.backstops import BackstopStatus
from gridcore.control.delivery import Delivery
from gridcore.control.in_force import InForce
from gridcore.control.instructions import Backstop
from gridcore.control.reach import UnreachableError
from gridcore.devices import registry, reports, standing_terms
from gridcore.devices.registry import ALL
from gridcore.devices.standing_terms import StandingTerms
from gridcore.fleet import prices, state
from gridcore.fleet.books import Books
from gridcore.fleet.metering import Metering
from gridcore.fleet.prices import DatedPrice
from gridcore.fleet.upstream import Upstream
from gridcore.store import Snapshot, Store, Transaction
from gridcore.telemetry import readings, usage
from gridcore.vocabulary import (
    LONGEST_KEY,
    Capability,
    Device,
    Dispatch,
    Instruction,
    Limits,
    Message,
    Offer,
    Reading,
    Reply,
    require_identifier,
)

T = TypeVar("T")


class _OvertakenError(registry.ConflictError):
    """Another revision of a dispatch was stored first."""


class Fleet(Metering):
    """Reads the fleet and instructs it. `group` and `to` take a device, a group or `all`.

    Inside a handler, writes wait and commit together when the handler returns; if it raises, none
    happens. `state` reads its own waiting writes, and other queries do not.
    Anywhere else a write is durable when its call returns.

    Internal: `__init__`, `abilities`, `calendar`, `read`, `take_writes`, `write`.
    """

    def __init__(
        self,
        store: Store,
        adapters: Adapters,
        owner: str = "",
        *,
        deferred: bool = False,
        has_upstream: bool = False,
        calendar: Calendar | None = None,
    ) -> None:
        self.calendar = calendar or Calendar()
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
        """The head-end's time, in UTC. Use it in place of the machine's, as it may be simulated."""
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
        """The enrolled device called `name`. Raises NotFoundError if there is none."""
        return await self.read(lambda db: registry.named(db, name))

    async def devices(self, group: str = ALL) -> list[Device]:
        """The enrolled devices of `group`. Raises NotFoundError for an unknown one."""
        return await self.read(lambda db: registry.audience_of(db, group))

    def abilities(self, device: Device) -> Abilities:
        adapter = self._adapters.of(device)
        return adapter.abilities(device) if adapter else Abilities()

    async def demand(self, group: str = ALL) -> float:
        """The sum of the latest demand of each device in `group`, in W.

        Readings over an hour old are left out. Raises NotFoundError for an unknown group.
        """
        each = await self.read(
            lambda db: readings.demand_where(db, registry.in_audience(db, group))
        )
        return sum(each.values())

    async def demands(self, group: str = ALL) -> dict[str, float]:
        """The latest demand in W of each device in `group`, by name.

        A device with no recent reading is absent. Raises NotFoundError for an unknown group.
        """
        return await self._by_name(group, readings.demand_of)

    async def capabilities(self, group: str = ALL) -> dict[str, Capability]:
        """The ratings and state that each device in `group` has reported, by name.

        Its standing terms fill in what it has not. A device with neither is absent. Raises
        NotFoundError for an unknown group.
        """
        return await self._by_name(group, standing_terms.capabilities_of)

    async def offers(self, group: str = ALL) -> dict[str, Offer]:
        """The load that each device in `group` last offered to shed, by name.

        One that has offered none has that of its standing terms, or is absent. Raises
        NotFoundError for an unknown group.
        """
        return await self._by_name(group, standing_terms.offers_of)

    async def standing_terms(self, group: str = ALL) -> dict[str, StandingTerms]:
        """What the operator has declared for each device in `group`, by name.

        Raises NotFoundError for an unknown group.
        """
        return await self._by_name(group, standing_terms.of)

    async def prices(self, group: str, start: datetime, end: datetime) -> list[DatedPrice]:
        """The loaded prices of `group` that touch the time from `start` to `end`, in order.

        Those of `all` hold where it has none of its own.
        """
        return await self.read(lambda db: prices.between(db, group, start, end))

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
        """The readings of `group` that begin from `start` and before `end`, oldest first.

        A bound of None is open. `quantity` keeps only one, such as "power". `forecast` chooses
        forecasts or measurements, and None gives both. `last` keeps only that many of the newest.
        Raises NotFoundError for an unknown group.
        """

        def query(db: Snapshot) -> list[Reading]:
            members = registry.in_audience(db, group)
            return readings.between(
                db, members, start, end, quantity=quantity, forecast=forecast, last=last
            )

        return await self.read(query)

    async def mean_power(
        self, group: str, start: datetime, end: datetime, *, coverage: float = 0.0
    ) -> dict[str, float]:
        """The metered mean W from `start` to `end` of each device in `group`, by name.

        It comes from power, energy or register readings. A device is absent unless its readings
        cover some of the period, and at least the share `coverage`, from 0 to 1. Raises
        NotFoundError for an unknown group.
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
        randomize: timedelta = timedelta(0),
        run: str | None = None,
    ) -> Delivery:
        """Send one instruction to each target, as an event of that target's protocol.

        `instruction`: one action, such as `ExportLimit(1500)`, several as Modes, or a Schedule.
            Its quantities hold for each target, and are not shared out.
        `to`: a device, a group or "all". An aggregator stands for the devices that it manages. A
            device that joins the group later gets the dispatch too.
        `duration`: from one second to ten years. A Schedule needs none, as it has its own.
        `start`: a time with a zone; by default now.
        `key`: makes a retry safe. If a dispatch has this key already, nothing is sent, and that
            one's Delivery is returned.
        `mandatory`: makes a limit a ceiling, which no other dispatch or envelope can raise. It also
            tells devices that opting out may bring a penalty, which does not stop them. It travels
            as drProgramMandatory on an IEEE 2030.5 load control, and as priority 1 in OpenADR.
        `program`: any name. It puts the event in an IEEE 2030.5 program or tariff of its own, or in
            an OpenADR market context of its own.
        `resource`: the part of each target that is meant, such as one appliance; by default the
            whole site. It travels as a device category in IEEE 2030.5, and as a resourceID in
            OpenADR.
        `preview`: sends and stores nothing, and only says who would get it.
        `randomize`: each target begins, and ends, up to this much later; at most an hour.
        `run`: the run of this handler that it is sent for, which the event then names.

        Returns the dispatch with the names of the devices that get it, the reason for each that
        cannot, and where it is outranked. What they answer comes later, in `replies`.

        Raises NotFoundError for an unknown `to`, InvalidValueError for times that are past or out
        of bounds, and, unless it is a preview, UnreachableError if no target can take it.
        """
        require_identifier(key or "", "a dispatch's key", LONGEST_KEY)
        for what, name in (("program", program), ("resource", resource), ("run", run)):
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
            randomize=dispatches.checked_spread(randomize),
            mechanism=self._owner if run else None,
            run=run,
        )
        if preview:
            return await self._preview(dispatch)
        if key is not None:
            if waiting := next((d for d in self._unsent.values() if d.dispatch.key == key), None):
                return waiting
            if earlier := await self.read(lambda db: dispatches.with_key(db, key)):
                return await self.delivery(earlier.id)
        return await self._send(dispatch)

    async def _preview(self, dispatch: Dispatch) -> Delivery:
        return await self._store.read_long(
            lambda db: delivery.preview(db, self._adapters, dispatch)
        )

    async def _send(self, dispatch: Dispatch) -> Delivery:
        """The sites are looked at before the write and after it, so that it stays short."""
        adapters = self._adapters
        await self._store.read_long(lambda db: delivery.require_reach(db, adapters, dispatch))

        def save(tx: Transaction) -> Dispatch:
            if dispatch.revision and dispatches.get(tx, dispatch.id).revision >= dispatch.revision:
                # In a handler, the bus runs it again, and it then sees the other change.
                raise _OvertakenError(f"event {dispatch.id} changed meanwhile; try again")
            return dispatches.save(tx, adapters, dispatch)

        if not self._deferred:
            return await self._delivery(await self._store.write(save))
        outcome = self._unsent[dispatch.id] = await self._preview(dispatch)
        await self.write(save)
        return outcome

    async def _delivery(self, dispatch: Dispatch) -> Delivery:
        return await self._store.read_long(lambda db: delivery.of(db, self._adapters, dispatch))

    async def modify(
        self,
        dispatch_id: str,
        instruction: Instruction | None = None,
        *,
        start: datetime | None = None,
        duration: timedelta | None = None,
    ) -> Delivery:
        """Change the `instruction`, `start` or `duration` of the dispatch `dispatch_id`.

        What is None stays as it is. The dispatch keeps its id, and its revision rises. Returns who
        gets the new revision. Raises NotFoundError for an unknown id, ConflictError if it is over
        or cancelled or its start would move after it has begun, and otherwise as `dispatch` does.
        """
        while True:
            current = await self._stored(dispatch_id)
            with contextlib.suppress(_OvertakenError):
                return await self._send(
                    dispatches.revised(current, self.now(), instruction, start, duration)
                )

    async def _stored(self, dispatch_id: str) -> Dispatch:
        if unsent := self._unsent.get(dispatch_id):
            return unsent.dispatch
        return await self.read(lambda db: dispatches.get(db, dispatch_id))

    async def cancel(self, dispatch_id: str) -> None:
        """Cancel the dispatch `dispatch_id`. One that is over, or cancelled, stays as it is.

        Raises NotFoundError for an unknown id; in a handler, the commit fails with it instead.
        """
        await self.write(lambda tx: dispatches.cancel(tx, self._adapters, dispatch_id))

    async def delivery(self, dispatch_id: str) -> Delivery:
        """The dispatch `dispatch_id` as it now is, and who gets it. Raises NotFoundError."""
        return self._unsent.get(dispatch_id) or await self._delivery(
            await self._stored(dispatch_id)
        )

    async def replies(self, dispatch_id: str) -> list[Reply]:
        """All that devices have answered to the dispatch `dispatch_id`, in order of arrival."""
        return await self.read(lambda db: replies.to(db, dispatch_id))

    async def in_force(self, name: str, at: datetime | None = None) -> InForce:
        """What holds at the site `name`, a device or an NMI, at the moment `at`; by default now.

        The past is told as it was, and the future as it now stands. Raises NotFoundError for an
        unknown site, and InvalidValueError for a time with no zone.
        """
        return await self.read(lambda db: in_force.at(db, self._adapters, name, at))

    async def timeline(
        self, name: str, *, until: datetime, start: datetime | None = None
    ) -> list[InForce]:
        """What holds at the site `name` from `start`, by default now, to `until`.

        Returns periods that follow each other without a gap. Raises as `in_force` does, and
        InvalidValueError for a period that is empty or longer than a year.
        """
        return await self._store.read_long(
            lambda db: in_force.between(db, self._adapters, name, start, until)
        )

    async def start_backstop(
        self,
        limits: Limits,
        *,
        to: str,
        duration: timedelta,
        randomize: timedelta = timedelta(0),
        reason: str = "",
    ) -> Backstop:
        """Hold each site of `to` at or below `limits` from now, for `duration`.

        It holds whatever else is sent, and for a device that joins `to` later too. Each site is
        let go up to `randomize` after the end. `reason` is kept with it. Returns the backstop, with
        its id. Raises NotFoundError for an unknown `to`, and InvalidValueError for limits that
        lower nothing.
        """

        def make(db: Snapshot) -> Backstop:
            registry.in_audience(db, to)
            return backstops.new(db, to, limits, duration, randomize, reason)

        backstop = await self.read(make)
        if self._deferred:
            await self.write(lambda tx: backstops.start(tx, self._adapters, backstop))
            return backstop
        return await self._store.write(lambda tx: backstops.start(tx, self._adapters, backstop))

    async def release_backstop(self, backstop_id: str, randomize: timedelta | None = None) -> None:
        """End the backstop `backstop_id`. One that is over stays as it is.

        Each site is let go up to `randomize` from now; by default as was said at its start. Another
        release can only hasten that. Raises NotFoundError for an unknown id; in a handler, the
        commit fails with it instead.
        """
        await self.write(lambda tx: backstops.release(tx, self._adapters, backstop_id, randomize))

    async def backstop_status(self, backstop_id: str) -> BackstopStatus:
        """How far the backstop `backstop_id` has come at its sites. Raises NotFoundError."""
        return await self._store.read_long(
            lambda db: backstops.status(db, self._adapters, backstops.get(db, backstop_id))
        )

    async def send(self, message: Message, *, to: str) -> None:
        """Give the one device named `to` a grant, a bill or a notice.

        If its protocol cannot carry that, the reason shows among the device's warnings. Raises
        NotFoundError for an unknown device, and UnreachableError if its protocol is not served.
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
        """Have TimerFired come to this handler at `due`, in place of any timer called `name`.

        `data` is anything that can be stored as JSON, and comes back in the fact. The timer
        outlives a restart. Raises InvalidValueError for a name that is too long.
        """
        await self.write(lambda tx: state.set_timer(tx, self._owner, name, due, data))

    async def cancel_timer(self, name: str) -> None:
        """Drop this handler's timer called `name`, if it has one."""
        await self.write(lambda tx: state.cancel_timer(tx, self._owner, name))
