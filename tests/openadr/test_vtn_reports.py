"""The VTN's EiReport, against raw messages."""

from datetime import timedelta
from decimal import Decimal

import pytest

from gridcore.bus import RefusedError, admit, on
from gridcore.facts import JobReceived
from gridcore.vocabulary import Notice
from openadr import Request
from tests.support import openadr as raw
from tests.support.headend import NOON, make_head_end, same_ports
from tests.support.openadr import outcome, payload, raw_ven, request_id, sample, tag, ven_id
from tests.support.openadr_messages import KW, interval, metadata, pending, point, unit, update

MINUTE = timedelta(minutes=1)


@pytest.fixture
async def ven(tmp_path):
    async with raw_ven(tmp_path) as ven:
        await ven.join()
        yield ven


@pytest.mark.rule("OADR-302", "OADR-307", "OADR-315", "OADR-316", "OADR-318", "OADR-319")
@pytest.mark.rule("OADR-321", "OADR-330", "OADR-338", "OADR-339", "OADR-343", "OADR-346")
async def test_telemetry_is_requested_and_stored_in_si_units(ven):
    pumps = tag("ei:reportDataSource", tag("ei:resourceID", "a"), tag("ei:resourceID", "b"))
    cars = tag("ei:reportSubject", tag("pw:endDeviceAsset", tag("pw:mrid", "EVSE")))
    pulses = tag("o:itemDescription", "pulse count"), tag("o:itemUnits", "count")
    said = await ven.send(
        metadata(
            point("meter"),
            point("pumps", KW, source=pumps),
            point("cars", KW, reading="Projected", source=cars),
            point("pulses", tag("o:pulseCount", *pulses, tag("o:pulseFactor", 0.002))),
            point("air", unit("o:temperature", "temperature", "fahrenheit", "none"), "reading"),
        )
    )
    assert (said["granularity"], said["reportBackDuration"]) == ("PT5M", "PT5M")
    assert said["reportInterval"] == "2030-06-03T12:00:00Z" + "PT0S"
    assert set(said.all("readingType")) == {"x-notApplicable"} and not said.all("itemUnits")
    intervals = [
        interval(None, meter=9, pumps=-2, cars=7, pulses=10, air=212),
        interval(None, meter=0, quality="Quality Bad - Comm Failure"),
        interval(None, meter="NaN"),
        interval(None, meter=2, quality="Quality Uncertain - Sub Normal"),
    ]
    request = said["reportRequestID"]
    said = await ven.send(update(request, *intervals))
    assert (said.name, said.code, said["requestID"]) == ("oadrUpdatedReport", 200, "req-u")
    await ven.send(update(request, interval(meter=1.5)))
    assert {
        (r.channel, f"{r.start:%R}", r.quantity, r.value, r.unit, r.resource, r.quality)
        for r in await ven.fleet.readings(forecast=None)
    } == {
        ("meter", "11:00", "energy", 1500, "Wh", "", "good"),
        ("meter", "11:45", "energy", 2000, "Wh", "", "questionable"),
        ("pumps", "11:00", "power", -2000, "W", "a+b", "good"),
        ("cars", "11:00", "power", 7000, "W", "EVSE", "forecast"),
        ("pulses", "11:00", "energy", 20, "Wh", "", "good"),
        ("air", "11:00", "temperature", 100, "Cel", "", "good"),
    }


@pytest.mark.rule("OADR-304", "OADR-308", "OADR-314")
async def test_a_bad_report_changes_nothing(ven):
    request = (await ven.send(metadata(point("meter"))))["reportRequestID"]
    good = interval(meter=1)
    for text, code, cause in [
        (metadata(point("twice"), point("twice")), 452, "twice"),
        (update("rr-9", good), 452, "rr-9"),
        (update(request, good, specifier="other"), 452, "other"),
        (update(request, good, interval("11:15", stray=1)), 452, "stray"),
        (update(request, interval(None, meter=1), start=None), 459, "dtstart"),
        (update(request, good, interval(length="P9999Y", meter=1)), 454, "range"),
        (update(request, good, interval(meter="1e308")), 454, "too large"),
    ]:
        said = await ven.send(text)
        assert said.code == code and cause in said["responseDescription"]
    assert await ven.fleet.readings() == []
    assert (await ven.send(update(request, good))).code == 200


@pytest.mark.rule("OADR-46", "OADR-331")
async def test_the_samples(ven):
    await ven.send(sample("register-report-sparse"))
    (history,) = (await ven.openadr.ven("ven-a")).offerings
    assert (history.points[0].id, history.points[0].unit.scale) == ("main-meter", "k")
    assert history.history == timedelta(days=1)
    assert (await ven.send(sample("register-report-custom-unit"))).code == 200
    (custom,) = (await ven.openadr.ven("ven-a")).offerings
    stage = custom.points[0].unit
    assert (custom.name, stage.symbol, stage.description) == ("x-FAN_STAGES", "stage", "Fan stage")

    status = point("pump-state", "", "x-resourceStatus", "x-notApplicable")
    await ven.send(metadata(status, specifier="spec-status", name="METADATA_TELEMETRY_STATUS"))
    for name in ("rr-once", "rr-only"):
        await ven.openadr.request_report("ven-a", Request(id=name, offering="spec-status"))
    assert (await ven.send(sample("created-report-one-pending"))).code == 200
    assert (await ven.send(sample("update-report-status"))).code == 200
    stored = {reading.quantity: reading.value for reading in await ven.fleet.readings()}
    assert stored == {"online": 1, "manual_override": 0, "load_capacity": 0, "load_capacity_max": 1}
    states = {each.request.id: each.state for each in (await ven.openadr.ven("ven-a")).requests}
    assert (states["rr-once"], states["rr-only"]) == ("done", "accepted")


@pytest.mark.rule("OADR-306", "OADR-322", "OADR-328", "OADR-335")
async def test_the_operator_asks_and_cancels_across_a_restart(tmp_path, database_url):
    async with raw_ven(tmp_path, server={"database": database_url}, reports="manual") as ven:
        await ven.join()
        assert (await ven.send(metadata(point("meter"))))["reportRequestID"] is None
        wanted = Request(offering="spec", granularity=5 * MINUTE, report_back=15 * MINUTE)
        first = await ven.openadr.request_report("ven-a", wanted)
        said = await ven.poll()
        assert (said.name, said["rID"]) == ("oadrCreateReport", "meter")
        await ven.send(pending("oadrCreatedReport", said["requestID"], first.id))
        request = (await ven.send(metadata(point("meter"))))["reportRequestID"]
        assert request not in (None, first.id)
        assert (await ven.send(update(first.id, interval(meter=1)))).code == 452
    server = {"database": database_url, **same_ports(ven.head_end)}
    async with make_head_end(tmp_path, ven.clock, server=server) as head_end:
        await head_end.openadr.cancel_report("ven-a", request)
        said = await ven.send(update(request, interval(meter=1)))
        assert said["oadrCancelReport/reportRequestID"] == request
        assert (await head_end.fleet.readings())[0].value == 1000
        said = await ven.poll()
        assert (said.name, said["reportRequestID"]) == ("oadrCancelReport", request)
        await ven.send(pending("oadrCanceledReport", said["requestID"]))
        assert (await head_end.openadr.ven("ven-a")).requests[0].state == "cancelled"


async def test_availability_storage_and_bids(tmp_path):
    jobs = []

    @on(JobReceived)
    async def note(fact, fleet):
        jobs.append(fact.job)

    @admit
    def gate(job, device, now):
        if job.price_per_kwh < 0:
            raise RefusedError("a bid's price is not negative")
        return True

    async with raw_ven(tmp_path, note, gate) as ven:
        await ven.join()
        price = unit("o:currencyPerKWh", "currencyPerKWh", "USD", "none")
        points = [
            point("up", KW, "upRegulationCapacityAvailable"),
            point("held", kind="storedEnergy"),
            point("room", kind="availableEnergyStorage"),
            *(point(f"q{step}", reading="Projected") for step in (1, 2)),
            *(point(f"p{step}", price, "price", "Projected") for step in (1, 2)),
        ]
        request = (await ven.send(metadata(*points)))["reportRequestID"]
        said = await ven.send(update(request, interval(up=9, q1=1, p1=-1)))
        assert (said.code, said["responseDescription"]) == (451, "a bid's price is not negative")
        assert await ven.fleet.offers() == {}
        await ven.send(update(request, interval(up=2, held=3, room=9, q1=1, p1=0.3, q2=2, p2=0.1)))
        await ven.clock.settle()
        assert (await ven.fleet.offers())["ven-a"].watts == 2000
        capability = (await ven.fleet.capabilities())["ven-a"]
        assert (capability.capacity_wh, capability.state_of_charge) == (12000, 0.25)
        assert [(job.energy_wh, job.watts, job.price_per_kwh) for job in jobs] == [
            *((1000, 4000, Decimal("0.3")), (2000, 8000, Decimal("0.1")))
        ]


@pytest.mark.rule("OADR-301")
async def test_a_late_answer_to_old_metadata_leaves_the_new_owed(ven):
    async def ask(name):
        wanted = raw.report_request(name, "METADATA", [0])
        await ven.send(payload("oadrCreateReport", request_id(), wanted, ven_id()))

    await ask("old")
    old = await ven.poll()
    await ask("new")
    await ven.send(payload("oadrRegisteredReport", outcome(old["requestID"]), ven_id()))
    assert (await ven.poll())["oadrRegisterReport/reportRequestID"] == "new"


@pytest.mark.rule("OADR-301", "OADR-303", "OADR-311", "OADR-327", "OADR-336", "OADR-510")
async def test_the_vtn_reports_too(ven):
    def asking(*requests):
        return payload("oadrCreateReport", request_id(""), *requests, ven_id())

    assert ven.metadata.all("reportName") == ["x-METADATA_BILL", "x-METADATA_NOTICE"]
    assert ven.metadata.all("reportRequestID") == ["0", "0"]
    await ven.fleet.send(Notice(topic="t", text="hello", start=NOON, end=NOON), to="ven-a")
    (warning,) = (await ven.head_end.operator.device("ven-a")).warnings
    assert "has not asked" in warning.message
    assert (await ven.send(asking(raw.report_request("rr", "x-NONE", ["a"])))).code == 452
    await ven.send(asking(raw.report_request("rr", "x-NOTICE", ["notice"])))
    said = await ven.poll()
    assert (said["reportRequestID"], said["uid"]) == ("rr", "topic=t&text=hello")
    await ven.send(payload("oadrUpdatedReport", outcome(said["requestID"]), ven_id()))

    said = await ven.send(asking(raw.report_request("meta", "METADATA", [0], back="PT30S")))
    assert (said.code, said["requestID"], said["oadrPendingReports"]) == (200, "", "meta")
    for _ in range(2):
        assert (await ven.poll())["oadrRegisterReport/reportRequestID"] == "meta"
        await ven.send(payload("oadrRegisteredReport", outcome(), ven_id()))
        assert (await ven.poll()).name == "oadrResponse"
        await ven.clock.advance(30)
    assert (await ven.send(raw.report_cancellation("meta", "unknown"))).code == 452
    said = await ven.send(raw.report_cancellation("meta"))
    assert (said.code, said["oadrPendingReports"]) == (200, "")
