"""Reads what is usable of a VTN's message that the schema refuses: one flaw spoils one part."""

import copy
import logging
from collections.abc import Hashable
from dataclasses import dataclass, field

from lxml import etree

from gridcore.binding import MessageError, Model
from gridcore.binding.errors import local_name
from openadr import codec
from openadr import model as m
from openadr.errors import ApplicationError, Code
from openadr.reports import METADATA
from openadr.wire.payloads import name_of, request_id_of

log = logging.getLogger(__name__)

_EI = "{http://docs.oasis-open.org/ns/energyinterop/201110}"


@dataclass(frozen=True)
class UnreadableEvent:
    """What could be made out of an oadrEvent. An empty `id` could not."""

    id: str
    modification: int | None
    cancelled: bool
    wants_answer: bool
    cause: str


@dataclass
class Received:
    """A payload, without the events that are `unreadable`. One with a `refusal` is only a shell."""

    model: Model | None
    unreadable: list[UnreadableEvent] = field(default_factory=list)
    refusal: ApplicationError | None = None
    is_old: bool = False  # a copy of an earlier answer, by its Date

    def gist(self) -> Hashable:
        """Equal for two answers to a poll of which the second adds nothing; None if it is empty."""
        match model := self.model:
            case None | m.OadrResponse():
                return None
            case m.OadrDistributeEvent():
                described = (each.ei_event.event_descriptor for each in model.oadr_event)
                listed = [(d.event_id, d.modification_number, d.event_status) for d in described]
                return frozenset([*listed, *(each.id for each in self.unreadable)])
            case m.OadrUpdateReport() | m.OadrCreateReport() | m.OadrCancelReport():
                return name_of(model), request_id_of(model)
        return name_of(model)


def _text(element: etree._Element, path: str) -> str:
    return (element.findtext("/".join("{*}" + step for step in path.split("/"))) or "").strip()


def _number(text: str) -> int | None:
    return int(text) if text.isascii() and text.isdigit() and len(text) < 10 else None


def salvage(root: etree._Element, fault: MessageError) -> Received:
    """For a message in which `codec.read` found `fault`. Raises MessageError if nothing is left."""
    root = copy.deepcopy(root)
    payload = root.find("{*}oadrSignedObject/*") if local_name(root.tag) == "oadrPayload" else root
    if payload is None or not str(payload.tag).startswith(f"{{{codec.NAMESPACE}}}"):
        raise fault
    code = _number(_text(payload, "eiResponse/responseCode"))
    if code is not None and 300 <= code <= 999:  # of a refusal, only the reason matters
        response = m.EiResponse(
            response_code=str(code),
            response_description=_text(payload, "eiResponse/responseDescription") or None,
            request_id=_text(payload, "eiResponse/requestID"),
        )
        return Received(m.OadrResponse(ei_response=response))
    name = local_name(payload.tag)
    if name == "oadrDistributeEvent":
        return _event_by_event(root, payload)
    _mend(payload, fault)
    try:
        model = codec.read(root).model
    except MessageError as remaining:
        if name != "oadrCreateReport":
            raise
        shell = m.OadrCreateReport(request_id=_text(payload, "requestID"), oadr_report_request=[])
        return Received(shell, refusal=ApplicationError(Code.COMPLIANCE, str(remaining)))
    log.warning("%s is taken in spite of a flaw: %s", name, fault)
    return Received(model)


def _mend(payload: etree._Element, fault: MessageError) -> None:
    """Only where nothing is guessed."""
    if "oadrRequestedOadrPollFreq" in fault.path:  # it is optional
        for period in payload.findall("{*}oadrRequestedOadrPollFreq"):
            payload.remove(period)
    for specifier in payload.iterfind("{*}oadrReportRequest/{*}reportSpecifier"):
        is_bare = specifier.find("{*}specifierPayload") is None
        if is_bare and _text(specifier, "reportSpecifierID") == METADATA:  # rule 308 ignores it
            point = etree.SubElement(specifier, _EI + "specifierPayload")
            etree.SubElement(point, _EI + "rID").text = "0"
            etree.SubElement(point, _EI + "readingType").text = "x-notApplicable"


def _event_by_event(root: etree._Element, payload: etree._Element) -> Received:
    events = payload.findall("{*}oadrEvent")
    for event in events:
        payload.remove(event)
    whole, unreadable = codec.read(root, expect=m.OadrDistributeEvent).model, []
    for event in events:
        payload.append(event)
        try:
            whole.oadr_event += codec.read(root, expect=m.OadrDistributeEvent).model.oadr_event
        except MessageError as error:
            described = "eiEvent/eventDescriptor/"
            unreadable.append(
                UnreadableEvent(
                    _text(event, described + "eventID"),
                    _number(_text(event, described + "modificationNumber")),
                    _text(event, described + "eventStatus") == "cancelled",
                    _text(event, "oadrResponseRequired") != "never",
                    str(error),
                )
            )
        payload.remove(event)
    return Received(whole, unreadable)
