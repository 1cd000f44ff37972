"""The most that a DER could deliver: the reserve that it reports, plus what it delivered then."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from gridcore.control import audiences
from gridcore.devices import reports
from gridcore.devices.tables import devices
from gridcore.telemetry import readings
from gridcore.telemetry.samples import FORECAST, Sample
from gridcore.telemetry.usage import FRESH_FOR
from gridcore.vocabulary import Capability, Device, Reading
from ieee2030_5 import model as m
from ieee2030_5.reserve import Output
from ieee2030_5.server import documents, reading_types, values
from ieee2030_5.server.view import View

_OUTPUTS = ("power", "reactive_power")
_SLACK = timedelta(seconds=5)  # between the stamps of two reports of one moment


def _moment(view: View, reserve: m.DERAvailability) -> datetime:
    known = 0 < reserve.reading_time <= view.now + FRESH_FOR.total_seconds()
    return datetime.fromtimestamp(reserve.reading_time if known else view.now, UTC)


def _output(view: View, device: Device, moment: datetime) -> Output:
    """By each series' last reading up to that moment, from the DER's mirrors or else the site's."""
    mirrors = view.stored_in("/mup", audiences.own(device.id))
    of_der = tuple(x.mrid.hex().upper() for x in mirrors if reading_types.is_of_der(x))
    latest: dict[tuple[str, str, str], Reading] = {}
    for quantity in _OUTPUTS:
        span = moment - FRESH_FOR, moment + _SLACK
        for one in readings.between(view.db, devices.c.id == device.id, *span, quantity=quantity):
            if one.end <= moment + _SLACK or (quantity, one.resource, one.channel) not in latest:
                latest[quantity, one.resource, one.channel] = one
    whole = [one for one in latest.values() if "phase " not in one.resource]
    own = [one for one in whole if one.channel.startswith(of_der)]
    metered = own or [one for one in whole if not one.resource]
    watts, var = (-sum(one.value for one in metered if one.quantity == q) for q in _OUTPUTS)
    return Output(watts, var, of_site=not own)


def record(view: View, device: Device, reserve: m.DERAvailability) -> None:
    rating = reports.capabilities_of(view.db, [device]).get(device.id, Capability()).max_watts
    watts, var = values.amount(reserve.stat_w_avail), values.amount(reserve.stat_var_avail)
    if watts is None and reserve.reserve_percent is not None and rating:
        watts = reserve.reserve_percent * rating / 10_000
    output = _output(view, device, _moment(view, reserve))
    if watts is not None:
        watts = abs(watts) + output.watts_in_use
        watts = min(watts, rating or watts)
    if var is not None:
        var = max(0.0, abs(var) + output.var_in_use(view.edition))
    most = Capability(available_watts=watts, available_var=var)
    view.context.core.record_capability(view.tx, device, most)


def follow_readings(posts: Sequence[tuple[View, Device, Sequence[Sample]]]) -> None:
    """The output at the moment of a reserve may arrive after the reserve."""
    outputs = [
        (f"/edev/{device.id}/der/1/dera", view, device, min(starts))
        for view, device, received in posts
        if (starts := [r[1] for r in received if r[0].quantity in _OUTPUTS and r[4] != FORECAST])
    ]
    reserves = documents.get_all(outputs[0][1].db, {one[0] for one in outputs}) if outputs else {}
    for href, view, device, start in outputs:
        stored = reserves.get(href)
        if stored and start < (_moment(view, stored.model) + _SLACK).timestamp():
            record(view, device, stored.model)
