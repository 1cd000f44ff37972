"""Targets with one fault each. The case for the broken rule must fail, and name that rule."""

import asyncio
import contextlib
import copy

import pytest
from lxml import html

from conformance import Done, Verdict, tls, write_reports
from conformance.http import listening
from conformance.openadr import payloads as p
from conformance.openadr.documents import theirs
from gridcore.identity import Identity
from tests.support.conformance import Idle, assert_caught, run
from tests.support.conformance_openadr import (
    QUICK,
    VEN_FEATURES,
    VTN_FEATURES,
    OurVen,
    OurVtn,
    edit,
    proxy,
    side_by_side,
)
from tests.support.headend import enroll, make_head_end
from tests.support.openadr import issue_identity, post, registration
from tests.support.pki import NAMES, shared_authority

pytestmark = pytest.mark.invalid_payloads

EVENTS, ANSWER, CREATED = "oadrDistributeEvent", "oadrCreatedEvent", "oadrCreatedPartyRegistration"
METADATA, UPDATE = "oadrRegisterReport", "oadrUpdateReport"


def swap(old, new):
    return lambda text: new if text == old else text


def reverse_events(doc):
    for event in reversed(doc.all("./oadrEvent")):
        doc.element.append(event.element)


def no_version(doc):
    doc.element.attrib.pop(f"{{{p.EI}}}schemaVersion", None)


def twice(payload, path):
    def fault(doc):
        for found in doc.all(path) if doc.name == payload else ():
            found.element.addnext(copy.deepcopy(found.element))

    return fault


def hides_unanswered_cancellation(doc):
    if doc.name == EVENTS and doc["eiResponse/requestID"]:
        for event in doc.all("oadrEvent"):
            if event["eventStatus"] == "cancelled":
                doc.element.remove(event.element)


def changes_only(doc):
    if doc.name == EVENTS and "1" in doc.texts("modificationNumber"):
        doc.element.remove(doc.having("oadrEvent", "modificationNumber", "0").element)


def accepts(code, payload=ANSWER):
    return edit(payload, "responseCode", swap(code, "200"))


# name: the rule, the case that provokes it, the fault, and the case that judges it if another
VTNS = {
    "times with an offset": (
        1,
        "event-baseline",
        edit(EVENTS, "createdDateTime", lambda t: t[:-1] + "+00:00"),
        "spelling",
    ),
    "intervals from 1": (
        2,
        "event-baseline",
        edit(EVENTS, "uid/text", lambda t: str(int(t) + 1)),
        "interval-form",
    ),
    "first modification 1": (4, "event-life", edit(EVENTS, "modificationNumber", swap("0", "1"))),
    "stale modification number": (
        5,
        "event-life",
        edit(EVENTS, "modificationNumber", swap("1", "0")),
    ),
    "intervals too short": (
        8,
        "event-baseline",
        edit(EVENTS, "interval/duration/duration", "PT1S"),
        "interval-form",
    ),
    "SIMPLE 7": (9, "event-baseline", edit(EVENTS, "value", "7"), "signal-form"),
    "cancellation keeps its number": (
        10,
        "event-life",
        edit(EVENTS, "modificationNumber", swap("2", "1")),
    ),
    "events in reverse": (15, "event-order", reverse_events),
    "takes any event ID": (21, "event-answers", accepts("452", "oadrResponse")),
    "ignores replyLimit": (27, "event-order", edit("oadrRequestEvent", "replyLimit", None)),
    "invalid status": (33, "event-baseline", edit(EVENTS, "eventStatus", "soon"), "schema"),
    "no eiResponse": (40, "event-baseline", edit(EVENTS, "eiResponse", None), "distribution-form"),
    "empty requestID": (41, "event-baseline", edit(EVENTS, "./requestID", ""), "distribution-form"),
    "takes any modification": (48, "event-answers", accepts("450", "oadrResponse")),
    "drops a cancellation": (52, "event-life", hides_unanswered_cancellation),
    "two venIDs": (63, "event-baseline", twice(EVENTS, "eiTarget/venID"), "event-form"),
    "no notification": (
        105,
        "event-baseline",
        edit(EVENTS, "x-eiNotification", None),
        "event-form",
    ),
    "SIMPLE as a price": (
        116,
        "event-baseline",
        edit(EVENTS, "signalType", "price"),
        "signal-form",
    ),
    "opt not echoed": (207, "opt-schedule", edit("oadrCreatedOpt", "requestID", "mine")),
    "asks for another point": (300, "take-reports", edit("oadrRegisteredReport", "rID", "other")),
    "cancels unknown reports": (336, "metadata-request", accepts("452", "oadrCanceledReport")),
    "no data passes for good": (318, "report-missing", edit(UPDATE, "oadrDataQuality", None)),
    "sends more than it holds": (340, "report-excess", accepts("454", "oadrCreatedReport")),
    "energy of an instant": (342, "report-once", edit(UPDATE, "interval/duration", None)),
    "no poll frequency": (403, "register", edit(CREATED, "oadrRequestedOadrPollFreq", None)),
    "serves a VEN that left": (407, "leave", accepts("463", EVENTS)),
    "polls for anyone": (500, "poll", accepts("452", "oadrResponse")),
    "sends changes only": (502, "event-life", changes_only),
    "no schemaVersion": (509, "poll", no_version, "spelling"),
    "wrong refusal": (517, "wrong-ven-id", edit(EVENTS, "responseCode", swap("452", "463"))),
}
VENS = {
    "answers never": (12, "event-silence", edit(EVENTS, "oadrResponseRequired", "always")),
    "one bad event sinks all": (
        19,
        "event-faults",
        edit(ANSWER, "eventResponse/responseCode", "459"),
    ),
    "any vtnID": (21, "wrong-vtn-id", edit(EVENTS, "vtnID", "Runner-VTN")),
    "refuses an empty target": (
        22,
        "event-kinds",
        edit(ANSWER, "eventResponse/responseCode", "462"),
    ),
    "ignored cancellation": (36, "event-life", edit(ANSWER, "modificationNumber", swap("2", "1"))),
    "own requestID": (42, "event-life", edit(ANSWER, "eventResponse/requestID", "mine")),
    "takes another's event": (48, "event-faults", accepts("462")),
    "unknown cancellation refused": (
        60,
        "event-silence",
        edit(ANSWER, "eventResponse/responseCode", "452"),
    ),
    "any signal": (109, "event-faults", accepts("460")),
    "report without its point": (300, "report-once", edit(UPDATE, "rID", "other")),
    "request not echoed": (303, "metadata-request", edit("oadrCreatedReport", "requestID", "mine")),
    "metadata with a request ID": (
        311,
        "start-up",
        edit(METADATA, "oadrReport/reportRequestID", "7"),
        "metadata-form",
    ),
    "metadata without duration": (
        312,
        "start-up",
        edit(METADATA, "oadrReport/duration", None),
        "metadata-form",
    ),
    "data named as metadata": (
        313,
        "report-once",
        edit(UPDATE, "reportName", "METADATA_TELEMETRY_USAGE"),
        "report-form",
    ),
    "report starts elsewhere": (
        314,
        "report-once",
        edit(UPDATE, "oadrReport/dtstart/date-time", "2001-01-01T00:00:00Z"),
        "report-form",
    ),
    "no sampling rate": (
        333,
        "start-up",
        edit(METADATA, "oadrSamplingRate", None),
        "telemetry-form",
    ),
    "cancels unknown reports": (336, "metadata-request", accepts("452", "oadrCanceledReport")),
    "offers no status": (
        510,
        "reports-owed",
        edit(METADATA, "reportName", "METADATA_TELEMETRY_USAGE"),
    ),
    "a dead meter reads 0": (318, "report-missing", edit(UPDATE, "oadrDataQuality", None)),
    "refuses the VTN's report": (
        300,
        "take-reports",
        edit("oadrUpdatedReport", "responseCode", "452"),
    ),
    "cancels another report": (
        335,
        "stop-reports",
        edit("oadrCancelReport", "reportRequestID", "x"),
    ),
    "registers again without its ID": (
        402,
        "register-again",
        edit("oadrCreatePartyRegistration", "registrationID", None),
    ),
    "answers without venID": (508, "start-up", edit(METADATA, "./venID", None), "ven-id"),
}


class OnOneIdentity(OurVtn):
    parallel = False


async def caught_all(targets, try_one):
    async def one(name, rule, case, fault, judge=None):
        report = await try_one(f"{case}.pull", fault)
        try:
            assert_caught(report, judge or f"{case}.pull", f"OADR-{rule}")
        except AssertionError as error:
            return f"{name}: {error}"

    missed = await asyncio.gather(*(one(name, *target) for name, target in targets.items()))
    assert not any(missed), "\n".join(filter(None, missed))


async def broken_vtns(tmp_path):
    numbers = iter(range(len(VTNS)))
    async with make_head_end(tmp_path) as head_end:

        async def try_one(case, fault):
            identity = await enroll(head_end, f"ven-{next(numbers)}", "ven")
            async with proxy(identity.url, identity, fault) as url:
                own = {"identities": [identity.folder], "driver": OnOneIdentity(tmp_path)}
                return await run("vtn", case, url=url, supports=VTN_FEATURES, **own, **QUICK)

        await caught_all(VTNS, try_one)


async def broken_vens():
    options = {"supports": VEN_FEATURES, **QUICK}
    await caught_all(VENS, lambda case, fault: run("ven", case, driver=OurVen(fault), **options))


async def test_each_fault_is_caught(tmp_path):
    await side_by_side(broken_vtns(tmp_path), broken_vens())


async def always_200(exchange):
    return 200, {"Content-Type": "application/xml"}, b""


async def silence(exchange):
    await asyncio.Event().wait()


@pytest.mark.parametrize("answer", [always_200, silence])
async def test_a_vtn_that_is_none_passes_nothing(tmp_path, answer):
    context = tls.server_context(shared_authority().openadr_server(NAMES), None)
    async with listening(answer, context, "127.0.0.1") as listener:
        identities = [issue_identity(tmp_path).folder]
        report = await run("vtn", url=listener.url, identities=identities, timeout=0.5)
    assert report["reachable"].verdict == Verdict.FAIL
    assert not report.counts[Verdict.PASS]


async def agreeable(exchange):
    """Code 200, in the payload that is due, whatever was asked."""
    asked = theirs(exchange)
    done = p.outcome(asked["requestID"])
    if asked.name in ("oadrQueryRegistration", "oadrCreatePartyRegistration"):
        way = p.tag("o:oadrTransport", p.leaf("o:oadrTransportName", "simpleHttp"))
        profile = p.leaf("o:oadrProfileName", "2.0b"), p.tag("o:oadrTransports", way)
        ids = p.leaf("ei:registrationID", "reg"), p.ven("ven-a"), p.leaf("ei:vtnID", "VTN")
        profiles = p.tag("o:oadrProfiles", p.tag("o:oadrProfile", *profile))
        return 200, dict(p.XML), p.payload(CREATED, done, *ids, profiles)
    ven = asked["venID"]
    plain = p.payload("oadrResponse", done, p.ven(ven))
    return 200, dict(p.XML), p.acknowledgement(asked, ven) or plain


async def test_the_offending_element_is_marked_in_a_message_of_one_line(tmp_path):
    async def refusing(exchange):
        status, headers, body = await agreeable(exchange)
        return status, headers, body.replace(b">200<", b">463<")

    context = tls.server_context(shared_authority().openadr_server(NAMES), None)
    async with listening(refusing, context, "127.0.0.1") as listener:
        report = await run("vtn", url=listener.url, identities=[issue_identity(tmp_path).folder])
    write_reports(report, tmp_path)
    marks = [mark.text.strip() for mark in html.parse(tmp_path / "report.html").iter("mark")]
    assert marks == ["<ei:responseCode>463</ei:responseCode>"]


async def test_a_vtn_that_agrees_to_everything_passes_only_what_it_does(tmp_path):
    context = tls.server_context(shared_authority().openadr_server(NAMES), None)
    async with listening(agreeable, context, "127.0.0.1") as listener:
        options = {"identities": [issue_identity(tmp_path).folder], "driver": Idle()}
        claims = {**VTN_FEATURES, "more-vens": False}
        report = await run("vtn", url=listener.url, supports=claims, pace=0.001, **options)
    of_form = {"reachable", "server-chain", "schema", "spelling", "headers", "direction"}
    ask_only_consent = {"opt-schedule.pull", "opt-schedule.push"}
    assert {r.id for r in report.results if r.verdict == Verdict.PASS} == of_form | ask_only_consent


async def test_a_ven_that_never_calls_passes_nothing():
    report = await run("ven", driver=Idle(), pace=0.002)
    assert report["makes-contact"].verdict == Verdict.FAIL
    assert not report.counts[Verdict.PASS]


class Hollow(OurVen):
    """It registers for push, and then only does `answer`."""

    def __init__(self, answer):
        super().__init__()
        self.answer = answer

    async def invoke(self, arguments, *, lasting):
        if not lasting:
            return Done()
        own, stack = Identity.load(arguments[4]), contextlib.AsyncExitStack()
        context = tls.server_context([own.credential], None)
        listener = await stack.enter_async_context(listening(self.answer, context, "127.0.0.1"))
        joining = registration(own.ven_id, push=listener.url)
        await post(f"{arguments[2]}/EiRegisterParty", tls.client_context(own.credential), joining)
        return Done(stop=stack.aclose)


async def hollow_ven(answer):
    ways = {"pull": False, "push": True}
    report = await run(
        "ven", driver=Hollow(answer), supports=ways, pace=0.005, timeout=0.3, jobs=32
    )
    pushed = {r.verdict for r in report.results if r.case.id.endswith(".push")}
    assert Verdict.FAIL in pushed and Verdict.PASS not in pushed


async def test_a_ven_that_only_registers_passes_no_exchange():
    await side_by_side(*map(hollow_ven, (always_200, agreeable, silence)))
