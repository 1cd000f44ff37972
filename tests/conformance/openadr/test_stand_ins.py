"""What Tieline does not do itself, played by small scripts: VTN telemetry, and a 2.0a VEN."""

import asyncio
import contextlib
import time
from dataclasses import dataclass

import pytest

from conformance import Done, Driver, tls
from conformance.http import HttpClient, listening
from conformance.openadr import payloads as p
from conformance.openadr.documents import theirs
from gridcore.errors import TielineError
from gridcore.identity import Identity
from tests.support.conformance import assert_caught, other_than, run
from tests.support.conformance_openadr import QUICK, OurVen, side_by_side
from tests.support.environment import peer_module
from tests.support.openadr import issue_identity
from tests.support.pki import NAMES, shared_authority

pytestmark = pytest.mark.invalid_payloads

VEN = p.ven("ven-a")
# Ours, not the Alliance's: it knows the two payloads, and that each starts with one child.
SCHEMA_A = f"""<schema xmlns="http://www.w3.org/2001/XMLSchema" xmlns:o="{p.OADR_A}"
    targetNamespace="{p.OADR_A}">
  <complexType name="one"><sequence><any processContents="skip"/></sequence></complexType>
  <element name="oadrRequestEvent" type="o:one"/><element name="oadrCreatedEvent" type="o:one"/>
</schema>"""


@dataclass
class Running:
    since: float
    back: int
    end: float


class TelemetryVtn:
    """It samples one point every second, for a VEN that pulls."""

    def __init__(self, fault):
        self.fault, self.mail, self.running = fault, [], {}

    async def answer(self, exchange):
        return 200, dict(p.XML), self.reply(theirs(exchange))

    def reply(self, asked):
        done = p.outcome(asked["requestID"])
        match asked.name:
            case "oadrQueryRegistration" | "oadrCreatePartyRegistration":
                way = p.tag("o:oadrTransport", p.leaf("o:oadrTransportName", "simpleHttp"))
                profile = p.leaf("o:oadrProfileName", "2.0b"), p.tag("o:oadrTransports", way)
                ids = p.leaf("ei:registrationID", "reg"), VEN, p.leaf("ei:vtnID", "VTN")
                profiles = p.tag("o:oadrProfiles", p.tag("o:oadrProfile", *profile))
                return p.payload("oadrCreatedPartyRegistration", done, *ids, profiles)
            case "oadrRegisterReport":
                offer = p.usage_offer("usage", "point", time.time()).replace("PT10S", "PT1S")
                self.mail.append(p.payload("oadrRegisterReport", p.request_id(), offer))
            case "oadrCreateReport":
                start = asked.time("reportInterval/properties/dtstart")
                lasts = asked.seconds("reportInterval/properties/duration")
                end = start + lasts if lasts and self.fault != "endless" else float("inf")
                self.running[asked["reportRequestID"]] = Running(
                    time.time(), asked.seconds("reportBackDuration"), end
                )
                return p.created_report(asked["requestID"], self.running, "ven-a")
            case "oadrCancelReport" if self.fault != "deaf":
                del self.running[asked["reportRequestID"]]
            case "oadrPoll" if due := (self.mail.pop() if self.mail else self.update()):
                return due
        return p.acknowledgement(asked, "ven-a") or p.payload("oadrResponse", done, VEN)

    def update(self):
        for name, one in self.running.items():
            if one.since + one.back <= min(time.time(), one.end):
                first = one.since - 30 * (self.fault == "early")
                one.since += one.back
                times = [first + second for second in range(one.back)]
                reports = [p.usage_report(name, "usage", "point", at) for at in times]
                more = "".join(
                    r[r.index("<ei:interval>") : r.index("</s:inter")] for r in reports[1:]
                )
                report = reports[0].replace("</s:intervals>", f"{more}</s:intervals>")
                return p.payload("oadrUpdateReport", p.request_id(), report)
        return None


async def telemetry(folder, case, fault=None, rule=None, verdict="fail", pace=0.2):
    context = tls.server_context(shared_authority().openadr_server(NAMES), None)
    async with listening(TelemetryVtn(fault).answer, context, "127.0.0.1") as listener:
        options = {"url": listener.url, "identities": [folder], "settings": {"skew": "1"}}
        claims = {"sends-reports": True, "telemetry": True}
        report = await run("vtn", f"{case}.pull", supports=claims, pace=pace, timeout=30, **options)
    if fault:
        assert_caught(report, f"{case}.pull", rule, verdict)
    else:
        assert report[f"{case}.pull"].verdict == "pass" and not report.failed, other_than(
            report, "pass"
        )


class VenOfProfileA(Driver):
    def __init__(self, fault):
        self.fault = fault

    async def perform(self, action, values):
        task = asyncio.create_task(self.follow(values))

        async def stop():
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task

        return Done(stop=stop)

    async def follow(self, values):
        own, me = Identity.load(values["identity"]).credential, p.ven(values["ven"])
        async with HttpClient(tls.client_context(own), 30) as http:

            async def post(name, *content):
                body = p.payload_a(name, *content)
                return theirs(
                    await http.request("POST", f"{values['url']}/EiEvent", dict(p.XML), body)
                )

            while True:
                request = p.tag("p:eiRequestEvent", p.request_id(), me)
                listed = await post("oadrRequestEvent", request * (1 + (self.fault == "invalid")))
                if self.fault == "hasty":
                    await post("oadrRequestEvent", request)
                for event in listed.all("oadrEvent"):
                    fussy = self.fault == "fussy" and event["signalType"] != "level"
                    entry = (
                        p.leaf("ei:responseCode", 460 if fussy else 200),
                        p.request_id(listed["./requestID"]) + p.qualified(event["eventID"], 0),
                        p.leaf("ei:optType", "optIn"),
                    )
                    entries = p.tag("ei:eventResponses", p.tag("ei:eventResponse", *entry))
                    await post(
                        "oadrCreatedEvent", p.tag("p:eiCreatedEvent", p.outcome(), entries, me)
                    )
                await asyncio.sleep(0.1)


async def profile_a(fault=None, **settings):
    claims = {"pull": False, "profile-a": True}
    return await run(
        "ven", driver=VenOfProfileA(fault), supports=claims, settings=settings, **QUICK
    )


async def ven_that_pings_too_seldom():
    peer_module("slixmpp")
    claims, driver = {"xmpp": True, "xmpp-ping": True}, OurVen()
    options = {"settings": {"ping": "1"}, "pace": 0.08, "timeout": 30}
    report = await run("ven", "ping.xmpp", driver=driver, supports=claims, **options)
    assert_caught(report, "ping.xmpp", "OADR-515")


async def test_a_vtn_with_telemetry_and_a_ven_that_pings_too_seldom(tmp_path):
    folder = issue_identity(tmp_path).folder
    await side_by_side(
        *(telemetry(folder, f"report-{name}") for name in ("periodic", "ends", "cancel")),
        telemetry(folder, "report-periodic", "early", "OADR-341", "warning"),
        telemetry(folder, "report-ends", "endless", "OADR-325"),
        telemetry(folder, "report-cancel", "deaf", "OADR-336"),
        telemetry(folder, "report-last", "sends no last report", "OADR-345", pace=0.08),
        ven_that_pings_too_seldom(),
    )


async def test_a_ven_of_profile_a_alone():
    report = await profile_a()
    assert other_than(report, "pass", "not applicable", "skipped") == {}
    assert report["events.profile-a"].verdict == report["headers"].verdict == "pass"
    assert report["schema"].verdict == "skipped"
    assert "not validated, for want of their schema" in report["schema"].detail
    assert_caught(await profile_a("hasty"), "events.profile-a", "OADR-64")
    assert_caught(await profile_a("fussy"), "events.profile-a", "OADR-69")


async def test_messages_of_profile_a_are_judged_by_the_schema_that_is_given(tmp_path):
    (path := tmp_path / "a.xsd").write_text(SCHEMA_A)
    sound = (await profile_a(schema_a=str(path)))["schema"]
    assert sound.verdict == "pass" and "not validated" not in sound.detail
    assert_caught(await profile_a("invalid", schema_a=str(path)), "schema", "OADR-33")
    with pytest.raises(TielineError, match=r"missing\.xsd cannot be read as an XML schema"):
        await profile_a(schema_a=str(tmp_path / "missing.xsd"))
