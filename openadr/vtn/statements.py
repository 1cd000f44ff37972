"""EiReport, with the VTN as the producer: its metadata, bills and notices."""

from collections.abc import Sequence
from datetime import timedelta
from functools import partial

from gridcore.binding import MessageError, Model
from gridcore.core import Core
from gridcore.devices import registry
from gridcore.store import Snapshot, Transaction
from gridcore.vocabulary import Bill, Device, Notice
from openadr import model as m
from openadr.errors import ApplicationError, Code
from openadr.mapping.statements import BILL, NOTICE, offerings, samples_of
from openadr.mapping.telemetry import placeholder
from openadr.reports import METADATA, Report, Request, offered
from openadr.terms import new_id
from openadr.vtn import records
from openadr.vtn.records import STATEMENTS, SUBSCRIPTIONS
from openadr.wire.payloads import answer, error_of, request_id_of
from openadr.wire.reports import read_requests, write_metadata, write_report

REPEAT = "openadr-metadata"
_SECOND = timedelta(seconds=1)  # a placeholder for energy needs a duration (rule 342)


def offer(tx: Transaction, core: Core, device: Device, asked_by: str | None = None) -> None:
    records.unqueue(tx, device, "oadrRegisterReport", None)
    own = partial(write_metadata, ven_id=device.ven_id, now=tx.now, asked_by=asked_by)
    try:
        records.queue(tx, device, own(offerings(core.currency)))
    except MessageError:  # the schema's list of currencies is old; XXX is ISO's "none"
        records.queue(tx, device, own(offerings("XXX")))


def _running(db: Snapshot, device: Device) -> dict[str, Request]:
    known = SUBSCRIPTIONS.all(db, device).items()
    return {name: each for name, each in known if each.end is None or each.end > db.now}


def _send(tx: Transaction, core: Core, device: Device, request: Request) -> None:
    if request.offering == METADATA:
        offer(tx, core, device, request.id)
        return
    latest = STATEMENTS.get(tx, device, request.offering) or []
    samples = [sample for sample in latest if sample.point in request.points]
    absent = set(request.points) - {sample.point for sample in samples}
    when = (latest[0].start, latest[0].duration) if latest else (tx.now - _SECOND, _SECOND)
    points = offered(request, offerings(core.currency)).points
    samples += [placeholder(point, *when) for point in points if point.id in absent]
    report = Report(request.id, request.offering, request.offering, tuple(samples))
    update = m.OadrUpdateReport(
        request_id=new_id("req"), oadr_report=[write_report(report, tx.now)], ven_id=device.ven_id
    )
    records.queue(tx, device, update)


def _subscribe(tx: Transaction, core: Core, device: Device, requests: Sequence[Request]) -> None:
    known = SUBSCRIPTIONS.all(tx, device)
    if len(known) + len(requests) > core.limits.objects_per_device:
        raise ApplicationError(Code.DEPLOYMENT, "too many report requests; cancel some first")
    for request in requests:
        if known.get(request.id, request) != request:
            raise ApplicationError(Code.INVALID_ID, f"the reportRequestID {request.id!r} is in use")
        if request.offering != METADATA:
            offered(request, offerings(core.currency))
        if request.report_back:
            SUBSCRIPTIONS.put(tx, device, request.id, request)
        if request.offering == METADATA or not request.report_back:
            _send(tx, core, device, request)
        if request.offering == METADATA and (period := request.report_back.total_seconds()) > 0:
            tx.enqueue(REPEAT, [f"{device.id} {request.id}"], tx.time + period)


def create(tx: Transaction, core: Core, device: Device, given: m.OadrCreateReport) -> Model:
    _subscribe(tx, core, device, read_requests(given.oadr_report_request))
    created: Model = answer(given, device.ven_id, pending=_running(tx, device))
    return created


def record_registered(
    tx: Transaction, core: Core, device: Device, given: m.OadrRegisteredReport
) -> None:
    # By its ID, as newer metadata may have taken the place of what this answers.
    records.unqueue(tx, device, "oadrRegisterReport", request_id_of(given))
    # Voided only now, when the VEN has said what it wants instead, so that no bill falls between.
    for name, request in SUBSCRIPTIONS.all(tx, device).items():
        if request.offering != METADATA:
            SUBSCRIPTIONS.drop(tx, device, name)
    if given.oadr_report_request and not error_of(given):
        _subscribe(tx, core, device, read_requests(given.oadr_report_request))
        created = m.OadrCreatedReport(
            ei_response=m.EiResponse(response_code="200", request_id=request_id_of(given)),
            oadr_pending_reports=m.OadrPendingReports(report_request_id=[*_running(tx, device)]),
            ven_id=device.ven_id,
        )
        registration = records.registration_of(tx, device)
        if registration and registration.transport != "pull":  # a poll cannot carry it
            records.queue(tx, device, created)


def cancel(tx: Transaction, core: Core, device: Device, given: m.OadrCancelReport) -> Model:
    known = SUBSCRIPTIONS.all(tx, device)
    for name in given.report_request_id:
        if name not in known:
            raise ApplicationError(Code.INVALID_ID, f"the reportRequestID {name!r} is unknown")
        SUBSCRIPTIONS.drop(tx, device, name)
        if given.report_to_follow:
            _send(tx, core, device, known[name])
    cancelled: Model = answer(given, device.ven_id, pending=_running(tx, device))
    return cancelled


def deliver(tx: Transaction, core: Core, device: Device, message: Bill | Notice) -> str | None:
    name = BILL if isinstance(message, Bill) else NOTICE
    STATEMENTS.put(tx, device, name, samples_of(message))
    requests = [request for request in _running(tx, device).values() if request.offering == name]
    for request in requests:
        _send(tx, core, device, request)
    return None if requests else f"the VEN has not asked for the VTN's report {name}"


def repeat_metadata(tx: Transaction, core: Core, key: str) -> float | None:
    """Returns when it is next due."""
    device_id, _, name = key.partition(" ")
    device = registry.find_one(tx, id=int(device_id))
    if device is None or (request := _running(tx, device).get(name)) is None:
        return None
    offer(tx, core, device, name)
    return tx.time + request.report_back.total_seconds()
