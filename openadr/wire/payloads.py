"""What all payloads share: their service, their identifiers, and the answer that fits each."""

from collections.abc import Iterable
from typing import Any

from gridcore.binding import Model
from openadr import model as m
from openadr.errors import ApplicationError, Code

SERVICES: dict[str, tuple[type[Model], ...]] = {
    "EiRegisterParty": (
        m.OadrQueryRegistration,
        m.OadrCreatePartyRegistration,
        m.OadrCancelPartyRegistration,
        m.OadrCanceledPartyRegistration,
        m.OadrRequestReregistration,
        m.OadrResponse,
    ),
    "EiEvent": (m.OadrRequestEvent, m.OadrDistributeEvent, m.OadrCreatedEvent),
    "EiReport": (
        m.OadrRegisterReport,
        m.OadrRegisteredReport,
        m.OadrCreateReport,
        m.OadrCreatedReport,
        m.OadrUpdateReport,
        m.OadrUpdatedReport,
        m.OadrCancelReport,
        m.OadrCanceledReport,
    ),
    "EiOpt": (m.OadrCreateOpt, m.OadrCancelOpt),
    "OadrPoll": (m.OadrPoll,),
}
_SERVICE_OF = {cls: service for service, classes in SERVICES.items() for cls in classes}


def service_of(payload: Model) -> str | None:
    return _SERVICE_OF.get(type(payload))


def name_of(payload: Model) -> str:
    return "o" + type(payload).__name__[1:]


def _inner(payload: Model) -> Any:
    if isinstance(payload, m.OadrRequestEvent):
        return payload.ei_request_event
    return payload.ei_created_event if isinstance(payload, m.OadrCreatedEvent) else payload


def ven_id_of(payload: Model) -> str | None:
    return getattr(_inner(payload), "ven_id", None) or None


def request_id_of(payload: Model) -> str:
    """A request's own requestID, or the one that an answer echoes."""
    inner = _inner(payload)
    holder = inner if hasattr(inner, "request_id") else getattr(inner, "ei_response", None)
    return holder.request_id if holder else ""


def error_of(payload: Model | None) -> ApplicationError | None:
    response = getattr(_inner(payload), "ei_response", None) if payload else None
    if response is None or response.response_code.startswith("2"):
        return None
    return ApplicationError(
        int(response.response_code), response.response_description or "no reason was given"
    )


def outcome(request: Model, error: ApplicationError | None = None) -> m.EiResponse:
    return m.EiResponse(
        response_code=str(error.code if error else Code.OK.value),
        response_description=str(error) if error else "OK",
        request_id=request_id_of(request),
    )


def profiles(xmpp: bool) -> m.OadrProfiles:
    def profile(name: str, *transports: str) -> m.OadrProfile:
        offered = [m.OadrTransport(oadr_transport_name=transport) for transport in transports]
        return m.OadrProfile(
            oadr_profile_name=name, oadr_transports=m.OadrTransports(oadr_transport=offered)
        )

    current = profile("2.0b", "simpleHttp", *["xmpp"] * xmpp)
    return m.OadrProfiles(oadr_profile=[current, profile("2.0a", "simpleHttp")])


def answer(
    request: Model,
    ven_id: str | None,
    error: ApplicationError | None = None,
    *,
    vtn_id: str = "",
    xmpp: bool = False,
    pending: Iterable[str] = (),
) -> Any:
    """The payload that answers this request, with nothing in it but the outcome."""
    response = outcome(request, error)
    reports = m.OadrPendingReports(report_request_id=[*pending])
    match request:
        case m.OadrQueryRegistration() | m.OadrCreatePartyRegistration():
            return m.OadrCreatedPartyRegistration(
                ei_response=response, vtn_id=vtn_id, oadr_profiles=profiles(xmpp)
            )
        case m.OadrCancelPartyRegistration():
            return m.OadrCanceledPartyRegistration(
                ei_response=response, registration_id=request.registration_id, ven_id=ven_id
            )
        case m.OadrRequestEvent():
            return m.OadrDistributeEvent(
                ei_response=response, request_id=response.request_id or "events", vtn_id=vtn_id
            )
        case m.OadrRegisterReport():
            return m.OadrRegisteredReport(ei_response=response, ven_id=ven_id)
        case m.OadrCreateReport():
            return m.OadrCreatedReport(
                ei_response=response, oadr_pending_reports=reports, ven_id=ven_id
            )
        case m.OadrCancelReport():
            return m.OadrCanceledReport(
                ei_response=response, oadr_pending_reports=reports, ven_id=ven_id
            )
        case m.OadrUpdateReport():
            return m.OadrUpdatedReport(ei_response=response, ven_id=ven_id)
        case m.OadrCreateOpt():
            return m.OadrCreatedOpt(ei_response=response, opt_id=request.opt_id)
        case m.OadrCancelOpt():
            return m.OadrCanceledOpt(ei_response=response, opt_id=request.opt_id)
    return m.OadrResponse(ei_response=response, ven_id=ven_id)
