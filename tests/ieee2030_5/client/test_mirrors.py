"""Mirrors are made at the first sample, and posted to at the server's rate."""

import pytest

from gridcore.errors import TielineError
from ieee2030_5 import model as m
from tests.support.sep2 import T0, xml


def list_mirrors(server, post_rate):
    """The list shows each mirror that was posted to it."""

    def listing(_):
        kept = ("mRID", "roleFlags", "serviceCategoryKind", "status", "deviceLFDI")
        mirrors = [
            xml("MirrorUsagePoint", **{name: one[name] for name in kept}, postRate=post_rate)
            for one in server.sent("/meters")
        ]
        return "MirrorUsagePoint", 'pollRate="60"', mirrors

    server.pages["/meters"] = listing


def periods(server):
    readings = [r for one in server.sent("/meter.1") for r in one.all("MirrorReadingSet/Reading")]
    return [
        (int(one["timePeriod/start"]) - T0, int(one["timePeriod/duration"])) for one in readings
    ]


async def sample_for(server, device, seconds):
    for _ in range(seconds // 20):
        await device.sample(power=100)
        await server.clock.advance(20)


@pytest.mark.rule("MUP-1", "MUP-4", "CSIP-5")
async def test_it_posts_at_the_mirrors_rate_from_the_start(server):
    list_mirrors(server, 60)
    async with server.client() as device:
        await device.sample(power=100)
        await server.clock.settle()
        assert (server.polls("/meters"), len(server.sent("/meters"))) == ([0, 0], 1)
        await sample_for(server, device, 180)
        assert periods(server) == [(0, 60), (60, 60), (120, 60)]
        list_mirrors(server, 300)
        await sample_for(server, device, 540)
        list_mirrors(server, 60)
        await sample_for(server, device, 120)
    later = [(300, 300), *((start, 60) for start in range(600, 840, 60))]
    assert periods(server)[-5:] == later


async def test_no_period_begins_before_the_first_sample(server):
    async with server.client() as device:
        await server.clock.advance(258)
        await sample_for(server, device, 360)
    assert periods(server) == [(300, 300)]


async def test_under_csip_aus_an_mrid_ends_in_the_decimal_pen(limited):
    async with limited.client() as device:
        await device.sample(power=1)
        await limited.clock.settle()
    (mirror,) = limited.sent("/meters")
    assert (mirror["mRID"][-8:], mirror["MirrorMeterReading/mRID"][-8:]) == ("00032473",) * 2


@pytest.mark.rule("AUS-3")
async def test_slips_in_what_is_sent_are_told_at_once(limited, caplog):
    rating = m.ActivePower(multiplier=0, value=5000)
    async with limited.client() as device:
        with pytest.raises(TielineError, match=r"doeModesSupported|doe_modes_supported"):
            await device.send(m.DERCapability(modes_supported=bytes(4), rtg_max_w=rating, type=4))
        for _ in range(2):
            await device.sample(reactve_power=5, voltage_max=250)
    (warning,) = caplog.messages
    assert "'reactve_power'" in warning
    assert "did you mean reactive_power?" in warning


async def test_each_quantity_is_combined_in_its_own_way(server):
    await server.clock.advance(4 * 60 + 18)
    async with server.client() as device:
        for watts, dial in [(9000, 10), (1000, 20), (3000, 40)]:
            await device.sample(power=watts, energy=5, energy_total=dial, power_max=watts)
            await server.clock.advance(120)
    (post,) = server.sent("/meter.1")
    found = {one["description"]: one for one in post.all("MirrorMeterReading")}
    assert {
        (
            int(one["MirrorReadingSet/timePeriod/start"]) - T0,
            one["MirrorReadingSet/timePeriod/duration"],
        )
        for one in found.values()
    } == {(300, "300")}
    assert {name: one["MirrorReadingSet/Reading/value"] for name, one in found.items()} == {
        "power": "2000000",
        "energy": "15000",
        "energy_total": "400",
        "power_max": "3000000",
    }


async def test_a_mirror_of_the_applications_own_goes_out_as_given(server):
    kind = m.ReadingType(flow_direction=1, uom=38)
    meter = m.MirrorMeterReading(mrid=b"\2", reading_type=kind, reading=m.Reading(value=5))
    async with server.client(edition="2023") as device:
        fields = {"service_category_kind": 0, "status": 1, "device_lfdi": device.lfdi}
        await device.send(
            m.MirrorUsagePoint(
                mrid=b"\1", role_flags=b"\0\x49", mirror_meter_reading=[meter], **fields
            )
        )
        await server.clock.settle()
    assert server.sent("/meters")[0]["MirrorMeterReading/ReadingType/flowDirection"] == "1"


async def test_a_status_is_repeated_at_the_rate_that_is_learnt_after_it(server):
    list_mirrors(server, 60)
    async with server.client() as device:
        await device.send(m.DERStatus(reading_time=T0))
        await sample_for(server, device, 120)
    assert [int(one["readingTime"]) - T0 for one in server.sent("/state")] == [0, 60, 120]
