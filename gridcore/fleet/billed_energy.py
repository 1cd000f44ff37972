"""Which mechanism bills a site's energy for which period, so that each kWh is billed once."""

from collections.abc import Iterable
from datetime import UTC, datetime

from msgspec import Struct
from sqlalchemy import Boolean, Column, Double, Table, Text, select

from gridcore.store import Snapshot, Transaction, metadata

KEPT_DAYS = 120  # longer than a run can stay provisional
_LONGEST = 4 * 86_400  # of a claim; it bounds the search

billed_energy = Table(
    "billed_energy",
    metadata,
    Column("until", Double, primary_key=True),
    Column("since", Double, primary_key=True),
    Column("device", Text, primary_key=True),
    Column("mechanism", Text, primary_key=True),
    Column("block_wh", Double, nullable=False),
    Column("takes_rest", Boolean, nullable=False),
)


class EnergyClaim(Struct, frozen=True):
    """A mechanism has sold a site a block for the period, or bills the rest of its use, or both."""

    mechanism: str
    device: str
    start: datetime
    end: datetime
    block_wh: float = 0.0
    takes_rest: bool = True


def save(tx: Transaction, claims: Iterable[EnergyClaim]) -> None:
    for claim in claims:
        period = {"since": claim.start.timestamp(), "until": claim.end.timestamp()}
        names = ("mechanism", "device", "block_wh", "takes_rest")
        tx.upsert(billed_energy, period | {name: getattr(claim, name) for name in names})


def during(db: Snapshot, start: datetime, end: datetime) -> list[EnergyClaim]:
    columns, since, until = billed_energy.c, start.timestamp(), end.timestamp()
    query = select(billed_energy).where(
        columns.until > since, columns.until < until + _LONGEST, columns.since < until
    )
    return [
        EnergyClaim(
            row.mechanism,
            row.device,
            datetime.fromtimestamp(row.since, UTC),
            datetime.fromtimestamp(row.until, UTC),
            row.block_wh,
            row.takes_rest,
        )
        for row in db.execute(query)
    ]
