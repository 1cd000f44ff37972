"""What happens to a simulated inverter, and when, as a user writes it: `2m:load=1kW`."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from gridcore.errors import TielineError
from tieline.services.quantities import parse_duration, parse_watts
from tieline.simulation.inverter_model import EVERY_COMMAND, Conditions

_MOST_WATTS = 1e6


@dataclass(frozen=True)
class ConditionChange:
    after_seconds: float
    name: str  # of a field of Conditions
    value: Any

    def applied_to(self, conditions: Conditions) -> Conditions:
        return replace(conditions, **{self.name: self.value})


@dataclass(frozen=True)
class Scenario:
    changes: Sequence[ConditionChange] = ()
    reports_drm: bool = False  # as a demand response enabling device of AS/NZS 4755


def _power(lowest: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        if not lowest <= (watts := parse_watts(text)) <= _MOST_WATTS:
            raise TielineError(f"{text!r} is out of range; give {lowest / 1e6:g}MW to 1MW")
        return watts

    return parse


def _in(unit: str, like: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        if not (found := re.fullmatch(rf"([0-9]{{1,3}}(\.[0-9]+)?) ?{unit}", text, re.IGNORECASE)):
            raise TielineError(f"{text!r} is not a number of {unit} below 1000, such as {like}")
        return float(found[1])

    return parse


def _one_of(choices: Mapping[str, object]) -> Callable[[str], object]:
    def parse(text: str) -> object:
        if text.lower() not in choices:
            raise TielineError(f"{text!r} is neither {' nor '.join(choices)}")
        return choices[text.lower()]

    return parse


_CONDITIONS: dict[str, tuple[str, Callable[[str], object]]] = {
    "sun": ("sun_watts", _power(0)),
    "load": ("load_watts", _power(0)),
    "setpoint": ("owner_watts", _power(-_MOST_WATTS)),
    "voltage": ("volts", _in("V", "253V")),
    "frequency": ("hertz", _in("Hz", "50.5Hz")),
    "switch": ("switched_on", _one_of({"on": True, "off": False})),
    "obey": ("ignores", _one_of({"yes": frozenset(), "no": EVERY_COMMAND})),
}


def parse_condition(text: str) -> ConditionChange:
    """Read `[DELAY:]NAME=VALUE`. Raises TielineError, which says what may be written."""
    found = re.fullmatch(r"(?:([^:=]*):)?\s*(\w+)\s*=(.*)", text.strip())
    if not found or found[2].lower() not in _CONDITIONS:
        raise TielineError(
            f"{text!r} is not a condition such as load=1kW or 2m:switch=off; "
            f"the names are {', '.join(_CONDITIONS)}"
        )
    name, parse = _CONDITIONS[found[2].lower()]
    delay = parse_duration(found[1]).total_seconds() if found[1] else 0
    return ConditionChange(delay, name, parse(found[3].strip()))
