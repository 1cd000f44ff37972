"""What a control asks of the equipment, in plain units. No I/O."""

from __future__ import annotations

from typing import NamedTuple

from ieee2030_5 import model as m
from ieee2030_5.client.programs import Listed
from ieee2030_5.values import times_ten

__all__ = [
    "Droop",
    "battery_status",
    "droop",
    "is_producing",
    "load_share",
    "may_run",
    "output_share",
    "prices",
    "ramp_seconds",
    "temperature",
]

_DUTY_PERIOD = 1800


class Droop(NamedTuple):
    """A frequency droop in Hz and seconds. A gain is the per-unit frequency for full power."""

    over_hz: float  # the dead bands
    under_hz: float
    over_gain: float
    under_gain: float
    response_seconds: float


def temperature(
    control: m.EndDeviceControl, usual: float, *, cooling: bool, limits: tuple[float, float]
) -> float:
    """The set point in °C under a load control, for a device whose own is `usual`.

    `cooling` chooses the control's cooling values over its heating ones. The result stays within
    `limits`, the lowest and the highest.
    """
    point, offset, wanted = control.set_point or m.SetPoint(), control.offset or m.Offset(), usual
    fixed = point.cooling_setpoint if cooling else point.heating_setpoint
    tenths = offset.cooling_offset if cooling else offset.heating_offset
    if fixed is not None:
        wanted = fixed / 100
    elif tenths is not None:
        wanted += tenths / 10 * (1 if cooling != control.load_shift_forward else -1)
    return min(max(wanted, limits[0]), limits[1])


def load_share(control: m.EndDeviceControl) -> float:
    """The share of its usual load that the device should draw."""
    change = (control.offset and control.offset.load_adjustment_percentage_offset) or 0
    return 1 + change / 10_000 * (1 if control.load_shift_forward else -1)


def may_run(control: m.EndDeviceControl, elapsed: float, period: float = _DUTY_PERIOD) -> bool:
    """Whether a duty cycle lets it be on, `elapsed` seconds into the event.

    Each `period`, in seconds, begins off.
    """
    share = control.duty_cycle.normal_value if control.duty_cycle else 100
    return elapsed % period * 100 >= period * (100 - share)


def is_producing(modes: m.DERControlBase) -> bool:
    """Either mode stops a DER. Only `op_mod_connect` also asks for galvanic isolation."""
    return modes.op_mod_connect is not False and modes.op_mod_energize is not False


def output_share(modes: m.DERControlBase) -> float:
    """The most that a DER may produce, as a share of its setMaxW."""
    limit = modes.op_mod_max_lim_w
    limit = limit.value if isinstance(limit, m.PerCentControlType) else limit
    return is_producing(modes) * (1.0 if limit is None else limit / 10_000)


def prices(interval: Listed) -> dict[int, float]:
    """Money per unit in a TimeTariffInterval, by the consumption above which each block holds.

    The unit is `interval.program.unit`, and the currency that of `interval.program.resource`.
    """
    exponent = getattr(interval.program.resource, "price_power_of_ten_multiplier", None) or 0
    blocks = sorted(interval.blocks, key=lambda block: block.start_value)
    return {b.start_value: times_ten(b.price, exponent) for b in blocks if b.price is not None}


def ramp_seconds(modes: m.DERControlBase, change: float, set_grad_w: int) -> float:
    """The seconds to take over a `change` of output, given as a share of setMaxW.

    A rampTms in `modes` holds if there is one, and else the DER's own rate `set_grad_w`, in
    hundredths of a percent a second.
    """
    if modes.ramp_tms is not None:
        return modes.ramp_tms / 100
    return abs(change) * 10_000 / set_grad_w if set_grad_w else 0.0


def droop(mode: m.FreqDroopType) -> Droop:
    """The opModFreqDroop `mode` in plain units."""
    thousandths = (value / 1000 for value in (mode.dbof, mode.dbuf, mode.kof, mode.kuf))
    return Droop._make((*thousandths, mode.open_loop_tms / 100))


def battery_status(seconds_left: int | None, configuration: m.Configuration | None) -> int:
    """PowerStatus.batteryStatus for a battery that lasts `seconds_left`, or None if unknown."""
    power = configuration.power_configuration if configuration else None
    if seconds_left is None:
        return 0
    if seconds_left <= 0:
        return 3
    return 2 if seconds_left < ((power and power.low_charge_threshold) or 0) else 1
