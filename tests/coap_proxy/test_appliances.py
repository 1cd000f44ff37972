import asyncio
import contextlib
import socket
from datetime import UTC, datetime, timedelta

import pytest

from coap_proxy import (
    ApplianceClient,
    ApplianceServer,
    Battery,
    EvCharger,
    Job,
    Meter,
    Record,
    Refused,
    SettingsError,
    ShiftableLoad,
    TargetSettings,
    Thermostat,
    create_oscore_pair,
)
from coap_proxy.appliances.state import state_from
from gridcore.clock import SimulatedClock

START = datetime(2026, 6, 1, tzinfo=UTC)
HOUR = timedelta(hours=1)


@pytest.fixture
def clock():
    return SimulatedClock(START)


@contextlib.asynccontextmanager
async def served(appliance):
    async with (
        ApplianceServer(appliance) as server,
        ApplianceClient(TargetSettings("it", server.uri), appliance.clock) as client,
    ):
        yield client


async def test_a_car_charges_in_its_window_under_its_limit(clock):
    async with served(EvCharger(clock)) as car:
        description = await car.describe()
        assert (description.kind, description.controls) == ("ev-charger", {"on", "limit", "job"})
        await car.set_job(Job(5000, deadline=START + 8 * HOUR, earliest=START + HOUR))
        await car.set_limit(2000)
        assert (await car.read()).power == 0
        await clock.advance(2 * HOUR)
        state = await car.read()
        assert (state.power, state.job) == (2000, Job(3000, START + 8 * HOUR, START + HOUR))
        await car.set_limit(None)
        assert (await car.read()).power == 3300
        await clock.advance(22 * HOUR)
        state = await car.read()
        assert (state.power, state.energy, state.stored, state.pv) == (0, 5000, 24_500, None)
        with pytest.raises(Refused, match="job_energy must be"):
            await car.set_job(Job(90_000))
        with pytest.raises(Refused, match=r"4\.04"):
            await car.set_setpoint(20)


async def test_a_thermostat_makes_up_the_heat_that_the_room_loses(clock):
    async with served(Thermostat(clock)) as room:
        await room.set_setpoint(20)
        await clock.advance(24 * HOUR)
        state = await room.read()
        assert state.temperature == pytest.approx(20, abs=0.51)
        assert state.energy == pytest.approx(200 * 15 * 24 / 3, rel=0.03)
        await room.switch(False)
        await clock.advance(15 * HOUR)
        assert (await room.read()).temperature == pytest.approx(
            5 + (state.temperature - 5) / 2.71828, abs=0.01
        )


async def test_a_battery_stores_pv_and_keeps_its_bounds(clock):
    async with served(Battery(clock, pv=1000, capacity=1800, efficiency=0.9)) as battery:
        await clock.advance(3 * HOUR)
        state = await battery.read()
        assert (state.stored, state.power, state.energy) == (1800, -1000, -1000)
        await battery.set_battery_target(-2000)
        assert (await battery.read()).power == -3000
        await battery.set_export_limit(1500)
        assert (await battery.read()).battery_power == -500
        await clock.advance(4 * HOUR)
        state = await battery.read()
        assert (state.stored, state.energy) == (0, -1000 - 4000 - 1620)


async def test_a_meter_announces_commands_and_the_passing_of_time(clock):
    load = ShiftableLoad(clock, job_energy=1000, on=False)
    async with (
        served(Meter(clock, [load])) as meter,
        served(load) as washer,
        contextlib.aclosing(meter.observe("/power")) as states,
    ):
        assert (await anext(states)).power == 300
        await washer.switch(True)
        assert (await anext(states)).power == 2300
        await clock.advance(HOUR)
        assert (await anext(states)).power == 300
        assert (await meter.read()).energy == 1300


def test_foreign_units_are_converted_or_left_missing():
    state = state_from([Record("urn:dev:1:power", 1.5, "kW"), Record("energy", 3.0, "V")], START)
    assert (state.power, state.energy) == (1500, None)


async def test_a_port_is_not_shared(clock):
    async with ApplianceServer(Meter(clock)) as first:
        with pytest.raises(SettingsError, match="another address or port"):
            await ApplianceServer(Meter(clock), port=first.port).__aenter__()


async def test_oscore_protects_and_survives_a_restart(clock, tmp_path):
    create_oscore_pair(tmp_path / "client", tmp_path / "server")
    create_oscore_pair(tmp_path / "stranger", tmp_path / "unused")
    async with ApplianceServer(Thermostat(clock), oscore=tmp_path / "server") as server:
        for setpoint in (18, 19):
            target = TargetSettings("room", server.uri, oscore=str(tmp_path / "client"))
            async with (
                ApplianceClient(target) as room,
                contextlib.aclosing(room.observe()) as states,
            ):
                assert (await anext(states)).problem is None
                await room.set_setpoint(setpoint)
                assert (await anext(states)).setpoint == setpoint
        for keys, complaint in ((None, "4.01"), (str(tmp_path / "stranger"), "OSCORE keys")):
            async with ApplianceClient(TargetSettings("room", server.uri, oscore=keys)) as room:
                assert complaint in (await room.read()).problem


async def test_observers_that_leave_or_vanish_cost_the_next_one_nothing(clock):
    async with (
        ApplianceServer(Thermostat(clock)) as server,
        ApplianceClient(TargetSettings("room", server.uri)) as room,
    ):
        for _ in range(70):  # more than the server has places for
            async with contextlib.aclosing(room.observe("/on")) as states:
                assert (await anext(states)).on is True
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as vanishing:
            vanishing.setblocking(False)
            vanishing.sendto(b"\x41\x01\x00\x01t\x60\x55state", ("127.0.0.1", server.port))
            await asyncio.get_running_loop().sock_recv(vanishing, 2000)
        async with contextlib.aclosing(room.observe("/on", retry=3600)) as states:
            await anext(states)
            await room.switch(False)
            assert (await anext(states)).on is False


async def test_an_observer_finds_out_an_outage_and_recovers(clock, monkeypatch):
    monkeypatch.setattr("coap_proxy.connection._QUIET_SECONDS", 0)
    server = ApplianceServer(Meter(clock))
    async with server:
        meter = ApplianceClient(TargetSettings("meter", server.uri))
        states = meter.observe(retry=0)
        assert (await anext(states)).power == 300
    async with meter, contextlib.aclosing(states):
        gap = await anext(states)
        assert (gap.missing, gap.power) == (True, None)
        async with server:
            assert (await anext(states)).power == 300
    assert "closed" in (await meter.read()).problem
