"""The utility's dated prices, which the mechanisms take for the grid's."""

from bisect import bisect_left
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from msgspec import Struct
from sqlalchemy import BigInteger, Boolean, Column, Integer, Table, Text, select

from gridcore.devices.names import ALL
from gridcore.facts import PricesLoaded
from gridcore.store import Snapshot, Transaction, batches, metadata

SHORTEST, LONGEST = 300, 3600

dated_prices = Table(
    "dated_prices",
    metadata,
    Column("audience", Text, primary_key=True),
    Column("start", BigInteger, primary_key=True, autoincrement=False),
    Column("duration", Integer, nullable=False),
    Column("per_kwh", Text, nullable=False),
    Column("peak", Boolean),
)


class DatedPrice(Struct, frozen=True):
    """Money for each kWh, from `start` until `end`. `peak` is None where it was not given."""

    start: datetime
    end: datetime
    per_kwh: Decimal
    peak: bool | None = None


def _stored(db: Snapshot, audience: str, start: datetime, end: datetime) -> list[DatedPrice]:
    own, since = dated_prices.c, start.timestamp()
    near = own.start > since - LONGEST, own.start < end.timestamp()
    query = select(dated_prices).where(own.audience == audience, *near).order_by(own.start)
    return [
        DatedPrice(
            begins := datetime.fromtimestamp(row.start, UTC),
            begins + timedelta(seconds=row.duration),
            Decimal(row.per_kwh),
            row.peak,
        )
        for row in db.execute(query.where(own.start + own.duration > since))
    ]


def _apart_from(some: Sequence[DatedPrice], newer: Sequence[DatedPrice]) -> list[DatedPrice]:
    """What is left of `some` at the times that `newer` do not cover. Both are in order."""
    left = []
    for one in some:
        start, first = one.start, bisect_left(newer, one.start, key=lambda other: other.end)
        for other in newer[first : bisect_left(newer, one.end, key=lambda other: other.start)]:
            if start < other.start:
                left.append(DatedPrice(start, other.start, one.per_kwh, one.peak))
            start = max(start, other.end)
        if start < one.end:
            left.append(DatedPrice(start, one.end, one.per_kwh, one.peak))
    return left


def between(db: Snapshot, group: str, start: datetime, end: datetime) -> list[DatedPrice]:
    own = _stored(db, group, start, end)
    general = _apart_from(_stored(db, ALL, start, end), own) if group != ALL else []
    touching = (one for one in own + general if one.start < end and start < one.end)
    return sorted(touching, key=lambda one: one.start)


def store(tx: Transaction, audience: str, prices: Sequence[DatedPrice]) -> None:
    """`prices` are in order and apart, and replace what was loaded for their times."""
    tx.lock("dated_prices")
    earlier = _stored(tx, audience, prices[0].start, prices[-1].end)
    wanted, own = {*_apart_from(earlier, prices), *prices}, dated_prices.c
    for some in batches([int(one.start.timestamp()) for one in set(earlier) - wanted]):
        tx.execute(dated_prices.delete().where(own.audience == audience, own.start.in_(some)))
    rows = [
        {
            "audience": audience,
            "start": int(one.start.timestamp()),
            "duration": int((one.end - one.start).total_seconds()),
            "per_kwh": str(one.per_kwh),
            "peak": one.peak,
        }
        for one in wanted - set(earlier)
    ]
    if rows:
        tx.execute(dated_prices.insert(), rows)
        tx.publish(PricesLoaded(audience, prices[0].start, prices[-1].end))


def mean_over(
    prices: Sequence[DatedPrice], start: datetime, end: datetime, otherwise: Decimal
) -> Decimal:
    """Each price counts for its share of the period, and `otherwise` for the rest."""
    above, span = Decimal(0), int((end - start).total_seconds())
    for one in prices:
        if (seconds := int((min(end, one.end) - max(start, one.start)).total_seconds())) > 0:
            above += (one.per_kwh - otherwise) * seconds
    return round(otherwise + above / span, 8) if above else otherwise
