"""Commissioning simulated sites that misbehave in known ways, on a stepped clock.

Each has 5 kW of sun and a load of 700 W, and so exports 4.3 kW unless a case says otherwise.
"""

import asyncio
import contextlib
from dataclasses import replace
from datetime import timedelta

import pytest

from gridcore.clock import SimulatedClock
from gridcore.fleet import ConflictError
from gridcore.vocabulary import Limits, Reading
from ieee2030_5.client import Client
from ieee2030_5.model import DERProgramList
from tests.support.headend import NOON, enroll, make_head_end, same_ports, tieline
from tests.support.site import controlled, export, hardware
from tieline.agents.site import sep2_link
from tieline.services.commissioning import service
from tieline.services.commissioning.verdicts import plot
from tieline.simulation.inverter import simulated_inverters
from tieline.simulation.scenario import Scenario

HOUR = timedelta(hours=1)
AUS = {"profile": "csip-aus", "nmi": "4102000001"}
AT_REST = dict.fromkeys(("contact", "nmi", "ratings", "clock", "telemetry", "signs"), "passed")
HALF, NONE = "export limit 2.15 kW", "export limit 0 W"


class Bench:
    async def finish(self, record, watch=lambda: None):
        for _ in range(360):
            await self.clock.advance(5)
            watch()
            if (record := await self.head_end.commissionings.get(record.id)).finished:
                return record
        raise AssertionError(record)

    async def commission(self, **options):
        return await self.finish(await self.head_end.commissionings.start("home", **options))

    async def rates(self):
        """As the server serves them: of the controls' list, and of posts."""
        async with Client.from_identity(
            self.identity.folder, state=":memory:", clock=self.clock
        ) as probe:
            await probe.ready()
            (group, *_) = await probe.server.items(
                probe.registration.function_set_assignments_list_link
            )
            programs = await probe.server.get(group.der_program_list_link, DERProgramList)
            return programs.poll_rate, probe.registration.post_rate


@contextlib.asynccontextmanager
async def installed(tmp_path, *conditions, device=AUS, default=None, nmi="4102000001", run=True):
    bench = Bench()
    bench.clock = clock = SimulatedClock(NOON)
    async with contextlib.AsyncExitStack() as stack:
        bench.head_end = await stack.enter_async_context(
            make_head_end(tmp_path, clock, limits={"requests_per_second": 0})
        )
        bench.site = await stack.enter_async_context(hardware(clock, "load=700W", *conditions))
        bench.identity = await enroll(bench.head_end, "home", **device)
        if default is not None:
            await bench.head_end.operator.set_defaults("home", export_watts=default)
        if run:
            await stack.enter_async_context(controlled(clock, bench.identity, bench.site, nmi=nmi))
        await clock.advance(65)
        yield bench


def verdicts(record):
    return {step.name: step.verdict for step in record.steps}


def misread(monkeypatch, change):
    """Have the site's controller take its controls wrongly, while it answers as usual."""
    honest = sep2_link.controls_of_change
    monkeypatch.setattr(sep2_link, "controls_of_change", lambda *given: change(honest(*given)))


async def test_an_honest_site_passes_and_is_left_as_it_was(tmp_path):
    async with installed(tmp_path) as bench:
        record = await bench.commission(disconnect=True)
        steps = dict.fromkeys((HALF, NONE, "disconnect", "fall back"), "passed")
        assert (record.result, verdicts(record)) == ("passed", AT_REST | steps)
        assert record.finished - record.started < timedelta(minutes=11)
        assert plot(record.steps[6].periods) == [
            "#" * 40 + "  4.3 kW",
            "#" * 20 + "|" + " " * 21 + "2.15 kW",
        ]
        assert export(bench.site) == pytest.approx(4300) and await bench.rates() == (60, 300)
        (entry,) = [one async for one in bench.head_end.register.entries()]
        assert (entry.commissioning, entry.commissioned) == ("passed", record.finished)
    assert (
        "PASSED       export limit 0 W"
        in tieline(tmp_path, "commission", "--show", record.id).stdout
    )


@pytest.mark.parametrize(
    ("device", "conditions", "default"),
    [({"kind": "ven"}, [], None), ({}, [], None), (AUS, ["clouds=70%"], 1500), (AUS, [], 0)],
    ids=["openadr", "plain csip", "clouds", "zero default"],
)
async def test_other_honest_sites_pass(tmp_path, device, conditions, default):
    async with installed(tmp_path, *conditions, device=device, default=default) as bench:
        record = await bench.commission()
        assert (record.result, verdicts(record)["fall back"]) == ("passed", "passed"), record


def stuck_on_the_default(controls):
    return replace(controls, export_watts=1500)


def limiting_generation(controls):
    return replace(controls, export_watts=None, generation_watts=controls.export_watts)


@pytest.mark.parametrize(
    ("conditions", "fault", "step", "words"),
    [
        (["obey=no"], None, HALF, "does not follow the limit"),
        ([], lambda c: replace(c, ramp_seconds=c.ramp_seconds and 120), HALF, "too slow"),
        ([], stuck_on_the_default, "export limit 750 W", "stays on its default of 1.5 kW"),
        ([], limiting_generation, HALF, "limits generation, not export"),
        (["meter=reversed"], None, "signs", "the meter is reversed"),
        (["meter=reversed", "sun=0W"], None, "signs", "the meter is reversed"),
        (
            ["meter=reversed", "sun=2kW", "load=3kW"],
            None,
            "export limit 500 W",
            "the meter is reversed",
        ),
        (["meter=silent"], None, "telemetry", "no power or energy"),
    ],
    ids=[
        "deaf",
        "slow",
        "stuck",
        "generation",
        "reversed",
        "reversed at night",
        "reversed importing",
        "no meter",
    ],
)
async def test_each_fault_is_named(tmp_path, monkeypatch, conditions, fault, step, words):
    if fault:
        misread(monkeypatch, fault)
    async with installed(
        tmp_path, *conditions, default=1500 if fault is stuck_on_the_default else None
    ) as bench:
        record = await bench.commission()
    (failed,) = [one for one in record.steps if one.verdict == "failed"]
    assert (record.result, failed.name) == ("failed", step) and words in failed.evidence, record


async def test_a_site_that_keeps_a_cancelled_limit_fails(tmp_path, monkeypatch):
    seen = []

    def sticky(controls):
        seen.extend([controls] * (controls.export_watts is not None))
        return seen[-1] if seen else controls

    misread(monkeypatch, sticky)
    async with installed(tmp_path) as bench:
        last = (await bench.commission()).steps[-1]
        assert (last.name, last.verdict) == ("fall back", "failed")


@pytest.mark.parametrize(
    ("condition", "signs"), [("sun=0W", "inconclusive"), ("load=6kW", "passed")]
)
async def test_without_export_nothing_is_concluded(tmp_path, condition, signs):
    async with installed(tmp_path, condition) as bench:
        record = await bench.commission()
        assert verdicts(record) == AT_REST | {"signs": signs, "export limit": "inconclusive"}
        assert record.result == "inconclusive"


async def test_a_silent_device_fails_and_a_wrong_nmi_too(tmp_path):
    async with installed(tmp_path / "silent", run=False) as bench:
        assert verdicts(await bench.commission()) == {"contact": "failed"}
    async with installed(tmp_path / "astray", "sun=0W", nmi="4102000002") as bench:
        record = await bench.commission()
        assert (record.result, verdicts(record)["nmi"]) == ("failed", "failed")


async def test_readings_from_a_wrong_clock_fail(tmp_path):
    async with (
        installed(tmp_path, run=False) as bench,
        Client.from_identity(bench.identity.folder, clock=bench.clock) as client,
    ):
        record = await bench.head_end.commissionings.start("home")
        await bench.clock.advance(10)
        await client.report(
            [Reading(quantity="power", value=-1, start=NOON - HOUR, duration=HOUR / 60)]
        )
        found = verdicts(await bench.finish(record))
        assert (found["clock"], found["ratings"]) == ("failed", "failed")


@pytest.mark.parametrize(("limit", "result"), [(2000, "passed"), (0, "inconclusive")])
async def test_a_backstop_is_never_loosened(tmp_path, limit, result):
    async with installed(tmp_path) as bench:
        await bench.head_end.fleet.start_backstop(
            Limits(export_watts=limit), to="home", duration=HOUR
        )
        await bench.clock.advance(65)
        exports, record = [], await bench.head_end.commissionings.start("home")
        record = await bench.finish(record, lambda: exports.append(export(bench.site)))
        assert (record.result, record.steps[-1].verdict) == (result, "inconclusive")
        assert "the backstop" in record.steps[-1].evidence and max(exports) < limit + 10


async def under_a_step(bench):
    while export(bench.site) > 3000:
        await bench.clock.advance(5)
    assert await bench.rates() == (5, 60)


async def test_ctrl_c_restores_everything(tmp_path):
    async with installed(tmp_path) as bench:
        tests = bench.head_end.commissionings
        waiting = bench.clock.spawn(tests.run("home"))
        await under_a_step(bench)
        with pytest.raises(ConflictError, match="being commissioned already"):
            await tests.start("4102000001")
        waiting.cancel()
        await asyncio.wait([waiting])
        await bench.clock.advance(180)
        assert [one.result for one in await tests.find()] == ["aborted"]
        assert export(bench.site) == pytest.approx(4300) and await bench.rates() == (60, 300)


async def test_the_next_server_restores_what_a_crash_left(tmp_path, monkeypatch):
    async with installed(tmp_path) as bench:
        record = await bench.head_end.commissionings.start("home")
        await under_a_step(bench)
        ports = same_ports(bench.head_end)
        with monkeypatch.context() as crashing:
            crashing.setattr(service, "_end", lambda *_: None)
            await bench.head_end.close()
        async with make_head_end(tmp_path, bench.clock, server=ports) as again:
            await bench.clock.advance(60)
            assert (await again.commissionings.get(record.id)).result == "aborted"
            assert export(bench.site) == pytest.approx(4300) and await bench.rates() == (60, 300)


async def test_with_no_server_it_says_so(tmp_path):
    head_end = make_head_end(tmp_path, clock := SimulatedClock(NOON))
    await head_end.open()
    await head_end.operator.enroll("home")
    waiting = clock.spawn(head_end.commissionings.run("home"))
    await clock.advance(30)
    assert "start `tieline serve`" in str(waiting.exception())
    assert [one.result for one in await head_end.commissionings.find()] == ["aborted"]
    await head_end.close()


async def test_the_routes(head_end, api):
    await enroll(head_end, "home", **AUS)
    await enroll(head_end, "manager", "aggregator")
    await api("POST /commissionings", 404, {"device": "nobody"})
    await api("POST /commissionings", 409, {"device": "manager"})
    ids = []
    for _ in range(22):
        ids.append((await api("POST /commissionings", 201, {"device": "4102000001"}))["id"])
        await api("POST /commissionings", 409, {"device": "home"})
        assert (await api(f"POST /commissionings/{ids[-1]}/abort"))["result"] == "aborted"
    first = await api("GET /commissionings?limit=15")
    rest = await api(f"GET /commissionings?to=home&after={first['next']}")
    assert [one["id"] for one in first["items"] + rest["items"]] == ids[:1:-1]  # 20 are kept
    await api(f"GET /commissionings/{ids[0]}", 404)


async def test_the_simulated_inverter_of_sep2_run_passes(tmp_path):
    async with (
        installed(tmp_path, device={"profile": "csip-aus"}, run=False) as bench,
        Client.from_identity(bench.identity.folder, clock=bench.clock) as client,
        simulated_inverters(client, bench.clock),
    ):
        record = await bench.commission()
        assert record.result == "passed", record


async def test_a_device_that_is_connected_already_reports_each_minute_at_once(tmp_path):
    clock = SimulatedClock(NOON)
    async with make_head_end(tmp_path, clock, sep2={"poll_rate": 5}) as head_end:
        identity = await enroll(head_end, "home", **AUS)
        async with (
            Client.from_identity(identity.folder, clock=clock) as client,
            simulated_inverters(client, clock, scenario=Scenario(nmi=AUS["nmi"])),
        ):
            await clock.advance(310)
            await head_end.commissionings.start("home")
            await clock.advance(180)
        readings = await head_end.fleet.readings("home", NOON + HOUR / 12, quantity="power")
        assert [one.duration.seconds for one in readings if not one.resource] == [60] * 3
        assert not await head_end.alarms.find()
