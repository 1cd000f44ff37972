"""Powers, durations and times as an operator types and reads them."""

import re
from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from typing import TYPE_CHECKING

from gridcore import vocabulary as words
from gridcore.vocabulary import Instruction, InvalidValueError

if TYPE_CHECKING:
    from gridcore.fleet import InForce, Source

_NUMBER = r"(\d+\.?\d*|\.\d+)"
_WATTS = {"w": 1, "kw": 1000, "mw": 1_000_000}
_SECONDS = {"d": 86_400, "h": 3600, "m": 60, "s": 1}
_DURATION_PART = (
    rf"{_NUMBER}\s*(d(?:ays?)?|h(?:ours?|rs?)?|m(?:in(?:ute)?s?)?|s(?:ec(?:ond)?s?)?)\s*"
)


def parse_watts(text: str) -> float:
    found = re.fullmatch(rf"([+-]?){_NUMBER}\s*([kKM]?[wW])?", text.strip())
    if not found or (found[3] is None and float(found[2]) != 0):
        raise InvalidValueError(
            f"{text!r} is not a power; give it with its unit, as 1500W or 2.5kW"
        )
    return float(Decimal(found[1] + found[2]) * _WATTS[(found[3] or "w").lower()])


def parse_duration(text: str) -> timedelta:
    lower = text.strip().lower()
    if not re.fullmatch(f"({_DURATION_PART})+", lower) or len(lower) > 40:
        raise InvalidValueError(f"{text!r} is not a duration; give one such as 90s, 30m or 1h30m")
    seconds = sum(float(n) * _SECONDS[unit[0]] for n, unit in re.findall(_DURATION_PART, lower))
    if seconds > 100 * 365 * 86_400:
        raise InvalidValueError(f"{text!r} is over a hundred years")
    return timedelta(seconds=seconds)


def parse_price(text: str) -> Decimal:
    if not re.fullmatch(rf"[+-]?{_NUMBER}", text.strip()):
        raise InvalidValueError(f"{text!r} is not a price; give money per kWh, such as 0.31")
    return Decimal(text.strip())


def parse_share(text: str) -> float:
    if not (found := re.fullmatch(rf"{_NUMBER}\s*%", text.strip())):
        raise InvalidValueError(f"{text!r} is not a share; give it with its sign, as 20%")
    return float(found[1]) / 100


def parse_ramp(text: str) -> words.Ramp:
    return words.Ramp(0 if text.strip() == "0" else parse_duration(text).total_seconds())


def parse_level(text: str) -> words.Level:
    if text.strip() not in ("0", "1", "2", "3"):
        raise InvalidValueError(f"a level is 0, 1, 2 or 3, not {text!r}")
    return words.Level(int(text))


ACTIONS: Mapping[str, Callable[[str], words.Action]] = {
    "shed": lambda text: words.Shed(parse_watts(text)),
    "export-limit": lambda text: words.ExportLimit(parse_watts(text)),
    "import-limit": lambda text: words.ImportLimit(parse_watts(text)),
    "generation-limit": lambda text: words.GenerationLimit(parse_watts(text)),
    "load-limit": lambda text: words.LoadLimit(parse_watts(text)),
    "setpoint": lambda text: words.Setpoint(parse_watts(text)),
    "level": parse_level,
    "price": lambda text: words.Price(parse_price(text)),
}


def parse_time(text: str, now: datetime, zone: tzinfo) -> datetime:
    """`now`, `+10m`, `-2h`, or ISO 8601. A time with no offset is in the head-end's zone."""
    text = text.strip()
    if text.lower() == "now":
        return now
    if text.startswith(("+", "-")):
        return now + parse_duration(text[1:]) * (1 if text[0] == "+" else -1)
    try:
        moment = datetime.fromisoformat(text)
        if moment.tzinfo is not None:
            return moment.astimezone(UTC)
        early, late = (moment.replace(tzinfo=zone, fold=fold).astimezone(UTC) for fold in (0, 1))
    except (ValueError, OverflowError):
        raise InvalidValueError(
            f"{text!r} is not a time; give now, -2h, +10m or 2030-06-03T14:00:00+10:00"
        ) from None
    if early != late:
        raise InvalidValueError(f"the clocks in {zone} change at {text}; add its UTC offset")
    return early


def show_watts(watts: float) -> str:
    return f"{watts / 1000:.10g} kW" if abs(watts) >= 1000 else f"{watts:.6g} W"


def show_duration(duration: timedelta) -> str:
    left, parts = round(duration.total_seconds()), []
    for unit, size in _SECONDS.items():
        count, left = divmod(left, size)
        parts += [f"{count}{unit}"] if count else []
    return "".join(parts) or "0s"


def show_time(moment: datetime | None, zone: tzinfo) -> str:
    return "never" if moment is None else f"{moment.astimezone(zone):%Y-%m-%d %H:%M:%S %Z}"


def show_figure(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.6g}"
    return "" if value is None else str(value)


def show_tally(counts: Mapping[str, int]) -> str:
    commonest = sorted(counts.items(), key=lambda pair: (-pair[1], pair[0]))
    return ", ".join(f"{count} {status.replace('_', ' ')}" for status, count in commonest)


def show_instruction(instruction: Instruction) -> str:
    match instruction:
        case words.ExportLimit(watts):
            return f"export limit {show_watts(watts)}"
        case words.ImportLimit(watts):
            return f"import limit {show_watts(watts)}"
        case words.GenerationLimit(watts):
            return f"generation limit {show_watts(watts)}"
        case words.LoadLimit(watts):
            return f"load limit {show_watts(watts)}"
        case words.Connect(on):
            return "connect" if on else "disconnect"
        case words.Energize(on):
            return "energize" if on else "de-energize"
        case words.Ramp(seconds):
            return f"ramp {seconds:g} s"
        case words.Modes(actions):
            return ", ".join(map(show_instruction, actions))
        case words.Shed(watts):
            return f"shed {show_watts(watts)}"
        case words.Setpoint(watts):
            return f"set-point {show_watts(watts)}"
        case words.Level(level):
            return f"level {level}"
        case words.Price(per_kwh):
            return f"price {per_kwh} per kWh"
        case words.ReactiveSetpoint(var):
            return f"reactive set-point {var:g} var"
        case words.PowerFactor(factor, absorbing):
            return f"power factor {factor:g} {'absorbing' if absorbing else 'supplying'}"
        case words.Schedule(steps):
            return f"schedule of {len(steps)} steps, from {show_instruction(steps[0].action)}"


def show_limits(limits: words.Limits) -> str:
    return ", ".join(map(show_instruction, limits.actions()))


def show_source(source: "Source") -> str:
    return f"default of {source.id}" if source.kind == "default" else f"{source.kind} {source.id}"


def show_in_force(period: "InForce") -> dict[str, str]:
    """In words, by the keys of its `sources`."""
    limits = words.Limits(**{n: getattr(period, n) for n in words.Limits.__struct_fields__})
    actions = limits.actions()
    actions += [] if period.setpoint_watts is None else [words.Setpoint(period.setpoint_watts)]
    said = {words.MODES[type(action)]: show_instruction(action) for action in actions}
    for held in period.other:
        scope = [name for name in (held.resource, held.program) if name]
        text = show_instruction(held.action) + "".join(f" for {name}" for name in scope)
        said[" ".join([words.MODES[type(held.action)], *scope])] = text
    return said
