"""A VenUplink behind a bad network, while it restarts and its clock steps.

While the faults last it is never looser than the schedule that reached it intact, and within two
polls of their end it holds what the VTN wants.
"""

import asyncio
import contextlib
import math
import re
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.support.clocks import DeviceClock
from tests.support.headend import NOON
from tests.support.openadr import ListingVtn
from tests.support.openadr_messages import import_limit, listing
from tests.support.weather import Weather, faults

POLL, HOUR = 60, 3600
SLACK = 4  # seconds: a Date has whole ones, and a clock that is nearly right is left alone

ACTS = st.one_of(
    st.tuples(st.just("limit"), st.integers(0, 9), st.integers(0, 6), st.integers(2, 30)),
    st.tuples(st.just("change"), st.integers(0, 9), st.integers(0, 9)),
    st.tuples(st.just("cancel"), st.integers(0, 9)),
    st.tuples(st.just("step"), st.sampled_from([-2 * HOUR, -90, 90, HOUR, 400 * 24 * HOUR])),
    st.tuples(st.just("restart"), st.sampled_from(["keeps time", "boots in 1973"])),
    st.tuples(st.just("outage"), st.booleans()),
)
SPELLS = st.lists(st.tuples(ACTS, faults(), st.integers(0, 200)), min_size=1, max_size=10)


@dataclass(frozen=True)
class Limit:
    """Times are in minutes from noon."""

    name: str
    kilowatts: int
    start: int
    minutes: int
    number: int = 0
    cancelled: bool = False

    def xml(self):
        start, status = f"12:{self.start:02}", "cancelled" if self.cancelled else "far"
        when = start, f"PT{self.minutes}M"
        return import_limit(self.name, self.kilowatts, *when, number=self.number, status=status)

    def watts_at(self, second):
        is_on = self.start * 60 <= second < (self.start + self.minutes) * 60
        return self.kilowatts * 1000 if is_on and not self.cancelled else math.inf


class Utility(ListingVtn):
    """It sends its list at each poll until every event in it has been answered."""

    def __init__(self):
        super().__init__()
        self.limits, self.versions, self.answered = {}, {}, set()

    def put(self, limit):
        self.limits[limit.name] = self.versions[limit.name, limit.number] = limit
        self.listed = listing(*(each.xml() for each in self.limits.values()))

    def respond(self, request, said):
        if said.name == "oadrCreatedEvent" and not self.is_away:
            numbers = map(int, said.all("modificationNumber"))
            self.answered |= set(zip(said.all("eventID"), numbers, strict=True))
        owed = {(each.name, each.number) for each in self.limits.values()} - self.answered
        self.mail = [self.listed] if owed else []
        return super().respond(request, said)


def versions_in(answer):
    found = re.findall(
        rb"eventID>(\w+)</ei:eventID><ei:modificationNumber>(\d+)", answer.body or b""
    )
    return [(name.decode(), int(number)) for name, number in found]


class Run:
    def __init__(self, vtn, weather, stack):
        self.vtn, self.weather, self.stack = vtn, weather, stack
        self.intact, self.seen, self.looked, self.stepped_at = {}, {}, 0, -math.inf

    @property
    def second(self):
        return self.vtn.clock.time() - NOON.timestamp()

    @property
    def watts(self):
        return min((action.watts for action in self.site.actions), default=math.inf)

    async def boot(self, off):
        await self.stack.aclose()
        self.clock = DeviceClock(self.vtn.clock, off)
        self.site = await self.stack.enter_async_context(self.vtn.site(self.clock, timeout=60))

    async def act(self, what, *values):
        vtn, limits = self.vtn, list(self.vtn.limits.values())
        # A Date has whole seconds, so two lists of one second cannot be told apart.
        while self.weather.log and int(self.weather.log[-1].at) == int(vtn.clock.time()):
            await vtn.clock.advance(0.5)
        chosen = (
            limits[values[0] % len(limits)] if limits and what in ("change", "cancel") else None
        )
        if what == "limit":
            kilowatts, after, minutes = values
            vtn.put(Limit(f"e{len(limits)}", kilowatts, int(self.second // 60) + after, minutes))
        elif chosen and not chosen.cancelled:
            change = {"kilowatts": values[1]} if what == "change" else {"cancelled": True}
            vtn.put(replace(chosen, number=chosen.number + 1, **change))
        elif what == "step":
            self.clock.step(values[0])
            self.stepped_at = self.second
        elif what == "restart":
            in_1973 = 100_000_000 - vtn.clock.time()
            await self.boot(self.clock.off if values[0] == "keeps time" else in_1973)
        elif what == "outage":
            vtn.is_away = values[0]

    def loosest_allowed(self):
        """Each event binds as it last came intact, or as any later form that may have been read."""
        for exchange in self.weather.log[self.looked :]:
            for name, number in versions_in(exchange.answer) if exchange.answer is not None else ():
                self.seen[name] = max(number, self.seen.get(name, 0))
                if exchange.intact:
                    self.intact[name] = number
        self.looked = len(self.weather.log)
        bounds = [
            max(
                self.vtn.versions[name, n].watts_at(self.second + shift)
                for n in range(number, self.seen[name] + 1)
                for shift in (-SLACK, SLACK)
            )
            for name, number in self.intact.items()
        ]
        return min(bounds, default=math.inf)

    def check_held(self):
        held = min((order.instruction.watts for order in self.site.in_force), default=math.inf)
        assert held <= self.loosest_allowed(), f"at {self.second} s"
        if self.second - self.stepped_at > POLL:  # by then the orders' times have been shifted
            assert self.watts == held, f"at {self.second} s, by the device's clock"


async def ride_out(folder, spells):
    def mangle(body):
        return b">setPoint<".join(body.rsplit(b">setpoint<", 1))

    vtn = Utility()
    weather = Weather(
        vtn.clock, mangle, alike=lambda _, body: re.search(rb"oadr(?!Pay|Sig)\w+", body)[0]
    )
    async with vtn.listening(folder, around=weather.around), contextlib.AsyncExitStack() as stack:
        run = Run(vtn, weather, stack)
        await run.boot(0)
        for act, spoilt, seconds in spells:
            weather.faults[:] = spoilt
            await run.act(*act)
            for stride in [20] * (seconds // 20) + [seconds % 20]:
                await vtn.clock.advance(stride)
                run.check_held()
        weather.calm()
        vtn.is_away = False
        await vtn.clock.advance(2 * POLL)
        wanted = [
            min(
                (each.watts_at(run.second + shift) for each in vtn.limits.values()),
                default=math.inf,
            )
            for shift in (-SLACK, SLACK)
        ]
        assert run.watts in wanted


def check(spells):
    with tempfile.TemporaryDirectory() as folder:
        try:
            asyncio.run(ride_out(Path(folder), spells))
        except AssertionError as error:
            error.add_note(f"@example({spells})")
            raise


LIMIT = ("limit", 1, 0, 30), [], 70
AWAY, STEP = (("outage", True), [], 0), (("step", HOUR), [], 10)
RESTART, IN_1973 = (("restart", "keeps time"), [], 10), (("restart", "boots in 1973"), [], 10)


@settings(max_examples=40)
@given(SPELLS)
@example([LIMIT, (("step", HOUR), ["503"] * 3, 100)])
@example([LIMIT, AWAY, IN_1973])
@example([LIMIT, (("limit", 0, 0, 30), [], 60), (("limit", 5, 0, 30), ["mangle", "repeat"], 100)])
@example([LIMIT, AWAY, *[STEP, RESTART] * 2])
@example([LIMIT, IN_1973, (("step", -2 * HOUR), [], 70), AWAY, IN_1973])
def test_it_holds_its_limit(spells):
    check(spells)


@pytest.mark.long
@pytest.mark.timeout(1800)
@settings(max_examples=1000)
@given(SPELLS)
def test_it_holds_its_limit_for_long(spells):
    check(spells)
