"""EiReport, with the VTN as the consumer."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta

from msgspec.structs import replace

from gridcore.binding import Model
from gridcore.binding.errors import shown
from gridcore.bus.decorators import RefusedError
from gridcore.core import Core
from gridcore.devices import registry, reports
from gridcore.store import Snapshot, Transaction
from gridcore.store.cache import Cache, Cached
from gridcore.telemetry import recording
from gridcore.vocabulary import Capability, Device, Grant, InvalidValueError, Job
from openadr import model as m
from openadr.errors import ApplicationError, Code
from openadr.mapping.report_parser import ParsedReport, ReportParser, parsers_for
from openadr.reports import METADATA, Offering, Request, offered
from openadr.terms import ZERO, new_id, to_json
from openadr.vtn import alarms, grants, records
from openadr.vtn.records import ASKED, LAST_UPDATE, OFFERINGS, Asked
from openadr.vtn.settings import VtnSettings
from openadr.wire.payloads import answer, error_of, request_id_of
from openadr.wire.reports import read_metadata, read_report, write_request

FOLLOW_UP = "openadr-report-follow-up"
_CAPACITY = 250_000
_RUNNING = ("sent", "accepted")


@dataclass(frozen=True, slots=True)
class _Expected:
    asked: dict[str, Asked]
    parsers: dict[str, ReportParser]


def _load(db: Snapshot, device: Device, currency: str) -> Cached[_Expected]:
    offerings = OFFERINGS.get(db, device) or ()
    expected = _Expected(ASKED.all(db, device), parsers_for(offerings, currency))
    size = 1 + sum(len(each.points) for each in offerings)
    return Cached(expected, (records.reports_key(device.id),), size=size)


def note(tx: Transaction, device: Device, asked: Asked) -> None:
    ASKED.put(tx, device, asked.request.id, asked)
    tx.touch(records.reports_key(device.id))


def send_request(tx: Transaction, device: Device, request: Request) -> None:
    """As an oadrCreateReport whose requestID is the reportRequestID."""
    message = m.OadrCreateReport(
        request_id=request.id, oadr_report_request=[write_request(request)], ven_id=device.ven_id
    )
    records.unqueue(tx, device, "oadrCreateReport", request.id)
    records.queue(tx, device, message)


def follow_up(tx: Transaction, key: str) -> None:
    """Ask again for a report that the VEN passed over in oadrRegisteredReport (rule 344)."""
    device_id, _, name = key.partition(" ")
    device = registry.find_one(tx, id=int(device_id))
    known = ASKED.all(tx, device) if device else {}
    ignored = [each.request for each in known.values() if each.state == "sent"]
    if device is None or name not in known or not ignored:  # newer metadata has its own follow-up
        return
    for request in ignored:
        send_request(tx, device, request)
    warning = "it ignored the requests in oadrRegisteredReport, so oadrCreateReport repeats them"
    reports.record_warnings(tx, device, [warning])


def cancellation(device: Device, ids: Sequence[str], last_report: bool) -> m.OadrCancelReport:
    return m.OadrCancelReport(
        request_id=new_id("req"),
        report_request_id=[*ids],
        report_to_follow=last_report,
        ven_id=device.ven_id,
    )


def _note_accepted(tx: Transaction, device: Device, request_id: str) -> None:
    if (asked := ASKED.get(tx, device, request_id)) and asked.state == "sent":
        note(tx, device, replace(asked, state="accepted"))
        records.unqueue(tx, device, "oadrCreateReport", request_id)


def record_created(tx: Transaction, device: Device, given: m.OadrCreatedReport) -> None:
    known, error = ASKED.all(tx, device), error_of(given)
    sent = records.unqueue(tx, device, "oadrCreateReport", request_id_of(given))
    named = given.oadr_pending_reports.report_request_id
    if isinstance(sent, m.OadrCreateReport):
        named = [request.report_request_id for request in sent.oadr_report_request]
    elif error:  # the requests came with oadrRegisteredReport
        named = [name for name in known if name not in named and known[name].automatic]
    if error:
        reports.record_warnings(tx, device, [f"it refused a report with {error.code}: {error}"])
    for name in named:
        if (asked := known.get(name)) and asked.state == "sent":
            if error:
                note(tx, device, replace(asked, state="refused", detail=f"{error.code} {error}"))
            else:
                _note_accepted(tx, device, name)


def record_cancelled(tx: Transaction, device: Device, given: m.OadrCanceledReport) -> None:
    sent = records.unqueue(tx, device, "oadrCancelReport", request_id_of(given))
    error = error_of(given)
    for name in sent.report_request_id if isinstance(sent, m.OadrCancelReport) else ():
        if asked := ASKED.get(tx, device, name):
            detail = f"{error.code} {error}" if error else asked.detail
            note(tx, device, replace(asked, state="cancelled", detail=detail))


class Reports:
    def __init__(self, core: Core, settings: VtnSettings) -> None:
        self._core = core
        self._settings = settings
        self._expected: Cache[int, _Expected] = Cache(core.store, _CAPACITY)

    def _automatic(self, tx: Transaction, offering: Offering) -> list[Request]:
        """Every point, as near the configured rate as it is offered, each sample sent at once."""
        by_period = defaultdict(list)
        for point in offering.points:
            period = timedelta(seconds=self._settings.sampling)
            period = min(period, point.max_period or period, offering.history or period)
            by_period[max(period, point.min_period or ZERO, timedelta(seconds=1))].append(point.id)
        return [
            Request(
                id=new_id("rr"),
                offering=offering.id,
                points=tuple(points),
                granularity=period,
                report_back=period,
                start=tx.now.replace(microsecond=0),
            )
            for period, points in by_period.items()
        ]

    def register(self, tx: Transaction, device: Device, given: m.OadrRegisterReport) -> Model:
        """New metadata voids the requests (rule 306), so ask again for what is still wanted."""
        offerings, most = read_metadata(given), self._core.limits.objects_per_device
        if len(offerings) > most:
            raise ApplicationError(Code.DEPLOYMENT, f"a VEN may offer at most {most} reports")
        before = ASKED.all(tx, device)
        if given.report_request_id not in (None, "", "0", *before):
            raise ApplicationError(
                Code.INVALID_ID, f"the reportRequestID {given.report_request_id!r} is unknown"
            )
        ASKED.drop(tx, device)
        OFFERINGS.put(tx, device, "", offerings)
        tx.touch(records.reports_key(device.id))
        wanted = []
        for asked in before.values():
            request = asked.request
            if request.offering == METADATA:
                if request.id == given.report_request_id and not request.report_back:
                    asked = replace(asked, state="done")
                note(tx, device, asked)
            elif asked.automatic and asked.state == "sent":
                records.unqueue(tx, device, "oadrCreateReport", request.id)
            elif asked.state in _RUNNING and not asked.automatic:
                try:
                    offered(request, offerings)
                except ApplicationError as error:
                    note(tx, device, replace(asked, state="cancelled", detail=str(error)))
                    continue
                if request.end is None or request.end > tx.now or not request.report_back:
                    records.unqueue(tx, device, "oadrCreateReport", request.id)
                    wanted.append(Asked(replace(request, id=new_id("rr"))))
        if device.options.get("reports", self._settings.reports) == "automatic":
            live = [offering for offering in offerings if not offering.is_history]
            wanted += [Asked(r, automatic=True) for o in live for r in self._automatic(tx, o)]
        registered: m.OadrRegisteredReport = answer(given, device.ven_id)
        for asked in wanted:
            note(tx, device, asked)
            registered.oadr_report_request.append(write_request(asked.request))
        if wanted:
            key = f"{device.id} {wanted[0].request.id}"
            tx.enqueue(FOLLOW_UP, [key], tx.time + self._settings.resend_after)
        return registered

    async def update(self, device: Device, given: m.OadrUpdateReport) -> Model:
        """A report with a name that cannot be stored is refused alone; other faults refuse all."""
        currency = self._core.currency
        expected = await self._expected.get(device.id, lambda db: _load(db, device, currency))
        parsed, answered, said, faults = [], [], [], []
        for report in map(read_report, given.oadr_report):
            if (asked := expected.asked.get(report.request)) is None:
                raise ApplicationError(
                    Code.INVALID_ID, f"the reportRequestID {shown(report.request)} is unknown"
                )
            parser = expected.parsers.get(report.offering)
            if parser is None or report.offering != asked.request.offering:
                raise ApplicationError(
                    Code.INVALID_ID,
                    f"{report.request!r} is not for the reportSpecifierID {shown(report.offering)}",
                )
            answered.append(asked)
            try:
                parsed.append(parser.parse(report.samples))
            except InvalidValueError as error:
                faults.append(f"the report {shown(report.offering)} is refused: {error}")
            said += [(report.offering, each) for each in report.samples if not each.missing]
        digest = hashlib.sha256(to_json(said)).hexdigest()[:32]
        refusal = ApplicationError(Code.INVALID_DATA, faults[0]) if faults else None
        updated: m.OadrUpdatedReport = answer(given, device.ven_id, refusal)
        if unwanted := [asked.request.id for asked in answered if asked.state == "cancelling"]:
            updated.oadr_cancel_report = cancellation(device, unwanted, last_report=False)

        def store(tx: Transaction) -> None:
            # A VEN that missed our answer sends the same again; handlers should hear it once.
            if LAST_UPDATE.swap(tx, device, "", digest):
                alarms.follow(tx, device, parsed, given.oadr_report)
                self._record(tx, device, parsed)
            reports.record_warnings(tx, device, faults)
            for asked in answered:
                if not asked.request.report_back and asked.state in _RUNNING:
                    note(tx, device, replace(asked, state="done"))
                elif asked.state == "sent":  # it reports, though it never said that it would
                    _note_accepted(tx, device, asked.request.id)

        await self._core.store.write(store, registry.locks_of(device))
        return updated

    def _record(self, tx: Transaction, device: Device, parsed: Sequence[ParsedReport]) -> None:
        recording.record(tx, device, [reading for each in parsed for reading in each.readings])
        if capability := {k: v for each in parsed for k, v in each.capability.items()}:
            self._core.record_capability(tx, device, Capability(**capability))
        for each in parsed:
            for offer in each.offers:
                reports.record_offer(tx, device, offer)
            for job in each.jobs:
                self._record_job(tx, device, job)

    def _record_job(self, tx: Transaction, device: Device, job: Job) -> None:
        try:
            claimed = self._core.record_job(tx, device, job)
        except RefusedError as error:
            raise ApplicationError(Code.NOT_ALLOWED, str(error)) from error
        if job.withdrawn:
            grants.withdraw(tx, device, job.id)
        elif not claimed:
            as_asked = Grant(
                job=job.id, energy_wh=job.energy_wh, watts=job.watts, start=job.start, end=job.end
            )
            grants.send(tx, self._settings, device, as_asked)
