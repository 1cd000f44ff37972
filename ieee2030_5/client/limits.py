"""The modes in force as limits in watts, each with its source. No I/O."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from ieee2030_5 import model as m
from ieee2030_5.values import amount

# By limit, the modes that bound it. A cap on generation caps export too.
_BOUNDED_BY = {
    "export": ("op_mod_exp_lim_w", "op_mod_max_lim_w_inject", "op_mod_max_lim_w"),
    "import": ("op_mod_imp_lim_w", "op_mod_max_lim_w_absorb", "op_mod_max_lim_pct_w_absorb"),
    "generation": ("op_mod_gen_lim_w", "op_mod_max_lim_w"),
    "load": ("op_mod_load_lim_w",),
}
# The modes that are a percentage, and the rating that it is of.
_SHARE_OF = {"op_mod_max_lim_w": "max_w", "op_mod_max_lim_pct_w_absorb": "max_charge_rate_w"}


@dataclass(frozen=True, slots=True)
class Source:
    """Where a value in force comes from."""

    kind: Literal["event", "default"]
    id: str  # the mRID of the DERControl or DefaultDERControl, in upper-case hex
    mode: str  # the field of DERControlBase that holds the value
    until: int | None = None  # an event's effective end, on the server's clock


def ratings_of(
    settings: m.DERSettings | None, capability: m.DERCapability | None
) -> dict[str, float]:
    """By mode, the watts of which it is a percentage: the setting, or else the rating.

    A device that states no charge rate is taken to charge at its maximum power.
    """
    found = {
        mode: getattr(settings, f"set_{name}", None) or getattr(capability, f"rtg_{name}", None)
        for mode, name in _SHARE_OF.items()
    }
    found = {mode: power or found["op_mod_max_lim_w"] for mode, power in found.items()}
    return {mode: amount(power) or 0.0 for mode, power in found.items() if power}


def _watts(mode: str, value: Any, ratings: Mapping[str, float]) -> float | None:
    if value is None or mode not in _SHARE_OF:
        return amount(value)
    hundredths: int = getattr(value, "value", value)
    return hundredths * ratings.get(mode, 0) / 10_000 if mode in ratings or not hundredths else None


def limits_in_force(
    modes: m.DERControlBase, by_mode: Mapping[str, Source], ratings: Mapping[str, float]
) -> dict[str, Any]:
    """The fields of a Change that give its limits: the tightest of each, and its source."""
    found: dict[str, Any] = {}
    sources: dict[str, Source] = {}
    for limit, names in _BOUNDED_BY.items():
        given = {name: _watts(name, getattr(modes, name), ratings) for name in names}
        if known := {name: watts for name, watts in given.items() if watts is not None}:
            tightest = min(known, key=known.__getitem__)
            found[f"{limit}_watts"], sources[limit] = known[tightest], by_mode[tightest]
    for switch in ("connect", "energize"):
        if (state := getattr(modes, f"op_mod_{switch}")) is not None:
            found[switch], sources[switch] = state, by_mode[f"op_mod_{switch}"]
    return found | {"sources": sources}
