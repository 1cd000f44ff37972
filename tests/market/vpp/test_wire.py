import contextlib
import json
from datetime import timedelta
from decimal import Decimal

import pytest

from gridcore.clock import SimulatedClock
from gridcore.uplink import Answer
from gridcore.vocabulary import (
    Capability,
    PowerFactor,
    Price,
    Reading,
    Schedule,
    Setpoint,
    Shed,
    Step,
)
from market.requests import MarketRequestCancelled, MarketRequested, Request
from market.vpp import exact
from market.vpp.model import Capacity, accuracy
from tests.market import command
from tests.support.headend import NOON, make_head_end, tieline
from tests.support.pki import copy_pki
from tests.support.sep2 import eventually
from tieline.simulation.markets.vpp import examples, wire
from tieline.simulation.markets.vpp.devices import Prosumer, battery
from tieline.simulation.markets.vpp.scenario import Scenario, offers
from tieline.simulation.neighbourhood import Neighbourhood

MINUTE = timedelta(minutes=1)
CONTROL = 4 * MINUTE
VPP = {"control_seconds": 240, "settle_seconds": 240}
PV = Capability(kind="generator", max_watts=9000)


class Plant:
    """A head-end with members, which meter every two minutes."""

    def __init__(self, site, devices):
        self.site, self.clock, self.devices = site, site.clock, devices

    async def meter(self):
        for name, uplink in self.site.uplinks.items():
            await self.devices[name].meter(uplink, 2 * MINUTE)
        await self.clock.settle()

    async def run(self, minutes):
        for _ in range(minutes // 2):
            await self.clock.advance(2 * MINUTE)
            await self.meter()

    async def ask(self, instruction, minutes=20, name="a1"):
        span = {"start": self.clock.now(), "duration": minutes * MINUTE}
        request = Request(id=name, instruction=instruction, **span)
        await self.publish(MarketRequested("vpp:all", request))

    async def publish(self, fact):
        await self.site.head_end.core.store.write(lambda tx: tx.publish(fact))
        await self.clock.settle()

    def giving(self):
        now = self.clock.now()
        return {n: -w for n in self.site.uplinks if (w := self.devices[n].draws(now))}

    async def shown(self, name=None):
        runs = await self.site.head_end.fleet.books.runs()
        return next(run for run in runs if name in (None, run.run))


@contextlib.asynccontextmanager
async def plant(folder, members, /, clock=None, upstream=None, running=False, **settings):
    copy_pki(folder / "pki")
    clock, tables = clock or SimulatedClock(NOON), {"market": {"vpp": VPP | settings}}
    tables |= {"upstream": {"identity": str(upstream.folder)}} if upstream else {}
    async with Neighbourhood(folder, clock, poll=MINUTE * 0.75, **tables) as site:
        devices = {
            name: Prosumer(clock, said, NOON, 180 * MINUTE, [watts], running=running)
            for name, (said, watts) in members.items()
        }
        if devices:
            await site.connect(devices, group="street", sampling=MINUTE)
        for name, device in devices.items():
            await device.introduce(site.uplinks[name])
        made = Plant(site, devices)
        await made.meter()
        await clock.advance(10)
        yield made
        assert not await site.head_end.operator.parked_facts()


async def activation(folder, scenario):
    for tier in ("utility", "node"):
        copy_pki(folder / tier / "pki")
    result = await wire.run(scenario, None, 1, folder)
    return result, {table.name: table.rows for table in result.tables}


async def test_the_wire_gives_the_pure_plan_and_cutting_a_member_off_changes_it(tmp_path):
    case = {"members": 6, "target_kw": 4.0}
    names, kw, asked = offers(Scenario(**case), None, 1)
    best = exact.solve(pool := examples.generators(kw), Capacity(asked))
    chosen = [name for name, joined in zip(names, best.joined, strict=True) if joined]
    result, tables = await activation(
        tmp_path / "whole", Scenario(**case, upstream_protocol="sep2")
    )
    assert [row[0] for row in tables["members"]] == chosen
    planned = accuracy(asked, best.p.sum(axis=0), pool.hours)
    assert result.figure("accuracy") == pytest.approx(planned, abs=1e-3)
    assert result.figure("plans") == 1
    assert result.figure("metered_accuracy") == pytest.approx(planned, abs=0.04)

    cut, tables = await activation(tmp_path / "cut", Scenario(**case, cut_off=(chosen[0],)))
    assert tables["left_out"] == [[chosen[0], "its readings stopped"]]
    assert {row[0] for row in tables["members"]} > set(chosen)
    assert cut.figure("metered_accuracy") < result.figure("metered_accuracy")


@pytest.mark.parametrize("fault", ["opts out", "silent", "weak", "offline", "cancelled"])
async def test_a_shortfall_is_reassigned_within_a_control_interval(tmp_path, fault):
    members = {"a": (PV, 4000), "b": (PV, 4000), "spare": (PV, 4000)}
    async with plant(tmp_path, members, members={"spare": {"cost": 1}}) as vpp:
        await vpp.ask(Setpoint(-7200))
        await vpp.run(4)
        assert vpp.giving() == {"a": 3600, "b": 3600}
        assert not vpp.devices["spare"].action_at(vpp.clock.now())
        if fault == "opts out":
            (order,) = vpp.devices["b"].heard[-1][1]
            await vpp.site.uplinks["b"].answer(order.id, Answer(accept=False))
        elif fault == "silent":
            await vpp.site.uplinks.pop("a").close()
        elif fault == "cancelled":
            events = [one.dispatch for one in await vpp.site.head_end.operator.events(None)]
            (own,) = [one for one in events if one.to == "a"]
            assert (own.mechanism, own.run) == ("vpp:all", "a1")
            await vpp.site.head_end.fleet.cancel(own.id)
        elif fault == "weak":
            vpp.devices["a"].luck = [0.25]
        else:
            await vpp.site.uplinks["a"].describe(Capability(online=False))
        await vpp.run(CONTROL // MINUTE)
        await vpp.clock.advance(45)  # one poll
        assert sum(vpp.giving().values()) == 7200
        assert vpp.giving()["spare"] == (2600 if fault == "weak" else 3600)


async def test_a_request_beyond_its_means_states_the_shortfall_and_pays_once(tmp_path):
    members = {"pv": (PV, 2000), "cells": (battery(kw=3), 0)}
    members |= {name: (Capability(kind="load"), 2000) for name in ("level", "amount")}
    async with plant(tmp_path, members) as vpp:
        await vpp.ask(Setpoint(-10_000), minutes=10)
        await vpp.run(2)
        assert vpp.giving() == {"pv": 1800, "cells": 3000, "level": -1400, "amount": -1400}
        result = (await vpp.shown()).result
        assert result.figure("accuracy") == pytest.approx(0.6)
        assert "short of the request by up to 4 kW" in result.notes[0]
        await vpp.ask(Setpoint(-1000), minutes=4, name="a2")
        second = await vpp.shown("a2")
        assert second.status == "declined"
        assert {row[1] for row in second.result.tables[2].rows} == {"it serves another activation"}
        await vpp.site.restart()
        await vpp.run(14)
        await vpp.site.restart()
        await vpp.run(2)
        run, entries = await vpp.shown("a1"), await vpp.site.head_end.fleet.books.entries()
        assert run.status == "settled" and run.result.figure("plans") == 1
        assert 0.25 < float(-sum(e.amount for e in entries)) == run.result.figure("paid") <= 0.30
        bills = {name: [bill.total for bill in one.bills] for name, one in vpp.devices.items()}
        assert bills == {entry.device: [entry.amount] for entry in entries}


async def test_a_member_whose_last_readings_are_late_is_named_and_then_paid(tmp_path):
    async with plant(tmp_path, {"pv": (PV, 4000)}, reward="5") as vpp:
        books, start = vpp.site.head_end.fleet.books, vpp.clock.now()
        await vpp.ask(Setpoint(-3600), minutes=2)
        await vpp.clock.advance(8 * MINUTE)
        run = await vpp.shown()
        assert (run.settlement, run.result.tables[-1].rows[0][0]) == ("provisional", "pv")
        assert await books.entries() == []
        made = Reading(quantity="power", value=-3600, start=start, duration=2 * MINUTE)
        await vpp.site.uplinks["pv"].report([made])
        await vpp.clock.advance(3 * MINUTE)
        (entry,) = await books.entries()
        assert (entry.kind, entry.amount) == ("reward adjustment 1", Decimal("-0.60"))
        assert (await vpp.shown()).result.tables[-1].rows == []


async def test_a_battery_follows_prices_until_the_operator_cancels(tmp_path):
    async with plant(tmp_path, {"cells": (battery(), 0), "pv": (PV, 2000)}) as vpp:
        prices = [Step(4 * MINUTE, Price(Decimal(price))) for price in ("0.30", "0.01")]
        await vpp.ask(Schedule(tuple(prices)), minutes=8)
        await vpp.run(2)
        assert vpp.giving() == {"cells": 4523, "pv": 1800}
        await vpp.run(4)
        assert vpp.giving() == {"cells": -5000}
        await vpp.publish(MarketRequestCancelled("vpp:all", "a1"))
        await vpp.clock.advance(50)
        assert vpp.giving() == {}


async def test_a_shed_counts_only_a_rise_in_output(tmp_path):
    members = {"pv": (PV, 2000), "cells": (battery(), 0)}
    async with plant(tmp_path, members, running=True, mode="genetic") as vpp:
        await vpp.ask(Shed(1000))
        await vpp.run(2)
        assert vpp.giving() == {"pv": 2000, "cells": 1000}


async def test_inverters_correct_the_power_factor_as_the_site_changes(tmp_path):
    inverter = Capability(kind="generator", max_watts=30_000, max_var=15_000)
    members = {"a": (inverter, 0), "b": (inverter, 0), "site": (Capability(), 0)}
    async with plant(tmp_path, members, meter="site") as vpp:
        meter = vpp.site.uplinks.pop("site")

        async def supplied(var, minutes):
            for _ in range(minutes // 2):
                await vpp.run(2)
                span = {"start": vpp.clock.now() - 2 * MINUTE, "duration": 2 * MINUTE}
                found = await vpp.site.head_end.fleet.readings("all", span["start"])
                own = sum(r.value for r in found if r.quantity == "reactive_power")
                mean_watts = {"power": 40_000, "reactive_power": var + own}
                await meter.report(
                    [Reading(quantity=q, value=v, **span) for q, v in mean_watts.items()]
                )
                await vpp.clock.settle()
            return -own

        try:
            assert await supplied(35_277, 2) == 0
            await vpp.ask(PowerFactor(0.95), minutes=30)
            assert await supplied(35_277, 6) == pytest.approx(22_130, abs=3)
            assert await supplied(25_277, 10) == pytest.approx(12_130, abs=3)
        finally:
            await meter.close()


async def test_plants_are_members_of_a_plant_and_one_makes_up_for_the_other(tmp_path):
    async with plant(tmp_path / "top", {}) as top:
        nodes = await top.site.enroll({"east": "sep2", "west": "openadr"}, "plants")
        members, clock = {"a": (PV, 3000), "b": (PV, 3000)}, top.clock
        async with (
            plant(tmp_path / "east", members, clock, nodes["east"]) as east,
            plant(tmp_path / "west", members, clock, nodes["west"]) as west,
        ):

            async def totals(minutes):
                for _ in range(minutes // 2):
                    await east.run(2)
                    await west.meter()
                return [sum(one.giving().values()) for one in (east, west)]

            await totals(2)
            await top.ask(Setpoint(-8000), minutes=40)
            before = await totals(12)
            assert sorted(before) == pytest.approx([2600, 5400], abs=2)
            assert (await top.shown()).result.figure("plans") == 1
            busy = (east, west)[before.index(max(before))]
            await busy.site.uplinks["a"].describe(Capability(online=False))
            after = await totals(4)
            assert sum(after) == pytest.approx(8000, abs=3)
            assert list(busy.giving()) == ["b"]
            heard = await top.site.head_end.fleet.readings("plants", forecast=None)
            assert {r.quantity for r in heard} == {"power", "delivered_power", "shortfall"}
            assert max(r.value for r in heard if r.quantity == "shortfall") == 2700


async def test_the_operators_command_reaches_the_plant(tmp_path):
    copy_pki(tmp_path / "pki")
    (tmp_path / "tieline.toml").write_text("[market.vpp]\n")
    async with make_head_end(tmp_path) as head_end:
        asked = "market", "activate", "--deliver", "1kW 3kW", "--for", "1h"
        name = json.loads(tieline(tmp_path, *asked, "--json").stdout)["id"]

        async def answered():
            return [run for run in await head_end.fleet.books.runs() if run.status != "waiting"]

        (run,) = await eventually(answered)
        refused = tieline(tmp_path, "market", "cancel", "a0", check=False)
    assert refused.returncode == 1 and "has no request or activation 'a0'" in refused.stderr
    assert (run.run, run.status) == (name, "declined")
    assert run.result.figure("shortfall") == pytest.approx(2, abs=0.2)


def test_the_command(tmp_path):
    case = "members = 5\nfixed = false\nsolver_seconds = 1\nsizes = [5]\n"
    _, figures = command.run("vpp", tmp_path, scenario=case)
    assert 0.99 < figures["accuracy"] <= 1
    assert figures["readings_kept_local"] == 5 * 12
    assert figures["price_dear_half"] > figures["price_cheap_half"]
    assert (tmp_path / "delivery.png").exists() and (tmp_path / "solvers.csv").exists()


@pytest.mark.parametrize("above", ["sep2", "openadr"])
async def test_the_utility_asks_for_a_shed_and_changes_its_mind(tmp_path, above):
    copy_pki(tmp_path / "utility" / "pki")
    clock = SimulatedClock(NOON)
    async with Neighbourhood(tmp_path / "utility", clock, poll=MINUTE / 2) as utility:
        node = (await utility.enroll({"node": above}, "nodes"))["node"]
        members = {"cells": (battery(), 0), "home": (Capability(kind="load"), 6000)}
        async with plant(tmp_path / "node", members, clock, node) as vpp:

            async def cut():
                await vpp.run(2)
                return 6000 + sum(vpp.giving().values())

            fleet = utility.head_end.fleet
            order = await fleet.dispatch(Shed(3000, baseline=6000), to="node", duration=20 * MINUTE)
            assert await cut() == 3000
            await fleet.modify(order.id, Shed(4000, baseline=6000))
            assert await cut() == 4000
            await fleet.cancel(order.id)
            assert await cut() == 0
            await vpp.run(6)
            (run,) = await vpp.site.head_end.fleet.books.runs()
            assert (run.status, run.result.figure("plans")) == ("settled", 2)


@pytest.mark.parametrize(("sun", "exported"), [(3000, 9000), (4000, 12_000), (5000, 13_000)])
async def test_roofs_that_export_already_deliver_only_what_they_add(tmp_path, sun, exported):
    async with plant(tmp_path, dict.fromkeys("abc", (PV, sun)), uncertainty=0) as made:
        for device in made.devices.values():
            draws = device.draws
            device.draws = lambda at, d=device, draws=draws: draws(at) if d.action_at(at) else -3000
        await made.run(2)
        await made.ask(Setpoint(-4000))
        await made.run(4)
        assert sum(made.giving().values()) == pytest.approx(exported, abs=3)
        run = await made.shown()
        assert (run.status == "declined") == (sun == 3000)
        if sun > 3000:
            assert run.result.figure("accuracy") == pytest.approx((exported - 9000) / 4000)
