"""The VEN's registration, events and opts, against a VTN made of raw messages."""

import itertools
import re
from datetime import timedelta

import pytest
from aiohttp import web

from gridcore.tls import openadr_client_context
from openadr import ApplicationError, Code, Event, Interval, Signal, Target, Window
from openadr.mapping.instructions import orders_of
from openadr.terms import normal_uri
from tests.support import openadr as raw
from tests.support.headend import NOON
from tests.support.openadr import RawVtn, payload, request_id, sample, tag, ven_id
from tests.support.openadr_messages import event, listing, verdicts
from tests.support.pki import NAMES, shared_authority

MINUTE, HOUR = timedelta(minutes=1), timedelta(hours=1)


@pytest.fixture
async def vtn(tmp_path):
    settings = {
        "market_contexts": ("HTTP://Market.Example:80/peak",),
        "member_of": Target(resources=("pump",), device_classes=("Pool_Pump",)),
    }
    async with RawVtn().serving(tmp_path, **settings) as vtn:
        yield vtn


@pytest.mark.rule("OADR-37", "OADR-53", "OADR-309", "OADR-402", "OADR-405", "OADR-500", "OADR-508")
async def test_start_up(vtn):
    names = ["oadrCreatePartyRegistration", "oadrRegisterReport", "oadrRequestEvent", "oadrPoll"]
    assert [said.name for said in vtn.heard] == names
    first = vtn.heard[0]
    assert (first["registrationID"], first["oadrHttpPullModel"]) == (None, "true")
    assert vtn.heard[1]["oadrReport"] is None
    (said,) = await vtn.tell(sample("register-report-empty"))
    assert (said.name, said.code, said["requestID"]) == ("oadrRegisteredReport", 200, "req-19")
    await vtn.during(60)
    assert vtn.times[3:] == [0, 60, 60, 60, 120]


@pytest.mark.rule("OADR-46", "OADR-403")
async def test_registration_samples_and_back_off(tmp_path, caplog):
    vtn = RawVtn()
    gateway = web.Response(status=401, text="<html>who?</html>", content_type="text/html")
    vtn.answers["oadrCreatePartyRegistration"] = [
        *(gateway, web.Response(status=503), sample("registration-refused-with-200")),
        *(sample("response-no-envelope"), web.Response(status=500)),
        sample("registration-numeric-ids"),
    ]
    async with vtn.serving(tmp_path):
        await vtn.during(20)
        assert not vtn.ven.connected and not vtn.named("oadrPoll")
        await vtn.during(110)
        assert vtn.ven.registration.id == "52e4" and vtn.ven.registration.vtn_id == "1.2.3"
    pauses = [b - a for a, b in itertools.pairwise(vtn.times[:6])]
    assert pauses == pytest.approx([1, 2, 4, 8, 10], rel=0.1) and pauses[0] != 1
    assert [said["venID"] for said in vtn.named("oadrPoll")] == ["0042"] * 2
    assert vtn.times[-1] - vtn.times[-2] == pytest.approx(90)
    assert re.search(r"EiRegisterParty answered HTTP 401: Unauthorized", caplog.text)
    assert "not registered" in caplog.text


async def test_a_vtn_with_another_fingerprint_is_told_nothing(tmp_path, caplog):
    async with RawVtn().serving(tmp_path, vtn_fingerprint="00" * 10) as vtn:
        assert vtn.heard == [] and "not the pinned" in caplog.text


@pytest.mark.rule("OADR-301", "OADR-400", "OADR-401", "OADR-407")
async def test_registering_again_and_being_cancelled(vtn):
    def cancellation(name):
        return payload("oadrCancelPartyRegistration", request_id(), tag("ei:registrationID", name))

    said = await vtn.tell(payload("oadrRequestReregistration", ven_id()))
    names = ["oadrResponse", "oadrCreatePartyRegistration", "oadrRegisterReport"]
    assert [each.name for each in said[:3]] == names and said[1]["registrationID"] == "reg-1"
    assert (await vtn.tell(cancellation("other")))[0].code == 452
    assert (await vtn.tell(payload("oadrRequestReregistration", ven_id("ven-z"))))[0].code == 452
    (said,) = await vtn.tell(cancellation("reg-1"))
    assert (said.name, said.code, said["venID"]) == ("oadrCanceledPartyRegistration", 200, "ven-a")
    await vtn.during(299)
    assert vtn.heard[-1] is said and not vtn.ven.connected
    assert (await vtn.during(1))[0]["registrationID"] is None
    await vtn.during(600)
    assert vtn.heard[-1].name == "oadrPoll" and vtn.ven.connected
    await vtn.ven.unregister()
    await vtn.during(600)
    assert vtn.heard[-1].name == "oadrCancelPartyRegistration"


@pytest.mark.rule("OADR-1", "OADR-31", "OADR-32", "OADR-114")
async def test_times_and_durations_as_peers_spell_them(vtn, caplog):
    for name in ("event-time-spellings", "event-time-no-zone", "event-duration-spellings"):
        await vtn.tell(sample(name))
        assert vtn.ven.events[0].start == NOON + 2 * HOUR
    assert vtn.ven.events[0].ramp_up == -5 * MINUTE
    vtn.events.clear()
    await vtn.during(4 * HOUR)
    assert [(each.status, each.signals[0].current) for each in vtn.events] == [
        *(("active", 1), ("active", 0), ("active", 2), ("completed", None))
    ]


async def test_invalid_events_are_not_acted_on(vtn, caplog):
    await vtn.tell(sample("event-week-duration"), sample("event-signal-type-misspelt"))
    await vtn.during(5)
    assert vtn.events == [] and vtn.ven.connected
    assert all(word in caplog.text for word in ("line 29", "line 44", "x-loadControlCapacity"))


@pytest.mark.rule("OADR-12", "OADR-22", "OADR-35", "OADR-42", "OADR-43", "OADR-47", "OADR-56")
@pytest.mark.rule("OADR-61", "OADR-62")
async def test_event_samples(vtn):
    for _ in range(2):
        (said,) = await vtn.tell(sample("event-response-never"))
        assert verdicts(said) == [("ev-asked", "200", "optIn")]
        assert said.all("requestID") == ["", "req-8"]
    assert [each.id for each in vtn.events] == ["ev-quiet", "ev-asked"]
    assert await vtn.tell(sample("event-response-never").replace("always", "never")) == []
    assert await vtn.tell(sample("event-list-empty")) == []
    assert [each.status for each in vtn.events[2:]] == ["cancelled"] * 2 and not vtn.ven.events
    assert verdicts((await vtn.tell(sample("event-open-ended")))[0])[0][1] == "200"
    assert vtn.ven.in_force[0].signals[0].current == 2
    (said,) = await vtn.tell(sample("event-many-targets"))
    assert verdicts(said) == [("ev-targets", "200", "optIn")]
    foreign = sample("event-many-targets").replace("pump", "fan").replace("ev-targets", "ev-2")
    assert verdicts((await vtn.tell(foreign))[0]) == [("ev-2", "462", "optOut")]


@pytest.mark.rule("OADR-6", "OADR-19", "OADR-21", "OADR-33", "OADR-48", "OADR-109", "OADR-111")
async def test_one_bad_event_does_not_sink_the_rest(tmp_path):
    def on_event(event):
        if event.id == "chosen":
            raise ApplicationError(Code.SIGNAL_UNSUPPORTED, "not today")
        return {"declined": False, "good": event.test}[event.id]

    saunas = tag("ei:eiTarget", tag("pw:endDeviceAsset", tag("pw:mrid", "Sauna")))
    cases = {
        "market": ({"market": "http://market.example/PEAK"}, "462"),
        "target": ({"target": ven_id("VEN-A")}, "462"),
        "class": ({"classes": saunas}, "462"),
        "pair": ({"signal": ("BID_LOAD", "price")}, "460"),
        "name": ({"signal": ("x-OTHER", "level")}, "460"),
        "sum": ({"interval": "PT5M"}, "454"),
        "past": ({"start": "09:00"}, "454"),
        "huge": ({"length": "P9999Y"}, "454"),
        "order": ({"uid": 3}, "450"),
        "chosen": ({}, "460"),
        "crash": ({}, "469"),
        "declined": ({}, "200"),
    }
    settings = {
        "market_contexts": (raw.MARKET,),
        "member_of": Target(device_classes=("EVSE",)),
        "signals": frozenset({"SIMPLE", "BID_LOAD"}),
    }
    async with RawVtn().serving(tmp_path, on_event, **settings) as vtn:
        events = [event(name, **more) for name, (more, _) in cases.items()]
        (said,) = await vtn.tell(listing(*events, event("good", test="no")))
        expected = [(name, code, "optOut") for name, (_, code) in cases.items()]
        assert said.code == 200 and verdicts(said) == [*expected, ("good", "200", "optIn")]
        (said,) = await vtn.tell(listing(vtn="vtn-a"))
        assert (said.code, said["eventResponses"], len(vtn.ven.events)) == (452, None, 2)


@pytest.mark.rule("OADR-36", "OADR-57", "OADR-58", "OADR-59", "OADR-60")
async def test_modification_numbers(vtn):
    steps = [(1, "far"), (2, "far"), (1, "cancelled"), (3, "cancelled"), (3, "cancelled")]
    said = await vtn.tell(*(listing(event(number=n, status=status)) for n, status in steps))
    assert [verdicts(each)[0][1] for each in said] == ["200", "200", "450", "200", "200"]
    assert [(each.modification, each.status) for each in vtn.events] == [
        *((1, "far"), (2, "far"), (3, "cancelled"))
    ]
    assert vtn.ven.events == []


@pytest.mark.rule("OADR-18", "OADR-30", "OADR-65", "OADR-66")
async def test_start_and_stop_are_randomised(vtn):
    def spread(names, **more):
        return listing(*(event(name, start="12:02", spread="PT10M", **more) for name in names))

    await vtn.tell(spread("abcdef"))
    starts = {each.id: each.start for each in vtn.ven.events}
    assert len(set(starts.values())) > 1
    assert all(NOON + 2 * MINUTE <= start <= NOON + 12 * MINUTE for start in starts.values())
    await vtn.during(11 * MINUTE)
    await vtn.tell(spread("abcdef", number=1, status="completed"))
    assert {each.id: each.start for each in vtn.ven.in_force} == starts
    assert {each.end - each.start for each in vtn.ven.in_force} == {HOUR}
    (said,) = await vtn.tell(spread("abc", number=2, status="cancelled"))
    assert said.all("optType") == ["optIn"] * 3
    assert len(vtn.ven.in_force) > 3
    await vtn.during(10 * MINUTE)
    assert sorted(each.id for each in vtn.events if each.cancelled) == list("abcdef")
    assert vtn.ven.in_force == []


@pytest.mark.rule("OADR-42", "OADR-202", "OADR-204", "OADR-206", "OADR-208", "OADR-510")
async def test_opts(vtn):
    await vtn.tell(listing(event()))
    vtn.ven.answer("ev", False)
    vtn.ven.opt("ev", True, resources=["pump"])
    vtn.ven.opt("ev", False, reason="emergency")
    vtn.ven.cancel_schedule(name := vtn.ven.schedule([Window(NOON, HOUR)]))
    vtn.answers["oadrCreateOpt"] = [web.Response(status=404)]  # never to be sent again
    later, part, whole, schedule, cancelled = await vtn.during(1)
    assert (later["eventResponse/requestID"], later["optType"]) == ("req-e", "optOut")
    assert (part["eventID"], part["eiTarget"], part["vavailability"]) == ("ev", "pump", None)
    assert (whole["optReason"], whole["eiTarget"]) == ("emergency", "ven-a")
    assert (schedule["available/properties/duration"], schedule["optID"]) == ("PT1H", name)
    assert cancelled["optID"] == name
    (said,) = await vtn.tell(listing(event(number=1)))
    assert said["optType"] == "optOut"


@pytest.mark.rule("OADR-51", "OADR-511")
async def test_only_the_vtn_may_push(tmp_path):
    async with RawVtn().serving(tmp_path, listen=("127.0.0.1", 0)) as vtn:
        assert vtn.heard[0]["oadrHttpPullModel"] == "false"
        base = vtn.heard[0]["oadrTransportAddress"] + "OpenADR2/Simple/2.0b/"
        authority, pin = shared_authority(), raw.Identity.load(tmp_path / "ven-a").fingerprint

        async def push(credential, service, text):
            tls = openadr_client_context(credential, authority.roots(), fingerprint=pin)
            return await raw.post(base + service, tls, text)

        own, other = authority.openadr_server(NAMES)[1], authority.issue_ven("ven-b").credential
        assert (await push(other, "EiEvent", listing(event()))).status == 403
        assert (await push(own, "EiEvent", sample("event-week-duration"))).status == 406
        assert (await push(own, "EiEvent", raw.event_request())).status == 404
        assert (await push(own, "EiEvent", listing(event()))).body == b""
        assert (await push(own, "EiReport", raw.report_cancellation("rr"))).code == 452
        await vtn.during(600)
        assert verdicts(vtn.heard[-1]) == [("ev", "200", "optIn")] and not vtn.named("oadrPoll")


@pytest.mark.rule("OADR-112")
def test_an_order_is_for_one_resource():
    signal = Signal("LOAD_DISPATCH", "setpoint", (Interval(HOUR, 5),))
    both = Event(start=NOON, duration=HOUR, signals=(signal,), target=Target(resources=("a", "b")))
    with pytest.raises(ApplicationError) as refusal:
        orders_of(both, None)
    assert refusal.value.code == 469


@pytest.mark.rule("OADR-512")
def test_equivalent_market_contexts():
    assert normal_uri("HTTPS://A.example:443/x/../%7eb/./c%2f") == "https://a.example/~b/c%2F"
    assert normal_uri("http://a.example") == "http://a.example/"
