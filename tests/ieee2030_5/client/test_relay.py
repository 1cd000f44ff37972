"""An uplink's follower may stall or fail, and its clock may step."""

import asyncio
import contextlib
from datetime import timedelta

import pytest

from gridcore.uplink import Answer, Follower
from gridcore.vocabulary import ExportLimit
from ieee2030_5.client import ClientSettings, ClientUplink
from tests.support.clocks import DeviceClock
from tests.support.headend import NOON
from tests.support.sep2 import T0, event, xml
from tests.support.sep2_scripted import export_limit

HOUR = 3600


class Home(Follower):
    """`faults` are what its next calls do instead, by the name of the call."""

    def __init__(self, clock):
        self.clock, self.faults, self.calls = clock, {}, []
        self.orders, self.in_force, self.defaults = [], [], None

    async def _called(self, name):
        self.calls.append(name)
        match self.faults.pop(name, None):
            case "stall":
                await asyncio.Event().wait()
            case "raise":
                raise OSError("the inverter does not answer")

    async def on_order(self, order):
        await self._called("on_order")
        self.orders.append(order)
        return Answer()

    async def on_change(self, in_force, defaults):
        await self._called("on_change")
        self.in_force, self.defaults = in_force, defaults

    async def on_message(self, message):
        await self._called("on_message")

    @property
    def limit(self):
        """As a gateway works it out, by its own clock."""
        actions = (order.action_at(self.clock.now()) for order in self.in_force)
        limits = [action.watts for action in actions if isinstance(action, ExportLimit)]
        return limits[0] if limits else self.defaults.export_watts


@contextlib.asynccontextmanager
async def following(server, off=0, **settings):
    home = Home(DeviceClock(server.clock, off))
    chosen = ClientSettings(**settings)
    async with ClientUplink(server.identity, home, home.clock, url=server.url, settings=chosen):
        await server.clock.settle()
        yield home


@pytest.mark.parametrize("call", ["on_order", "on_message"])
async def test_a_stalled_call_is_cancelled_and_the_limit_still_arrives(limited, caplog, call):
    text = event("TextMessage", 9, 0, 900, T0, "", priority=1, textMessage="hi")
    news = xml("MessagingProgram", mRID="01", locale="en", primacy=0, TextMessageListLink="/txt")
    limited.pages["/news"] = "MessagingProgram", 'pollRate="60"', [news]
    limited.pages["/txt"] = "TextMessage", "", []
    limited.pages["/groups"][2][0] = limited.group(1, MessagingProgramListLink="/news")
    async with following(limited, timeout=1.5) as home:
        home.faults[call] = "stall"
        limited.pages["/txt"] = "TextMessage", "", [text]
        limited.controls(1, export_limit(1, 0, 100, 0), export_limit(2, 100, 100, 700))
        await limited.clock.advance(60)
        assert (home.limit, home.faults) == (0, {})
        await limited.clock.advance(1)
        assert (home.limit, home.faults, home.orders[-1].instruction) == (0, {}, ExportLimit(700))
        await limited.clock.advance(40)
        assert home.limit == 700
    assert "did not return within 1.5 s" in caplog.text


@pytest.mark.parametrize("fault", ["stall", "raise"])
async def test_a_change_that_was_not_taken_is_told_again_and_only_then_started(limited, fault):
    limited.controls(1, export_limit(1, 10, 100, 0))
    async with following(limited, timeout=1.5, confirm=True) as home:
        home.faults["on_change"] = fault
        await limited.clock.advance(24)
        assert (home.limit, limited.said()) == (1500, [(1, 1, 0)])
        await limited.clock.advance(1)
        assert (home.limit, limited.said()) == (0, [(1, 1, 0), (1, 2, 25)])


@pytest.mark.parametrize("step", [HOUR, -HOUR])
async def test_orders_are_told_again_on_a_clock_that_has_stepped(limited, step):
    limited.controls(1, export_limit(1, 0, 600, 500))
    async with following(limited) as home:
        home.clock.step(step)
        await limited.clock.advance(30)
        assert home.limit == 500
    assert [order.start - NOON for order in home.orders] == [timedelta(0), timedelta(0, step)]
    assert limited.said() == [(1, 1, 0), (1, 2, 0)]


@pytest.mark.parametrize(("stored", "meanwhile"), [(10_000, 1500), (500, 500)])
async def test_a_follower_that_boots_in_1973_gets_the_tighter_limit(limited, stored, meanwhile):
    limited.controls(1, export_limit(1, 100, 600, stored))
    async with following(limited):
        pass
    await limited.clock.advance(200)
    limited.go_away()
    async with following(limited, off=100_000_000 - T0) as home:
        assert home.limit == meanwhile
        limited.come_back()
        await limited.clock.advance(60)
        assert home.limit == stored
