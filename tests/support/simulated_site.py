"""`tieline sep2 run` on a stepped clock, against the scripted server dressed as CSIP-AUS."""

import asyncio
import contextlib

from tests.support.sep2 import T0, mrid, xml
from tests.support.sep2_scripted import scripted
from tieline.cli import sep2
from tieline.simulation.scenario import Scenario


@contextlib.asynccontextmanager
async def australian(folder):
    """With every link of a DER, and a post rate of a minute."""
    async with scripted(folder) as server:
        own = xml(
            "EndDevice",
            DERListLink="/gear",
            lFDI=server.identity.lfdi.hex(),
            LogEventListLink="/log",
            sFDI=server.identity.sfdi,
            changedTime=T0,
            FunctionSetAssignmentsListLink="/groups",
            postRate=60,
            aus_ConnectionPointLink="/point",
        )
        links = {"DERCapabilityLink": "/can", "DERSettingsLink": "/set", "DERStatusLink": "/state"}
        server.pages["/who"] = "EndDevice", 'pollRate="60"', [own]
        server.pages["/gear"] = "DER", 'pollRate="60"', [xml("DER", **links)]
        server.pages["/meters"] = "MirrorUsagePoint", 'pollRate="60"', []
        yield server


def default(server, number=1, **children):
    server.pages["/p1.dflt"] = xml("DefaultDERControl", mRID=mrid(900 + number), **children)


@contextlib.asynccontextmanager
async def simulating(server, *options):
    """Runs what `tieline sep2 run URL --simulate OPTIONS` would."""
    line = [server.url, "--identity", str(server.identity.folder), "--simulate", *options]
    given = sep2.run.make_context("run", line).params
    scenario = Scenario(given.pop("condition"), given.pop("drm"), given.pop("nmi"))
    for name in ("exercise", "as_json", "verbose"):
        del given[name]
    client = await sep2.client_for(clock=server.clock, **given)
    following = asyncio.create_task(
        sep2.follow(client, server.clock, True, (), [].append, scenario)
    )
    while not (client._loops or following.done()):  # the clock waits only for its loops
        await asyncio.sleep(0)
    try:
        await server.clock.settle()
        yield client
    finally:
        following.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await following


def _all(element, name):
    return element.xpath(f"descendant-or-self::*[local-name()='{name}']")


def _text(element, name):
    return next((one.text for one in _all(element, name)), None)


def readings(server, role_flags, uom):
    """Start since noon, duration and value of each reading of a mirror, consumption positive."""
    scales, found = {}, []
    for _, _, node in server.received:
        for meter in _all(node.element, "MirrorMeterReading"):
            key = _text(meter, "mRID")
            if _text(node.element, "roleFlags") == role_flags and _text(meter, "uom") == str(uom):
                sign = -1 if _text(meter, "flowDirection") == "19" else 1
                scales[key] = sign * 10 ** int(_text(meter, "powerOfTenMultiplier"))
            for one in _all(meter, "Reading") if key in scales else ():
                start, duration, value = (
                    int(_text(one, n)) for n in ("start", "duration", "value")
                )
                found.append((start - T0, duration, round(value * scales[key], 3)))
    return found
