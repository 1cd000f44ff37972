"""The ledger as a file, and a customer's statement."""

import io
import re
from collections.abc import AsyncIterator
from datetime import UTC, date, datetime, timedelta
from decimal import ROUND_HALF_UP, Decimal
from functools import partial

from msgspec import Struct
from sqlalchemy import func, select

from gridcore.core import Core
from gridcore.devices import registry, sites
from gridcore.fleet import Entry, NotFoundError, books
from gridcore.sheets import write_csv
from gridcore.store import Snapshot
from gridcore.vocabulary import InvalidValueError
from market.money import CENT

__all__ = ["Ledger", "Statement"]

COLUMNS = ("at", "mechanism", "run", "device", "kind", "amount", "energy_wh", "start", "end")
_AT_ONCE = timedelta(days=1)


class Statement(Struct, frozen=True, kw_only=True):
    """What was entered for one site in a month, oldest first. It pays a positive amount.

    `opening` and `closing` are the exact sums of all its entries before and after. `due` is the
    difference in whole cents, so the months add up to the balance. `provisional` names the runs
    that may still be adjusted, which a later statement would show.
    """

    device: str
    currency: str
    start: datetime
    end: datetime
    opening: Decimal
    entries: list[Entry]
    total: Decimal
    closing: Decimal
    due: Decimal
    provisional: list[str]


def _cents(amount: Decimal) -> Decimal:
    return amount.quantize(CENT, ROUND_HALF_UP)


def _cell(value: object) -> object:
    if isinstance(value, datetime):
        return f"{value:%FT%TZ}"
    return value


class Ledger:
    """What every mechanism and program has entered.

    Internal: `__init__`.
    """

    def __init__(self, core: Core) -> None:
        self._core = core

    def _month(self, text: str) -> tuple[datetime, datetime]:
        if not (found := re.fullmatch(r"(19[7-9]\d|2\d{3})-(0?[1-9]|1[0-2])", text)):
            raise InvalidValueError(f"{text[:40]!r} is no month; write it as 2030-06")
        year, month, at = int(found[1]), int(found[2]), self._core.fleet.calendar.at
        return at(date(year, month, 1)), at(date(year + month // 12, month % 12 + 1, 1))

    async def entries(
        self, *, month: str | None = None, device: str | None = None, run: str | None = None
    ) -> list[Entry]:
        """The entries, newest first: of one `device` or `run`, or made in a local `month`.

        Raises InvalidValueError for a month that is not written as "2030-06".
        """
        entered = self._month(month) if month else (None, None)
        return await self._core.store.read_long(
            lambda db: books.entries(db, entered, device=device, run=run)
        )

    async def csv(
        self, *, month: str | None = None, device: str | None = None, run: str | None = None
    ) -> AsyncIterator[bytes]:
        """The entries as a CSV file, piece by piece, oldest first.

        `month`, `device` and `run` are as in `entries`, and so is what it raises.
        """
        ever = datetime.fromtimestamp(0, UTC), datetime.max.replace(tzinfo=UTC) - _AT_ONCE
        since, until = self._month(month) if month else ever

        def following(db: Snapshot, since: datetime) -> tuple[list[Entry], datetime]:
            at = books.ledger.c.at
            first = db.execute(select(func.min(at)).where(at >= since.timestamp())).scalar()
            end = (
                until
                if first is None
                else min(until, datetime.fromtimestamp(first, UTC) + _AT_ONCE)
            )
            return books.entries(db, (since, end), device=device, run=run), end

        header: tuple[str, ...] | None = COLUMNS
        while since < until:
            found, since = await self._core.store.read_long(partial(following, since=since))
            rows = ([_cell(getattr(one, name)) for name in COLUMNS] for one in _oldest_first(found))
            write_csv(text := io.StringIO(), header, rows)
            header = None
            yield text.getvalue().encode()

    async def statement(self, site: str, month: str | None = None) -> Statement:
        """The statement of `site`, a device or an NMI, for a local `month`; by default this one.

        A site that has been removed still has one. Raises NotFoundError for a name that is neither
        enrolled nor in the ledger, and InvalidValueError for a month not written as "2030-06".
        """
        fleet = self._core.fleet
        start, end = self._month(month or f"{fleet.calendar.day_of(fleet.now()):%Y-%m}")

        def read(db: Snapshot) -> Statement:
            if isinstance(number := sites.resolve(db, [site]).get(site), str):
                raise InvalidValueError(number)
            name = site if number is None else registry.by_ids(db, [number])[0].name
            every = books.entries(db, (None, None), device=name) if name.isprintable() else []
            if number is None and not every:
                raise NotFoundError(f"no site is called {site[:64]!r}; see `tieline devices list`")
            own = _oldest_first([one for one in every if start <= one.at < end])
            opening = sum((one.amount for one in every if one.at < start), Decimal("0.00"))
            total, runs = sum((one.amount for one in own), Decimal("0.00")), books.runs.c
            query = select(runs.mechanism, runs.run).where(runs.settlement == "provisional")
            unsure = {tuple(row) for row in db.execute(query)}
            return Statement(
                device=name,
                currency=self._core.currency,
                start=start,
                end=end,
                opening=opening,
                entries=own,
                total=total,
                closing=opening + total,
                due=_cents(opening + total) - _cents(opening),
                provisional=sorted({one.run for one in own if (one.mechanism, one.run) in unsure}),
            )

        return await self._core.store.read_long(read)


def _oldest_first(entries: list[Entry]) -> list[Entry]:
    return sorted(entries, key=lambda one: one.at)
