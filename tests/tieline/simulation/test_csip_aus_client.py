"""What the Australian client procedures expect of `sep2 run --simulate`, on a stepped clock."""

import asyncio
import importlib.util
from datetime import timedelta

import pytest

from gridcore.vocabulary import ExportLimit
from ieee2030_5.client import Client
from tests.support import sep2
from tests.support.environment import ROOT
from tests.support.headend import enroll
from tests.support.sep2 import AUS, scaled, xml
from tests.support.sep2_scripted import control
from tests.support.simulated_site import australian, default, readings, simulating
from tieline.simulation.inverter import simulated_inverters

SITE, DER, WATTS, VARS, VOLTS = "0003", "0049", 38, 63, 29


def changes(server, path, *fields):
    """The values that were sent in turn, without repeats."""
    found = [tuple(node[field] for field in fields) for node in server.sent(path)]
    return [one for at, one in enumerate(found) if at == 0 or one != found[at - 1]]


def statuses(server):
    told = changes(server, "/state", "genConnectStatus/value", "operationalModeStatus/value")
    return [(int(bits, 16), int(mode)) for bits, mode in told if bits]


async def test_the_manuals_first_example_exports_1500_watts(tmp_path):
    async with sep2.bench(tmp_path) as site:
        identity = await enroll(site.head_end, "home", profile="csip-aus")
        await site.fleet.dispatch(ExportLimit(1500), to="home", duration=timedelta(minutes=30))
        client = Client.from_identity(identity.folder, clock=site.clock)
        async with client, simulated_inverters(client, site.clock):
            await site.clock.advance(910)
        power = [one for one in await site.fleet.readings() if one.quantity == "power"]
    assert {one.value for one in power[-2:]} == {-1500}


@pytest.mark.rule("AUS-3", "DER-1", "DER-14")
async def test_status_ratings_and_settings_come_in_the_order_of_all_09(tmp_path):
    async with australian(tmp_path) as server, simulating(server):
        await server.clock.advance(2)
    puts = [path for method, path, _ in server.received if method == "PUT"]
    assert [path for path in puts if path != "/point"][:3] == ["/state", "/can", "/set"]
    (can,), (has,) = server.sent("/can"), server.sent("/set")
    assert (can["doeModesSupported"], can["modesSupported"]) == ("0F", "07FFFFFF")
    assert (has["doeModesEnabled"], has["modesEnabled"]) == ("0F", "07FFFFFF")
    assert (has["setMaxW/value"], has["setMaxChargeRateW/value"]) == ("5000", "3000")


@pytest.mark.rule("DER-4")
async def test_each_default_gradient_is_echoed_as_in_all_13(tmp_path):
    async with australian(tmp_path) as server, simulating(server):
        for number, gradient in enumerate((100, 27)):
            default(server, number, DERControlBase={}, setGradW=gradient)
            await server.clock.advance(65)
    assert changes(server, "/set", "setGradW") == [("1000",), ("100",), ("27",)]


@pytest.mark.rule("DER-4", "DER-8")
@pytest.mark.parametrize(
    ("ramp", "averages"),
    [
        ({}, [4595, 3785]),  # 0.27 % of 5 kW a second is 810 W a minute
        ({"rampTms": 12_000}, [3750, 1250]),
    ],
)
async def test_a_limit_is_reached_at_the_ramp_rate_as_in_all_25(tmp_path, ramp, averages):
    async with australian(tmp_path) as server:
        default(server, DERControlBase={}, setGradW=27)
        server.controls(1, control(1, 600, 600, **ramp, aus_opModExpLimW=scaled(0)))
        async with simulating(server):
            await server.clock.advance(725)
    got = [-value for start, _, value in readings(server, SITE, WATTS) if start >= 600]
    assert got == pytest.approx(averages, abs=100)  # it lags by about two seconds


async def test_one_control_follows_another_within_15_seconds_as_in_all_28(tmp_path):
    async with australian(tmp_path) as server:
        default(server, DERControlBase={"aus_opModExpLimW": scaled(0)}, setGradW=27)
        server.controls(
            1,
            control(1, 0, 405, aus_opModExpLimW=scaled(5000)),
            control(2, 405, 75, aus_opModExpLimW=scaled(2000)),
        )
        async with simulating(server):
            await server.clock.advance(545)
    exported = {start: -value for start, _, value in readings(server, SITE, WATTS)}
    assert exported[420] == 2000
    assert exported[480] == pytest.approx(2000 - 405, abs=50)  # to the default at setGradW


async def test_five_minutes_bring_three_readings_of_each_kind_as_in_mul_02(tmp_path):
    async with australian(tmp_path) as server:
        await server.clock.advance(18)
        async with simulating(server, "--condition=load=500W", "--pen=54321"):
            await server.clock.advance(300)
    for series, value in {
        (SITE, WATTS): -4500,
        (SITE, VARS): 0,
        (SITE, VOLTS): 230,
        (DER, WATTS): -5000,
        (DER, VARS): 0,
    }.items():
        assert readings(server, *series) == [(start, 60, value) for start in (60, 120, 180, 240)]
    assert {node["mRID"][-8:] for node in server.sent("/meters")} == {"00054321"}
    assert len(server.polls("/meters")) >= 5


async def test_the_export_limit_holds_while_the_load_moves_as_in_gen_13(tmp_path):
    loads = "--condition=110s:load=1kW", "--condition=170s:load=500W"
    async with australian(tmp_path) as server:
        server.controls(1, control(1, 0, 600, aus_opModExpLimW=scaled(1000)))
        async with simulating(server, *loads):
            await server.clock.advance(245)
    site, der = ([-one[2] for one in readings(server, role, WATTS)[-3:]] for role in (SITE, DER))
    assert site == pytest.approx([1000] * 3, abs=25)
    assert (der[0] < 1200, der[1] > 1900, der[2]) == (True, True, 1500)


@pytest.mark.rule("DER-15")
@pytest.mark.parametrize(
    ("modes", "options", "meanwhile"),
    [
        ({"opModEnergize": False}, (), [(0b011, 1), (0b111, 2)]),
        ({"opModConnect": False}, (), [(0b010, 1), (0b111, 2)]),
        ({"opModConnect": False}, ("--condition=obey=no",), []),
        ({"opModConnect": False}, ("--drm",), [(0b010, 100), (0b111, 2)]),
        ({}, ("--condition=30s:switch=off", "--condition=1m:switch=on"), [(0, 1), (0b111, 2)]),
    ],
)
async def test_the_status_follows_the_inverter(tmp_path, modes, options, meanwhile):
    async with australian(tmp_path) as server:
        server.controls(1, control(1, 30, 30, **modes))
        async with simulating(server, *options):
            await server.clock.advance(65)
    assert statuses(server) == [(0b111, 2), *meanwhile]


async def test_the_status_is_repeated_at_the_mirrors_post_rate_as_in_mul_01(tmp_path):
    async with australian(tmp_path) as server:
        kind, attributes, (own,) = server.pages["/who"]
        server.pages["/who"] = kind, attributes, [own.replace("<postRate>60</postRate>", "")]

        def mirrors(_):
            role = {"roleFlags": "0003", "serviceCategoryKind": 0, "status": 1, "deviceLFDI": "00"}
            made = [one["mRID"] for one in server.sent("/meters")]
            listed = [xml("MirrorUsagePoint", mRID=one, **role, postRate=60) for one in made]
            return "MirrorUsagePoint", 'pollRate="60"', listed

        server.pages["/meters"] = mirrors
        async with simulating(server):
            await server.clock.advance(200)
    times = [int(one["readingTime"]) - sep2.T0 for one in server.sent("/state")]
    assert len([at for at in times if at >= 50]) >= 2


async def test_each_demand_response_mode_is_reported_with_settings_as_in_drd_01(tmp_path):
    shares = {-1: 101, -5000: 102, -7500: 103, -10_000: 104, 0: 105, 5000: 106, 7500: 107}
    shares[10_000] = 108
    async with australian(tmp_path) as server:
        events = (control(n, 10 * n, 10, opModFixedW=share) for n, share in enumerate(shares, 1))
        server.controls(1, *events)
        async with simulating(server, "--drm"):
            await server.clock.advance(95)
    assert [mode for _, mode in statuses(server)] == [2, *shares.values(), 2]
    assert len(server.sent("/set")) == 10


@pytest.mark.rule("AUS-5")
async def test_a_storage_target_moves_the_battery_alone(tmp_path):
    draft = "https://csipaus.org/ns/v1.3-beta/storage"
    async with australian(tmp_path) as server:
        event = control(1, 0, 600, aus_opModStorageTargetW=scaled(-2000))
        server.controls(1, event.replace(AUS, draft))
        async with simulating(server):
            await server.clock.advance(185)
    assert readings(server, DER, WATTS)[-1][2] == -3000


async def test_a_mode_that_the_inverter_lacks_is_never_started(tmp_path):
    async with australian(tmp_path) as server:
        server.controls(1, control(1, 0, 600, opModIslandPermit=True))
        async with simulating(server, "--edition=2023"):
            await server.clock.advance(5)
    assert {status for _, status, _ in server.said()} - {1} == {251}


async def test_an_aggregator_registers_the_device_that_it_is_told_to_manage(tmp_path):
    async with australian(tmp_path) as server:
        server.answers["/who"] = [(201, {"Location": "/new"})]
        server.pages["/new"] = xml("EndDevice", lFDI="AB" * 20, sFDI=1, changedTime=0)
        async with simulating(server, "--manage", "ab" * 20):
            await server.clock.advance(2)
    assert server.sent("/who")[0]["lFDI"] == "AB" * 20


async def test_the_example_starts_safe_and_refuses_a_mode_that_it_lacks(tmp_path, capsys):
    spec = importlib.util.spec_from_file_location("example", ROOT / "examples/device.py")
    spec.loader.exec_module(example := importlib.util.module_from_spec(spec))
    async with australian(tmp_path) as server:
        default(server, DERControlBase={"aus_opModExpLimW": scaled(1500)})
        server.controls(
            1, control(1, 10, 10, opModFixedW=-5000), control(2, 30, 10, opModMaxLimW=1000)
        )

        class OnTheServersClock(Client):
            @classmethod
            def from_identity(cls, folder, **options):
                return Client.from_identity(folder, url=server.url, clock=server.clock, **options)

        example.Client = OnTheServersClock
        running = asyncio.create_task(example.main(server.identity.folder))
        while not server.sent("/set"):
            assert not running.done(), running.exception()
            await asyncio.sleep(0.01)
        for _ in range(50):
            await server.clock.advance(1)
        running.cancel()
        await asyncio.wait([running])
    watts = [int(line.split()[1]) for line in capsys.readouterr().out.splitlines()]
    assert [one for at, one in enumerate(watts) if watts[at - 1 : at] != [one]] == [
        0,
        1500,
        500,
        1500,
    ]
    said = [(event, status) for event, status, _ in server.said() if status != 1]
    assert said == [(1, 252), (2, 2), (2, 3)]
