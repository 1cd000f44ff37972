"""What the client reads and writes, against literal XML and values worked out by hand."""

import contextlib
from datetime import timedelta

import pytest

from gridcore import vocabulary as w
from gridcore.uplink import Answer, Follower
from ieee2030_5.client import ClientSettings, ClientUplink
from tests.support.headend import NOON
from tests.support.sep2 import mrid, scaled, xml
from tests.support.sep2_scripted import control, export_limit, scripted

BATTERY = w.Capability(kind="storage", max_watts=10_000, max_charge_watts=3000)
FIVE_MINUTES = timedelta(minutes=5)


class Home(Follower):
    in_force, defaults, declined, history = (), None, (), ()

    async def on_order(self, order):
        return Answer(accept=not isinstance(order.instruction, self.declined))

    async def on_change(self, in_force, defaults):
        self.history = [*self.history, [order.instruction for order in in_force]]
        self.in_force, self.defaults = [order.instruction for order in in_force], defaults


@pytest.fixture
async def server(tmp_path):
    async with scripted(tmp_path) as server:
        links = {"DERAvailabilityLink": "/left", "DERCapabilityLink": "/can"}
        server.pages["/gear"] = "DER", "", [xml("DER", **links, DERSettingsLink="/set")]
        yield server


@contextlib.asynccontextmanager
async def following(server, capability=BATTERY, **settings):
    home = Home()
    home.uplink = ClientUplink(
        server.identity, home, server.clock, url=server.url, settings=ClientSettings(**settings)
    )
    await home.uplink.describe(capability)
    async with home.uplink:
        await server.clock.settle()
        yield home


@pytest.mark.rule("DER-7", "DER-9", "AUS-2")
@pytest.mark.parametrize(
    ("modes", "expected"),
    [
        ({"opModFixedW": -5000}, [w.Setpoint(1500)]),
        ({"opModFixedW": 2500}, [w.Setpoint(-2500)]),
        ({"opModMaxLimW": 1500}, [w.ExportLimit(1500)]),
        ({"opModTargetW": scaled(-12, 2)}, [w.Setpoint(1200)]),
        ({"opModTargetVar": scaled(4005, -1)}, [w.ReactiveSetpoint(-400.5)]),
        (
            {"opModFixedPFInjectW": {"displacement": 95, "excitation": True, "multiplier": -2}},
            [w.PowerFactor(0.95, absorbing=True)],
        ),
        (
            {
                "opModEnergize": True,
                "aus_opModImpLimW": scaled(4, 3),
                "aus_opModExpLimW": scaled(0),
            },
            [w.Energize(True), w.ImportLimit(4000), w.ExportLimit(0)],
        ),
        (
            {
                "opModConnect": False,
                "rampTms": 1250,
                "aus_opModGenLimW": scaled(2, 3),
                "aus_opModLoadLimW": scaled(700),
            },
            [w.Connect(False), w.Ramp(12.5), w.GenerationLimit(2000), w.LoadLimit(700)],
        ),
    ],
    ids=lambda given: "+".join(given) if isinstance(given, dict) else "",
)
async def test_each_mode_arrives_with_its_sign_and_rating(server, modes, expected):
    server.controls(1, control(7, 0, 600, **modes))
    async with following(server) as home:
        assert set(home.in_force) == set(expected)
        assert [status for _, status, _ in server.said()] == [1, 2]


async def test_a_share_follows_its_rating(server):
    server.controls(1, control(7, 0, 600, opModFixedW=-5000))
    async with following(server) as home:
        await home.uplink.describe(w.Capability(max_charge_watts=2000))
        await server.clock.settle()
        assert home.in_force == [w.Setpoint(1000)]


@pytest.mark.parametrize(
    ("modes", "named"),
    [
        ({"opModConnect": False, "opModFixedVar": {"refType": 2, "value": 1}}, "op_mod_fixed_var"),
        ({"opModMaxLimW": 5000, "opModTargetW": scaled(0)}, "op_mod_max_lim_w"),  # of no rating
    ],
    ids=["no word", "unrated"],
)
async def test_an_event_is_passed_on_whole_or_refused(server, caplog, modes, named):
    server.controls(1, control(7, 0, 600, **modes))
    async with following(server, w.Capability(kind="generator")) as home:
        await server.clock.advance(700)
        assert home.in_force == []
    assert [status for _, status, _ in server.said()] == [1, 252]
    assert f"is refused: an uplink cannot pass on {named}" in caplog.text


async def test_a_default_gives_all_its_limits_and_logs_the_rest(server, caplog):
    modes = {
        "opModConnect": True,
        "opModEnergize": False,
        "opModTargetW": scaled(1),
        "rampTms": 300,
    }
    for watts, name in enumerate(("Imp", "Exp", "Gen", "Load"), 1):
        modes[f"aus_opMod{name}LimW"] = scaled(watts, 3)
    server.pages["/p1.dflt"] = xml("DefaultDERControl", mRID=mrid(9), DERControlBase=modes)
    async with following(server) as home:
        assert home.defaults == w.Limits(
            import_watts=1000,
            export_watts=2000,
            generation_watts=3000,
            load_watts=4000,
            connect=True,
            energize=False,
            ramp_seconds=3,
        )
    assert "cannot pass on op_mod_target_w" in caplog.text


@pytest.mark.parametrize(("connect", "status"), [(True, 2), (False, 4)])
async def test_declining_a_ramp_or_to_stay_connected_lifts_no_limit(server, connect, status):
    async with following(server) as home:
        home.declined = w.Ramp, w.Connect
        server.controls(1, control(7, 0, 600, opModConnect=connect, opModMaxLimW=0, rampTms=500))
        await server.clock.advance(60)
        assert (w.ExportLimit(0) in home.in_force, server.said()[-1][1]) == (connect, status)


@pytest.mark.parametrize("ahead", [-20, 0, 2])
async def test_a_replacement_follows_a_cancelled_event_with_no_gap(server, ahead):
    server.controls(1, export_limit(1, 0, 600, 500))
    async with following(server) as home:
        new = export_limit(2, 60 + ahead, 500, 700, status=1)
        server.controls(1, export_limit(1, 0, 600, 500, status=2), new)
        await server.clock.advance(90)
        assert home.history[-2:] == [[w.ExportLimit(500)], [w.ExportLimit(700)]]


def power(watts, resource="der", minutes=-5, quantity="power", **more):
    start = NOON + timedelta(minutes=minutes)
    return w.Reading(
        quantity=quantity,
        value=watts,
        start=start,
        duration=FIVE_MINUTES,
        resource=resource,
        **more,
    )


@pytest.mark.parametrize(("edition", "var_reserve"), [("2018", "1600"), ("2023", "2400")])
async def test_availability_is_written_as_the_reserve(server, edition, var_reserve):
    sunny = w.Capability(kind="generator", max_watts=5000, available_watts=5000, available_var=2000)
    async with following(server, sunny, edition=edition) as home:
        await home.uplink.report([power(-5000, minutes=-10), power(-4200, "", minutes=-10)])
        await home.uplink.report([power(-2000), power(400, quantity="reactive_power")])
        await server.clock.settle()
    assert [one["statWAvail/value"] for one in server.sent("/left")] == ["5000", "0", "3000"]
    assert server.sent("/left")[-1]["statVarAvail/value"] == var_reserve


def written(server):
    """Each posted value, in its unit, with the flowDirection that was declared for it."""
    kinds = {
        meter["mRID"]: meter
        for mirror in server.sent("/meters")
        for meter in mirror.all("MirrorMeterReading")
    }
    return {
        (
            int(kinds[meter["mRID"]]["ReadingType/flowDirection"]),
            int(reading["value"])
            / 10 ** -int(kinds[meter["mRID"]]["ReadingType/powerOfTenMultiplier"]),
        )
        for post in server.sent("/meter.1")
        for meter in post.all("MirrorMeterReading") or [post]
        for reading in meter.all("MirrorReadingSet/Reading")
    }


@pytest.mark.rule("ED-9")
@pytest.mark.parametrize(
    ("edition", "readings", "expected"),
    [
        ("2023", [power(-3200), power(900, minutes=-10)], {(4, 3200), (4, -900)}),
        ("2023", [power(-3200, "")], {(4, -3200)}),
        ("2023", [power(100), power(-3200, channel="export")], {(19, 100), (1, 3200)}),
        ("2023", [power(100, ""), power(-3200, "", channel="export")], {(1, 100), (19, 3200)}),
        ("2023", [power(7000, "", quantity="energy_total")], {(1, 7000)}),
        ("2018", [power(-3200, channel="export")], {(19, 3200)}),
    ],
    ids=["der", "site", "der both ways", "site both ways", "register", "2018"],
)
async def test_a_mirror_says_which_way_power_flows(server, edition, readings, expected):
    async with server.client(edition=edition) as device:
        await device.report(readings)
        await server.clock.settle()
    assert written(server) == expected
