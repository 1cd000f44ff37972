"""The vocabulary through our own server and back."""

import contextlib
import subprocess
import sys
from datetime import timedelta
from decimal import Decimal

import pytest
from msgspec.structs import replace

from gridcore import vocabulary as w
from gridcore.bus import RefusedError, admit
from gridcore.clock import SimulatedClock
from gridcore.uplink import Answer, Follower
from ieee2030_5.client import ClientUplink
from tests.support import sep2
from tests.support.headend import NOON, enroll, same_ports

MINUTE, HOUR = timedelta(minutes=1), timedelta(hours=1)


class Home(Follower):
    def __init__(self):
        self.orders, self.changes, self.messages, self.reply = [], [], [], Answer()

    async def on_order(self, order):
        self.orders.append(order)
        return self.reply

    async def on_change(self, in_force, defaults):
        self.changes.append(([order.instruction for order in in_force], defaults))

    async def on_message(self, message):
        self.messages.append(message)


@contextlib.asynccontextmanager
async def following(identity, clock):
    home = Home()
    home.uplink = ClientUplink(identity, home, clock)
    await home.uplink.start()
    try:
        await clock.settle()
        yield home
    finally:
        await home.uplink.close()


@contextlib.asynccontextmanager
async def street(folder, handlers=(), **details):
    async with sep2.bench(folder, handlers=handlers) as site:
        identity = await enroll(site.head_end, "home", **details)
        async with following(identity, site.clock) as home:
            yield site, home


async def codes(site, dispatch):
    return [reply.code for reply in await site.fleet.replies(dispatch.id)]


@pytest.mark.parametrize("details", [{}, {"edition": "2023"}, {"profile": "csip-aus"}], ids=str)
async def test_each_instruction_arrives_as_it_was_given(tmp_path, details):
    given = [
        w.ExportLimit(1500),
        w.ImportLimit(4000),
        w.Level(2),
        w.Price(Decimal("0.315"), peak=True),
        w.Setpoint(-2000),
        w.ReactiveSetpoint(300),
        w.PowerFactor(0.95, absorbing=True),
    ]
    async with street(tmp_path, **details) as (site, home):
        assert home.uplink.connected
        assert home.changes == [([], w.Limits())]
        await home.uplink.describe(w.Capability(kind="storage", max_watts=5000))
        await site.clock.settle()
        sent = [
            (
                await site.fleet.dispatch(
                    one, to="home", start=NOON + (n + 2) * MINUTE, duration=MINUTE
                )
            ).dispatch
            for n, one in enumerate(given)
        ]
        await site.clock.advance(59)
        assert not home.orders
        await site.clock.advance(10 * MINUTE)
        assert [(o.instruction, o.start, o.duration, o.program) for o in home.orders] == [
            (one.instruction, one.start, MINUTE, None) for one in sent
        ]
        assert [change for change, _ in home.changes] == [[], *([one] for one in given), []]
        assert [await codes(site, one) for one in sent] == [["1", "2", "3"]] * len(sent)
        await site.operator.set_defaults("home", export_watts=2500)
        await site.clock.advance(MINUTE)
        assert home.changes[-1] == ([], w.Limits(export_watts=2500))


async def test_counter_offers_opt_outs_and_cancellations(tmp_path):
    async with street(tmp_path) as (site, home):
        home.reply, fleet = Answer(limit_watts=2600), site.fleet
        shed = await fleet.dispatch(
            w.Shed(1000, 3000), to="home", duration=HOUR, program="tdr", resource="dryer"
        )
        await site.clock.advance(MINUTE)
        assert (home.orders[0].program, home.orders[0].resource) == ("tdr", "dryer")
        assert {reply.watts for reply in await fleet.replies(shed.id)} == {None, 400}
        home.reply = Answer(accept=False)
        level = await fleet.dispatch(w.Level(1), to="home", duration=HOUR, resource="oven")
        await site.clock.advance(MINUTE)
        assert (await codes(site, level), home.changes[-1][0]) == (
            ["1", "4"],
            [w.ImportLimit(2000)],
        )
        await home.uplink.answer(home.orders[1].id, Answer())
        await fleet.cancel(shed.id)
        await site.clock.settle()
        assert set(home.changes[-1][0]) == {w.ImportLimit(2000), w.Level(1)}
        await site.clock.advance(MINUTE)
        assert (home.orders[-1].id, home.orders[-1].cancelled) == (home.orders[0].id, True)
        assert home.changes[-1][0] == [w.Level(1)]


async def test_what_a_home_tells_arrives_at_once(tmp_path):
    def reading(quantity, value, unit, **more):
        return w.Reading(quantity=quantity, value=value, unit=unit, start=NOON - HOUR, **more)

    own = {
        name: unit for name, unit in w.UNITS.items() if name != "revenue_energy"
    }  # the utility's
    readings = [reading(name, -12.3, unit) for name, unit in own.items()] + [
        reading("power", 900.1, "W", quality="forecast", duration=HOUR),
        reading("power", 40_000_000.5, "W", resource="kiln", duration=MINUTE),
        reading("power", -800, "W", resource="der"),
        reading("voltage_max", 251.2, "V", resource="phase BN"),
        reading("baseline", 77.7, "W", quality="estimated"),
        reading("energy_total", -5000, "Wh", channel="export"),
    ]
    capability = w.Capability(
        device="home", kind="load", max_watts=7000, capacity_wh=13_500, online=True, available_var=9
    )
    async with street(tmp_path, edition="2023") as (site, home):
        await home.uplink.report(readings)
        await home.uplink.describe(capability)
        await home.uplink.describe(w.Capability(state_of_charge=0.5))
        await home.uplink.offer(w.Offer(watts=750.5, duration=HOUR))
        await site.clock.settle()
        stored = await site.fleet.readings(forecast=None)
        assert {replace(r, device="", channel="", unit=r.unit_symbol) for r in stored} == {
            replace(r, channel="") for r in readings
        }
        assert await site.fleet.capabilities() == {"home": replace(capability, state_of_charge=0.5)}
        assert (await site.fleet.offers())["home"].watts == 750.5


async def test_grants_bills_and_notices(tmp_path):
    seen = []

    @admit
    def gate(job, device, now):
        seen.append(job)
        if job.resource == "late":
            raise RefusedError("the auction is closed")
        return False

    span = {"start": NOON + HOUR, "end": NOON + 3 * HOUR}
    job = w.Job(id="a", energy_wh=1200, watts=900, price_per_kwh=Decimal("0.295"), **span)
    bill = w.Bill(program="p", energy_wh=5, charges=(w.Charge("rebate", Decimal("-1.5")),), **span)
    notice = w.Notice(topic="usage", text="Über 5 kWh", **span)
    async with street(tmp_path, [gate]) as (site, home):
        await home.uplink.request(job)
        await home.uplink.request(replace(job, id="b", resource="late"))
        await site.clock.advance(MINUTE)
        assert replace(seen[0], id="a", device="") == job
        assert [(g.job, g.energy_wh) for g in home.messages] == [("b", 0), ("a", 1200)]
        for message in (bill, notice, replace(bill, energy_wh=6)):
            await site.fleet.send(message, to="home")
            await site.clock.advance(2 * MINUTE)
        assert home.messages[2:] == [bill, notice, replace(bill, energy_wh=6)]
        await home.uplink.request(replace(job, energy_wh=600))
        await site.clock.advance(MINUTE)
        requests = await site.sep2.read("home", "frq")
        assert sorted(
            r.request_status.request_status for r in requests.flow_reservation_request
        ) == [0, 1]
        assert home.messages[5:] == [w.Grant(job="a", energy_wh=600, watts=900, **span)]


async def test_an_outage_and_a_restart_of_both_lose_nothing(tmp_path):
    clock = SimulatedClock(NOON)
    async with sep2.bench(tmp_path, clock) as site:
        identity, ports = await enroll(site.head_end, "home"), same_ports(site.head_end)
        sent = await site.fleet.dispatch(w.Level(3), to="home", start=NOON + MINUTE, duration=HOUR)
        async with following(identity, clock):
            pass
    async with following(identity, clock) as home:
        await clock.advance(2 * MINUTE)
        assert (home.uplink.connected, home.changes[-1][0]) == (False, [w.Level(3)])
        await home.uplink.report([w.Reading(quantity="power", value=5, start=NOON)])
    async with following(identity, clock) as home:
        assert (len(home.orders), home.changes) == (1, [([w.Level(3)], w.Limits())])
        await clock.advance(HOUR)
        async with sep2.bench(tmp_path, clock, server=ports) as site:
            await clock.advance(5 * MINUTE)
            replies = [(r.code, r.at - NOON) for r in await site.fleet.replies(sent.id)]
            assert replies == [("1", 0 * MINUTE), ("2", MINUTE), ("3", 61 * MINUTE)]
            assert [reading.value for reading in await site.fleet.readings()] == [5]


def test_the_client_loads_no_database_layer():
    check = "import sys, ieee2030_5.client; sys.exit('sqlalchemy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
