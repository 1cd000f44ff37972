"""The VEN's EiReport, against a VTN made of raw messages."""

from datetime import timedelta

import pytest
from aiohttp import web

from openadr import LoadState, Point, ResourceStatus, Target, Unit
from tests.support import openadr as raw
from tests.support.headend import NOON
from tests.support.openadr import RawVtn, outcome, payload, request_id, sample, tag
from tests.support.openadr import report_request as request

POWER, ENERGY = "TELEMETRY_USAGE-60s", "TELEMETRY_USAGE-energy-60s"
HISTORY, STATUS = "HISTORY_USAGE-60s", "TELEMETRY_STATUS-60s"
MINUTE = timedelta(minutes=1)


def asking(*requests):
    return payload("oadrCreateReport", request_id("req-r"), *requests)


def times(said):
    return [text[11:16] for text in said.all("interval/dtstart")]


@pytest.fixture
async def vtn(tmp_path):
    vtn = RawVtn()
    state = Point(
        "pump-state", None, "x-resourceStatus", "x-notApplicable", Target(resources=("p",))
    )
    points = [
        (Point("minute", Unit("powerReal")), lambda: (vtn.clock.now() - NOON) / MINUTE),
        (Point("steady", Unit("powerReal")), lambda: 5),
        (Point("broken", Unit("powerReal")), lambda: None),
        (Point("used", Unit("energyReal")), lambda: 10),
        (state, lambda: ResourceStatus(capacity=LoadState(0.5, max=1))),
    ]
    async with vtn.serving(tmp_path, points=points):
        yield vtn


@pytest.mark.rule("OADR-305", "OADR-308", "OADR-311", "OADR-312", "OADR-331", "OADR-333")
async def test_metadata(vtn):
    said = vtn.heard[1]
    kinds = ["TELEMETRY_USAGE", "HISTORY_USAGE"] * 2 + ["TELEMETRY_STATUS"]
    assert said.all("reportName") == [f"METADATA_{kind}" for kind in kinds]
    assert len(set(said.all("reportSpecifierID"))) == 5 and said.all("reportRequestID") == ["0"] * 5
    assert said.all("oadrReport/duration") == ["P1D"] * 5 and set(said.all("oadrMaxPeriod")) == {
        "P1D"
    }
    assert said.all("oadrMinPeriod") == ["PT1M"] * 9
    assert said.all("reportType") == ["usage"] * 8 + ["x-resourceStatus"]
    assert len(said.all("itemUnits")) == 8
    assert not (said.all("intervals") or said.all("dtstart") or said.all("eiReportID"))


@pytest.mark.rule("OADR-303", "OADR-324", "OADR-334", "OADR-337")
async def test_one_shot(vtn):
    created, update = await vtn.tell(
        sample("create-report-one-shot").replace("spec-status", STATUS)
    )
    assert (created.name, created.code, created["requestID"]) == (
        "oadrCreatedReport",
        200,
        "req-15",
    )
    assert (times(update), update["oadrOnline"], update["oadrCurrent"]) == (
        ["12:01"],
        "true",
        "0.5",
    )
    _, update = await vtn.tell(asking(request("rr", ENERGY, ["used"], every="PT1S")))
    assert (times(update), update["interval/duration"]) == (["12:01"], "PT1M")
    assert await vtn.during(600) == []


@pytest.mark.rule("OADR-300", "OADR-313", "OADR-314", "OADR-315", "OADR-317", "OADR-318")
@pytest.mark.rule("OADR-325", "OADR-329", "OADR-341", "OADR-342")
async def test_periodic(vtn):
    timing = {"every": "PT2M", "back": "PT6M", "start": "12:06", "length": "PT12M"}
    both = (
        request("p", POWER, ["minute", "broken"], **timing),
        request("e", ENERGY, ["used"], **timing),
    )
    (created,) = await vtn.tell(asking(*both))
    assert created.all("oadrPendingReports/reportRequestID") == ["p", "e"]
    updates = await vtn.during(3600)
    assert len(updates) == 2
    power, energy = (
        [
            each
            for said in updates
            for each in said.parts("oadrReport")
            if each["reportRequestID"] == name
        ]
        for name in "pe"
    )
    assert [times(each) for each in power] == [
        ["12:06", "12:08", "12:10", "12:12"],
        ["12:14", "12:16"],
    ]
    last = power[1]
    assert (last["reportName"], last["dtstart"]) == ("TELEMETRY_USAGE", "2030-06-03T12:14:00Z")
    assert last.all("value") == ["14.0", "0.0", "16.0", "0.0"] and not last.all("duration")
    assert last.all("oadrDataQuality") == ["Quality Bad - Non Specific"] * 2
    assert not last.all("oadrReportDescription")
    assert [times(each) for each in energy] == [
        ["12:06", "12:08", "12:10"],
        ["12:12", "12:14", "12:16"],
    ]
    assert (energy[0].all("value"), energy[0].all("interval/duration")) == (
        ["20.0"] * 3,
        ["PT2M"] * 3,
    )


@pytest.mark.rule("OADR-317", "OADR-325", "OADR-510")
async def test_on_change_and_history(vtn):
    await vtn.tell(asking(request("c", POWER, ["steady"], back="PT5M", start="12:00")))
    first, second = await vtn.during(9 * 60)
    assert (first.all("value"), first["oadrDataQuality"]) == (["5.0"], None)
    assert second.all("oadrDataQuality") == ["No New Value - Previous Value Used"]
    await vtn.tell(raw.report_cancellation("c"))
    _, past = await vtn.tell(
        asking(request("h", HISTORY, ["minute"], start="12:02", length="PT3M"))
    )
    assert (past["reportName"], times(past)) == ("HISTORY_USAGE", ["12:02", "12:03", "12:04"])
    await vtn.during(2 * 3600)
    _, past = await vtn.tell(asking(request("h", HISTORY, ["minute"], start="12:00")))
    assert len(times(past)) == 134


@pytest.mark.rule("OADR-304", "OADR-322", "OADR-336", "OADR-340")
async def test_a_request_beyond_the_offer_is_refused(vtn):
    hourly = {"every": "PT1H", "back": "PT1H", "start": "12:00"}
    good = request("good", POWER, ["steady"], **hourly)
    for bad, code in [
        (request("bad", "other", ["steady"]), 452),
        (request("bad", POWER, ["used"]), 452),
        (good, 452),
        (request("bad", POWER, ["steady"], every="PT1S", back="PT1M", start="12:00"), 454),
        (request("bad", POWER, ["steady"], every="PT1H", back="PT1M", start="12:00"), 454),
        (request("bad", HISTORY, ["steady"], start="00:00", length="P2D"), 454),
    ]:
        (said,) = await vtn.tell(asking(good, bad))
        assert (said.code, said["oadrPendingReports"]) == (code, "")
    await vtn.tell(asking(good))
    (said,) = await vtn.tell(raw.report_cancellation("good", "unknown"))
    assert (said.code, said["oadrPendingReports"]) == (452, "good")


@pytest.mark.rule("OADR-328", "OADR-345")
async def test_cancellation(vtn):
    hourly = request("h", POWER, ["minute"], every="PT1M", back="PT1H", start="12:00")
    await vtn.tell(asking(hourly))
    cancelled, last = await vtn.tell(raw.report_cancellation("h", follow=True))
    assert (cancelled.code, times(last)) == (200, ["12:00", "12:01", "12:02"])
    embedded = request_id() + tag("ei:reportRequestID", "m") + tag("p:reportToFollow", 0)
    stop = payload("oadrUpdatedReport", outcome(), tag("o:oadrCancelReport", embedded))
    vtn.answers["oadrUpdateReport"] = [stop]
    await vtn.tell(asking(request("m", POWER, ["minute"], "PT1M", "PT1M", "12:03")))
    assert [said.name for said in await vtn.during(3600)] == ["oadrUpdateReport"]


@pytest.mark.rule("OADR-301", "OADR-306", "OADR-327", "OADR-344")
async def test_metadata_on_request_voids_what_ran(vtn):
    await vtn.tell(asking(request("old", POWER, ["minute"], "PT1M", "PT5M", "12:00")))
    new = request("new", POWER, ["minute"], "PT1M", "PT5M", "12:02")
    vtn.answers["oadrRegisterReport"] = [payload("oadrRegisteredReport", outcome("req-m"), new)]
    created, metadata, accepted, *_ = await vtn.tell(asking(request("meta", "METADATA", [0])))
    assert (created.code, metadata["oadrRegisterReport/reportRequestID"]) == (200, "meta")
    assert (accepted.name, accepted["requestID"]) == ("oadrCreatedReport", "req-m")
    await vtn.during(480)
    updates = vtn.named("oadrUpdateReport")
    assert {said["reportRequestID"] for said in updates} == {"new"}
    assert [float(v) for said in updates for v in said.all("value")] == list(range(11))


async def test_samples_wait_out_an_outage(vtn):
    await vtn.tell(asking(request("m", POWER, ["minute"], "PT1M", "PT1M", "12:00")))
    vtn.answers["oadrUpdateReport"] = [web.Response(status=503) for _ in range(10)]
    await vtn.during(600)
    delivered = vtn.named("oadrUpdateReport")[10:]
    assert [float(v) for said in delivered for v in said.all("value")] == list(range(12))


async def test_a_vtn_that_fails_on_one_message_still_gets_polls(vtn):
    await vtn.tell(asking(request("m", POWER, ["minute"], "PT1M", "PT1M", "12:00")))
    vtn.answers["oadrUpdateReport"] = [web.Response(status=500) for _ in range(100)]
    vtn.answers["oadrCreatedEvent"] = [web.Response(status=500) for _ in range(100)]
    await vtn.tell(sample("event-open-ended"), sample("event-list-empty"))
    await vtn.during(600)
    assert [event.status for event in vtn.events] == ["active", "cancelled"]
    assert len(vtn.named("oadrCreatedEvent")) == 5
