"""Grid settings on the wire. The numbers are worked out by hand from the XSD's notes."""

import tomllib
from datetime import timedelta

import pytest

from gridcore.control.grid_settings import GridSettings
from gridcore.settings import convert_settings
from tests.support.headend import NOON
from tests.support.sep2 import configured
from tieline.services.grid_settings import example


async def apply(site, text, to="all"):
    settings = convert_settings(tomllib.loads(text), GridSettings)
    return await site.head_end.grid_settings.apply(settings, to)


async def default_of(client, edev=None):
    """The one default control that says something."""
    found = await client.programs("DERProgramList", "DefaultDERControl", edev=edev)
    (default,) = [d for d in found if d.all("DERControlBase")[0].items or d["setGradW"]] or [None]
    return default


async def curve_of(client, default, mode):
    curve = await client.get(default[f"DERControlBase/{mode}/@href"])
    points = [(int(point["xvalue"]), int(point["yvalue"])) for point in curve.all("CurveData")]
    scales = (int(curve[name]) for name in ("curveType", "xMultiplier", "yMultiplier", "yRefType"))
    return *scales, points


@pytest.mark.rule("DER-4", "DER-10", "DER-11", "DER-13")
@pytest.mark.parametrize(("edition", "of_va"), [("2018", 1), ("2023", 8)])
async def test_the_example_reaches_a_site_of_either_edition(site, edition, of_va):
    home = await site.join("home", edition=edition)
    await apply(site, example())
    default = await default_of(home)
    curves = {
        "opModVoltVar": (11, of_va, [(9200, 4400), (9800, 0), (10200, 0), (10800, -4400)]),
        "opModVoltWatt": (12, 1, [(10600, 10000), (11000, 2000)]),
        "opModLVRTMustTrip": (
            10,
            4,
            [(200, 0), (200, 5000), (2100, 5000), (2100, 8800), (2200, 8800)],
        ),
        "opModHFRTMustTrip": (
            2,
            0,
            [(16, 6300), (16, 6200), (30000, 6200), (30000, 6120), (30100, 6120)],
        ),
    }
    for mode, (kind, reference, points) in curves.items():
        assert await curve_of(home, default, mode) == (kind, -2, -2, reference, points)
    (droop,) = default.all("DERControlBase/opModFreqDroop")
    assert [droop[n] for n in ("dBOF", "dBUF", "kOF", "openLoopTms")] == ["36", "36", "50", "500"]
    limits = ("setESLowVolt", "setESHighVolt", "setESLowFreq", "setESHighFreq", "setESDelay")
    assert [int(default[name]) for name in limits] == [9170, 10500, 5950, 6010, 30000]
    listed = await home.programs("DERProgramList", "DERCurveList")
    assert sorted(int(curve["curveType"]) for curve in listed) == [2, 5, 7, 10, 11, 12]


@pytest.mark.rule("DER-9", "DER-12")
async def test_power_factors_carry_their_direction(site, home):
    await apply(site, "[power_factor]\nfactor = 0.95\nabsorbing = true")
    (fixed,) = (await default_of(home)).all("DERControlBase/opModFixedPFInjectW")
    assert [one.element.text for one in fixed.items] == ["950", "true", "-3"]
    curve = "[watt_power_factor]\nwatt_percent = [50, 100]\nfactor = [1, 0.9]\nabsorbing = false"
    await apply(site, curve, "home")
    default = await default_of(home)
    assert default["DERControlBase/opModFixedPFInjectW"] is None
    assert await curve_of(home, default, "opModWattPF") == (
        13,
        -2,
        -3,
        0,
        [(5000, 1000), (10000, 900)],
    )


@configured(sep2={"standing_programs": False})
async def test_only_a_changed_curve_is_renamed_and_subscribers_hear(site, database_url):
    home = await site.join("home", groups=("feeder",), profile="csip-aus")
    await apply(site, example(), "feeder")
    await site.operator.set_defaults("home", export_watts=1500)
    before, inbox = await default_of(home), await site.inbox(home)
    await home.subscribe(before["@href"], inbox.url)
    await site.clock.advance(60)
    await apply(site, example().replace("[106, 110]", "[107, 110]"), "feeder")
    await site.clock.advance(60)
    after = await default_of(home)
    paths = {mode: f"DERControlBase/opMod{mode}/@href" for mode in ("VoltVar", "VoltWatt")}
    assert [before[path] == after[path] for path in paths.values()] == [True, False]
    assert await home.status(before[paths["VoltWatt"]]) == 404
    assert before["mRID"] != after["mRID"]
    assert after["DERControlBase/opModExpLimW/value"] == "1500"
    assert [one["Resource/mRID"] for one in inbox.take()] == [after["mRID"]]

    await site.operator.move(["home"], to=[])
    assert (await default_of(home))[paths["VoltVar"]] is None
    shown = [
        await site.head_end.grid_settings.show("home", NOON + timedelta(seconds=seconds))
        for seconds in (30, 90, 120)
    ]
    assert [one.settings["volt_watt"].voltage_percent[0] for one in shown[:2]] == [106, 107]
    assert shown[2].settings == {}


@configured(sep2={"standing_programs": False})
async def test_an_aggregator_reads_its_sites_settings_and_nobody_else_does(site, home):
    boss = await site.join("boss", "aggregator")
    edev, _ = await site.managed("far", "boss", 1)
    await apply(site, example(), "far")
    path = (await default_of(boss, edev))["DERControlBase/opModVoltVar/@href"]
    assert (await boss.status(path), await home.status(path)) == (200, 404)
    await site.sep2.set_access("boss", "withdrawn")
    assert "withdrawn" in (await apply(site, example(), "far")).not_sent["far"]
