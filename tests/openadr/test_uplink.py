"""The fleet's vocabulary, from the head-end through real sockets to a VenUplink and back."""

import contextlib
import subprocess
import sys
from datetime import timedelta
from decimal import Decimal

import pytest
from msgspec.structs import replace

from gridcore.bus import RefusedError, admit, on
from gridcore.clients.errors import TransportError
from gridcore.clock import SimulatedClock
from gridcore.facts import JobReceived, ReadingReceived
from gridcore.uplink import Answer, Follower
from gridcore.vocabulary import (
    Bill,
    Capability,
    Charge,
    ExportLimit,
    Grant,
    ImportLimit,
    Job,
    Level,
    Notice,
    Offer,
    PowerFactor,
    Price,
    ReactiveSetpoint,
    Reading,
    Schedule,
    Setpoint,
    Shed,
    Step,
)
from openadr.transports.http import HttpLink
from openadr.ven import VenUplink
from tests.support.headend import NOON, enroll, make_head_end, same_ports

MINUTE, HOUR = timedelta(minutes=1), timedelta(hours=1)
JOB = Job(id="1", energy_wh=7000, watts=3500, start=NOON + HOUR, end=NOON + 4 * HOUR, resource="ev")


class Home(Follower):
    def __init__(self):
        self.orders, self.changes, self.messages = [], [], []

    async def on_order(self, order):
        self.orders.append(order)
        return Answer()

    async def on_change(self, in_force, defaults):
        self.changes.append([order.id for order in in_force])

    async def on_message(self, message):
        self.messages.append(message)


class Heard:
    def __init__(self):
        self.readings, self.jobs = [], []

    @on(ReadingReceived)
    async def reading(self, fact, fleet):
        self.readings.append(fact.reading)

    @on(JobReceived)
    async def job(self, fact, fleet):
        self.jobs.append(fact.job)


@contextlib.asynccontextmanager
async def running(identity, clock, **options):
    home = Home()
    home.uplink = VenUplink(identity, home, clock, **options)
    await home.uplink.start()
    try:
        await clock.settle()
        yield home
    finally:
        await home.uplink.close()


@contextlib.asynccontextmanager
async def joined(folder, *handlers, **tables):
    clock = SimulatedClock(NOON)
    async with (
        make_head_end(folder, clock, handlers, **tables) as head_end,
        running(await enroll(head_end, "home", "ven"), clock) as home,
    ):
        assert home.uplink.connected
        yield head_end, home, clock


def power(minute, watts=1000.0):
    return Reading(quantity="power", value=watts, start=NOON + minute * MINUTE, duration=MINUTE)


def as_stored(readings):
    return {replace(each, device="home", unit=each.unit_symbol) for each in readings}


@pytest.mark.rule("OADR-9", "OADR-32", "OADR-104", "OADR-106", "OADR-116", "OADR-510")
async def test_every_instruction_arrives_as_it_was_sent(tmp_path):
    prices = [Price(Decimal("0.31")), Price(Decimal("-0.0125"), peak=True)]
    instructions = [
        *(Level(2), Shed(2000), Shed(0, baseline=5000), Setpoint(-1400.5), ImportLimit(5000)),
        *(ExportLimit(1500), ExportLimit(0), ReactiveSetpoint(-300), PowerFactor(0.9, True)),
        *prices,
        Schedule(tuple(Step(30 * MINUTE, price) for price in prices)),
    ]
    async with joined(tmp_path) as (head_end, home, clock):
        extras = [{}, {"program": "local market", "resource": "ev", "mandatory": True}] * 6
        extras[-1] = {"program": "day ahead"}  # or it would outrank the price before it
        sent = [
            (await head_end.fleet.dispatch(each, to="home", duration=HOUR, **extra)).dispatch
            for each, extra in zip(instructions, extras, strict=True)
        ]
        await clock.advance(10)
        orders = {order.id: order for order in home.orders}
        assert len(home.orders) == len(sent)
        for dispatch in sent:
            for name in ("instruction", "start", "duration", "program", "resource", "mandatory"):
                assert getattr(orders[dispatch.id], name) == getattr(dispatch, name)
            assert [r.status for r in await head_end.fleet.replies(dispatch.id)] == ["opted_in"]


@pytest.mark.rule("OADR-17", "OADR-57", "OADR-59")
async def test_an_order_is_modified_declined_and_cancelled(tmp_path, database_url):
    async with joined(tmp_path, server={"database": database_url}) as (head_end, home, clock):
        fleet = head_end.fleet
        async with running(await enroll(head_end, "other", "ven"), clock) as other:
            sent = await fleet.dispatch(Shed(1), to="home", start=NOON + MINUTE, duration=HOUR)
            await clock.advance(70)
            await fleet.modify(sent.id, Shed(2))
            await clock.advance(10)
            await home.uplink.answer(sent.id, Answer(accept=False))
            await clock.settle()
            await fleet.cancel(sent.id)
            await clock.advance(10)
        assert [(o.revision, o.instruction.watts, o.cancelled) for o in home.orders] == [
            (0, 1, False),
            (1, 2, False),
            (2, 2, True),
        ]
        assert home.changes == [[sent.id], [sent.id], []]
        assert [(r.revision, r.status) for r in await fleet.replies(sent.id)] == [
            *((0, "opted_in"), (1, "opted_in"), (1, "opted_out"), (2, "cancelled"))
        ]
        assert other.orders == []


async def test_readings_of_any_kind_arrive_once_with_their_own_times(tmp_path):
    first = [
        power(-90),
        power(-89, -250.25),
        replace(power(0), resource="heat/pump", channel="a/b"),
    ]
    later = [
        Reading(quantity="energy", value=12.5, start=NOON, duration=HOUR, quality="estimated"),
        Reading(quantity="energy_total", value=123456789.125, start=NOON, channel="import"),
        Reading(quantity="voltage", value=231, start=NOON, quality="questionable"),
        Reading(quantity="power_factor", value=0.93, start=NOON),
        Reading(quantity="stored_energy", value=4000, start=NOON, resource="battery"),
        Reading(quantity="temperature", value=21.5, start=NOON),
        Reading(quantity="humidity", value=40, unit="%", start=NOON),
        replace(power(600), quality="forecast"),
        *(power(minute) for minute in range(1, 700)),
    ]
    heard = Heard()
    async with joined(tmp_path, heard) as (head_end, home, clock):
        for batch in (first, later):
            await home.uplink.report(batch)
            await clock.settle()
        assert set(await head_end.fleet.readings(forecast=None)) == as_stored(first + later)
        await clock.advance(5 * MINUTE)
        assert len(heard.readings) == len(first + later)


@pytest.mark.rule("OADR-346")
async def test_a_lost_answer_neither_loses_nor_repeats_a_reading(tmp_path, monkeypatch):
    heard, post = Heard(), HttpLink.post

    async def lose_one(self, service, body):
        answer = await post(self, service, body)
        if b"oadrUpdateReport" in body:
            monkeypatch.undo()
            raise TransportError("lost")
        return answer

    async with joined(tmp_path, heard) as (_, home, clock):
        monkeypatch.setattr(HttpLink, "post", lose_one)
        await home.uplink.report([power(0)])
        await clock.settle()
        assert not home.uplink.connected
        await home.uplink.report([power(1), replace(power(1), resource="new")])
        await clock.advance(5)
        assert len(heard.readings) == len(set(heard.readings)) == 3


async def test_nothing_is_lost_when_both_sides_restart(tmp_path):
    clock, heard, state = SimulatedClock(NOON), Heard(), tmp_path / "ven.db"
    async with make_head_end(tmp_path, clock, [heard]) as head_end:
        identity = await enroll(head_end, "home", "ven")
        sent = await head_end.fleet.dispatch(Level(1), to="all", duration=HOUR)
        async with running(identity, clock, state=state) as home:
            await home.uplink.report([power(0)])
            await clock.settle()
            registration = home.uplink.ven.registration
    async with running(identity, clock, state=state) as home:
        assert home.changes == [[sent.id]] and not home.uplink.connected
        await home.uplink.report([power(1)])
    async with (
        make_head_end(tmp_path, clock, [heard], server=same_ports(head_end)),
        running(identity, clock, state=state) as home,
    ):
        assert home.uplink.ven.registration == registration
        assert [order.id for order in home.orders] == [sent.id]
    assert [reading.start for reading in heard.readings] == [NOON, NOON + MINUTE]


async def test_capabilities_offers_bills_and_notices(tmp_path):
    capability = Capability(kind="storage", max_watts=5000, state_of_charge=0.5, online=False)
    charges = (Charge("consumption", Decimal("1.50"), "a & b = c"), Charge("rebate", Decimal(-2)))
    span = {"start": NOON, "end": NOON + HOUR}
    messages = [
        Bill(program="auction", energy_wh=900, charges=charges, final=False, **span),
        Bill(program="", energy_wh=0, charges=(), **span),
        Notice(topic="rank", text="3rd <of> 50\n", readings=(power(5), power(-5)), **span),
    ]
    async with joined(tmp_path) as (head_end, home, clock):
        await home.uplink.describe(capability)
        await home.uplink.offer(Offer(watts=800, duration=HOUR))
        for message in messages:
            await head_end.fleet.send(message, to="home")
        await clock.advance(10)
        assert await head_end.fleet.capabilities() == {"home": replace(capability, device="home")}
        assert (await head_end.fleet.offers())["home"] == Offer(
            watts=800, duration=HOUR, device="home"
        )
        assert home.messages == messages
        assert await head_end.fleet.readings() == []


async def test_jobs_and_bids_are_granted_or_refused(tmp_path):
    @admit
    def gate(job, device, now):
        if job.id == "late":
            raise RefusedError("the gate has closed")
        return job.price_per_kwh is not None

    heard, bid = Heard(), replace(JOB, id="bid 2", price_per_kwh=Decimal("0.295"))
    lost = Grant(job=bid.id, energy_wh=0, watts=0, start=NOON - HOUR, end=NOON - HOUR)
    async with joined(tmp_path, heard, gate) as (head_end, home, clock):
        for job in (replace(JOB, id="late"), JOB, bid):
            await home.uplink.request(job)
        await clock.advance(10)
        await head_end.fleet.send(lost, to="home")
        await home.uplink.request(replace(JOB, withdrawn=True))
        await clock.advance(10)
        assert set(heard.jobs) == {
            replace(job, device="home") for job in (JOB, bid, replace(JOB, withdrawn=True))
        }
        assert home.messages == [
            Grant(job="late", energy_wh=0, watts=0, start=JOB.start, end=JOB.start),
            Grant(job="1", energy_wh=7000, watts=3500, start=JOB.start, end=JOB.end),
            lost,
        ]
        assert home.orders == home.changes == []


def test_a_ven_needs_no_database_layer():
    check = "import sys, openadr.ven; assert not {'sqlalchemy', 'slixmpp'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)


async def test_a_vens_reading_cannot_pass_for_the_revenue_meters(tmp_path):
    claimed = Reading(quantity="revenue_energy", value=1, start=NOON, duration=HOUR)
    async with joined(tmp_path, Heard()) as (head_end, home, clock):
        await home.uplink.report([claimed])
        await clock.settle()
        assert [one.quantity for one in await head_end.fleet.readings()] == ["x_revenue_energy"]
