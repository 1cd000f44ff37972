"""Dispatches that overlap, as py20305 and openleadr carry them out, in real time."""

import asyncio
import time
from datetime import timedelta

import pytest

from gridcore.clock import SystemClock
from gridcore.vocabulary import ExportLimit, Limits
from tests.interop.test_openleadr_ven import their_ven
from tests.interop.test_py20305 import reported, running
from tests.support import sep2
from tests.support.headend import enroll, make_head_end
from tests.support.sep2 import eventually

SECOND, HOUR = timedelta(seconds=1), timedelta(hours=1)


async def limit(fleet, watts, to, duration=HOUR, **terms):
    return await fleet.dispatch(ExportLimit(watts), to=to, duration=duration, **terms)


async def go_through_the_cases(fleet, holds):
    """`holds(watts)` waits until the peer applies that limit."""
    own = await limit(fleet, 5000, "site")
    await holds(5000)
    mandatory = await limit(fleet, 0, "feeder", mandatory=True)
    await holds(0)
    await fleet.cancel(mandatory.id)
    await holds(5000)
    await fleet.cancel(own.id)

    long = await limit(fleet, 1000, "feeder", 20 * 60 * SECOND)
    await holds(1000)
    short = await limit(fleet, 3000, "feeder", 8 * SECOND)
    await holds(3000)
    await holds(1000)
    assert fleet.now() >= short.dispatch.end
    assert {reply.status for reply in await fleet.replies(long.id)}.isdisjoint(
        ("cancelled", "superseded")
    )
    await fleet.cancel(long.id)

    ahead = await limit(fleet, 3000, "site", start=fleet.now() + 5 * HOUR)
    await limit(fleet, 2000, "feeder", 6 * HOUR, start=fleet.now() + 3 * SECOND)
    await holds(2000)
    await fleet.cancel(ahead.id)

    backstop = await fleet.start_backstop(Limits(export_watts=500), to="all", duration=HOUR)
    await holds(500)
    await asyncio.sleep(1)  # or the two events would have one start, and be read in either order
    await fleet.release_backstop(backstop.id)
    await holds(2000)


@pytest.mark.rule("EVT-10", "EVT-11")
@pytest.mark.parametrize("edition", ["2018", "2023"])
async def test_py20305(tmp_path, edition):
    async with sep2.bench(tmp_path, SystemClock(), sep2={"post_rate": 1}) as site:
        identity = await enroll(site.head_end, "site", edition=edition, groups=("feeder",))
        async with running(site, identity, [identity.lfdi.hex()], edition=edition) as client:
            rating, applied = await reported(site, "site"), client.dispatcher.controls

            async def holds(watts):
                async def is_applied():
                    await client.poll_now()
                    await asyncio.sleep(0.2)
                    return list(applied.values()) == [watts * 10_000 // rating]

                await eventually(is_applied)

            await go_through_the_cases(site.fleet, holds)


async def test_py20305_keeps_a_backstop_beside_an_envelope(tmp_path):
    """It compares events without their CSIP-AUS modes, so any two that overlap are rivals."""
    async with sep2.bench(tmp_path, SystemClock(), sep2={"post_rate": 1}) as site:
        identity = await enroll(site.head_end, "site", profile="csip-aus")
        async with running(site, identity, [identity.lfdi.hex()]) as client:
            applied = []

            async def apply_control(_device, control, *_, **__):
                applied.append(str(control.dercontrol_base))

            async def runs(*modes):
                await client.poll_now()
                return applied and all(mode in applied[-1] for mode in modes)

            client.dispatcher.apply_control = apply_control
            await site.fleet.start_backstop(Limits(export_watts=0), to="all", duration=HOUR)
            await eventually(lambda: runs("OpModExpLimW"))
            row = {"site": "site", "start": site.fleet.now(), "duration_s": 300, "import_w": 900}
            await site.head_end.envelopes.load([row])
            await eventually(lambda: runs("OpModExpLimW", "OpModImpLimW"))


@pytest.mark.rule("OADR-18")
async def test_openleadr(tmp_path):
    async with make_head_end(tmp_path, openadr={"poll_rate": 1}) as head_end:
        identity, heard = await enroll(head_end, "site", "ven", groups=("feeder",)), []

        def running_limits():
            """From the latest that it has heard of each event. It ranks none itself."""
            for event in {one["event_descriptor"]["event_id"]: one for one in heard}.values():
                start = event["active_period"]["dtstart"].timestamp()
                for interval in event["event_signals"][0]["intervals"]:
                    end = start + interval["duration"].total_seconds()
                    is_on = event["event_descriptor"]["event_status"] != "cancelled"
                    if is_on and start <= time.time() < end:
                        yield -interval["signal_payload"]
                    start = end

        async def holds(watts):
            async def is_the_only_one():
                return list(running_limits()) == [watts]

            await eventually(is_the_only_one)

        async with their_ven(head_end, identity, False, heard):
            await go_through_the_cases(head_end.fleet, holds)
