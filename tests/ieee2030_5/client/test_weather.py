"""The client behind a bad network, while it restarts and its clock steps.

While the faults last it is never looser than the schedule that reached it intact, and once they
stop, the right limit is in force within two polls.
"""

import asyncio
import contextlib
import itertools
import math
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import Phase, given, note, settings
from hypothesis import strategies as st

from tests.support.clocks import DeviceClock
from tests.support.sep2 import T0, mrid
from tests.support.sep2_scripted import default_limit, export_limit, scripted
from tests.support.weather import FAULTS, HANG, Weather, faults

DEFAULT, POLL, SLOT, SLOTS, HOUR = 1500, 60, 120, 8, 3600


class Control(NamedTuple):
    """Control `n` fills the `n`th slot. Times are seconds after noon."""

    watts: int
    program: int
    notice: int  # how long before its start it is listed
    cancelled: int | None  # how long after it was listed


class Spell(NamedTuple):
    faults: list
    seconds: int
    clock_step: int
    downtime: int | None  # the client restarts, after so long
    loses_clock: bool  # and boots in 1973


CONTROLS = st.lists(
    st.builds(
        Control,
        st.sampled_from([0, 500, 4000, 10_000]),
        st.sampled_from([1, 2]),
        st.sampled_from([600, 130, 0]),
        st.none() | st.none() | st.sampled_from([70, 190, 650]),
    ),
    min_size=SLOTS,
    max_size=SLOTS,
)


def spells(kinds):
    spell = st.builds(
        Spell,
        faults(kinds, 14) | st.sampled_from(kinds).map(lambda fault: [fault] * 12),
        st.sampled_from([10, 60, 130]),
        st.sampled_from([0, 0, HOUR, -HOUR]),
        st.none() | st.sampled_from([0, 20, 130]),
        st.booleans(),
    )
    return st.lists(spell, min_size=2, max_size=5)


def overflow_one_value(body):
    return re.sub(rb"<value>\d+<", b"<value>50000<", body, count=1)


class Utility:
    """What the server lists, and what follows from that by hand."""

    def __init__(self, server, controls):
        self.server, self.controls = server, controls
        self.weather = Weather(server.clock, overflow_one_value)
        server.handler = self.weather.around(server.handle)
        server.pages["/p1.dflt"] = default_limit(DEFAULT)
        server.pages["/clock"] = lambda _: server.time(0).replace('pollRate="10"', "")
        for program in (1, 2):
            server.pages[f"/p{program}"] = lambda _, program=program: self.listing(program)

    @property
    def now(self):
        return self.server.clock.time() - T0

    def listed_at(self, number):
        return number * SLOT - self.controls[number].notice

    def cancelled_at(self, number):
        after = self.controls[number].cancelled
        return math.inf if after is None else self.listed_at(number) + after

    def listing(self, program):
        events = [
            export_limit(n, n * SLOT, SLOT, one.watts, 2 * (self.cancelled_at(n) <= self.now))
            for n, one in enumerate(self.controls)
            if one.program == program and self.listed_at(n) <= self.now
        ]
        return "DERControl", "", events

    def loosest(self):
        """The most that a device may allow now, given the answers that it has had whole."""
        intact = [one for one in self.weather.log if one.intact and one.method == "GET"]
        default = DEFAULT if any(one.path == "/p1.dflt" for one in intact) else math.inf
        if (number := int(self.now // SLOT)) >= SLOTS:
            return default
        name, watts = mrid(number).encode(), self.controls[number].watts
        lists = [one for one in intact if one.path.startswith("/p?")]
        seen = [one.at - T0 for one in lists if name in one.answer.body]
        if seen and seen[-1] >= self.cancelled_at(number):
            return default
        is_certain = seen and self.now < self.cancelled_at(number)
        return watts if is_certain else max(watts, default)

    def right(self):
        """The limits that are right, counting a change that the next poll has yet to bring."""
        if (number := int(self.now // SLOT)) >= SLOTS:
            return {DEFAULT}
        listed, cancelled = self.listed_at(number), self.cancelled_at(number)
        return {
            self.controls[number].watts if listed <= known < cancelled else DEFAULT
            for known in (self.now - POLL, self.now, min(max(listed, self.now - POLL), self.now))
        }

    def account(self):
        lines = [f"{e.at - T0:.0f} {e.method} {e.path} {e.fault or ''}" for e in self.weather.log]
        return "\n".join([f"at {self.now:.0f} s, after", *lines])

    def is_misled(self, since):
        """No client can tell that the first Time of its run is an old one, before it has more."""
        times = [
            one
            for one in self.weather.log[since:]
            if one.path == "/clock" and one.answer and (one.answer.body or b"").endswith(b"</Time>")
        ]
        fresh = [f">{int(one.at)}<".encode() in one.answer.body for one in times]
        return fresh[:1] == [False] and (True, True) not in itertools.pairwise(fresh)


def limit_of(device):
    power = device.current and device.current.effective.op_mod_exp_lim_w
    return power.value * 10**power.multiplier if power else math.inf


async def ride_out(folder, edition, controls, weather, **options):
    async with scripted(folder) as server, contextlib.AsyncExitStack() as running:
        utility, clock, device, booted = Utility(server, controls), None, None, 0
        await server.clock.advance(5)  # so that no check falls on an event's edge
        for spell in weather:
            utility.weather.faults[:] = spell.faults
            if device is None or spell.downtime is not None:
                await running.aclose()
                await server.clock.advance(spell.downtime or 0)
                off = 100_000_000 - server.clock.time() if spell.loses_clock else 0
                clock = DeviceClock(server.clock, off or (clock.off if clock else 0))
                clock.step(spell.clock_step)
                booted = len(utility.weather.log)
                device = await running.enter_async_context(
                    server.client(clock=clock, edition=edition, **options)
                )
            else:
                clock.step(spell.clock_step)
            for _ in range(spell.seconds // 10):
                if not utility.is_misled(booted):
                    assert limit_of(device) <= utility.loosest(), utility.account()
                await server.clock.advance(10)
        utility.weather.calm()
        await server.clock.advance(2 * POLL)
        for _ in range(13):
            assert limit_of(device) in utility.right(), utility.account()
            await server.clock.advance(10)


def check(*arguments, **options):
    note(str(arguments))
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(ride_out(Path(folder), *arguments, **options))


EDITIONS = st.sampled_from(["2018", "2023"])

UNSHRUNK = [Phase.generate]  # shrinking takes minutes


@settings(max_examples=40, phases=UNSHRUNK)
@given(EDITIONS, CONTROLS, spells(FAULTS))
def test_it_holds_its_limit_in_any_weather(edition, controls, weather):
    check(edition, controls, weather)


@pytest.mark.long
@pytest.mark.timeout(1800)
@settings(max_examples=600, phases=UNSHRUNK)
@given(EDITIONS, CONTROLS, spells(FAULTS))
def test_it_holds_its_limit_through_a_long_season(edition, controls, weather):
    check(edition, controls, weather)


@pytest.mark.long
@pytest.mark.timeout(1800)
@settings(max_examples=30, phases=UNSHRUNK)
@given(EDITIONS, CONTROLS, spells((HANG, *FAULTS)))
def test_it_holds_its_limit_when_answers_hang(edition, controls, weather):
    check(edition, controls, weather, timeout=2.5)
