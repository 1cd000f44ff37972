"""Through random histories, every kind of device does what `in_force` says, at every boundary.

Time runs in minutes. All periods end on a minute, and something is done two seconds into each.
The devices are compared before that, from what they already had, and again once they have polled.
"""

import asyncio
import contextlib
import itertools
import tempfile
from datetime import timedelta
from pathlib import Path

import pytest
from hypothesis import Phase, given, note, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from gridcore import vocabulary as w
from gridcore.clock import SimulatedClock
from gridcore.fleet import ConflictError, UnreachableError
from gridcore.uplink import Answer, Follower
from ieee2030_5 import model as m
from ieee2030_5.client import Client, ClientSettings
from openadr.mapping.instructions import event_of
from openadr.ven import VenUplink
from tests.support import sep2
from tests.support.headend import NOON, enroll, make_head_end, same_ports
from tests.support.rule_book_device import RuleBookDevice
from tests.support.sep2 import T0, scaled

RATING, MANAGED = 10_000, b"\7" * 20
FIELDS = ("export_watts", "import_watts", "generation_watts", "load_watts", "connect", "energize")
NAMES = ("opModExpLimW", "opModImpLimW", "opModGenLimW", "opModLoadLimW")
NAMES += ("opModConnect", "opModEnergize")
SITES = {
    "aus-2018": {"profile": "csip-aus", "edition": "2018"},
    "aus-2023": {"profile": "csip-aus", "edition": "2023"},
    "plain-2018": {"edition": "2018"},
    "book-aus-2018": {"profile": "csip-aus", "edition": "2018"},
    "book-plain-2023": {"edition": "2023"},
}
EVERY = (*SITES, "managed", "ven")
PLAIN = ("plain-2018", "book-plain-2023")

WATTS = st.sampled_from([0, 500, 1000, 2000, 3000, 5000, 8000])
MINUTES, LATER = st.integers(1, 7), st.sampled_from([0, 0, 1, 2, 4])
AUDIENCE = st.sampled_from(["each", "north", "north", "south", "region", "all"])
ACTION = st.one_of(
    *[st.builds(w.ExportLimit, WATTS)] * 3,
    *(st.builds(kind, WATTS) for kind in (w.ImportLimit, w.GenerationLimit, w.LoadLimit)),
    *(st.builds(kind, st.booleans()) for kind in (w.Connect, w.Energize)),
)
STEP = st.builds(w.Step, st.just(timedelta(minutes=2)), st.builds(w.ExportLimit, WATTS))
INSTRUCTION = st.one_of(
    *[ACTION] * 3,
    st.lists(ACTION, min_size=2, max_size=3, unique_by=type).map(tuple).map(w.Modes),
    st.lists(STEP, min_size=2, max_size=3).map(tuple).map(w.Schedule),
)
LIMITS = st.builds(w.Limits, export_watts=st.none() | WATTS, import_watts=st.none() | WATTS)
BACKSTOP = st.builds(w.Limits, export_watts=WATTS) | st.sampled_from(
    [
        w.Limits(generation_watts=1000),
        w.Limits(connect=False),
        w.Limits(export_watts=0, energize=False),
    ]
)
WHICH = st.integers(0, 5)


def doing(name, *arguments):
    return st.tuples(st.just(name), *arguments)


HISTORY = st.lists(
    st.one_of(
        *(
            doing("dispatch", AUDIENCE, INSTRUCTION, LATER, MINUTES, st.just(mandatory))
            for mandatory in (False, False, False, True)
        ),
        doing("modify", WHICH, INSTRUCTION, MINUTES),
        doing("cancel", WHICH),
        doing("envelopes", st.lists(st.tuples(WATTS, st.none() | WATTS), min_size=1, max_size=5)),
        doing("backstop", AUDIENCE, BACKSTOP, MINUTES),
        doing("release", WHICH),
        doing("default", AUDIENCE, LIMITS),
        doing("publish", st.sampled_from([0, 50, 150, 250]), WATTS, LATER, MINUTES),
        doing("withdraw", WHICH),
        doing("opt_out"),
        doing("move", st.sampled_from(["north", "south"])),
        doing("restart", st.sampled_from(["devices", "head-end"])),
    ),
    min_size=8,
    max_size=14,
)


class Ven(Follower):
    def __init__(self):
        self.orders = []

    async def on_change(self, in_force, defaults):
        self.orders = list(in_force)

    def holding(self, now):
        """By mode, the order of the highest priority, with its action."""
        acting = ((order, order.action_at(now)) for order in reversed(self.orders))
        return {w.MODES[type(action)]: (order, action) for order, action in acting if action}


class Network:
    def __init__(self, folder, database):
        self.folder, self.clock, self.server = folder, SimulatedClock(NOON), {"database": database}
        self.dispatches, self.backstops, self.publications = [], [], []
        self.numbers, self.told, self.minute = itertools.count(1), [], 0
        self.devices = contextlib.AsyncExitStack()

    async def start_head_end(self):
        rates = {"sep2": {"poll_rate": 25}, "openadr": {"poll_rate": 25}}
        server = {name: value for name, value in self.server.items() if value}
        self.head_end = make_head_end(self.folder, self.clock, server=server, **rates)
        await self.head_end.start()
        self.server |= same_ports(self.head_end)
        self.fleet, self.operator = self.head_end.fleet, self.head_end.operator

    async def enrol(self):
        await self.operator.add_group("region")
        for name in ("north", "south"):
            await self.operator.add_group(name, parent="region")
        north, head_end = {"groups": ("north",)}, self.head_end
        self.identities = {n: await enroll(head_end, n, **d, **north) for n, d in SITES.items()}
        self.identities["hub"] = await enroll(head_end, "hub", "aggregator", profile="csip-aus")
        await self.operator.enroll("managed", lfdi=MANAGED, aggregator="hub", **north)
        marked = {"limits": "understood"}
        self.identities["ven"] = await enroll(head_end, "ven", "ven", options=marked, **north)
        self.books = {}
        for name in SITES:
            raw = sep2.Raw(head_end, self.identities[name])
            raw.edev = f"/edev/{(await self.fleet.device(name)).id}"
            await raw.rate(RATING)
            if name.startswith("book"):
                self.books[name] = RuleBookDevice(raw, SITES[name]["edition"])
            else:
                await raw.session.close()

    async def start_devices(self):
        self.clients = {}
        for name in ("aus-2018", "aus-2023", "plain-2018", "hub"):
            told = ClientSettings(aggregator=name == "hub", trust_counts=True)
            client = Client(self.identities[name], settings=told, clock=self.clock)
            self.clients[name] = await self.devices.enter_async_context(client)
        self.clients["managed"] = self.clients.pop("hub").manage(MANAGED)
        self.ven = Ven()
        self.uplink = VenUplink(self.identities["ven"], self.ven, self.clock)
        await self.devices.enter_async_context(self.uplink)
        await self.clock.settle()

    async def close(self):
        await self.devices.aclose()
        for book in self.books.values():
            await book.raw.session.close()
        await self.head_end.close()

    def at(self, minutes):
        return NOON + timedelta(minutes=self.minute + minutes)

    def latest(self, some, which):
        return some[-1 - which % len(some)] if some else []

    def each(self, audience):
        return EVERY if audience == "each" else [audience]

    async def dispatch(self, audience, instruction, later, minutes, mandatory):
        duration = None if isinstance(instruction, w.Schedule) else timedelta(minutes=minutes)
        terms = {"start": self.at(later), "duration": duration, "mandatory": mandatory}
        made = []
        for to in self.each(audience):
            with contextlib.suppress(UnreachableError):
                made.append((await self.fleet.dispatch(instruction, to=to, **terms)).dispatch)
        self.dispatches.append(made)

    async def modify(self, which, instruction, minutes):
        for sent in self.latest(self.dispatches, which):
            duration = max(self.at(0), sent.start) - sent.start + timedelta(minutes=minutes)
            duration = None if isinstance(instruction, w.Schedule) else duration
            with contextlib.suppress(ConflictError, UnreachableError, w.InvalidValueError):
                await self.fleet.modify(sent.id, instruction, duration=duration)

    async def cancel(self, which):
        for sent in self.latest(self.dispatches, which):
            await self.fleet.cancel(sent.id)

    async def envelopes(self, cells):
        rows = [
            {"site": site, "start": self.at(n), "duration_s": 60, "export_w": out, "import_w": into}
            for site in EVERY
            for n, (out, into) in enumerate(cells)
        ]
        await self.head_end.envelopes.load(rows)

    async def backstop(self, audience, limits, minutes):
        terms = {"duration": self.at(minutes) - self.clock.now()}
        start = self.fleet.start_backstop
        self.backstops.append([await start(limits, to=to, **terms) for to in self.each(audience)])

    async def release(self, which):
        for backstop in self.latest(self.backstops, which):
            await self.fleet.release_backstop(backstop.id)

    async def default(self, audience, limits):
        for to in self.each(audience):
            watts = {name: getattr(limits, name) for name in FIELDS[:2]}
            await self.operator.set_defaults(to, **watts)

    async def publish(self, primacy, watts, later, minutes):
        hrefs, start, now = [], 60 * (self.minute + later), int(self.clock.time())
        for to in EVERY[:-1]:
            number = next(self.numbers)
            base = {"opModMaxLimW": watts} if to in PLAIN else {"aus_opModExpLimW": scaled(watts)}
            text = sep2.event("DERControl", number, start, 60 * minutes, now, DERControlBase=base)
            under = await self.head_end.sep2.create_program(f"p{number}", to=to, primacy=primacy)
            hrefs += await self.head_end.sep2.publish(
                sep2.codec.read(text.encode()).model, under=under
            )
        terms = {"start": self.at(later), "duration": timedelta(minutes=minutes)}
        times = {"created": self.at(0), "changed": self.at(0)}
        like = w.Dispatch(
            id=f"ev{number}", instruction=w.ExportLimit(watts), to="", **terms, **times
        )
        event = replace(event_of(like, "", "USD"), priority={0: 1, 50: 2}.get(primacy, 0))
        await self.head_end.openadr.publish(event, to="ven")
        self.publications.append([*hrefs, event.id])

    async def withdraw(self, which):
        for name in self.latest(self.publications, which):
            protocol = self.head_end.sep2 if name[0] == "/" else self.head_end.openadr
            with contextlib.suppress(ConflictError):
                await protocol.cancel(name)

    async def opt_out(self):
        """Of the event that sets the export limit, where that carries out a dispatch."""
        for name in (*self.clients, "ven"):
            sources = (await self.fleet.in_force(name)).sources
            kinds = {source.kind for source in sources.values()}
            if "export" not in sources or sources["export"].kind != "dispatch":
                continue
            if name == "ven" and not await self.operator.backstops():
                order, _ = self.ven.holding(self.clock.now())["export"]
                await self.uplink.answer(order.id, Answer(accept=False))
            elif name != "ven" and "publication" not in kinds:
                client = self.clients[name]
                await client.opt(bytes.fromhex(client.current.sources["export"].id), False)
        await self.clock.settle()

    async def move(self, group):
        await self.operator.move(EVERY, to=[group])

    async def restart(self, what):
        """The devices come back at once. The head-end is away over a boundary."""
        if what == "devices":
            await self.devices.aclose()
            await self.start_devices()
            return
        ahead = {name: await self.fleet.in_force(name, self.at(1)) for name in EVERY}
        await self.head_end.close()
        await self.go_to(self.at(1) + timedelta(seconds=2))
        self.compare(ahead)
        await self.start_head_end()
        self.minute += 3  # for the devices to try again
        await self.go_to(self.at(0))

    async def go_to(self, moment):
        await self.clock.advance(moment - self.clock.now())
        for book in self.books.values():
            book.run_until(int(self.clock.time()))

    def does(self, name):
        if name == "ven":
            held = self.ven.holding(self.clock.now())
            actions = (held.get(field.removesuffix("_watts"), (None, None))[1] for field in FIELDS)
            return [
                action and getattr(action, "watts", getattr(action, "on", 0)) for action in actions
            ]
        if name in self.clients:
            modes, fields = self.clients[name].current, FIELDS
            return [getattr(modes, field) for field in fields]
        modes = self.books[name].in_force()
        share = modes.get("opModMaxLimW")  # of 10 kW, in hundredths of a percent, so watts
        return [modes.get(n, share if n in NAMES[:3:2] else None) for n in NAMES]

    def compare(self, answers):
        for name, answer in answers.items():
            said, does = [getattr(answer, field) for field in FIELDS], self.does(name)
            if name in PLAIN:  # one field says export and generation, and a load control import
                said[0] = said[2] = min((v for v in said[:3:2] if v is not None), default=None)
                said[1] = said[3] = None
            elif name == "ven":  # it has no defaults
                for place, field in enumerate(FIELDS):
                    if (mode := field.removesuffix("_watts")) in answer.not_sent:
                        assert answer.sources[mode].kind == "default"
                        said[place] = does[place]
            assert does == said, (name, does, answer)

    async def check(self):
        answers = {name: await self.fleet.in_force(name) for name in EVERY}
        self.compare(answers)
        self.told += answers.values()
        for backstop in await self.operator.backstops():
            for name, answer in answers.items():
                if (await self.fleet.device(name)).belongs_to(backstop.to):
                    for field in FIELDS:
                        most = getattr(backstop.limits, field)
                        assert most is None or getattr(answer, field) <= most, (name, answer)

    async def live(self, history):
        for name, *arguments in [*history, *[("idle",)] * 4]:
            await self.go_to(self.at(0) + timedelta(seconds=1))
            await self.check()
            await self.go_to(self.at(0) + timedelta(seconds=2))
            note(f"{self.clock.now():%M:%S} {name} {arguments}")
            if name != "idle":
                await getattr(self, name)(*arguments)
            await self.go_to(self.at(0) + timedelta(seconds=55))
            for book in self.books.values():
                await book.poll(int(self.clock.time()))
                assert book.choices_among_dispatches() == []
            await self.check()
            self.minute += 1
        for answer in self.told:  # and the past is still told as it was
            again = await self.fleet.in_force(answer.device, answer.start)
            assert [getattr(again, f) for f in FIELDS] == [getattr(answer, f) for f in FIELDS], (
                again
            )


async def run(history, database=None):
    with tempfile.TemporaryDirectory() as folder:
        network = Network(Path(folder), database)
        await network.start_head_end()
        await network.enrol()
        try:
            await network.start_devices()
            rated = m.DERSettings(
                set_grad_w=0, set_max_w=m.ActivePower(multiplier=0, value=RATING), updated_time=T0
            )
            await network.clients["plain-2018"].send(rated)
            for book in network.books.values():
                await book.poll(T0)
            await network.live(history)
        finally:
            await network.close()


ONCE = {"deadline": None, "phases": [Phase.generate]}


@pytest.mark.rule("EVT-3", "EVT-4", "EVT-10", "EVT-11", "EVT-12", "DER-2", "OADR-15")
@pytest.mark.timeout(400)
@settings(max_examples=6, **ONCE)
@given(HISTORY)
def test_every_device_does_what_is_in_force(history):
    asyncio.run(run(history))


@pytest.mark.long
@pytest.mark.timeout(3600)
@settings(max_examples=150, **ONCE)
@given(HISTORY)
def test_over_many_histories(history):
    asyncio.run(run(history))
