"""What the utility itself gives its markets: prices, forecasts, and terms for plain devices."""

import asyncio
from collections.abc import Callable, Iterable, Mapping
from datetime import datetime, tzinfo
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, TypeVar

from msgspec import Struct

from gridcore.core import Core
from gridcore.devices import registry, sites, standing_terms
from gridcore.devices.names import ALL
from gridcore.devices.standing_terms import StandingTerms
from gridcore.fleet import prices
from gridcore.store import Transaction
from gridcore.telemetry import forecasts
from gridcore.text import FileError
from gridcore.vocabulary import Reading

if TYPE_CHECKING:
    from gridcore.sheets.stream import TableStream

__all__ = ["LoadedTable", "MarketInputs"]

T = TypeVar("T")
Table = Path | str | IO[bytes] | Iterable[Mapping[str, Any]]


class LoadedTable(Struct, frozen=True):
    """How many `rows` were loaded, and the time that they span. `skipped` are unknown sites."""

    rows: int
    start: datetime | None
    end: datetime | None
    skipped: list[str] = []


def _label(data: Table) -> str:
    return str(data) if isinstance(data, Path | str) else "the table"


def _read(data: Table, stream: "TableStream", read: Callable[..., T], zone: tzinfo | None) -> T:
    source: Any = data
    if not isinstance(data, Path | str):
        chunks = stream.of_file(source) if hasattr(data, "seek") else stream.of_records(source)
        return read(stream, chunks, zone)
    try:
        with open(data, "rb") as file:
            return read(stream, stream.of_file(file), zone)
    except OSError as error:
        raise FileError(data, f"cannot read it: {error.strerror or error}") from error


class MarketInputs:
    """Loads prices and forecasts, and declares terms for devices.

    A table is a path or an open binary file, of CSV or JSON, or a mapping for each row. It loads
    whole or not at all, and replaces what was loaded for the times that it covers. `zone` is for
    times with no offset, and `encoding` for a file that is not Unicode. Internal: `__init__`.
    """

    def __init__(self, core: Core) -> None:
        self._store = core.store

    async def load_prices(
        self, data: Table, *, to: str = ALL, zone: tzinfo | None = None, encoding: str | None = None
    ) -> LoadedTable:
        """Load the table `data` as the prices of the group `to`, and return what it spans.

        Its columns are start, duration_s, price_per_kwh or price_per_mwh, and perhaps peak. The
        class explains `zone` and `encoding`. Raises TielineError, naming the bad line.
        """
        from tieline.services import market_tables  # numpy

        stream = market_tables.price_stream(_label(data), encoding)
        rows = await asyncio.to_thread(_read, data, stream, market_tables.read_prices, zone)

        def write(tx: Transaction) -> None:
            prices.store(tx, to if to == ALL else registry.group_named(tx, to).name, rows)

        await self._store.write(write)
        return LoadedTable(len(rows), rows[0].start, rows[-1].end)

    async def load_forecasts(
        self,
        data: Table,
        *,
        skip_unknown: bool = False,
        zone: tzinfo | None = None,
        encoding: str | None = None,
    ) -> LoadedTable:
        """Load the table `data` as sites' forecasts of power, and return what it spans.

        Its columns are site, start, duration_s, w, and perhaps resource. `skip_unknown` leaves out
        unknown sites. The class explains `zone` and `encoding`. Raises TielineError, naming the
        bad line.
        """
        from tieline.services import market_tables

        stream = market_tables.forecast_stream(_label(data), encoding)
        read = await asyncio.to_thread(_read, data, stream, market_tables.read_forecasts, zone)
        found = await self._store.read_long(lambda db: sites.resolve(db, read))
        by_id: dict[int, list[Reading]] = {}
        for name, (line, own) in read.items():
            if isinstance(known := found.get(name), str):
                raise stream.fault(known, line)
            if known in by_id:
                raise stream.fault(f"{name!r} is above under its other name; use one", line)
            if known is not None:
                by_id[known] = own
            elif not skip_unknown:
                remedy = "enrol it, or give --skip-unknown"
                raise stream.fault(f"no device has the name or NMI {name[:64]!r}; {remedy}", line)

        def write(tx: Transaction) -> None:
            forecasts.replace(tx, [(d, by_id[d.id]) for d in registry.by_ids(tx, sorted(by_id))])

        await self._store.write(write)
        rows = [reading for own in by_id.values() for reading in own]
        return LoadedTable(
            len(rows),
            min((reading.start for reading in rows), default=None),
            max((reading.end for reading in rows), default=None),
            [name for name in read if name not in found],
        )

    async def set_terms(self, to: str, terms: StandingTerms) -> list[str]:
        """Give `terms` to the device `to`, or to each that is now in that group.

        They replace those that it had, so empty terms clear them. Returns the devices' names, and
        raises NotFoundError for an unknown one.
        """

        def write(tx: Transaction) -> list[str]:
            tx.lock("standing_terms")
            devices = [one for one in registry.audience_of(tx, to) if one.kind != "aggregator"]
            standing_terms.declare(tx, devices, terms)
            return [device.name for device in devices]

        return await self._store.write(write)
