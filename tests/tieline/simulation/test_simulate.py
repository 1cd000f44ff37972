"""What `sep2 run --simulate` does under each mode, given as XML and read from its mirrors.

It is rated 5 kW and 3 kvar at 230 V and 50 Hz, and charges at 3 kW. The values are worked out by
hand from the schemas' annotations.
"""

import pytest

from tests.support.sep2 import T0, mrid, scaled, xml
from tests.support.sep2_scripted import control
from tests.support.simulated_site import australian, readings, simulating

SITE, DER, WATTS, VARS = "0003", "0049", 38, 63
LOADED, CHARGING = ("load=700W",), ("load=700W", "setpoint=-3kW")


async def delivered(server, conditions):
    """The site's export, and the inverter's watts and vars, in the second minute."""
    async with simulating(server, *(f"--condition={one}" for one in conditions)):
        await server.clock.advance(185)
    series = (SITE, WATTS), (DER, WATTS), (DER, VARS)
    return tuple(-round(readings(server, *one)[-1][2]) for one in series)


def factor(absorbing):
    return {"displacement": 960, "excitation": absorbing, "multiplier": -3}  # tan = 7/24


@pytest.mark.rule("DER-7", "DER-8", "DER-9")
@pytest.mark.parametrize(
    ("modes", "conditions", "expected"),
    [
        ({"aus_opModExpLimW": scaled(1500)}, (), (1500, 1500, 0)),
        ({"aus_opModExpLimW": scaled(15, 2)}, LOADED, (1500, 2200, 0)),
        ({"aus_opModExpLimW": scaled(0)}, LOADED, (0, 700, 0)),
        ({"aus_opModExpLimW": scaled(1500)}, ("obey=no",), (5000, 5000, 0)),
        ({"aus_opModGenLimW": scaled(1500)}, LOADED, (800, 1500, 0)),
        ({"aus_opModImpLimW": scaled(1500)}, CHARGING, (-1500, -800, 0)),
        ({"aus_opModLoadLimW": scaled(1500)}, CHARGING, (-2200, -1500, 0)),
        ({"opModMaxLimW": 2000, "aus_opModGenLimW": scaled(1500)}, (), (1000, 1000, 0)),
        ({"opModFixedW": -5000}, (), (-1500, -1500, 0)),
        ({"opModFixedW": 5000}, ("sun=0W",), (2500, 2500, 0)),
        ({"opModTargetW": scaled(-2, 3)}, (), (-2000, -2000, 0)),
        ({"opModConnect": False}, LOADED, (-700, 0, 0)),
        ({"opModEnergize": False}, LOADED, (-700, 0, 0)),
        ({"opModFixedPFInjectW": factor(True)}, ("sun=2400W",), (2400, 2400, -700)),
        ({"opModFixedPFAbsorbW": factor(False)}, ("setpoint=-2400W",), (-2400, -2400, 700)),
        ({"opModFixedPFAbsorbW": factor(False)}, (), (5000, 5000, 0)),
        ({"opModFixedVar": {"refType": 1, "value": -2000}}, (), (5000, 5000, -1000)),
        ({"opModFixedVar": {"refType": 2, "value": 2000}}, (), (5000, 5000, 600)),
        (
            {"opModFixedPFInjectW": factor(True), "opModTargetVar": scaled(400)},
            (),
            (5000, 5000, 400),
        ),
        (  # 0.5 Hz past the dead band is 1 % of nominal, and a fifth of the droop of 5 %
            {"opModFreqDroop": {"dBOF": 250, "dBUF": 250, "kOF": 50, "kUF": 50, "openLoopTms": 0}},
            ("frequency=50.75Hz",),
            (4000, 4000, 0),
        ),
    ],
)
async def test_each_mode_moves_the_power_that_it_names(tmp_path, modes, conditions, expected):
    async with australian(tmp_path) as server:
        server.controls(1, control(1, 0, 3600, **modes))
        assert await delivered(server, conditions) == expected


@pytest.mark.rule("DER-10", "DER-11")
@pytest.mark.parametrize(
    ("mode", "kind", "reference", "points", "condition", "expected"),
    [
        ("VoltWatt", 12, 1, [(105, 100), (115, 20)], "voltage=253V", (3000, 0)),
        ("VoltVar", 11, 2, [(105, 0), (115, -60)], "voltage=253V", (5000, -900)),
        ("FreqWatt", 0, 1, [(50, 100), (52, 0)], "frequency=51Hz", (2500, 0)),
        ("WattVar", 14, 1, [(0, 0), (100, -40)], "sun=2500W", (2500, -1000)),
        ("WattPF", 13, 0, [(0, 1), (48, 0.96)], "sun=2400W", (2400, -700)),
        ("HVRTMustTrip", 5, 4, [(13, 110), (0.16, 120)], "voltage=260V", (0, 0)),
        ("HVRTMustTrip", 5, 4, [(13, 110), (0.16, 120)], "voltage=250V", (5000, 0)),
        ("LVRTMomentaryCessation", 9, 4, [(0, 50)], "voltage=100V", (0, 0)),
        ("LFRTMustTrip", 7, 0, [(2, 47)], "frequency=46.5Hz", (0, 0)),
        ("LFRTMayTrip", 6, 0, [(2, 47)], "frequency=46.5Hz", (5000, 0)),
    ],
)
async def test_each_curve_is_followed(tmp_path, mode, kind, reference, points, condition, expected):
    absorbing = {"excitation": True} if mode == "WattPF" else {}
    async with australian(tmp_path) as server:
        server.pages["/curve"] = xml(
            "DERCurve",
            mRID=mrid(7),
            creationTime=T0,
            CurveData=[
                absorbing | {"xvalue": round(x * 100), "yvalue": round(y * 1000)} for x, y in points
            ],
            curveType=kind,
            xMultiplier=-2,
            yMultiplier=-3,
            yRefType=reference,
        )
        server.controls(1, control(1, 0, 3600, **{f"opMod{mode}": "@/curve"}))
        assert (await delivered(server, [condition]))[1:] == expected
