"""A device's status, log and ratings, as the fleet's alarms."""

from __future__ import annotations

from typing import Any

from gridcore.devices import registry
from gridcore.devices.alarms import WORDS, DeviceAlarms
from ieee2030_5 import model as m
from ieee2030_5.server import documents, values
from ieee2030_5.server.routing import ResolvedPath, WriteResult
from ieee2030_5.server.view import View
from ieee2030_5.server.writing import keep

# By their bit in alarmStatus. The log has code 2n when bit n is set, and 2n + 1 when it is cleared.
_DER_ALARMS = (
    *("over_current", "over_voltage", "under_voltage", "over_frequency", "under_frequency"),
    *("voltage_imbalance", "current_imbalance", "local_emergency", "remote_emergency"),
    *("low_input_power", "phase_rotation"),
)
_IEEE_PROFILE, _DER_FUNCTION_SET = 2, 11
_CONNECTION_FAULT, _INVERTER_FAULT = 1 << 4, 7
_RATINGS = {"rtg_max_w": "nameplate rating", "set_max_w": "maximum power setting"}


def follow_status(own: DeviceAlarms, status: m.DERStatus) -> None:
    active = {}
    if bits := values.bits(status.alarm_status):
        active = {code: WORDS[code] for bit, code in enumerate(_DER_ALARMS) if bits >> bit & 1}
        if bits >> len(_DER_ALARMS):
            active["unknown_alarm"] = f"it sets an alarm bit that has no meaning, in {bits:08X}"
    connections = filter(None, (status.gen_connect_status, status.stor_connect_status))
    if any(values.bits(one.value) & _CONNECTION_FAULT for one in connections) or (
        status.inverter_status and status.inverter_status.value == _INVERTER_FAULT
    ):
        active["fault"] = WORDS["fault"]
    denied = () if status.alarm_status is None else _DER_ALARMS
    own.follow_status(active, denied, status.reading_time)
    own.follow_clock(status.reading_time)


def follow_log(view: View, path: ResolvedPath, entry: m.LogEvent | None) -> None:
    if entry is None:
        return
    own, at = DeviceAlarms(view.tx, view.owner(path)), entry.created_date_time
    bit, is_over = divmod(entry.log_event_code, 2)
    # Devices differ on whose enterprise number a standard code carries, so that is not asked.
    is_der = (entry.profile_id, entry.function_set) == (_IEEE_PROFILE, _DER_FUNCTION_SET)
    if not is_der or bit >= len(_DER_ALARMS):
        message = (
            f"it logged code {entry.log_event_code} of function set {entry.function_set}, "
            f"profile {entry.profile_id} and enterprise {entry.log_event_pen}"
        )
        own.note_event("log_event", message + (f": {entry.details}" if entry.details else ""), at)
    elif is_over:
        own.clear(_DER_ALARMS[bit], origin="log", at=at)
    else:
        own.raise_(_DER_ALARMS[bit], origin="log", at=at)


def keep_description(view: View, path: ResolvedPath, model: Any) -> WriteResult:
    """Keep what a device says that it is, and note what differs from what it said before."""
    stored = documents.get(view.db, path.href)
    before, device = stored and stored.model, view.owner(path)
    told = (name for name in model.__dataclass_fields__ if name not in ("href", "updated_time"))
    if before is None or any(getattr(before, name) != getattr(model, name) for name in told):
        registry.note_change(view.tx, [device.id])
        for name in _RATINGS.keys() & model.__dataclass_fields__ if before else ():
            watts = (values.amount(getattr(one, name)) for one in (before, model))
            DeviceAlarms(view.tx, device).follow_rating(_RATINGS[name], *watts)
    return keep(view, path, model)
