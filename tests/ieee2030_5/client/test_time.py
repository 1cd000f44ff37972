"""A device's clock may be wrong, step, or never have been set."""

import asyncio
import json
import sys

import pytest

from gridcore.clock import SystemClock
from tests.support.clocks import DeviceClock
from tests.support.faketime import FakeTime
from tests.support.sep2 import T0, eventually, scaled, xml
from tests.support.sep2_scripted import ENTRY, control, export_limit

HOUR = 3600
IN_1973 = 100_000_000 - T0


@pytest.fixture
def limited(limited):
    """Its Time is read only every 900 s."""
    limited.pages["/clock"] = lambda _: limited.time(limited.ahead).replace('pollRate="10"', "")
    return limited


def limit(device):
    return device.current.export_watts


async def limits_at(server, device, *moments):
    found = []
    for moment in moments:
        await server.clock.advance(T0 + moment - server.clock.time())
        found.append(limit(device))
    return found


@pytest.mark.rule("TIME-3")
@pytest.mark.parametrize("off", [HOUR, -HOUR])
async def test_the_clock_is_not_trusted_until_time_is_read(limited, off):
    limited.fail("/clock", 500)
    limited.controls(1, export_limit(1, 0, 600, 4000), export_limit(2, off, 600, 10_000))
    async with limited.client(clock=DeviceClock(limited.clock, off)) as device:
        assert (limit(device), device.current.provisional, limited.said()) == (1500, True, [])
        assert await limits_at(limited, device, 14, 15, 599, 600) == [1500, 4000, 4000, 1500]
        assert not device.current.provisional
    assert limited.polls("/clock") == [0, 15, 30]
    assert [one for one in limited.said() if one[0] == 1] == [(1, 1, 15), (1, 2, 15), (1, 3, 600)]


async def test_a_limit_that_came_while_time_was_unknown_outlives_a_restart(limited):
    limited.pages["/clock"] = 500
    limited.controls(1, export_limit(1, 0, 600, 0))
    async with limited.client() as device:
        assert limit(device) == 0
    limited.go_away()
    async with limited.client() as device:
        assert limit(device) == 0


@pytest.mark.parametrize("step", [-HOUR, HOUR])
@pytest.mark.parametrize("outage", [False, True])
async def test_a_step_moves_neither_polls_nor_events(limited, caplog, step, outage):
    limited.controls(1, export_limit(1, 0, 200, 500), export_limit(2, 300, 60, 0))
    async with limited.client(clock=(clock := DeviceClock(limited.clock))) as device:
        if outage:
            limited.go_away()
        await limited.clock.advance(10)
        clock.step(step)
        assert await limits_at(limited, device, 199, 200, 299, 300) == [500, 1500, 1500, 0]
        limited.come_back()
        limited.controls(1, export_limit(3, 420, 60, 700))
        assert await limits_at(limited, device, 360, 420) == [1500, 700]
    assert outage or limited.polls("/p1") == list(range(0, 421, 60))
    assert [at for _, status, at in limited.said() if status > 1] == [0, 200, 300, 360, 420]
    assert f"clock has stepped by {step:+} s" in caplog.text


@pytest.mark.parametrize("restart", [False, True])
async def test_a_slow_clock_is_corrected_while_the_server_is_away(limited, restart):
    limited.controls(1, export_limit(1, 0, 1800, 500))
    clock = DeviceClock(limited.clock, -2 * HOUR)
    async with limited.client(clock=clock) as device:
        limited.go_away()
        await limited.clock.advance(100)
        clock.step(2 * HOUR)
        if not restart:
            assert await limits_at(limited, device, 600) == [500]
            limited.come_back()
            assert await limits_at(limited, device, 1799, 1800) == [500, 1500]
    if restart:
        async with limited.client(clock=DeviceClock(limited.clock)) as device:
            assert await limits_at(limited, device, 100, 600) == [500, 500]
            limited.come_back()
            assert await limits_at(limited, device, 1799, 1800) == [500, 1500]
    assert limited.said() == [(1, 1, 0), (1, 2, 0), (1, 3, 1800)]


@pytest.mark.parametrize(("stored", "meanwhile"), [(10_000, 1500), (500, 500)])
async def test_a_device_that_boots_in_1973_holds_the_tighter_limit(limited, stored, meanwhile):
    modes = {"opModTargetW": scaled(4000), "aus_opModExpLimW": scaled(stored)}
    limited.controls(1, control(1, 0, 1800, **modes))
    async with limited.client() as device:
        assert limit(device) == stored
    await limited.clock.advance(30 * 86_400)
    limited.go_away()
    async with limited.client(clock=DeviceClock(limited.clock, IN_1973)) as device:
        await limited.clock.advance(600)
        now = device.current
        assert (now.export_watts, now.effective.op_mod_target_w) == (meanwhile, None)
        assert now.provisional
        limited.come_back()
        await limited.clock.advance(60)
        assert (limit(device), device.current.provisional) == (1500, False)
    assert limited.said() == [(1, 1, 0), (1, 2, 0), (1, 3, 1800)]


async def test_with_a_sound_clock_the_stored_limits_run_on_time(limited):
    limited.controls(1, export_limit(1, 100, 100, 0), export_limit(2, 200, 100, 9000))
    async with limited.client():
        pass
    limited.go_away()
    async with limited.client(clock=DeviceClock(limited.clock)) as device:
        assert await limits_at(limited, device, 99, 100, 199, 200) == [1500, 0, 0, 1500]


async def test_an_old_answer_moves_no_event_but_a_server_that_is_reset_does(limited):
    limited.controls(1, export_limit(1, 0, 890, 10_000))
    usual, old = limited.pages["/clock"], limited.pages["/clock"](None)
    async with limited.client() as device:
        limited.pages["/clock"] = old
        await limited.clock.advance(900)
        assert device.server.now() == T0 + 900
        limited.pages["/clock"], limited.ahead = usual, 5000
        await limited.clock.advance(60)
        assert device.server.now() == T0 + 5960


async def test_without_a_time_resource_a_step_waits_for_the_event_to_end(limited):
    limited.pages[ENTRY] = xml("DeviceCapability", EndDeviceListLink="/who")
    limited.controls(1, export_limit(1, 0, 200, 500))
    async with limited.client(clock=(clock := DeviceClock(limited.clock))) as device:
        clock.step(HOUR)
        assert await limits_at(limited, device, 199, 200, 240) == [500, 1500, 1500]
        assert device.server.now() == T0 + HOUR + 240


async def test_an_assignments_time_stands_in_for_the_servers(limited):
    limited.pages[ENTRY] = xml("DeviceCapability", EndDeviceListLink="/who")
    limited.pages["/groups"][2][1] = limited.group(2, DERProgramListLink="/ps", TimeLink="/clock")
    limited.controls(1, export_limit(1, 100, 100, 500))
    async with limited.client(clock=(clock := DeviceClock(limited.clock, HOUR))) as device:
        clock.step(HOUR)
        assert await limits_at(limited, device, 99, 100, 200) == [1500, 500, 1500]


async def test_a_time_that_never_comes_gives_way_to_the_devices_clock(limited, caplog):
    limited.pages["/clock"] = 404
    limited.controls(1, export_limit(1, 0, 2000, 4000))
    async with limited.client() as device:
        assert await limits_at(limited, device, 899, 900) == [1500, 4000]
    assert "so the device's clock is used" in caplog.text


async def test_samples_are_dated_by_the_servers_time(server):
    server.fail("/clock", 500, 500, 500, 500, 500, 500, 500)
    async with server.client(clock=DeviceClock(server.clock, IN_1973)) as device:
        for _ in range(10):
            await device.sample(power=1)
            await server.clock.advance(60)
    posts = server.sent("/meter.1")
    assert [int(one["MirrorReadingSet/timePeriod/start"]) - T0 for one in posts] == [0, 300]


async def test_the_real_command_under_libfaketime(limited, tmp_path):
    limited.clock, fake = SystemClock(), FakeTime(tmp_path, off=HOUR)
    limited.pages["/ps"] = ("DERProgram", 'pollRate="1"', limited.pages["/ps"][2])
    since_noon = int(limited.clock.time()) - T0
    running = export_limit(1, since_noon, 1800, 500)
    limited.controls(1, running)
    command = "-m", "tieline", "sep2", "run", limited.url, "--json"
    process = await asyncio.create_subprocess_exec(
        sys.executable,
        *(*command, "--identity", limited.identity.folder),
        env=fake.env,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
    )

    async def next_limit():
        line = await asyncio.wait_for(process.stdout.readline(), 90)
        return json.loads(line)["effective"]["op_mod_exp_lim_w"]["value"]

    async def polls_go_on():
        before = len(limited.polls("/p1"))
        await eventually(lambda: asyncio.sleep(0, len(limited.polls("/p1")) >= before + 2))

    try:
        assert await next_limit() == 500
        for step in (-HOUR, 2 * HOUR):
            fake.step(step)
            await polls_go_on()
        limited.controls(1, running, export_limit(2, since_noon, 1800, 0))
        assert await next_limit() == 0
    finally:
        process.terminate()
        _, errors = await process.communicate()
    assert b"stepped by -3600 s" in errors
    assert b"stepped by +7200 s" in errors
    assert (1, 3) not in [(number, status) for number, status, _ in limited.said()]
