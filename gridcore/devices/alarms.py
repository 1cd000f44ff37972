"""What is wrong at a site: alarms, raised and cleared, with their history."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, Literal, TypeAlias

from sqlalchemy import ColumnElement, bindparam, delete, exists, insert, select, update

from gridcore.devices import registry
from gridcore.devices.lookups import Lookup
from gridcore.devices.registry import NotFoundError
from gridcore.devices.tables import alarms, clock_offsets, devices
from gridcore.facts import AlarmCleared, AlarmRaised
from gridcore.store import Snapshot, Store, Transaction, batches
from gridcore.vocabulary import Alarm, Device, storable

Origin: TypeAlias = Literal["status", "log", "head-end"]

QUIET_AFTER = timedelta(minutes=20)  # longer than the slowest default poll rate of either protocol

WORDS = {
    "over_current": "the current is too high",
    "over_voltage": "the grid's voltage is too high",
    "under_voltage": "the grid's voltage is too low",
    "over_frequency": "the grid's frequency is too high",
    "under_frequency": "the grid's frequency is too low",
    "voltage_imbalance": "the phases' voltages are out of balance",
    "current_imbalance": "the phases' currents are out of balance",
    "local_emergency": "an emergency stop was made at the site",
    "remote_emergency": "an emergency stop was made from afar",
    "low_input_power": "its source gives too little power",
    "phase_rotation": "the phases are in the wrong order",
    "fault": "it reports a fault",
    "offline": "it reports that it is offline",
    "manual_override": "someone at the site has overridden its control",
    "quiet": f"it has not been heard from for {QUIET_AFTER.seconds // 60} minutes",
}

_KEPT_FOR_A_DEVICE = 1000
_CLOCK_TOLERANCE = 60
_LONGEST_BACKLOG = 7 * 86_400  # an older time is a wrong clock, and no message that was held up
_SAME_OFFSET, _SEEN_APART = 10, 30

_ACTIVE = Lookup(select(alarms).where(alarms.c.cleared.is_(None)), alarms.c.device_id)
_ALREADY_OVER = select(alarms.c.id).where(
    alarms.c.device_id == bindparam("device"),
    alarms.c.cleared > bindparam("at"),
    alarms.c.code == bindparam("code"),
    alarms.c.resource == bindparam("resource"),
)
_OFFSET = Lookup(select(clock_offsets), clock_offsets.c.device_id)


def _alarm(row: Any, device: str) -> Alarm:
    return Alarm(
        id=row.id,
        device=device,
        code=row.code,
        resource=row.resource,
        message=row.message,
        raised=datetime.fromtimestamp(row.raised, UTC),
        cleared=None if row.cleared is None else datetime.fromtimestamp(row.cleared, UTC),
    )


class DeviceAlarms:
    """One device's alarms within a write. Saying again what is known costs one read in all."""

    def __init__(
        self, tx: Transaction, device: Device, active: Iterable[Any] | None = None
    ) -> None:
        self._tx, self._device = tx, device
        active = _ACTIVE(tx, [device.id]) if active is None else active
        self._active = {(row.code, row.resource): row for row in active}

    @classmethod
    def of_each(cls, tx: Transaction, some: Sequence[Device]) -> dict[int, "DeviceAlarms"]:
        """By device id, with one read for all."""
        active: dict[int, list[Any]] = {device.id: [] for device in some}
        for row in _ACTIVE(tx, list(active)):
            active[row.device_id].append(row)
        return {device.id: cls(tx, device, active[device.id]) for device in some}

    def _believed(self, at: float | None) -> float:
        now = self._tx.time
        return at if at is not None and now - _LONGEST_BACKLOG < at < now else now

    def raise_(
        self,
        code: str,
        message: str = "",
        *,
        origin: Origin = "head-end",
        at: float | None = None,
        resource: str = "",
    ) -> None:
        """`at` is the device's own time. A log entry about an alarm that is over is passed by."""
        if (code, resource) in self._active:
            return
        tx, device, at = self._tx, self._device, self._believed(at)
        same = {"code": code, "resource": resource}
        if origin == "log" and tx.rows(_ALREADY_OVER, {"device": device.id, "at": at, **same}):
            return
        words = storable(message or WORDS[code])
        new = insert(alarms).values(
            device_id=device.id, message=words, origin=origin, raised=at, **same
        )
        row = self._active[code, resource] = tx.execute(new.returning(alarms)).one()
        over = (alarms.c.device_id == device.id) & alarms.c.cleared.is_not(None)
        oldest = (
            select(alarms.c.id).where(over).order_by(alarms.c.cleared.desc(), alarms.c.id.desc())
        )
        tx.execute(delete(alarms).where(alarms.c.id.in_(oldest.offset(_KEPT_FOR_A_DEVICE))))
        registry.note_change(tx, [device.id])
        tx.publish(AlarmRaised(_alarm(row, device.name)))

    def clear(
        self, code: str, *, origin: Origin = "head-end", at: float | None = None, resource: str = ""
    ) -> None:
        """A log entry from before the alarm was raised is passed by."""
        row, at = self._active.get((code, resource)), self._believed(at)
        if row is None or (origin == "log" and at < int(row.raised)):
            return
        del self._active[code, resource]
        ended = update(alarms).where(alarms.c.id == row.id).values(cleared=max(at, row.raised))
        row = self._tx.execute(ended.returning(alarms)).one()
        registry.note_change(self._tx, [self._device.id])
        self._tx.publish(AlarmCleared(_alarm(row, self._device.name)))

    def set(self, code: str, message: str | None) -> None:
        """Have the head-end's own alarm say just this; None clears it."""
        if (row := self._active.get((code, ""))) is not None and row.message != message:
            self.clear(code)
        if message is not None:
            self.raise_(code, message)

    def follow_status(self, active: Mapping[str, str], denied: Collection[str], at: float) -> None:
        """Follow a report of all that is wrong now, as codes with their messages.

        It ends what an earlier status raised, but what the log raised only if it is `denied`.
        """
        for (code, resource), row in list(self._active.items()):
            if code not in active and (row.origin == "status" or code in denied):
                self.clear(code, at=at, resource=resource)
        for code, message in active.items():
            self.raise_(code, message, origin="status", at=at)

    def note_event(self, code: str, message: str, at: float) -> None:
        """Keep something that happened and has no end, as an alarm that is cleared at once."""
        self.raise_(code, message, origin="log", at=at)
        self.clear(code, at=at)

    def follow_clock(self, device_time: float) -> None:
        """A time in the past may be that of a message that waited, so a lag must show twice."""
        tx = self._tx
        offset = device_time - tx.time
        if abs(offset) <= _CLOCK_TOLERANCE:
            self.clear("clock")
            return
        if ("clock", "") in self._active:
            return
        if -_LONGEST_BACKLOG < offset < 0:
            earlier = next(iter(_OFFSET(tx, [self._device.id])), None)
            if earlier is None or abs(earlier.seconds - offset) > _SAME_OFFSET:
                seen = {"device_id": self._device.id, "seen": tx.time, "seconds": offset}
                tx.upsert(clock_offsets, seen)
                return
            if tx.time - earlier.seen < _SEEN_APART:
                return
        self.raise_("clock", f"its clock is {_span(offset)} {'ahead' if offset > 0 else 'behind'}")

    def follow_rating(self, what: str, before: float | None, after: float | None) -> None:
        """The alarm stays until the operator clears it."""
        if before is not None and after is not None and before != after:
            self.set("rating_changed", f"its {what} changed from {before:.10g} W to {after:.10g} W")


def _span(seconds: float) -> str:
    units = (("days", 86_400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
    unit, size = next(one for one in units if abs(seconds) >= 2 * one[1])
    return f"{abs(seconds) / size:.0f} {unit}"


def find(db: Snapshot, condition: ColumnElement[bool], last: int | None = None) -> list[Alarm]:
    """Those that meet a condition on `alarms` and `devices`, the newest first."""
    query = select(alarms, devices.c.name).join(devices).where(condition)
    rows = db.execute(query.order_by(alarms.c.id.desc()).limit(last))
    return [_alarm(row, row.name) for row in rows]


def active_codes(db: Snapshot, device_ids: Collection[int]) -> dict[int, list[str]]:
    found: dict[int, list[str]] = {}
    for row in sorted(_ACTIVE(db, device_ids), key=lambda row: row.id):
        found.setdefault(row.device_id, []).append(row.code)
    return found


def clear_by_id(tx: Transaction, alarm_ids: Iterable[int]) -> list[Alarm]:
    """For the operator. One whose cause lasts is raised again by the next report."""
    cleared = []
    for number in alarm_ids:
        if not (found := find(tx, alarms.c.id == number) if 0 < number < 2**63 else []):
            raise NotFoundError(f"there is no alarm {number}; `tieline alarms` shows the ids")
        if (alarm := found[0]).cleared is None:
            own = DeviceAlarms(tx, registry.named(tx, alarm.device))
            own.clear(alarm.code, resource=alarm.resource)
        cleared += find(tx, alarms.c.id == number)
    return cleared


def is_quiet(db: Snapshot) -> ColumnElement[bool]:
    return devices.c.last_seen < db.time - QUIET_AFTER.total_seconds()


async def follow_silence(store: Store, listening_since: float) -> None:
    """Raise `quiet` for the devices that have gone quiet, and clear it for those that are back.

    Silence while the head-end was not listening is no fault of theirs.
    """
    raised = exists().where(
        alarms.c.device_id == devices.c.id, alarms.c.cleared.is_(None), alarms.c.code == "quiet"
    )

    def changes(db: Snapshot) -> list[tuple[int, bool]]:
        back = db.execute(select(devices.c.id).where(~is_quiet(db), raised)).scalars().all()
        listened = db.time - listening_since >= QUIET_AFTER.total_seconds()
        silent = registry.find(db, is_quiet(db) & ~raised) if listened else []
        revoked = registry.revoked_among(db, silent)
        return [(n, False) for n in back] + [(d.id, True) for d in silent if d.id not in revoked]

    def write(tx: Transaction, some: Sequence[tuple[int, bool]]) -> None:
        is_silent = dict(some)
        for device in registry.by_ids(tx, list(is_silent)):
            DeviceAlarms(tx, device).set("quiet", WORDS["quiet"] if is_silent[device.id] else None)

    for some in batches(await store.read_long(changes), 25):
        locks = [registry.device_key(number) for number, _ in some]
        await store.write(lambda tx, some=some: write(tx, some), locks)  # type: ignore[misc]
