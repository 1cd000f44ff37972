"""Flow Reservation: a request is the fleet's Job, and a Grant is its response."""

from __future__ import annotations

import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from gridcore.bus import RefusedError
from gridcore.control import audiences
from gridcore.vocabulary import Device, Grant, Job
from ieee2030_5 import model as m
from ieee2030_5.server import documents, events, values
from ieee2030_5.server.errors import RequestError
from ieee2030_5.server.resources import Resource
from ieee2030_5.server.routing import ResolvedPath, WriteResult
from ieee2030_5.server.sets.end_device import takes_controls
from ieee2030_5.server.sets.messaging import interval_of, issue_event
from ieee2030_5.server.view import View
from ieee2030_5.server.writing import require_room, save, slot_for

_REQUESTED, _CANCELLED = 0, 1
_INT48 = 2**47 - 1
_LISTED = 86_400  # after its end; a refusal has no duration, and must be seen all the same
_BID = re.compile(r"\bbid\s*=\s*(\S*)", re.IGNORECASE)


def _standing_price(view: View, device: Device) -> Decimal | None:
    """The consumeThreshold, a kWh, of the device's PriceResponseCfg for its best tariff."""
    prices = []
    for wish in view.stored_in(f"/edev/{device.id}/cfg/prcfg"):
        rate = view.context.router.resolve(
            re.sub(r"^https?://[^/]*", "", wish.rate_component_link.href)
        )
        if rate is None or rate.resource.name != "RateComponent" or view.find(rate) is None:
            continue
        tariff, unit = view.find(rate.top), view.find(view.context.router.below(rate, "rt"))
        exponent = (
            (tariff.price_power_of_ten_multiplier or 0) + 3 - (unit.power_of_ten_multiplier or 0)
        )
        prices.append((tariff.primacy, Decimal(wish.consume_threshold).scaleb(exponent)))
    return min(prices)[1] if prices else None


def _job(view: View, device: Device, request: m.FlowReservationRequest) -> Job:
    description, window = request.description or "", request.interval_requested
    bid = _BID.search(description)
    if bid and not re.fullmatch(r"-?([0-9]+\.?[0-9]*|\.[0-9]+)", bid[1]):
        raise RequestError("a bid is money a kWh, written as bid=0.2950")
    try:
        start = datetime.fromtimestamp(window.start, UTC)
        end = start + timedelta(seconds=window.duration)
    except (OverflowError, ValueError, OSError):
        raise RequestError("intervalRequested is not within the calendar") from None
    return Job(
        id=request.mrid.hex().upper(),
        energy_wh=values.amount(request.energy_requested) or 0.0,
        watts=values.amount(request.power_requested) or 0.0,
        start=start,
        end=end,
        price_per_kwh=Decimal(bid[1]) if bid else _standing_price(view, device),
        resource=_BID.sub("", description).strip(),
        withdrawn=request.request_status.request_status == _CANCELLED,
    )


def _accept(view: View, path: ResolvedPath, request: m.FlowReservationRequest) -> None:
    device = view.owner(path)
    if request.request_status.request_status not in (_REQUESTED, _CANCELLED):
        raise RequestError("requestStatus is 0 to request or 1 to cancel")
    job = _job(view, device, request)
    try:
        claimed = view.context.core.record_job(view.tx, device, job)
    except RefusedError as error:
        raise RequestError(str(error)) from error
    until = max(view.now, job.end.timestamp()) + _LISTED
    save(view, path, audiences.own(device.id), request, until)
    if job.withdrawn:
        _end_responses(view, device, request.mrid, events.CANCELLED)
    elif not claimed:
        asked = {name: getattr(job, name) for name in ("energy_wh", "watts", "start", "end")}
        grant(view, device, Grant(job=job.id, **asked))


def _request(view: View, path: ResolvedPath, request: m.FlowReservationRequest) -> WriteResult:
    audience = audiences.own(view.owner(path).id)
    slot, old = slot_for(view, path, audience, request)
    if old is not None:
        return _change(view, slot, request)._replace(location=slot.href)
    require_room(view, path.href, audience)
    _accept(view, slot, request)
    return WriteResult(201, slot.href)


def _terms(request: m.FlowReservationRequest) -> object:
    amounts = values.amount(request.energy_requested), values.amount(request.power_requested)
    return request.mrid, request.description, request.interval_requested, amounts


def _change(view: View, path: ResolvedPath, request: m.FlowReservationRequest) -> WriteResult:
    old = view.find(path)
    was, now = old.request_status.request_status, request.request_status.request_status
    if _terms(old) != _terms(request) or now < was:
        raise RequestError(
            "a request can only be cancelled; for other terms post one with a new mRID"
        )
    if now != was:
        _accept(view, path, request)
    return WriteResult()


def _end_responses(view: View, device: Device, subject: bytes, status: int) -> None:
    for old in documents.under(view.db, f"/edev/{device.id}/frp"):
        if old.model.subject == subject and not events.is_ended_early(old.model):
            old.model.event_status = events.status(status, view.now)
            documents.put(view.tx, old)


def grant(view: View, device: Device, granted: Grant) -> None:
    audience, edev = audiences.own(device.id), f"/edev/{device.id}"
    request = documents.find_by_key(view.db, f"{edev}/frq", audience, granted.job.lower())
    if request is None:
        raise RequestError(f"the device has no FlowReservationRequest with the mRID {granted.job}")
    if request.model.request_status.request_status == _CANCELLED:
        raise RequestError(f"the device has cancelled its request {granted.job}")
    interval = interval_of(granted.start, granted.end)
    if not (abs(granted.watts) <= 32_767e9 and abs(granted.energy_wh) <= _INT48 * 1e9):
        raise RequestError("its power or energy is larger than IEEE 2030.5 can carry")
    _end_responses(view, device, request.model.mrid, events.SUPERSEDED)
    issue_event(
        view,
        f"{edev}/frp",
        audience,
        m.FlowReservationResponse,
        interval.start + interval.duration + _LISTED,
        reply_to=documents.RESPONSES,
        interval=interval,
        energy_available=m.SignedRealEnergy(**values.scaled(granted.energy_wh, _INT48)),
        power_available=m.ActivePower(**values.scaled(granted.watts)),
        subject=request.model.mrid,
    )


RESOURCES = (
    Resource(
        "FlowReservationRequestList",
        "/edev/*/frq",
        shown=takes_controls,
        order="interval_requested.start+ creation_time- mrid-",
        post=_request,
    ),
    Resource("FlowReservationRequest", "/edev/*/frq/*", put=_change),
    Resource(
        "FlowReservationResponseList",
        "/edev/*/frp",
        shown=takes_controls,
        load=lambda view, path: events.as_of_now(view, view.stored_in(path.href), _LISTED),
        order=events.ORDER,
        subscribable=1,
        polled=True,
    ),
    Resource("FlowReservationResponse", "/edev/*/frp/*", subscribable=1),
)
