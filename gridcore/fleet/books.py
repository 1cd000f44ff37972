"""What mechanisms put on record: a ledger of money, and their runs."""

from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from decimal import Decimal
from typing import Literal

import msgspec
from sqlalchemy import Column, ColumnElement, Double, LargeBinary, Table, Text, select, update

from gridcore.facts import RunChanged
from gridcore.results import Result, plain_number
from gridcore.store import Snapshot, Store, Transaction, metadata
from gridcore.vocabulary import require_identifier

# A device is kept by name, so that its entries outlive its removal.
ledger = Table(
    "ledger",
    metadata,
    Column("mechanism", Text, primary_key=True),
    Column("run", Text, primary_key=True),
    Column("device", Text, primary_key=True, index=True),
    Column("kind", Text, primary_key=True),
    Column("amount", Text, nullable=False),  # decimal text: SQLite has no exact number type
    Column("energy_wh", Double, nullable=False),
    Column("at", Double, nullable=False, index=True),
    Column("since", Double),
    Column("until", Double),
)

runs = Table(
    "market_runs",
    metadata,
    Column("mechanism", Text, primary_key=True),
    Column("run", Text, primary_key=True),
    Column("status", Text, nullable=False),
    Column("at", Double, nullable=False, index=True),
    Column("body", LargeBinary, nullable=False),
    Column("settlement", Text),
)


class Entry(msgspec.Struct, frozen=True):
    """The device pays a positive amount, and is paid a negative one.

    It was entered `at` that time, for the period from `start` to `end`, where that is known.
    """

    mechanism: str
    run: str
    device: str
    kind: str
    amount: Decimal
    energy_wh: float
    at: datetime
    start: datetime | None = None
    end: datetime | None = None


class Run(msgspec.Struct, frozen=True):
    """One negotiation, auction, activation or clearing, as it last stood.

    `settlement` says of a settled run whether late or corrected readings can still adjust it.
    """

    mechanism: str
    run: str
    status: str
    at: datetime
    result: Result
    settlement: Literal["provisional", "final"] | None = None


def _moment(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)


def _matching(table: Table, **equal: str | None) -> list[ColumnElement[bool]]:
    return [table.c[column] == value for column, value in equal.items() if value is not None]


def entries(
    db: Snapshot,
    entered: tuple[datetime | None, datetime | None],
    /,
    *,
    last: int | None = None,
    skip: int = 0,
    **equal: str | None,
) -> list[Entry]:
    """Newest first, by `mechanism`, `run` or `device`, and `entered` from one time to another."""
    query = select(ledger).where(*_matching(ledger, **equal))
    if since := entered[0]:
        query = query.where(ledger.c.at >= since.timestamp())
    if until := entered[1]:
        query = query.where(ledger.c.at < until.timestamp())
    query = query.order_by(ledger.c.at.desc(), *ledger.primary_key).limit(last).offset(skip)
    return [
        Entry(
            row.mechanism,
            row.run,
            row.device,
            row.kind,
            Decimal(row.amount),
            row.energy_wh,
            datetime.fromtimestamp(row.at, UTC),
            _moment(row.since),
            _moment(row.until),
        )
        for row in db.execute(query)
    ]


def find_runs(
    db: Snapshot, *, last: int | None = None, skip: int = 0, **equal: str | None
) -> list[Run]:
    """Newest first, by `mechanism` or `run`."""
    query = select(runs).where(*_matching(runs, **equal))
    query = query.order_by(runs.c.at.desc(), runs.c.run.desc()).limit(last).offset(skip)
    return [
        Run(
            row.mechanism,
            row.run,
            row.status,
            datetime.fromtimestamp(row.at, UTC),
            msgspec.json.decode(row.body, type=Result),
            row.settlement,
        )
        for row in db.execute(query)
    ]


def latest_runs(db: Snapshot) -> list[Run]:
    """Each mechanism's newest."""
    names = db.execute(select(runs.c.mechanism).distinct().order_by(runs.c.mechanism)).scalars()
    return [run for name in names.all() for run in find_runs(db, mechanism=name, last=1)]


class Books:
    """One handler's entries and runs. They commit with its other writes.

    Internal: `__init__`, `show_settled`.
    """

    def __init__(
        self,
        store: Store,
        owner: str,
        write: Callable[[Callable[[Transaction], object]], Awaitable[None]],
    ) -> None:
        self._store = store
        self._owner = owner
        self._write = write

    async def post(
        self,
        run: str,
        device: str,
        kind: str,
        amount: Decimal,
        energy_wh: float = 0.0,
        *,
        period: tuple[datetime, datetime] | None = None,
    ) -> None:
        """Enter in the ledger the `amount` that `device` pays, or is paid if it is negative.

        `run` names the round of the mechanism, `kind` what the money is for, and `energy_wh` the
        energy behind it, used in the `period`. A second entry with the same run, device and kind is
        ignored, so a retry is safe. Raises InvalidValueError for a name that is too long.
        """
        row = {"mechanism": self._owner, "run": run, "device": device, "kind": kind}
        for name, value in row.items():
            require_identifier(value, f"a ledger entry's {name}")
        values = {"amount": format(amount, "f"), "energy_wh": float(energy_wh)}
        if period:
            values |= {"since": period[0].timestamp(), "until": period[1].timestamp()}
        await self._write(
            lambda tx: tx.upsert(ledger, {**row, **values, "at": tx.time}, replace=False)
        )

    async def show(self, run: str, status: str, result: Result) -> None:
        """Say how `run` stands, for the operator's console and API.

        `status` is a word of the mechanism's own. It and `result` replace what was shown before,
        and RunChanged is published. Raises InvalidValueError for a name that is too long.
        """
        require_identifier(run, "a run's name")
        row = {"mechanism": self._owner, "run": run, "status": status}
        body = msgspec.json.encode(result, enc_hook=plain_number)

        def record(tx: Transaction) -> None:
            tx.upsert(runs, {**row, "body": body, "at": tx.time, "settlement": None})
            tx.publish(RunChanged(self._owner, run, status))

        await self._write(record)

    async def show_settled(self, run: str, result: Result, *, final: bool, is_new: bool) -> None:
        """A run that is only adjusted, or made final, keeps its place among the others."""
        key = {"mechanism": self._owner, "run": run}
        values = {
            "status": "settled",
            "settlement": "final" if final else "provisional",
            "body": msgspec.json.encode(result, enc_hook=plain_number),
        }

        def record(tx: Transaction) -> None:
            if is_new:
                tx.upsert(runs, {**key, **values, "at": tx.time})
            else:
                tx.execute(update(runs).where(*_matching(runs, **key)), values)
            tx.publish(RunChanged(self._owner, run, "settled"))

        await self._write(record)

    async def entries(self, *, run: str | None = None, device: str | None = None) -> list[Entry]:
        """This handler's ledger entries, newest first; outside a handler, everyone's.

        `run` and `device` keep only those of one run, or of one device.
        """
        own = self._owner or None
        return await self._store.read(
            lambda db: entries(db, (None, None), mechanism=own, run=run, device=device)
        )

    async def runs(self, last: int | None = None) -> list[Run]:
        """This handler's runs, newest first and at most `last`; outside a handler, everyone's."""
        own = self._owner or None
        return await self._store.read(lambda db: find_runs(db, mechanism=own, last=last))
