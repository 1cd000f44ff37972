"""An event, its life by the clock, and what makes one illogical."""

import math
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from typing import Literal, TypeAlias

from msgspec.structs import replace

from openadr.errors import ApplicationError, Code
from openadr.terms import ZERO, Target, Unit, Value, require_distinct, require_id

Status: TypeAlias = Literal["none", "far", "near", "active", "completed", "cancelled"]

_NONE = (None,)
_POWER = ("powerReal", "powerApparent", "powerReactive")
_ENERGY = ("energyReal", "energyApparent", "energyReactive")
_PER_KWH, _PER_KW = ("currencyPerKWh",), ("currencyPerKW",)
_ENERGY_PRICE = {"price": _PER_KWH, "priceRelative": _PER_KWH, "priceMultiplier": _NONE}

# signalName: signalType: the unit items that go with them (rule 104)
WELL_KNOWN: dict[str, dict[str, tuple[str | None, ...]]] = {
    "SIMPLE": {"level": _NONE},
    "ELECTRICITY_PRICE": {**_ENERGY_PRICE},
    "ENERGY_PRICE": {**_ENERGY_PRICE},
    "DEMAND_CHARGE": {"price": _PER_KW, "priceRelative": _PER_KW, "priceMultiplier": _NONE},
    "BID_PRICE": {"price": ("currency", *_PER_KWH, *_PER_KW, "currencyPerThm")},
    "BID_LOAD": {"setpoint": _POWER},
    "BID_ENERGY": {"setpoint": _ENERGY},
    "CHARGE_STATE": {"setpoint": _ENERGY, "delta": _ENERGY, "multiplier": _NONE},
    "LOAD_DISPATCH": {"setpoint": _POWER, "delta": _POWER, "multiplier": _NONE, "level": _POWER},
    "LOAD_CONTROL": {
        f"x-loadControl{kind}": _NONE
        for kind in ("Capacity", "LevelOffset", "Setpoint", "PercentOffset")
    },
}
# The least, the most, and whether it is a whole number.
_RANGES = {
    ("SIMPLE", "level"): (0, 3, True),
    ("CHARGE_STATE", "multiplier"): (0, 1, False),
    ("LOAD_DISPATCH", "level"): (-10, 10, True),
    ("LOAD_CONTROL", "x-loadControlCapacity"): (0, 1, False),
    ("LOAD_CONTROL", "x-loadControlLevelOffset"): (-math.inf, math.inf, True),
}
_LONGEST = timedelta(days=36_600)


class Interval(Value, frozen=True):
    """One step of a signal. The value is in the signal's unit, before its scale is applied."""

    duration: timedelta
    value: float


class Signal(Value, frozen=True):
    """`current` is the value in force when the event was handed over, and None outside it."""

    name: str
    type: str
    intervals: tuple[Interval, ...]
    unit: Unit | None = None
    id: str = ""
    target: Target = Target()
    current: float | None = None


class Baseline(Value, frozen=True, kw_only=True):
    """What would have been used without the event, by the `resources` or else by the VEN."""

    start: datetime
    intervals: tuple[Interval, ...]
    unit: Unit | None = None
    id: str = "baseline"
    name: str = "baseline"
    resources: tuple[str, ...] = ()


class Event(Value, frozen=True, kw_only=True):
    """A duration of zero runs until it is cancelled. Priority 1 is the highest, and 0 is none."""

    start: datetime
    duration: timedelta
    signals: tuple[Signal, ...]
    id: str = ""
    modification: int = 0
    status: Status = "far"
    market_context: str = ""
    target: Target = Target()
    priority: int = 0
    baseline: Baseline | None = None
    start_after: timedelta = ZERO  # each VEN delays the event by a random share of this
    notification: timedelta = ZERO
    ramp_up: timedelta | None = None
    recovery: timedelta | None = None
    response_required: bool = True
    test: bool = False
    comment: str = ""
    modified: datetime | None = None
    reason: str = ""  # for the modification

    @property
    def end(self) -> datetime | None:
        return self.start + self.duration if self.duration else None

    @property
    def cancelled(self) -> bool:
        return self.status == "cancelled"

    def signal(self, name: str) -> Signal | None:
        """The first signal with this signalName, or None."""
        return next((signal for signal in self.signals if signal.name == name), None)

    def phase(self, now: datetime) -> Status:
        """The status by the clock alone."""
        if now < self.start:
            return "near" if self.ramp_up and now >= self.start - self.ramp_up else "far"
        return "active" if self.end is None or now < self.end else "completed"

    def at(self, now: datetime) -> "Event":
        """The event with its status and its signals' current values as they are now."""
        status = "cancelled" if self.cancelled else self.phase(now)
        signals = tuple(
            replace(signal, current=self._value(signal, now) if status == "active" else None)
            for signal in self.signals
        )
        return replace(self, status=status, signals=signals)

    def spans(self, signal: Signal) -> Iterator[tuple[datetime, Interval]]:
        """Each interval with its start."""
        start = self.start
        for interval in signal.intervals:
            yield start, interval
            start += interval.duration

    def _value(self, signal: Signal, now: datetime) -> float:
        return [interval.value for start, interval in self.spans(signal) if start <= now][-1]

    def next_change(self, now: datetime) -> datetime | None:
        """The first moment after `now` at which its status or a value changes, or None."""
        moments = [self.start - (self.ramp_up or ZERO), self.end]
        moments += [start for signal in self.signals for start, _ in self.spans(signal)]
        return min((moment for moment in moments if moment and moment > now), default=None)


def ranked(events: Iterable[Event], now: datetime) -> list[Event]:
    """Rule 15: active events by priority and start, then the others by start."""

    def place(event: Event) -> tuple[bool, float, datetime, str]:
        pending = now < event.start
        return pending, 0 if pending else event.priority or math.inf, event.start, event.id

    return sorted(events, key=place)


def check_timing(event: Event) -> None:
    """What any receiver needs in order to follow the event."""
    if event.start.tzinfo is None:
        raise ApplicationError(Code.INVALID_DATA, "the start needs a time zone; end it with Z")
    spans = (event.duration, event.start_after, abs(event.ramp_up or ZERO))
    if not all(ZERO <= span <= _LONGEST for span in spans) or not 1900 < event.start.year < 9000:
        raise ApplicationError(Code.INVALID_DATA, "the start or a duration is out of range")
    if not event.signals:
        raise ApplicationError(Code.COMPLIANCE, "an event needs at least one signal")
    for signal in event.signals:
        if not signal.intervals or not all(
            ZERO <= interval.duration <= _LONGEST and math.isfinite(interval.value)
            for interval in signal.intervals
        ):
            raise ApplicationError(
                Code.INVALID_DATA,
                f"{signal.name} needs intervals, each with a finite value and a duration",
            )
        total = sum((interval.duration for interval in signal.intervals), ZERO)
        if total != event.duration and (event.duration or signal.intervals[-1].duration):
            raise ApplicationError(
                Code.INVALID_DATA,
                f"the intervals of {signal.name} add up to {total}, "
                f"but the event lasts {event.duration}",
            )


def check_signal(signal: Signal, *, unit_required: bool = True) -> None:
    """Hold a well-known signal to its types, units and values."""
    signal.target.require_device_classes(f"the target of {signal.name}")
    if signal.name.startswith("x-"):
        return
    if (types := WELL_KNOWN.get(signal.name)) is None:
        raise ApplicationError(
            Code.NOT_RECOGNISED,
            f"the signalName {signal.name!r} is none of {', '.join(WELL_KNOWN)}, nor x-…",
        )
    if signal.type not in types:
        raise ApplicationError(
            Code.SIGNAL_UNSUPPORTED,
            f"the signalType of {signal.name} is {' or '.join(types)}, not {signal.type}",
        )
    item = signal.unit.item if signal.unit else None
    if item not in types[signal.type] and (item or unit_required):
        units = " or ".join(name or "none" for name in types[signal.type])
        raise ApplicationError(
            Code.SIGNAL_UNSUPPORTED,
            f"the unit of {signal.name} {signal.type} is {units}, not {item or 'none'}",
        )
    least, most, whole = _RANGES.get((signal.name, signal.type), (-math.inf, math.inf, False))
    for interval in signal.intervals:
        if not least <= interval.value <= most or (whole and interval.value % 1):
            raise ApplicationError(
                Code.INVALID_DATA,
                f"{signal.name} {signal.type} takes {'whole ' * whole}numbers "
                f"from {least} to {most}, not {interval.value:g}",
            )


def check_sendable(event: Event) -> None:
    require_id(event.id, "eventID")
    check_timing(event)
    require_distinct((signal.id for signal in event.signals if signal.id), "signalID")
    for signal in event.signals:
        check_signal(signal)
