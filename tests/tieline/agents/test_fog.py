import contextlib
from datetime import timedelta
from decimal import Decimal

import pytest

from gridcore.clock import SimulatedClock
from gridcore.telemetry.usage import mean_power
from gridcore.uplink import Answer, Follower
from gridcore.vocabulary import (
    Capability,
    Connect,
    ExportLimit,
    GenerationLimit,
    Level,
    Limits,
    Price,
    Reading,
    Schedule,
    Shed,
    Step,
)
from openadr import Event, Interval, Signal, Target, Unit
from tests.support.clocks import DeviceClock
from tests.support.headend import NOON
from tests.support.pki import copy_pki
from tieline.agents.fog.community import community_views
from tieline.agents.fog.relay import split_evenly
from tieline.fog import network
from tieline.simulation.neighbourhood import Neighbourhood

MINUTE = timedelta(minutes=1)
EITHER = pytest.mark.parametrize("above", ["sep2", "openadr"])


class Home(Follower):
    def __init__(self):
        self.in_force, self.messages = [], []

    async def on_change(self, in_force, defaults):
        self.in_force, self.defaults = list(in_force), defaults

    async def on_message(self, message):
        self.messages.append(message)


@contextlib.asynccontextmanager
async def tiers(tmp_path, above, homes=2, community=None, fog_clock=None, **upstream):
    clock = SimulatedClock(NOON)
    for name in ("utility", "fog"):
        copy_pki(tmp_path / name / "pki")
    async with Neighbourhood(tmp_path / "utility", clock, poll=MINUTE / 2) as utility:
        identity = (await utility.enroll({"node": above}, "nodes"))["node"]
        tables = {"upstream": {"identity": str(identity.folder), **upstream}}
        tables |= {"community": community} if community else {}
        own = fog_clock(clock) if fog_clock else clock
        async with Neighbourhood(tmp_path / "fog", own, poll=MINUTE / 2, **tables) as fog:
            fog.homes = {f"home-{n}": Home() for n in range(1, homes + 1)}
            protocols = dict.fromkeys(fog.homes, "openadr") if fog_clock else None
            await fog.connect(fog.homes, group="street", sampling=MINUTE, protocols=protocols)
            await clock.advance(MINUTE)
            yield clock, utility, fog


async def meter(clock, fog, watts, minutes=1, only=None):
    """Home n draws n times `watts`, of which a heater takes half."""
    for _ in range(minutes):
        await clock.advance(MINUTE)
        for number, (name, uplink) in enumerate(fog.uplinks.items(), 1):
            period = {"quantity": "power", "start": clock.now() - MINUTE, "duration": MINUTE}
            if only in (None, name):
                await uplink.report(
                    [
                        Reading(value=number * watts, **period),
                        Reading(value=number * watts / 2, resource="heater", **period),
                    ]
                )


async def at_utility(utility):
    return [
        (r.resource, r.value)
        for r in await utility.head_end.fleet.readings("node", quantity="power")
    ]


@EITHER
async def test_an_event_its_modification_and_its_cancellation_go_down(tmp_path, above):
    async with tiers(tmp_path, above) as (clock, utility, fog):

        async def levels():
            await clock.advance(2 * MINUTE)
            return [
                [order.action_at(clock.now()) for order in home.in_force]
                for home in fog.homes.values()
            ]

        fleet = utility.head_end.fleet
        sent = await fleet.dispatch(Level(1), to="node", duration=60 * MINUTE)
        assert await levels() == [[Level(1)]] * 2
        assert {reply.status for reply in await fleet.replies(sent.id)} & {"opted_in", "started"}
        await fleet.modify(sent.id, Level(3))
        assert await levels() == [[Level(3)]] * 2
        await fleet.cancel(sent.id)
        assert await levels() == [[]] * 2


@EITHER
async def test_the_node_opts_out_only_when_all_its_homes_have(tmp_path, above):
    async with tiers(tmp_path, above) as (clock, utility, fog):
        sent = await utility.head_end.fleet.dispatch(Level(1), to="node", duration=60 * MINUTE)
        await clock.advance(2 * MINUTE)
        declined = []
        for name, home in fog.homes.items():
            await fog.uplinks[name].answer(home.in_force[0].id, Answer(accept=False))
            await clock.advance(MINUTE)
            declined.append(
                "opted_out" in {r.status for r in await utility.head_end.fleet.replies(sent.id)}
            )
        assert declined == [False, True]


@EITHER
async def test_totals_catch_up_after_an_outage_while_the_homes_are_served(tmp_path, above):
    async with tiers(tmp_path, above) as (clock, utility, fog):
        await meter(clock, fog, 100)
        await clock.advance(MINUTE)
        await utility.head_end.close()
        await meter(clock, fog, 200, minutes=3)
        await fog.head_end.fleet.dispatch(Level(2), to="all", duration=60 * MINUTE)
        await clock.advance(MINUTE)
        assert all(home.in_force for home in fog.homes.values())
        assert not fog.head_end.link.connected
        await fog.restart()
        await utility.restart()
        await clock.advance(10 * MINUTE)
        assert await at_utility(utility) == [("", 300), ("", 600), ("", 600), ("", 600)]


@EITHER
async def test_each_homes_total_goes_up_where_asked_and_a_late_one_corrects_the_sum(
    tmp_path, above
):
    async with tiers(tmp_path, above, report="homes") as (clock, utility, fog):
        await meter(clock, fog, 100, only="home-1")
        start = clock.now() - MINUTE
        await clock.advance(MINUTE)
        assert await at_utility(utility) == [("", 100), ("home-1", 100)]
        await fog.uplinks["home-2"].report(
            [Reading(quantity="power", value=250, start=start, duration=MINUTE)]
        )
        await clock.advance(2 * MINUTE)
        assert await at_utility(utility) == [("", 350), ("home-1", 100), ("home-2", 250)]


async def test_each_home_is_told_its_own_place_and_no_neighbours_name(tmp_path):
    async with tiers(tmp_path, "openadr", homes=5, community={"interval": 300}) as (clock, _, fog):
        await meter(clock, fog, 100, minutes=7)
        for rank, home in enumerate(fog.homes.values(), 1):
            (notice,) = home.messages
            assert "home-" not in repr(notice)
            if rank % 2:  # IEEE 2030.5 carries the words, and OpenADR the figures
                assert (
                    notice.text == f"You {100 * rank} W, rank {rank} of 5. "
                    "Neighbourhood: min 100 W, average 300 W, max 500 W."
                )
            else:
                figures = {reading.resource: reading.value for reading in notice.readings}
                assert figures == {
                    "own": 100 * rank,
                    "minimum": 100,
                    "average": 300,
                    "maximum": 500,
                    "rank": rank,
                    "homes": 5,
                }


def test_the_community_view_is_withheld_from_a_small_neighbourhood():
    assert community_views(dict.fromkeys("abcd", 1.0)) == {}
    assert [
        view.rank
        for view in community_views(dict(zip("abcde", [5, 1, 5, 9, -2], strict=True))).values()
    ] == [3, 2, 3, 5, 1]


def test_quantities_are_split_between_the_homes_and_prices_are_not():
    assert split_evenly(Shed(9000), 3) == Shed(3000)
    assert split_evenly(Schedule((Step(MINUTE, Shed(90)),)), 3) == Schedule(
        (Step(MINUTE, Shed(30)),)
    )
    assert split_evenly(Price(Decimal("0.31")), 3) == Price(Decimal("0.31"))


@pytest.mark.parametrize(
    ("quantity", "series", "watts"),
    [
        ("power", [(-5, 0, 100), (5, 0, 300)], 200),
        ("power", [(0, 5, 100), (5, 10, 300)], 200),
        ("energy", [(0, 5, 10), (5, 5, 20)], 180),
        ("energy_total", [(-10, 0, 1000), (20, 0, 1100)], 200),
        ("power", [(0, 2, 100)], None),
    ],
)
def test_mean_power_over_ten_minutes(quantity, series, watts):
    readings = [
        Reading(
            device="h",
            quantity=quantity,
            start=NOON + at * MINUTE,
            duration=lasts * MINUTE,
            value=value,
        )
        for at, lasts, value in series
    ]
    assert mean_power(readings, NOON, NOON + 10 * MINUTE, coverage=0.5).get("h") == pytest.approx(
        watts
    )


def test_the_network_model_gives_the_papers_figures():
    rates = [
        round(network.bandwidth(size, senders, error))
        for error in (0, 1e-4)
        for size, senders in ((575, 100), (900, 1))
    ]
    assert rates == [30_667, 480, 48_579, 986]
    assert network.transfer_delay(1500, 1e-4, 10e6) == pytest.approx(7.97e-3, abs=5e-6)
    assert network.sent_bits(3000, 1e-4) == pytest.approx(2 * network.sent_bits(1500, 1e-4))
    cloud, fog = (
        lambda e, s=speed, r=rate: network.scheduling_delay(1e7, s, 1500, e, r)
        for speed, rate in ((1e10, 10e6), (1e8, 1e9))
    )
    assert cloud(0) < fog(0)
    assert cloud(1e-3) > fog(1e-3)
    sizes = network.Sizes(header=500, value=4, battery=5, record=4)
    assert (sizes.home_message(10), sizes.fog_message(100), sizes.scheduling_input(2, 24)) == (
        545,
        900,
        948,
    )


def shed_event(name, *, test=False, classes=()):
    steps, aimed = (Interval(60 * MINUTE, -2000),), Target(device_classes=classes)
    shed = Signal("LOAD_DISPATCH", "delta", steps, Unit("powerReal"), target=aimed)
    return Event(id=name, start=NOON, duration=60 * MINUTE, signals=(shed,), test=test)


async def test_a_test_or_a_device_class_sheds_no_home(tmp_path):
    async with tiers(tmp_path, "openadr") as (clock, utility, fog):

        async def state(name):
            await clock.advance(2 * MINUTE)
            reply = (await vtn.event(name)).replies["node"]
            return reply.status, [len(home.in_force) for home in fog.homes.values()]

        vtn, heaters = utility.head_end.openadr, ("Water_Heater",)
        await meter(clock, fog, 2000)
        for name, details, status in [
            ("drill", {"test": True}, "opted_in"),
            ("heaters", {"classes": heaters}, "opted_out"),
            ("both", {"test": True, "classes": heaters}, "opted_out"),
        ]:
            await vtn.publish(shed_event(name, **details), to="node")
            assert await state(name) == (status, [0, 0])
        await vtn.modify(shed_event("drill"))
        assert await state("drill") == ("opted_in", [1, 1])
        await vtn.modify(shed_event("drill", test=True))
        assert await state("drill") == ("opted_in", [0, 0])


async def test_an_order_for_a_resource_stays_one_below(tmp_path):
    async with tiers(tmp_path, "openadr") as (clock, utility, fog):
        fleet = utility.head_end.fleet
        await fleet.dispatch(Level(2), to="node", duration=60 * MINUTE, resource="pump")
        await clock.advance(2 * MINUTE)
        assert {o.resource for home in fog.homes.values() for o in home.in_force} == {"pump"}


@pytest.mark.parametrize("step", [-3600, 3600])
async def test_a_step_of_the_nodes_clock_ends_no_event_and_stops_no_totals(tmp_path, step):
    async with tiers(tmp_path, "openadr", fog_clock=DeviceClock) as (clock, utility, fog):
        own = fog.head_end.core.clock
        await utility.head_end.fleet.dispatch(Level(1), to="node", duration=15 * MINUTE)
        await clock.advance(2 * MINUTE)
        own.step(step)
        await clock.advance(3 * MINUTE)
        for home in fog.homes.values():
            assert [order.action_at(own.now()) for order in home.in_force] == [Level(1)]
        for _ in range(3):
            await clock.advance(MINUTE)
            reading = Reading(
                quantity="power", value=100, start=own.now() - MINUTE, duration=MINUTE
            )
            for uplink in fog.uplinks.values():
                await uplink.report([reading])
        await clock.advance(10 * MINUTE)
        assert [home.in_force for home in fog.homes.values()] == [[], []]
        totals = await utility.head_end.fleet.readings("node", quantity="power")
        assert [total.value for total in totals] == [200] * 3
        assert abs(totals[0].start - (NOON + 6 * MINUTE)).total_seconds() <= 1


def held(home, kind, clock):
    actions = [order.action_at(clock.now()) for order in home.in_force] + home.defaults.actions()
    return next((action for action in actions if isinstance(action, kind)), None)


async def test_a_backstop_holds_below_over_the_nodes_own_dispatch(tmp_path):
    async with tiers(tmp_path, "openadr") as (clock, utility, fog):
        home, hour = fog.homes["home-2"], 60 * MINUTE
        limits = Limits(export_watts=1000, generation_watts=3000, connect=False)
        sent = await utility.head_end.fleet.start_backstop(limits, to="node", duration=hour)
        await clock.advance(MINUTE)
        await fog.head_end.fleet.dispatch(ExportLimit(4000), to="home-2", duration=hour)
        await clock.advance(MINUTE)
        # An export limit cannot be sent to home-1, which has no rating.
        assert held(home, ExportLimit, clock) == ExportLimit(1000)
        assert held(home, GenerationLimit, clock) == GenerationLimit(3000)
        assert held(home, Connect, clock) == Connect(False)
        await utility.head_end.fleet.release_backstop(sent.id)
        await clock.advance(2 * MINUTE)
        assert [order.instruction for order in home.in_force] == [ExportLimit(4000)]


@EITHER
async def test_a_replaced_limit_leaves_no_gap_below(tmp_path, above):
    async with tiers(tmp_path, above) as (clock, utility, fog):
        await fog.head_end.link._uplink.describe(Capability(max_watts=10_000))
        await clock.advance(MINUTE)
        fleet, below = utility.head_end.fleet, fog.head_end.fleet
        sent = await fleet.dispatch(
            ExportLimit(1000), to="node", duration=60 * MINUTE, mandatory=True
        )
        await clock.advance(MINUTE)
        since = clock.now()
        await fleet.modify(sent.id, ExportLimit(2000))
        await clock.advance(MINUTE)
        limits = [
            one.export_watts
            for one in await below.timeline("home-2", start=since, until=clock.now())
        ]
        assert (limits[0], limits[-1]) == (1000, 2000) and None not in limits
