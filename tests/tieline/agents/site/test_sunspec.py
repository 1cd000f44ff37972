"""The driver and the simulator over real Modbus, each held against pysunspec2's own client."""

import asyncio
import contextlib
import os
import tty

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from gridcore.clock import SimulatedClock
from gridcore.errors import TielineError
from tests.support.environment import free_port
from tests.support.site import export, hardware
from tieline.agents.site import (
    GridCurve,
    HardwareError,
    InverterCommand,
    SunSpecInverter,
    SunSpecMeter,
)
from tieline.agents.site.sunspec.device import share_connections
from tieline.agents.site.sunspec.modbus import Address
from tieline.simulation.sunspec_site import SimulatedSite

BOTH = pytest.mark.parametrize("models", ["700", "100"])
VOLT_VAR = GridCurve(((92, 44), (98, 0), (102, 0), (108, -44)), "max_var", 5)


@pytest.fixture
def clock():
    return SimulatedClock(0)


async def peer(site, unit=1, act=None):
    """All of a unit as pysunspec2 reads it, after it has done `act`."""

    def scan():
        device = SunSpecModbusClientDeviceTCP(unit, "127.0.0.1", site.port, timeout=20)
        device.connect()
        device.scan(connect=False)
        if act:
            act(device.models)
        device.disconnect()
        return {key: found[0] for key, found in device.models.items() if isinstance(key, int)}

    return await asyncio.to_thread(scan)


def writing(model, **points):
    def act(models):
        for name, value in points.items():
            getattr(models[model][0], name).cvalue = value
        models[model][0].write()

    return act


def command(limit=5000, safe=1000, **more):
    return InverterCommand(limit_watts=limit, safe_watts=safe, **more)


async def test_pysunspec2_scans_and_limits_the_simulator_and_its_timer_reverts(clock):
    async with hardware(clock, "load=700W", "voltage=241.5V", battery_wh=10_000) as site:
        await clock.advance(10)
        found, meter, battery = await peer(site), await peer(site, 2), await peer(site, 3)
        assert [*found] == [1, *range(701, 713)] and not any(m.error_info for m in found.values())
        assert (found[1].Mn.value, found[702].WMaxRtg.cvalue) == ("Tieline", 5000)
        assert (found[701].W.cvalue, found[701].LNV.cvalue, found[701].TmpCab.value) == (
            5000,
            241.5,
            None,
        )
        assert (meter[201].W.cvalue, battery[713].SoC.cvalue) == (-4300, 50)
        timer = {"WMaxLimPctRvrt": 10, "WMaxLimPctEnaRvrt": 1, "WMaxLimPctRvrtTms": 20}
        await peer(site, act=writing(704, WMaxLimPct=40, WMaxLimPctEna=1, **timer))
        await clock.advance(15)
        assert (export(site), (await peer(site))[704].WMaxLimPctRvrtRem.value) == (1300, 5)
        await clock.advance(15)
        assert export(site) == -200


async def test_pysunspec2_controls_the_older_models_whose_timer_lifts_the_limit(clock):
    async with hardware(clock, models="100") as site:
        assert [*await peer(site)] == [1, 101, 120, 121, 122, 123]
        await peer(site, act=writing(123, WMaxLimPct=25, WMaxLimPct_RvrtTms=20, WMaxLim_Ena=1))
        await clock.advance(15)
        assert (await peer(site))[101].W.cvalue == 1250
        await clock.advance(15)
        assert export(site) == 5000


@pytest.mark.parametrize(
    ("voltages", "result", "watts"), [((106, 110), 1, 3000), ((110, 106), 2, 5000)]
)
async def test_pysunspec2_has_a_curve_adopted_unless_it_is_out_of_order(
    clock, voltages, result, watts
):
    def act(models):
        curve = models[706][0].Crv[1]
        curve.ActPt.value = 2
        for point, volts, percent in zip(curve.Pt, voltages, (100, 20), strict=False):
            point.V.cvalue, point.W.cvalue = volts, percent
        models[706][0].write()
        writing(706, AdptCrvReq=2, Ena=1)(models)

    async with hardware(clock, "voltage=248.4V") as site:  # 108 %
        await peer(site, act=act)
        await clock.advance(10)
        assert (await peer(site))[706].AdptCrvRslt.value == result
        assert export(site) == pytest.approx(watts)


@BOTH
async def test_the_driver_reads_ratings_and_values_with_their_scale_factors(clock, models):
    conditions = "load=700W", "voltage=260V", "frequency=50.05Hz"
    async with hardware(
        clock, *conditions, max_watts=250_000, battery_wh=10_000, models=models
    ) as site:
        await clock.advance(20)
        inverter, battery = SunSpecInverter(site.url(1)), SunSpecInverter(site.url(3), battery=True)
        meter, backwards = (
            SunSpecMeter(site.url(2)),
            SunSpecMeter("127.0.0.1", site.port, 2, reversed=True),
        )
        share_connections([inverter, battery, meter, backwards])
        ratings, reading = await inverter.describe(), await inverter.read()
        assert (ratings.max_watts, ratings.max_va, ratings.maker, ratings.serial) == (
            250_000,
            None,
            "Tieline",
            "PV-0",
        )
        assert ("volt_var" in ratings.abilities) == (models == "700")
        assert (reading.watts, reading.volts, reading.hertz) == (250_000, 260, 50.05)
        assert (reading.alarms, reading.state_of_charge) == ({"over_voltage"}, None)
        assert ((await meter.read()).watts, (await backwards.read()).watts) == (-249_300, 249_300)
        stores = await battery.describe()
        assert (
            stores.charge_watts,
            stores.capacity_wh,
            (await battery.read()).state_of_charge,
        ) == (3000, 10_000, 0.5)
        await meter.close()


async def test_pysunspec2_reads_what_the_driver_wrote(clock):
    async with hardware(clock) as site:
        inverter = SunSpecInverter(site.url(1))
        await inverter.apply(command(1234.9, var=-800, power_factor=-0.95, target_watts=900))
        trip = GridCurve(((13, 110), (0.16, 120)))
        droop = {
            "over_hz": 0.036,
            "under_hz": 0.04,
            "over_gain": 0.05,
            "under_gain": 0.04,
            "response_seconds": 5,
        }
        settings = {
            "volt_var": VOLT_VAR,
            "hvrt_must_trip": trip,
            "freq_droop": droop,
            "enter_service": {"low_hz": 47.5},
        }
        assert not await inverter.configure(settings)
        found = await peer(site)
        told = found[704]
        assert (told.WMaxLimPct.cvalue, told.WMaxLimPctRvrt.cvalue) == (24.69, 20)
        assert (
            told.WMaxLimPctEna.value,
            told.WMaxLimPctEnaRvrt.value,
            told.WMaxLimPctRvrtTms.value,
        ) == (1, 1, 30)
        assert (told.VarSet.cvalue, told.PFWInj.PF.cvalue, told.PFWInj.Ext.value) == (-800, 0.95, 1)
        assert (told.WSet.cvalue, told.WSetEna.value) == (900, 1)
        curve = found[705].Crv[0]
        assert [(p.V.cvalue, p.Var.cvalue) for p in curve.Pt[: curve.ActPt.value]] == [
            *VOLT_VAR.points
        ]
        assert (curve.DeptRef.value, curve.RspTms.cvalue, found[705].Ena.value) == (1, 5, 1)
        assert [(p.Tms.cvalue, p.V.cvalue) for p in found[708].Crv[0].MustTrip.Pt[:2]] == [
            *trip.points
        ]
        assert (found[711].Ctl[0].DbOf.cvalue, found[711].Ctl[0].KUf.cvalue) == (0.036, 0.04)
        assert (found[703].ESHzLo.cvalue, found[703].ESVHi.cvalue) == (47.5, 105)

        await inverter.apply(command(connect=False))
        await inverter.configure({})
        found = await peer(site)
        enabled = (
            found[704].VarSetEna,
            found[704].PFWInjEna,
            found[704].WSetEna,
            found[705].Ena,
            found[703].ES,
        )
        assert [point.value for point in enabled] == [0] * 5
        assert (found[703].ESHzLo.cvalue, found[708].Crv[0].MustTrip.ActPt.value) == (49.5, 0)
        await inverter.close()


async def test_the_older_models_get_no_timer_that_would_lift_the_limit(clock, caplog):
    async with hardware(clock, models="100", battery_wh=10_000) as site:
        await peer(site, act=writing(123, WMaxLimPct_RvrtTms=5))
        inverter, battery = SunSpecInverter(site.url(1)), SunSpecInverter(site.url(3), battery=True)
        await inverter.apply(command(1234.9))
        await battery.apply(command(target_watts=-1500))
        stores = (await peer(site, 3))[124]
        assert (stores.InWRte.cvalue, stores.OutWRte.cvalue, stores.StorCtl_Mod.value) == (
            50,
            -50,
            3,
        )
        await clock.advance(20)
        assert export(site) == pytest.approx(1230 - 1500)
        await clock.advance(600)
        assert export(site) == pytest.approx(1230) and "it keeps its last" in caplog.text
        await inverter.close(), await battery.close()


@pytest.mark.parametrize(
    "settings",
    [
        {"volt_var": GridCurve(((108, 0), (92, 44)))},
        {"volt_var": GridCurve(tuple((90 + n, 0) for n in range(11)))},
        {"volt_watt": GridCurve(((106, 1e6),))},
        {"watt_pf": VOLT_VAR},
    ],
    ids=["unordered", "too long", "too large", "no model"],
)
async def test_a_curve_that_it_cannot_take_is_refused_alone(clock, settings):
    async with hardware(clock) as site:
        inverter = SunSpecInverter(site.url(1))
        assert await inverter.configure(settings | {"watt_var": VOLT_VAR}) == settings.keys()
        assert (await peer(site))[712].Ena.value == 1
        await inverter.close()


async def test_a_write_that_does_not_hold_is_an_error(clock):
    async with hardware(clock, "inverter=locked") as site:
        inverter = SunSpecInverter(site.url(1))
        with pytest.raises(HardwareError, match="WMaxLimPctEna of model 704 reads 0"):
            await inverter.apply(command())
        await inverter.close()


async def test_it_connects_again_and_finds_another_device(clock):
    inverter = SunSpecInverter("127.0.0.1", port := free_port())
    for models, watts in (("700", 5000), ("100", 8000)):
        with pytest.raises(HardwareError, match=r"cannot be reached|does not answer"):
            await inverter.read()
        async with hardware(clock, port=port, models=models, max_watts=watts) as site:
            await inverter.apply(command(2000))
            await clock.advance(10)
            assert ((await inverter.describe()).max_watts, export(site)) == (watts, 2000)
    await inverter.close()


@pytest.mark.parametrize(
    ("kind", "unit", "said"),
    [
        (SunSpecMeter, 1, "none of the meter models"),
        (SunSpecInverter, 2, "none of the inverter"),
        (SunSpecMeter, 9, "its unit"),
    ],
)
async def test_a_wrong_unit_is_named(clock, kind, unit, said):
    async with hardware(clock) as site:
        device = kind(site.url(unit))
        with pytest.raises(HardwareError, match=said):
            await device.read()
        await device.close()


@contextlib.contextmanager
def serial_cable():
    """Two pseudo-terminals, joined."""
    loop, (one, two) = asyncio.get_running_loop(), (os.openpty(), os.openpty())
    for (here, end), (there, _) in ((one, two), (two, one)):
        tty.setraw(end)
        loop.add_reader(here, lambda here=here, there=there: os.write(there, os.read(here, 4096)))
    try:
        yield os.ttyname(one[1]), os.ttyname(two[1])
    finally:
        for descriptor in (*one, *two):
            loop.remove_reader(descriptor)
            os.close(descriptor)


async def test_an_inverter_and_a_meter_share_a_serial_line(clock):
    site = SimulatedSite(clock)
    with serial_cable() as (theirs, ours):
        async with site.serving(theirs):
            inverter, meter = (
                SunSpecInverter(f"sunspec://{ours}?baud=9600"),
                SunSpecMeter(ours, unit=2),
            )
            share_connections([inverter, meter])
            await inverter.apply(command(2000))
            await clock.advance(10)
            assert [one.watts for one in await asyncio.gather(inverter.read(), meter.read())] == [
                2000,
                -2000,
            ]
            await meter.close()


def test_addresses():
    assert Address.parse("sunspec://[::1]/7") == Address("::1", 502, 7)
    assert Address.parse("sunspec:///dev/x?unit=3&parity=e") == Address(
        "/dev/x", unit=3, parity="E"
    )
    for wrong in (
        "10.0.0.5",
        "modbus://h",
        "sunspec://h:x/1",
        "sunspec://h/256",
        "sunspec://h:0",
        "sunspec:///d?speed=1",
        "sunspec://",
    ):
        with pytest.raises(TielineError, match="address"):
            Address.parse(wrong)


@pytest.mark.parametrize(
    "answer", [b"", b"HTTP/1.1 400 Bad Request\r\n\r\n"], ids=["hangs", "not Modbus"]
)
async def test_what_gives_no_answer_is_given_up_on(answer):
    async def serve(reader, writer):
        writer.write(answer)
        await reader.read()
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        meter = SunSpecMeter(*server.sockets[0].getsockname())
        with pytest.raises(HardwareError, match="does not answer"):
            await asyncio.wait_for(meter.read(), 20)
