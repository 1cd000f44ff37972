"""Running the sep2-client suite against our own client, in this process and on simulated time."""

import asyncio
import contextlib
from pathlib import Path

from conformance import Done, TielineDriver
from conformance.suites import load_suite
from gridcore.clock import SimulatedClock
from gridcore.identity import Identity
from tests.support.conformance import run
from tests.support.headend import NOON
from tieline.cli import sep2

# DNS-SD takes real time, and has tests of its own.
ALL_OF_A_CLIENT = {name: "dns-sd" not in name for name in load_suite("sep2-client").features}


class OurClient(TielineDriver):
    """What the `tieline sep2 run` command line asks for, on the run's clock.

    `between` may put itself between the client and the runner, and gives the URL to use.
    """

    def __init__(self, clock, between=None):
        super().__init__(Path())
        self.clock, self.between = clock, between

    async def perform(self, action, values):
        if self.between and action.name in ("opt-out", "confirm-message", "cancel-flow"):
            return Done()  # the made-up inverter has done it, and the layer has hidden that
        return await super().perform(action, values)

    async def invoke(self, arguments, *, lasting):
        given = sep2.run.make_context("run", arguments[2:]).params
        simulate, exercise, as_json, *_ = map(
            given.pop, ("simulate", "exercise", "as_json", "verbose", "condition", "drm", "nmi")
        )
        stack, lines = contextlib.AsyncExitStack(), []
        if self.between:
            relayed = self.between(given["url"], Identity.load(given["identity"]))
            given["url"] = await stack.enter_async_context(relayed)
        client = await sep2.client_for(
            clock=self.clock, simulate=bool(simulate or exercise), **given
        )

        def show(change):
            lines.append(sep2.line(change, as_json))

        following = asyncio.create_task(sep2.follow(client, self.clock, simulate, exercise, show))
        while not (client._loops or following.done()):  # the clock waits only for its loops
            await asyncio.sleep(0)

        async def stop():
            following.cancel()
            await asyncio.gather(following, return_exceptions=True)
            await stack.aclose()

        return Done(lines, stop)


async def run_client(*only, between=None, clock=None, **options):
    clock = clock or SimulatedClock(NOON)
    options = {"driver": OurClient(clock, between), "supports": ALL_OF_A_CLIENT, **options}
    running = asyncio.ensure_future(run("sep2-client", *only, clock=clock, **options))
    while not running.done():
        await clock.advance(1)
    return running.result()
