"""What events, reports and opts have in common: targets, units and identifiers."""

import re
import secrets
from collections.abc import Iterable
from datetime import timedelta
from decimal import Decimal
from typing import Literal, Self, TypeAlias
from urllib.parse import unquote

import msgspec
from msgspec import Struct

from gridcore.vocabulary import InvalidValueError, require_identifier
from openadr.errors import ApplicationError, Code

ZERO = timedelta(0)

Item: TypeAlias = Literal[
    "powerReal",
    "powerApparent",
    "powerReactive",
    "energyReal",
    "energyApparent",
    "energyReactive",
    "voltage",
    "current",
    "frequency",
    "temperature",
    "Therm",
    "pulseCount",
    "currency",
    "currencyPerKWh",
    "currencyPerKW",
    "currencyPerThm",
    "customUnit",
]
Scale: TypeAlias = Literal["p", "n", "micro", "m", "c", "d", "none", "k", "M", "G", "T"]

_EXPONENTS = {"p": -12, "n": -9, "micro": -6, "m": -3, "c": -2, "d": -1, "none": 0}
_EXPONENTS |= {"k": 3, "M": 6, "G": 9, "T": 12}

DEVICE_CLASSES = frozenset(
    re.findall(
        r"\w+",
        """Thermostat Strip_Heater Baseboard_Heater Water_Heater Pool_Pump Sauna Hot_tub
        Smart_Appliance Irrigation_Pump Managed_Commercial_and_Industrial_Loads
        Simple_Residential_On_Off_Loads Exterior_Lighting Interior_Lighting Electric_Vehicle
        Generation_Systems Load_Control_Switch Smart_Inverter EVSE RESU Energy_Management_System
        Smart_Energy_Module Storage""",
    )
)


class Value(Struct, frozen=True, omit_defaults=True, forbid_unknown_fields=True):
    """The base of this package's values, which are stored and read from files as JSON."""


class Unit(Value, frozen=True):
    """A unit item. `symbol` is for currencies, temperatures and custom units; others have one."""

    item: Item
    symbol: str = ""
    scale: Scale = "none"
    description: str = ""  # of a custom unit
    pulse_factor: float = 1.0  # kWh for each pulse
    hertz: float = 0.0  # the supply's attributes, for power; 0 is not stated
    voltage: float = 0.0
    ac: bool = True

    def unscaled(self, value: float) -> float:
        """1.5 of kW is 1500."""
        exponent = _EXPONENTS[self.scale]
        # In decimal, so that 12.3 cents are 0.123 and not 0.12300000000000001.
        return float(Decimal(repr(float(value))).scaleb(exponent) if exponent else value)


class Target(Value, frozen=True, kw_only=True):
    """Who or what is meant. Criteria are ORed, and none at all means the receiver."""

    vens: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    group_names: tuple[str, ...] = ()
    resources: tuple[str, ...] = ()
    parties: tuple[str, ...] = ()
    device_classes: tuple[str, ...] = ()
    meters: tuple[str, ...] = ()
    pnodes: tuple[str, ...] = ()
    aggregated_pnodes: tuple[str, ...] = ()
    delivery_points: tuple[str, ...] = ()
    interfaces: tuple[tuple[str, str], ...] = ()  # points of receipt and of delivery
    areas: tuple[str, ...] = ()  # service areas, each as the JSON of its GML features
    locations: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return any(msgspec.structs.astuple(self))

    def meets(self, other: Self) -> bool:
        """Whether the two share a name under any one criterion."""
        pairs = zip(msgspec.structs.astuple(self), msgspec.structs.astuple(other), strict=True)
        return any(set(mine) & set(theirs) for mine, theirs in pairs if mine)

    def require_device_classes(self, what: str) -> None:
        """Raise ApplicationError, naming `what`, unless it holds known device classes alone."""
        if msgspec.structs.replace(self, device_classes=()):
            raise ApplicationError(Code.COMPLIANCE, f"{what} may hold only device classes")
        for name in self.device_classes:
            if name not in DEVICE_CLASSES and not name.startswith("x-"):
                known = ", ".join(sorted(DEVICE_CLASSES))
                raise ApplicationError(
                    Code.NOT_RECOGNISED, f"{what}: {name!r} is none of {known}, nor x-…"
                )


def new_id(kind: str) -> str:
    """It begins with a letter, as some peers turn digits into a number."""
    return f"{kind}-{secrets.token_hex(6)}"


def to_json(value: object) -> bytes:
    # A duration that was spelt in months is a subclass, which msgspec does not know.
    return msgspec.json.encode(value, enc_hook=lambda span: timedelta(0, span.total_seconds()))


def require_id(text: str, what: str) -> None:
    """Refuse, with 452, an identifier that is too long to be a key."""
    try:
        require_identifier(text, f"the {what}")
    except InvalidValueError as error:
        raise ApplicationError(Code.INVALID_ID, str(error)) from error


def require_distinct(names: Iterable[str], what: str) -> None:
    seen = set()
    for name in names:
        if name in seen:
            raise ApplicationError(Code.INVALID_ID, f"the {what} {name!r} is used twice")
        seen.add(name)


def normal_uri(uri: str) -> str:
    """The form in which equivalent URIs are equal (RFC 3986, section 6.2)."""

    def unescape(found: re.Match[str]) -> str:
        plain = unquote(found[0])
        return plain if re.fullmatch(r"[A-Za-z0-9._~-]", plain) else found[0].upper()

    uri = re.sub("%[0-9A-Fa-f]{2}", unescape, uri.strip())
    parts = re.fullmatch(r"([^:/?#]+:)?(//[^/?#]*)?([^?#]*)(.*)", uri, re.DOTALL)
    assert parts
    scheme, host, path = (parts[1] or "").lower(), (parts[2] or "").lower(), parts[3]
    host = host.removesuffix({"http:": ":80", "https:": ":443"}.get(scheme, ":"))
    kept: list[str] = []
    for segment in path.split("/"):
        if segment == ".." and len(kept) > 1:
            kept.pop()
        elif segment not in (".", ".."):
            kept.append(segment)
    return scheme + host + ("/".join(kept) or ("/" if host else "")) + parts[4]
