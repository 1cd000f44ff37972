"""What the meters say of delivery."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta

from msgspec.structs import replace

from gridcore.telemetry import usage
from gridcore.vocabulary import Reading
from market.vpp.record import Activation, Commitment, Shortfall, Slice, Span, within
from market.vpp.settings import VppSettings

# A plant's own account of its delivery, as its total also holds those who take no part.
DELIVERED = {False: ("delivered_power", "W"), True: ("delivered_vars", "var")}
_NOISE = 50.0  # W or var
_FAILED = 0.1  # of its set-point, below which a member is dropped and not merely asked for less

Meters = Mapping[str, Sequence[Reading]]


def intervals(plant: VppSettings) -> tuple[timedelta, timedelta]:
    """The control interval, and how often in it the meters are read."""
    return timedelta(seconds=plant.control_seconds), timedelta(seconds=plant.control_seconds // 4)


def meters_of(readings: Iterable[Reading], reactive: bool = False) -> dict[str, list[Reading]]:
    """Each device's readings of what it draws. Vars pass for watts, so that one sum serves both."""
    mean_watts, stated = defaultdict(list), defaultdict(list)
    for reading in readings:
        if reading.quantity == DELIVERED[reactive][0]:
            stated[reading.device].append(replace(reading, quantity="power", value=-reading.value))
        elif reactive and reading.quantity in ("reactive_power", "reactive_energy"):
            quantity = reading.quantity.removeprefix("reactive_")
            mean_watts[reading.device].append(replace(reading, quantity=quantity))
        elif not reactive and reading.quantity in usage.TELLS_DEMAND:
            mean_watts[reading.device].append(reading)
    return {**mean_watts, **stated}


def mean_watts(readings: Sequence[Reading], start: datetime, end: datetime) -> float | None:
    return next(iter(usage.mean_power(readings, start, end).values()), None)


def last_heard(readings: Sequence[Reading]) -> datetime | None:
    return max((reading.end for reading in readings), default=None)


def is_silent(readings: Sequence[Reading], now: datetime, control: timedelta) -> bool:
    last = last_heard(readings)
    return last is None or now - last > control * 3 / 4


def delivered_wh(
    slices: Sequence[Slice], readings: Sequence[Reading], control: timedelta
) -> list[float]:
    """For each slice. Nothing counts after a member's last reading."""
    last = last_heard(readings)
    if last is None:
        return [0.0] * len(slices)
    last += timedelta(0) if readings[-1].duration else control / 2
    return [
        sum(
            (seen.base - watts) * seen.hours
            for seen in within([one], None, last)
            if (watts := mean_watts(readings, seen.start, seen.end)) is not None
        )
        for one in slices
    ]


def delivery(
    activation: Activation, meters: Meters, start: datetime, end: datetime, control: timedelta
) -> float:
    """The plant's mean W or var."""
    energy = sum(
        sum(delivered_wh(within(commitment.slices, start, end), meters.get(name, ()), control))
        for name, commitment in activation.duties.items()
    )
    return round(energy / ((end - start) / timedelta(hours=1)), 1)


def shortfall_of(
    commitment: Commitment, readings: Sequence[Reading], now: datetime, plant: VppSettings
) -> Shortfall | None:
    """Whether a member has fallen silent, or behind its set-points."""
    # A plant hears of its set-points, and of its delivery, through one more level.
    control = timedelta(seconds=plant.control_seconds * (3 if commitment.kind == "virtual" else 1))
    beat, until, last = control / 4, commitment.slices[-1].end, last_heard(readings)
    if last is None or is_silent(readings, now, control):
        overdue = now - commitment.slices[0].start > control * 3 / 4 or last is not None
        return Shortfall("its readings stopped", until) if overdue else None
    last = min(last, now)
    # A reading that began before the member could know its set-point says nothing of it.
    begun = max(reading.start for reading in readings) if readings[-1].duration else last
    start = min(begun, last - beat)
    asked = within(commitment.slices, start - beat, last)
    if (
        start < commitment.since + beat
        or not asked
        or (watts := mean_watts(readings, start, last)) is None
    ):
        return None
    for sign in (1, -1):
        least = min(sign * one.value for one in asked)
        given = max(sign * (one.base - watts) for one in asked)
        if least > 0 and given < least - max(plant.tolerance * least, _NOISE):
            most = round(given) if given > _FAILED * least else 0
            return Shortfall(f"it gave {max(given, 0):.0f} of {least:.0f}", until, most)
    return None


def reading_of(quantity: str, unit: str, span: Span, *, forecast: bool = False) -> Reading:
    return Reading(
        quantity=quantity,
        unit=unit,
        value=span.value,
        start=span.start,
        duration=span.end - span.start,
        quality="forecast" if forecast else "good",
    )
