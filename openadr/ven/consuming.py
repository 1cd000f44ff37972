"""The VTN's reports, with the VEN as their consumer."""

import logging
from collections.abc import Sequence

from msgspec.structs import replace

from gridcore.binding import Model
from openadr import model as m
from openadr.errors import ApplicationError, Code
from openadr.reports import Offering, Report, Request
from openadr.terms import new_id
from openadr.ven.callbacks import called
from openadr.ven.state import State
from openadr.wire import reports as wire
from openadr.wire.payloads import answer

log = logging.getLogger(__name__)


class Consumer:
    """What the application wants of the VTN's reports. By default, nothing."""

    def choose(self, offerings: Sequence[Offering]) -> Sequence[Request]:
        """Given all that the VTN offers, return the requests that replace the earlier ones."""
        return ()

    async def on_report(self, report: Report) -> None:
        """A requested report arrived. If this raises, the VTN gets no acknowledgement."""

    async def on_refused(self, report: Report, error: ApplicationError) -> None:
        """The VTN refused one of the VEN's own reports, which is not sent again."""


class ReportSubscriptions:
    def __init__(self, state: State, consumer: Consumer, timeout: float) -> None:
        self._timeout = timeout
        self._state = state
        self._consumer = consumer
        self._requests = state.load("subscription", Request)

    def subscribe(self, *requests: Request, replacing: bool = False) -> list[m.OadrReportRequest]:
        named = [replace(request, id=request.id or new_id("rr")) for request in requests]
        for name in list(self._requests) if replacing else ():
            self.unsubscribe(name)
        for request in named:
            self._requests[request.id] = request
            self._state.put("subscription", request.id, request)
        return [wire.write_request(request) for request in named]

    def unsubscribe(self, request_id: str) -> None:
        self._requests.pop(request_id, None)
        self._state.drop("subscription", request_id)

    def choose(self, given: m.OadrRegisterReport, ven_id: str) -> Model:
        wanted = self._consumer.choose(wire.read_metadata(given))
        # The same IDs as before, so that what the VTN has already queued is still expected.
        named = [replace(each, id=each.id or f"rr-{each.offering}") for each in wanted]
        registered: m.OadrRegisteredReport = answer(given, ven_id)
        registered.oadr_report_request = self.subscribe(*named, replacing=True)
        return registered

    async def take(self, given: m.OadrUpdateReport) -> None:
        reports = [wire.read_report(report) for report in given.oadr_report]
        for report in reports:
            if report.request not in self._requests:
                raise ApplicationError(
                    Code.INVALID_ID, f"the reportRequestID {report.request!r} is unknown"
                )
        for report in reports:
            await called("on_report", self._timeout, self._consumer.on_report, report)

    async def tell_refused(self, report: Report, error: ApplicationError) -> None:
        try:
            await called("on_refused", self._timeout, self._consumer.on_refused, report, error)
        except Exception:
            log.exception("on_refused failed")
