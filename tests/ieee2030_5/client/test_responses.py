"""A device says only what it has applied, and is told its limits in watts."""

import pytest

from gridcore.errors import TielineError
from ieee2030_5 import model as m
from ieee2030_5.client import ClientSettings, Source, mode_bitmaps
from tests.support.sep2 import T0, event, mrid, xml
from tests.support.sep2_scripted import control, export_limit, watts

EXPORT = "op_mod_exp_lim_w"


def power(value):
    return m.ActivePower(multiplier=0, value=value)


async def test_limits_come_in_watts_with_their_source(limited):
    modes = {"opModEnergize": True, "aus_opModImpLimW": watts(45, 2)}
    modes |= {"aus_opModExpLimW": watts(12345, -1), "aus_opModLoadLimW": watts(0)}
    limited.controls(1, control(1, 10, 50, **modes))
    async with limited.client() as device:
        assert (device.current.export_watts, device.current.import_watts) == (1500, None)
        assert device.current.sources == {"export": Source("default", mrid(999), EXPORT)}
        await limited.clock.advance(10)
        now = device.current
    assert (now.export_watts, now.import_watts, now.load_watts) == (1234.5, 4500, 0)
    assert (now.generation_watts, now.connect, now.energize) == (None, None, True)
    assert now.sources.keys() == {"export", "import", "load", "energize"}
    assert now.sources["export"] == Source("event", mrid(1), EXPORT, until=T0 + 60)


@pytest.mark.rule("DER-7")
async def test_a_percentage_is_of_the_setting_or_else_the_rating(limited):
    limited.controls(1, control(1, 0, 50, opModMaxLimW=2500))
    rated = m.DERCapability(
        modes_supported=bytes(4), doe_modes_supported=b"\1", rtg_max_w=power(8000), type=4
    )
    lowered = m.DERSettings(set_grad_w=0, set_max_w=power(4000), updated_time=T0)
    async with limited.client() as device:
        changes = device.controls()
        seen = [await anext(changes)]
        for report in (rated, lowered):
            await device.send(report)
            seen.append(await anext(changes))
    assert [(c.generation_watts, c.export_watts, c.sources["export"].kind) for c in seen] == [
        (None, 1500, "default"),
        (2000, 1500, "default"),
        (1000, 1000, "event"),
    ]


async def test_started_waits_for_the_confirmation(limited):
    limited.controls(1, export_limit(1, 10, 50, 0), export_limit(2, 60, 30, 700))
    async with limited.client(confirm=True) as device:
        before = device.current
        await limited.clock.advance(14)
        await device.confirm(before)
        await limited.clock.advance(1)
        first = device.current
        for _ in range(2):
            await device.confirm(first)
        await limited.clock.advance(50)
        await device.confirm(first)
        await limited.clock.advance(50)
    assert limited.said() == [(1, 1, 0), (2, 1, 0), (1, 2, 15), (1, 3, 60), (2, 10, 90)]


async def test_a_confirmation_is_still_awaited_after_a_restart(limited):
    limited.controls(1, export_limit(1, 0, 50, 0))
    async with limited.client(confirm=True):
        await limited.clock.advance(5)
    async with limited.client(confirm=True) as device:
        await device.confirm(device.current)
        await limited.clock.settle()
    assert limited.said() == [(1, 1, 0), (1, 2, 5)]


async def test_a_control_that_could_not_be_applied_is_refused(limited):
    limited.controls(1, export_limit(1, 0, 50, 9000))
    async with limited.client(confirm=True) as device:
        await device.confirm(device.current, failed=[EXPORT])
        await limited.clock.settle()
        assert device.current.export_watts == 1500
        await limited.clock.advance(60)
    assert limited.said() == [(1, 1, 0), (1, 252, 0)]


CONNECT, LIMIT = 1 << 2, 1 << 20


@pytest.mark.parametrize(
    ("edition", "wholly", "partly"),
    [
        ("2018", [(1, None), (252, None)], [(1, None), (252, None)]),
        (
            "2023",
            [(1, CONNECT), (251, CONNECT)],
            [(1, CONNECT | LIMIT), (251, CONNECT), (2, LIMIT), (3, LIMIT)],
        ),
    ],
)
async def test_no_response_claims_a_mode_that_the_device_lacks(server, edition, wholly, partly):
    both = control(2, 20, 10, opModConnect=False, opModMaxLimW=0)
    server.controls(1, control(1, 0, 10, opModConnect=False), both)
    async with server.client(edition=edition, modes={"op_mod_max_lim_w"}) as device:
        assert device.current.events == ()
        await server.clock.advance(20)
        assert device.current.effective == m.DERControlBase(op_mod_max_lim_w=0)
        await server.clock.advance(20)
    for number, expected in ((1, wholly), (2, partly)):
        assert expected == [
            (int(one["status"]), one["modesResponded"] and int(one["modesResponded"], 16))
            for one in server.sent("/said")
            if one["subject"] == mrid(number)
        ]


@pytest.mark.parametrize(("modes", "second"), [({EXPORT}, 252), ({EXPORT, "load"}, 2)])
async def test_a_load_control_is_a_mode_that_a_device_may_lack(server, modes, second):
    asks = 'replyTo="/said" responseRequired="03"'
    fields = {"deviceCategory": "FFFFFFFF", "drProgramMandatory": False, "loadShiftForward": False}
    shed = event("EndDeviceControl", 1, 0, 50, attributes=asks, **fields)
    program = xml("DemandResponseProgram", mRID=mrid(7), EndDeviceControlListLink="/c", primacy=1)
    group = server.group(1, DemandResponseProgramListLink="/dr")
    server.pages["/groups"] = "FunctionSetAssignments", "", [group]
    server.pages["/dr"] = "DemandResponseProgram", "", [program]
    server.pages["/c"] = "EndDeviceControl", "", [shed]
    async with server.client(modes=modes, confirm=True) as device:
        await device.confirm(device.current)
        await server.clock.settle()
    assert server.said() == [(1, 1, 0), (1, second, 0)]


@pytest.mark.rule("DER-6", "AUS-3")
def test_the_bitmaps_of_modes():
    found = mode_bitmaps({"op_mod_connect", "op_mod_max_lim_w", EXPORT, "op_mod_load_lim_w"})
    assert [bitmap.hex() for bitmap in found] == ["00100004", "00000000", "09"]


async def test_slips_are_named(server):
    with pytest.raises(TielineError, match="did you mean op_mod_exp_lim_w"):
        ClientSettings(modes={"op_mod_export_lim_w"})
    async with server.client() as device:
        with pytest.raises(TielineError, match="set confirm=True"):
            await device.confirm(device.current)


async def test_envelopes_follow_and_replace_each_other_with_no_default_between(limited):
    first, second = export_limit(1, 0, 300, 4000), export_limit(2, 300, 300, 5000)
    limited.controls(1, first, second)
    async with limited.client() as device:
        changes = device.controls()
        seen = [await anext(changes)]
        await limited.clock.advance(330)
        cancelled = export_limit(2, 300, 300, 5000, status=2)
        limited.controls(1, first, cancelled, export_limit(3, 330, 270, 3000))
        await limited.clock.advance(270)
    seen += [change async for change in changes]
    assert [(change.at - T0, change.export_watts) for change in seen] == [
        (0, 4000),
        (300, 5000),
        (360, 3000),
        (600, 1500),
    ]
