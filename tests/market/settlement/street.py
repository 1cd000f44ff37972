"""A head-end whose homes are played by the test: it stores their readings and their replies."""

import contextlib
from collections import defaultdict
from datetime import timedelta
from decimal import Decimal

from gridcore.bus import on
from gridcore.bus.bus import parked_facts
from gridcore.clock import SimulatedClock
from gridcore.control import replies
from gridcore.facts import DispatchChanged, OrderReceived
from gridcore.uplink import Order
from gridcore.vocabulary import Reading, Reply, Shed
from tests.support.headend import NOON, make_head_end
from tests.support.telemetry import admit, post

MINUTE, HOUR, DAY = timedelta(minutes=1), timedelta(hours=1), timedelta(days=1)
TDR = {"mode": "single", "round_seconds": 60, "notice_seconds": 600, "assumed_share": 0.5}


@on(DispatchChanged)
async def say_yes(fact, fleet):
    event = fact.dispatch
    if not event.cancelled and (event.mechanism or "").startswith("tdr"):
        home = await fleet.device(event.to)
        yes = Reply(
            dispatch=event.id, device="", status="opted_in", at=fleet.now(), revision=event.revision
        )
        await fleet.write(lambda tx: replies.record(tx, home, yes))


class Street:
    def __init__(self, folder, start, tables):
        self.clock, self._folder, self._tables = SimulatedClock(start), folder, tables

    async def start(self, **changes):
        self._tables |= changes
        self.head_end = make_head_end(self._folder, self.clock, [say_yes], **self._tables)
        await self.head_end.__aenter__()
        self.fleet, self.dr = self.head_end.fleet, self.head_end.demand_response
        await self.clock.settle()

    async def restart(self, **changes):
        await self.head_end.close()
        await self.start(**changes)

    async def until(self, moment):
        await self.clock.skip_to(moment)
        await self.clock.settle()

    async def wait(self, length=2 * MINUTE):
        await self.clock.settle()
        await self.until(self.clock.now() + length)

    async def report(self, name, *readings):
        await post(self.head_end, await self.fleet.device(name), list(readings))

    async def meter(self, start, hours, **wh):
        """Revenue-meter data, with the same Wh in each hour."""
        rows = [
            {"site": site, "start": start + n * HOUR, "duration_s": 3600, "wh": value}
            for site, value in wh.items()
            for n in range(hours)
        ]
        await self.head_end.meters.load(rows)

    async def publish(self, fact):
        await self.fleet.write(lambda tx: tx.publish(fact))
        await self.clock.settle()

    async def negotiate(self, homes, start, length, each=1000):
        """The homes draw twice what the utility asks each to shed. Returns the run's name."""
        await self.until(start - 11 * MINUTE)
        for home in homes:
            await self.report(
                home, Reading(quantity="power", value=2 * each, start=self.clock.now())
            )
        name = f"{start:%m%d}"
        order = Order(id=name, instruction=Shed(each * len(homes)), start=start, duration=length)
        await self.publish(OrderReceived(order, claimed=True))
        for _ in range(3):
            await self.wait(MINUTE)
        return f"{name}.0"

    async def run(self, name):
        (found,) = await self.head_end.operator.market_runs(run=name)
        return found

    async def entries(self, run=None):
        return {(e.device, e.kind): str(e.amount) for e in await self.fleet.books.entries(run=run)}

    async def balances(self):
        sums = defaultdict(Decimal)
        for entry in await self.fleet.books.entries():
            sums[entry.device] += entry.amount
        return {name: float(amount) for name, amount in sums.items() if amount}


def missing(run):
    return [row[0] for table in run.result.tables if table.name == "missing" for row in table.rows]


@contextlib.asynccontextmanager
async def street_of(folder, homes, start=NOON, **tables):
    """`homes` are the names in the group `street`, or a mapping from groups to names."""
    street = Street(folder, start, tables)
    await street.start()
    try:
        for group, names in (homes if isinstance(homes, dict) else {"street": homes}).items():
            await admit(street.head_end, *names, groups=(group,))
        yield street
        assert await street.fleet.read(parked_facts) == []
    finally:
        await street.head_end.close()
