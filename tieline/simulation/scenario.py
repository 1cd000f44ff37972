"""What happens to a simulated inverter, and when, as a user writes it: `2m:load=1kW`."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar

from gridcore.errors import TielineError
from tieline.services.quantities import parse_duration, parse_watts
from tieline.simulation.inverter_model import EVERY_COMMAND, Conditions

_MOST_WATTS = 1e6
C = TypeVar("C", bound=Conditions)
Table = Mapping[str, tuple[str, Callable[[str], object]]]  # by name: the field, and its parser


@dataclass(frozen=True, kw_only=True)
class SiteConditions(Conditions):
    """With what only a site on a Modbus port has."""

    clouds: float = 0  # the share of the sun that the darkest cloud takes
    appliance_watts: float = 0  # a load that switches on and off by itself
    lag_seconds: float = 0.5
    meter: Literal["ok", "silent", "reversed"] = "ok"
    inverter: Literal["ok", "silent", "locked"] = "ok"  # locked: it takes writes, and drops them


@dataclass(frozen=True)
class ConditionChange:
    after_seconds: float
    name: str  # of a field of Conditions
    value: Any

    def applied_to(self, conditions: C) -> C:
        return replace(conditions, **{self.name: self.value})


@dataclass(frozen=True)
class Scenario:
    changes: Sequence[ConditionChange] = ()
    reports_drm: bool = False  # as a demand response enabling device of AS/NZS 4755
    nmi: str | None = None  # with none, it makes one up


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


_CONDITIONS: Table = {
    "sun": ("sun_watts", _power(0)),
    "load": ("load_watts", _power(0)),
    "setpoint": ("owner_watts", _power(-_MOST_WATTS)),
    "voltage": ("volts", _in("V", "253V")),
    "frequency": ("hertz", _in("Hz", "50.5Hz")),
    "switch": ("switched_on", _one_of({"on": True, "off": False})),
    "obey": ("ignores", _one_of({"yes": frozenset(), "no": EVERY_COMMAND})),
}
SITE_CONDITIONS: Table = {
    **_CONDITIONS,
    "clouds": ("clouds", lambda text: min(_in("%", "60%")(text) / 100, 1)),
    "appliance": ("appliance_watts", _power(0)),
    "lag": ("lag_seconds", lambda text: parse_duration(text).total_seconds()),
    "meter": ("meter", _one_of({word: word for word in ("ok", "silent", "reversed")})),
    "inverter": ("inverter", _one_of({word: word for word in ("ok", "silent", "locked")})),
}


def parse_condition(text: str, known: Table = _CONDITIONS) -> ConditionChange:
    """Read `[DELAY:]NAME=VALUE`. Raises TielineError, which says what may be written."""
    found = re.fullmatch(r"(?:([^:=]*):)?\s*(\w+)\s*=(.*)", text.strip())
    if not found or found[2].lower() not in known:
        raise TielineError(
            f"{text!r} is not a condition such as load=1kW or 2m:switch=off; "
            f"the names are {', '.join(known)}"
        )
    name, parse = known[found[2].lower()]
    delay = parse_duration(found[1]).total_seconds() if found[1] else 0
    return ConditionChange(delay, name, parse(found[3].strip()))
