"""What a simulated inverter tells an IEEE 2030.5 server about itself. No I/O."""

import functools
from typing import Any

from ieee2030_5 import model as m
from ieee2030_5.client import mode_bitmaps
from ieee2030_5.values import bits, scaled
from tieline.agents.site.sep2_link import stamped
from tieline.simulation.der_controls import GRADIENT, MODES
from tieline.simulation.inverter_model import InverterModel, Nameplate

_SOLAR_WITH_STORAGE = 83
_OFF, _OPERATING, _DRM_0 = 1, 2, 100
_CHARGES_AND_DISCHARGES, _STORAGE_TARGET = 0b11, b"\x01"
_MODES = (bits(mode_bitmaps(MODES).modes) | _CHARGES_AND_DISCHARGES).to_bytes(4)
_LIMITS = mode_bitmaps(MODES).doe_modes


def _ratings(plate: Nameplate, prefix: str) -> dict[str, Any]:
    return {
        f"{prefix}_max_w": m.ActivePower(**scaled(plate.max_watts)),
        f"{prefix}_max_var": m.ReactivePower(**scaled(plate.max_var)),
        f"{prefix}_max_charge_rate_w": m.ActivePower(**scaled(plate.charge_watts)),
        f"{prefix}_max_discharge_rate_w": m.ActivePower(**scaled(plate.discharge_watts)),
        f"{prefix}_max_wh": m.WattHour(**scaled(plate.battery_wh)),
        f"{prefix}_v_nom": m.VoltageRMS(**scaled(plate.volts)),
    }


def capability(plate: Nameplate) -> m.DERCapability:
    return m.DERCapability(
        modes_supported=_MODES,
        doe_modes_supported=_LIMITS,
        vpp_modes_supported=_STORAGE_TARGET,
        type=_SOLAR_WITH_STORAGE,
        **_ratings(plate, "rtg"),
    )


def settings(plate: Nameplate, now: int) -> m.DERSettings:
    return m.DERSettings(
        modes_enabled=_MODES,
        doe_modes_enabled=_LIMITS,
        vpp_modes_enabled=_STORAGE_TARGET,
        set_grad_w=GRADIENT,
        set_v_ref=m.VoltageRMS(**scaled(plate.volts)),
        updated_time=now,
        **_ratings(plate, "set"),
    )


def status(inverter: InverterModel, drm: int | None, now: int, last: m.DERStatus) -> m.DERStatus:
    """Each value keeps the time at which it came about, from the `last` status."""

    since = functools.partial(stamped, now=now)
    available = inverter.conditions.switched_on
    connection = bytes([inverter.connected | available << 1 | inverter.operating << 2])
    mode = _DRM_0 + drm if drm is not None else _OPERATING if inverter.operating else _OFF
    charge = round(inverter.state_of_charge * 100) * 100
    return m.DERStatus(
        alarm_status=bytes(4),
        gen_connect_status=since(last.gen_connect_status, m.ConnectStatusType, connection),
        operational_mode_status=since(
            last.operational_mode_status, m.OperationalModeStatusType, mode
        ),
        state_of_charge_status=since(
            last.state_of_charge_status, m.StateOfChargeStatusType, charge
        ),
        reading_time=now,
    )
