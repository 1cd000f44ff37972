from datetime import timedelta

import pytest

from gridcore.clock import SimulatedClock
from gridcore.uplink import Order
from gridcore.vocabulary import Limits, Shed
from market.tdr.fuzzy import Controller
from tests.support.headend import NOON
from tieline.agents.home_agent import Deferrable, HomeAgent

HOUR = timedelta(hours=1)
HEATERS = {"resource": "Water_Heater", "device_classes": ("Water_Heater",)}


class Uplink:
    async def report(self, readings):
        self.watts, self.span = readings[0].value, readings[0].duration

    async def offer(self, offer):
        pass


@pytest.mark.parametrize(
    ("details", "accepts", "watts"),
    [({}, True, 1500), ({"test": True}, True, 2000), (HEATERS, False, 2000)],
    ids=["real", "test", "heaters"],
)
async def test_only_a_real_order_for_the_whole_home_sheds(details, accepts, watts):
    clock = SimulatedClock(NOON)
    agent = HomeAgent([Deferrable(2000, 3000)], Controller(), clock)
    agent.uplink = Uplink()
    order = Order(
        id="e", instruction=Shed(500), start=NOON, duration=HOUR, mandatory=True, **details
    )
    assert (await agent.on_order(order)).accept == accepts
    await agent.on_change([order], Limits())
    await clock.advance(HOUR / 4)
    await agent.meter(0)
    assert agent.uplink.watts == watts


@pytest.mark.parametrize("step", [-HOUR, HOUR])
async def test_a_step_of_the_clock_is_not_metered(step):
    clock = SimulatedClock(NOON)
    agent = HomeAgent([Deferrable(2000, 3000)], Controller(), clock)
    agent.uplink = Uplink()
    clock.jump(step)
    await clock.advance(HOUR / 4)
    await agent.meter(100)
    assert (agent.uplink.watts, agent.uplink.span) == (2100, HOUR / 4)
