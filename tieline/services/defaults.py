"""Loading many audiences' defaults from one table."""

import asyncio
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any, NamedTuple

from msgspec import Struct
from msgspec.structs import replace
from sqlalchemy import select

from gridcore.control import audiences, defaults
from gridcore.control.instructions import Default
from gridcore.core import Core
from gridcore.devices import registry, sites
from gridcore.devices.lookups import Lookup
from gridcore.devices.tables import devices, groups
from gridcore.errors import TielineError
from gridcore.sheets import numbers
from gridcore.sheets.sheet import clean_cell
from gridcore.sheets.stream import TableStream
from gridcore.store import Snapshot, Transaction
from gridcore.text import FileError
from gridcore.vocabulary import InvalidValueError, Limits

__all__ = ["DefaultsService", "LoadedDefaults"]

MOST_BYTES = 16 << 20

_COLUMNS = ("export_w", "import_w", "generation_w", "load_w", "connect", "energize", "ramp_s")
_FIELDS = dict(zip(_COLUMNS, Limits.__struct_fields__, strict=True))
_ALIASES = {
    **dict.fromkeys(("to", "audience", "name", "device", "nmi"), "site"),
    **{field: column for column, field in _FIELDS.items()},
}
_SWITCH = {
    **dict.fromkeys(("true", "yes", "on", "1"), True),
    **dict.fromkeys(("false", "no", "off", "0"), False),
}
_MOST_WATTS = 1e9
_GROUP_IDS = Lookup(select(groups.c.name, groups.c.id), groups.c.name)
_NAMES = Lookup(select(devices.c.id, devices.c.name), devices.c.id)


class LoadedDefaults(Struct, frozen=True):
    """How many rows there were and how many changed something, and who cannot be sent them."""

    rows: int
    changed: int
    unreached: dict[str, str]


class _Row(NamedTuple):
    place: int
    site: str
    changes: dict[str, Any]  # by the fields of Limits


class DefaultsService:
    """What holds at a head-end's sites while no event does.

    Internal: `__init__`, `load_file`.
    """

    def __init__(self, core: Core) -> None:
        self._store, self._adapters = core.store, core.adapters

    async def load(self, path: Path | str, encoding: str | None = None) -> LoadedDefaults:
        """Load the CSV, JSON or Parquet table at `path`, whole or not at all.

        A row sets the modes that the table has columns for, and an empty cell takes one away.
        `encoding` is for a file that is not Unicode. Raises TielineError, naming the bad row.
        """
        try:
            with await asyncio.to_thread(open, path, "rb") as file:
                return await self.load_file(file, str(path), encoding)
        except OSError as error:
            raise FileError(path, f"cannot load it: {error.strerror or error}") from error

    async def load_file(self, file: IO[bytes], label: str, encoding: str | None) -> LoadedDefaults:
        table = TableStream(label, ("site",), _COLUMNS, _ALIASES, MOST_BYTES, encoding)
        rows = await asyncio.to_thread(_read, table, file)
        named = await self._store.read_long(lambda db: _audiences(db, table, rows))

        def write(tx: Transaction) -> int:
            known, nothing = defaults.by_code(tx, list(named)), Default("", Limits())
            wanted = {
                code: Default(name, replace(known.get(code, nothing).limits, **row.changes))
                for (code, name), row in zip(named.items(), rows, strict=True)
            }
            return defaults.store_all(tx, self._adapters, wanted, known)

        changed = await self._store.write(write)
        unreached = await self._store.read_long(
            lambda db: defaults.unreached_in(db, self._adapters, named)
        )
        return LoadedDefaults(len(rows), changed, unreached)


def _read(table: TableStream, file: IO[bytes]) -> list[_Row]:
    records = [
        (place, dict(zip(chunk.columns, map(clean_cell, cells), strict=True)))
        for chunk in table.of_file(file)
        for place, *cells in zip(chunk.places, *chunk.columns.values(), strict=True)
    ]
    if not records:
        raise table.fault("there is no row below the header")
    columns = [name for name in _COLUMNS if any(name in cells for _, cells in records)]
    if not columns:
        raise table.fault(f"it sets nothing; add a column of {', '.join(_COLUMNS)}")
    texts = (cells.get(name, "") for _, cells in records for name in columns)
    mark = numbers.decimal_mark(texts) if table.separator else "."
    rows = []
    for place, cells in records:
        changes = {}
        for column in columns:
            try:
                changes[_FIELDS[column]] = _value(column, cells.get(column, ""), mark)
            except ValueError as error:
                raise table.fault(f"column {column}: {error}", place) from None
        rows.append(_Row(place, cells["site"], changes))
    return rows


def _value(column: str, cell: str, mark: str | None) -> float | bool | None:
    if cell.lower() in ("", "none"):
        return None
    if column in ("connect", "energize"):
        if cell.lower() not in _SWITCH:
            raise InvalidValueError(f"{cell[:40]!r} is neither true nor false")
        return _SWITCH[cell.lower()]
    value = float(numbers.plain(cell[:100], mark)) + 0.0  # which makes -0 into 0
    replace(Limits(), **{_FIELDS[column]: value})  # for its checks
    if value > _MOST_WATTS:
        raise InvalidValueError(f"{cell[:40]!r} is over 1 GW; limits are in watts")
    return value


def _audiences(db: Snapshot, table: TableStream, rows: Iterable[_Row]) -> dict[str, str]:
    """The code and the name of each row's audience, in the order of the rows."""
    words = {row.site for row in rows if row.site.isprintable()}
    found = sites.resolve(db, words)
    names = dict(_NAMES(db, [number for number in found.values() if isinstance(number, int)]))
    group_ids = dict(_GROUP_IDS(db, words - found.keys()))
    named: dict[str, str] = {}
    for place, site, _ in rows:
        if isinstance(number := found.get(site), int):
            code, name = audiences.own(number), names[number]
        elif site in group_ids:
            code, name = audiences.of_group(group_ids[site]), site
        elif site not in words or not site:
            raise table.fault("it names no device, NMI or group", place)
        else:
            try:
                code = name = registry.audience_name(db, site)  # `all`, or it says what is wrong
            except TielineError as error:
                raise table.fault(str(error), place) from error
        if code in named:
            raise table.fault(f"{name!r} has an earlier row too; keep one", place)
        named[code] = name
    return named
