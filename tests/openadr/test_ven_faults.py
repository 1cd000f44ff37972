"""One flaw of a VTN's, or of the application's, spoils only its own part of the VEN."""

import asyncio
import itertools
from datetime import timedelta

import pytest
from aiohttp import web

from gridcore.vocabulary import ImportLimit
from openadr import Point, Unit
from openadr.ven import RegistrationError
from tests.support import openadr as raw
from tests.support.openadr import ListingVtn, RawVtn, payload, request_id, sample, tag, ven_id
from tests.support.openadr_messages import event, import_limit, listing, verdicts

POWER = "TELEMETRY_USAGE-60s"


def failing(status, times=1000, **headers):
    return [web.Response(status=status, headers=headers) for _ in range(times)]


def asking(*request, **timing):
    return payload("oadrCreateReport", request_id(), raw.report_request(*request, **timing))


def times_of(vtn, name):
    return [at for at, said in zip(vtn.times, vtn.heard, strict=True) if said.name == name]


def misspelt(text):
    return text.replace(">setpoint<", ">setPoint<").replace(">level<", ">Level<")


async def test_metadata_that_fails_is_tried_beside_the_events(tmp_path):
    vtn = RawVtn()
    vtn.answers["oadrRegisterReport"] = failing(500, 8)
    vtn.answers["oadrRequestEvent"] = [listing(event(start="12:00"))]
    async with vtn.serving(tmp_path):
        await vtn.ven.ready()
        assert [each.id for each in vtn.ven.in_force] == ["ev"] and vtn.named("oadrCreatedEvent")
        await vtn.during(600)
    assert times_of(vtn, "oadrPoll") == list(range(0, 601, 60))
    tries = times_of(vtn, "oadrRegisterReport")
    pauses = [b - a for a, b in itertools.pairwise(tries)]
    assert pauses == pytest.approx([1, 2, 4, 8, 16, 32, 60, 60], rel=0.1)


@pytest.mark.parametrize("name", ["oadrCreatedEvent", "oadrRequestEvent", "oadrUpdateReport"])
async def test_a_service_that_is_down_delays_no_poll(tmp_path, name):
    vtn = RawVtn()
    vtn.answers[name] = failing(503)
    async with vtn.serving(tmp_path, read_power=lambda: 5):
        await vtn.tell(asking("rr", POWER, ["power"], "PT1M", "PT1M", "12:00"))
        await vtn.tell(listing(event(start="12:00")))
        await vtn.tell(listing())
        assert [each.status for each in vtn.events] == ["active", "cancelled"]
    assert sorted(set(times_of(vtn, "oadrPoll"))) == [0, 60, 120, 180]


async def test_a_meter_that_never_answers_holds_up_nothing(tmp_path, caplog):
    calls = []

    async def read_power():
        calls.append(1)
        return await asyncio.Event().wait() if len(calls) == 2 else 700

    async with RawVtn().serving(tmp_path, read_power=read_power) as vtn:
        asked = asking("rr", POWER, ["power"], "PT1M", "PT1M", "12:00")
        await vtn.tell(asked, listing(event(start="12:00")))
        assert vtn.ven.in_force and len(calls) == 2
        await vtn.tell(listing(event(start="12:00", number=1, status="cancelled")))
        assert vtn.ven.in_force == [] and vtn.events[-1].cancelled
    assert "reading power stalled" in caplog.text
    last = vtn.named("oadrUpdateReport")[-1]
    assert (last.all("value")[-2:], last["oadrDataQuality"][:11]) == (
        ["0.0", "700.0"],
        "Quality Bad",
    )


async def test_a_stalled_on_event_is_refused_and_asked_again(tmp_path, caplog):
    stalls = ["slow"]

    async def on_event(event):
        if event.id in stalls:
            stalls.remove(event.id)
            await asyncio.Event().wait()

    async with ListingVtn().serving(tmp_path, on_event, callback_timeout=0.05) as vtn:
        (said,) = await vtn.publish(listing(event("slow"), event("good")))
        assert verdicts(said) == [("slow", "469", "optOut"), ("good", "200", "optIn")]
        assert (await vtn.during(60))[-1].all("optType") == ["optIn", "optIn"]
        assert await vtn.during(600) == []
    assert "on_event stalled" in caplog.text


async def test_a_follower_that_fails_is_told_again(tmp_path):
    async with ListingVtn().listening(tmp_path) as vtn, vtn.site(callback_timeout=0.05) as site:

        async def stall(*_):
            del site.on_change
            await asyncio.Event().wait()

        site.on_change = stall
        await vtn.publish(listing(import_limit("ev", 0.5)))
        assert site.actions == []
        await vtn.during(1)
        assert site.actions == [ImportLimit(500)]


@pytest.mark.rule("OADR-19", "OADR-48")
async def test_a_misspelt_event_spoils_only_itself(tmp_path):
    good, later = import_limit("good", 0.5), import_limit("good", 9, number=1)
    async with ListingVtn().listening(tmp_path) as vtn:
        vtn.listed = listing(misspelt(event("bad")), good)
        async with vtn.site() as site:
            said = vtn.named("oadrCreatedEvent")[0]
            assert verdicts(said) == [("good", "200", "optIn"), ("bad", "459", "optOut")]
            assert "signalType" in said.all("responseDescription")[-1] and vtn.named("oadrPoll")
            # What is known stands, where its new form cannot be read.
            for flawed in (misspelt(later), later.replace("eventID", "eventId")):
                await vtn.publish(listing(flawed))
                assert site.actions == [ImportLimit(500)]
            await vtn.publish(listing(misspelt(later).replace(">far<", ">cancelled<")))
            assert site.actions == []


@pytest.mark.parametrize(
    "answer",
    [
        payload("oadrRequestReregistration", ven_id()),
        payload("oadrResponse", raw.outcome(code=463)),
        payload("oadrResponse", raw.outcome(code=452)),
    ],
    ids=["reregister", "463", "452"],
)
async def test_a_vtn_gets_one_registration_a_poll_period(tmp_path, answer):
    vtn = RawVtn()
    vtn.answers["oadrPoll"] = [answer] * 1000
    async with vtn.serving(tmp_path):
        await vtn.during(300)
    assert times_of(vtn, "oadrCreatePartyRegistration") == [0, 60, 120, 180, 240, 300]
    assert len(vtn.heard) < 50


async def test_a_vtn_that_repeats_itself_is_not_drained_for_ever(tmp_path):
    vtn = RawVtn()
    vtn.answers["oadrPoll"] = [listing(event())] * 1000
    async with vtn.serving(tmp_path):
        await vtn.during(120)
    assert times_of(vtn, "oadrPoll") == [0, 0, 60, 60, 120, 120]


async def test_a_refusal_is_named_whatever_else_is_wrong_with_it(tmp_path):
    vtn, granted = RawVtn(), sample("registration-numeric-ids").replace("PT90S", "PTS")
    assert "PTS" in granted
    reason = tag("ei:responseCode", 452), tag("ei:responseDescription", "Invalid ID"), request_id()
    period = raw.span("o:oadrRequestedOadrPollFreq", "PTS")
    refusal = tag("ei:eiResponse", *reason), tag("ei:vtnID", "VTN-A"), "<o:oadrProfiles/>", period
    answers = [payload("oadrCreatedPartyRegistration", *refusal), granted]
    vtn.answers["oadrCreatePartyRegistration"] = answers
    async with vtn.serving(tmp_path):
        with pytest.raises(RegistrationError, match="452: Invalid ID"):
            await vtn.ven.ready()
        await vtn.during(1)
        assert vtn.ven.registration.poll == 10


@pytest.mark.rule("OADR-301", "OADR-308")
async def test_a_request_with_no_specifier_payload(tmp_path):
    async with RawVtn().serving(tmp_path) as vtn:
        created, metadata = await vtn.tell(asking("meta", "METADATA", []))
        assert (created.code, metadata["oadrRegisterReport/reportRequestID"]) == (200, "meta")
        (refused,) = await vtn.tell(asking("rr", POWER, []))
        assert refused.code == 459 and "specifierPayload" in refused["responseDescription"]


@pytest.mark.parametrize(
    "headers",
    [
        {"Retry-After": "200"},
        {"Retry-After": "Sat, 01 Jan 2000 00:03:20 GMT", "Date": "Sat, 01 Jan 2000 00:00:00 GMT"},
    ],
    ids=["seconds", "date"],
)
async def test_retry_after(tmp_path, headers):
    async with RawVtn().serving(tmp_path) as vtn:
        vtn.answers["oadrPoll"] = failing(429, 1, **headers)
        await vtn.during(61)
        vtn.ven.poll()
        vtn.ven.cancel_schedule("opt")
        await vtn.during(200)
    assert vtn.times[4:] == [60, 260, 260]


@pytest.mark.parametrize(("status", "method"), [(303, "GET"), (307, "POST")])
async def test_a_redirect_is_followed_within_the_vtn(tmp_path, status, method):
    def around(handle):
        async def route(request):
            if request.path != "/moved":
                return await handle(request)
            assert request.method == method
            body = listing(import_limit("ev", 0.5)).encode()
            return web.Response(body=body, headers={"Date": ""})

        return route

    async with ListingVtn().listening(tmp_path, around=around) as vtn, vtn.site() as site:
        elsewhere = vtn.url.replace("127.0.0.1", "localhost") + "/moved"
        await vtn.tell(*failing(status, 1, Location=elsewhere))
        assert site.actions == []
        await vtn.tell(*failing(status, 1, Location="/moved"))
        assert site.actions == [ImportLimit(500)]


async def test_events_are_asked_for_after_a_poll_whose_answer_was_lost(tmp_path):
    async with ListingVtn().listening(tmp_path) as vtn, vtn.site() as site:
        vtn.listed = listing(import_limit("ev", 0.5))
        await vtn.tell(vtn.listed[:200])
        assert site.actions == [ImportLimit(500)]


@pytest.mark.rule("OADR-317", "OADR-318")
async def test_a_ven_that_was_held_up_still_reports_period_by_period(tmp_path):
    points = [(Point("p", Unit("powerReal")), lambda: 5)]
    async with RawVtn().serving(tmp_path, points=points) as vtn:
        await vtn.tell(asking("rr", POWER, ["p"], "PT1M", "PT3M", "12:01"))
        await vtn.during(120)
        await vtn.clock.skip_to(vtn.clock.now() + timedelta(minutes=8))
        await vtn.during(60)
    starts = [[t[14:16] for t in s.all("interval/dtstart")] for s in vtn.named("oadrUpdateReport")]
    assert starts == [
        ["01", "02", "03"],
        ["04", "05", "06"],
        ["07", "08", "09"],
        ["10", "11", "12"],
    ]
