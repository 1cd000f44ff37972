"""What an appliance says of itself, as typed values."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from types import MappingProxyType
from typing import Any

from coap_proxy.appliances.profile import UNITS
from coap_proxy.discovery import Link
from coap_proxy.senml import Record

_FACTORS = MappingProxyType({("kW", "W"): 1e3, ("kWh", "Wh"): 1e3, ("J", "Wh"): 1 / 3600})


@dataclass(frozen=True)
class Description:
    """An appliance's kind (None if it names none), its controls and its resources."""

    kind: str | None
    controls: frozenset[str]
    links: tuple[Link, ...]


@dataclass(frozen=True)
class Job:
    """The energy still to be drawn, in Wh, and the window for it."""

    energy: float
    deadline: datetime | None = None
    earliest: datetime | None = None


@dataclass(frozen=True)
class State:
    """One reading, in W, Wh and °C, with consumption and charging positive.

    What the appliance did not say is None. If it could not be read, `problem` says why.
    """

    time: datetime
    problem: str | None = None
    power: float | None = None
    energy: float | None = None
    max_power: float | None = None
    on: bool | None = None
    limit: float | None = None
    temperature: float | None = None
    setpoint: float | None = None
    stored: float | None = None
    capacity: float | None = None
    pv: float | None = None
    battery_power: float | None = None
    battery_target: float | None = None
    export_limit: float | None = None
    job: Job | None = None

    @property
    def missing(self) -> bool:
        return self.problem is not None


def state_from(records: Iterable[Record], now: datetime) -> State:
    """Take the newest record of each known name, whatever base name stands before it."""
    values: dict[str, Any] = {}
    time = now
    for record in sorted(records, key=lambda each: each.time or 0.0):
        name = record.name.replace("/", ":").rpartition(":")[2]
        if name == "on" and isinstance(record.value, bool):
            values[name] = record.value
        elif name in UNITS and isinstance(record.value, float):
            unit = record.unit or UNITS[name]
            if factor := 1.0 if unit == UNITS[name] else _FACTORS.get((unit, UNITS[name])):
                values[name] = record.value * factor
                time = _moment(record.time) or now
    deadline, earliest = values.pop("job_deadline", None), values.pop("job_earliest", None)
    if (energy := values.pop("job_energy", None)) is not None:
        values["job"] = Job(energy, _moment(deadline), _moment(earliest))
    return State(time, **values)


def _moment(seconds: float | None) -> datetime | None:
    try:
        return None if seconds is None else datetime.fromtimestamp(seconds, UTC)
    except (ValueError, OverflowError, OSError):
        return None
