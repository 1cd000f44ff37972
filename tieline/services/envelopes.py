"""Loading, showing and clearing operating envelopes."""

import asyncio
import math
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from datetime import UTC, datetime, timedelta, tzinfo
from pathlib import Path
from typing import IO, Any

import msgspec
from msgspec import Struct
from sqlalchemy import select

from gridcore.control.envelopes import MODES, EnvelopeSettings, folding, rows_of, runs
from gridcore.control.envelopes.runs import Coverage, EnvelopeRun
from gridcore.core import Core
from gridcore.devices import registry, sites
from gridcore.devices.tables import devices
from gridcore.sheets.stream import Chunk, TableStream
from gridcore.store import Snapshot
from gridcore.text import FileError
from gridcore.vocabulary import InvalidValueError, require_identifier
from tieline.services.quantities import show_duration

__all__ = [
    "Coverage",
    "EnvelopeRow",
    "EnvelopeRun",
    "EnvelopeStatus",
    "Envelopes",
    "LoadedEnvelopes",
]

_LONGEST_RUN_ID = 100
_ISSUED_AHEAD = timedelta(days=1)
_RUNS_SHOWN = 10


class LoadedEnvelopes(Struct, frozen=True, kw_only=True):
    """What a load did. `changed` is false if this run had been loaded before."""

    run: str
    issued: datetime
    changed: bool
    sites: int
    rows: int
    until: datetime | None
    past_rows: int  # which had ended, and so are never in force
    newer_run: str | None  # whose rows this run does not replace
    skipped: list[str]  # unknown sites
    not_sent: list[str]  # VENs that are not marked `limits=understood`
    unlimited_in_outage: list[str]  # VENs, as they have no default


class EnvelopeRow(Struct, frozen=True, kw_only=True):
    """A site's limits for the time in which they are, or were, in force. Null is the default."""

    start: datetime
    duration_s: int
    export_w: float | None
    import_w: float | None
    generation_w: float | None
    load_w: float | None
    ramp_s: float | None
    run: str


class EnvelopeStatus(Struct, frozen=True, kw_only=True):
    """How many sites have rows to come, what to warn of, and the latest runs."""

    sites: Coverage
    warnings: list[str]
    runs: list[EnvelopeRun]


def warnings_of(coverage: Coverage, settings: EnvelopeSettings) -> list[str]:
    def counted(count: int) -> str:
        return f"{count:,} site{'s' * (count != 1)}"

    found = []
    if coverage.running_out:
        within = show_duration(timedelta(seconds=settings.warn_seconds))
        found.append(
            f"The envelopes of {counted(coverage.running_out)} run out within {within}, the first "
            f"at {coverage.next_end:%H:%M} UTC. Load a new run, or the defaults take over."
        )
    if coverage.ran_out:
        found.append(
            f"The envelopes of {counted(coverage.ran_out)} have run out, so the defaults hold. "
            "Load a new run, or end this warning with `tieline envelopes clear`."
        )
    return found


class Envelopes:
    """Each site's own limits, interval by interval, loaded as one table for the fleet.

    Internal: `__init__`, `load_file`, `spool`.
    """

    def __init__(self, core: Core, settings: EnvelopeSettings, folder: Path) -> None:
        self._core, self._store = core, core.store
        self._settings, self._folder = settings, folder

    async def load(
        self,
        table: Path | str | Iterable[Mapping[str, Any]],
        *,
        run: str | None = None,
        issued: datetime | None = None,
        skip_unknown: bool = False,
        zone: tzinfo | None = None,
        encoding: str | None = None,
    ) -> LoadedEnvelopes:
        """Load a `table`, whole or not at all, and return what that did.

        It is the path of a CSV, JSON or Parquet file, or a mapping of column to value for each row.
        `run` is its id, and loading an id again changes nothing. `issued` orders runs, and is now
        by default. `skip_unknown` leaves out the rows of unknown sites. `zone` is for times with no
        offset, and `encoding` for a file that is not Unicode. Raises TielineError, naming the bad
        row, and ConflictError if the id was used for another table.
        """
        options: dict[str, Any] = {"run": run, "issued": issued, "skip_unknown": skip_unknown}
        if not isinstance(table, Path | str):
            stream = self._stream("the table", None)
            return await self._load(stream, lambda: stream.of_records(table), zone=zone, **options)
        try:
            with await asyncio.to_thread(open, table, "rb") as file:
                return await self.load_file(
                    file, str(table), zone=zone, encoding=encoding, **options
                )
        except OSError as error:
            raise FileError(table, f"cannot load it: {error.strerror or error}") from error

    async def load_file(
        self, file: IO[bytes], label: str, *, encoding: str | None = None, **options: Any
    ) -> LoadedEnvelopes:
        stream = self._stream(label, encoding)
        if file.seekable():
            return await self._load(stream, lambda: stream.of_file(file), **options)
        with self.spool() as copy:  # of a pipe
            while copy.tell() <= stream.most_bytes and (
                data := await asyncio.to_thread(file.read, 1 << 20)
            ):
                copy.write(data)
            copy.seek(0)
            return await self._load(stream, lambda: stream.of_file(copy), **options)

    def spool(self) -> IO[bytes]:
        """A file with no name, beside the data, as /tmp may be memory."""
        return tempfile.TemporaryFile(dir=self._folder)

    async def show(
        self, site: str, *, since: datetime | None = None, until: datetime | None = None
    ) -> list[EnvelopeRow]:
        """The rows of `site`, a device's name or an NMI, that overlap `since` to `until`.

        By default they are all from now on. Raises NotFoundError for an unknown site.
        """

        def read(db: Snapshot) -> list[EnvelopeRow]:
            device_id = _site(db, site)
            start = since.timestamp() if since else db.time
            rows = rows_of(db, [device_id], start, until.timestamp() if until else math.inf)
            return [
                EnvelopeRow(
                    start=datetime.fromtimestamp(row.start, UTC),
                    duration_s=row.end - row.start,
                    run=row.run,
                    **{mode: getattr(row, mode) for mode in MODES},
                )
                for row in rows[device_id]
            ]

        return await self._store.read_long(read)

    async def clear(self, to: str = registry.ALL) -> int:
        """End the envelopes of `to`, a site, a group or `all`, now. The past stays as it was.

        Returns how many sites had rows to come. Raises NotFoundError for an unknown name.
        """

        def addressed(db: Snapshot) -> tuple[list[int], int]:
            site = sites.resolve(db, [to]).get(to)
            is_site = isinstance(site, int) and not registry.find_group(db, to)
            wanted = devices.c.id == site if is_site else registry.in_audience(db, to)
            return runs.loaded_sites(db, wanted)

        ids, to_come = await self._store.read_long(addressed)
        await runs.clear(self._store, self._core.adapters, ids)
        await self._tidy()
        return to_come

    async def status(self) -> EnvelopeStatus:
        """Whether the table is running out, and the latest runs, newest first."""

        def read(db: Snapshot) -> EnvelopeStatus:
            coverage = runs.coverage(db, self._settings.warn_seconds)
            warnings = warnings_of(coverage, self._settings)
            return EnvelopeStatus(
                sites=coverage, warnings=warnings, runs=runs.latest(db, _RUNS_SHOWN)
            )

        return await self._store.read_long(read)

    def _stream(self, label: str, encoding: str | None) -> TableStream:
        from gridcore.control.envelopes import cells  # numpy, which most commands do without

        most = self._settings.upload_bytes
        return TableStream(label, cells.REQUIRED, MODES, cells.ALIASES, most, encoding)

    async def _load(
        self,
        stream: TableStream,
        chunks: Callable[[], Iterator[Chunk]],
        *,
        run: str | None,
        issued: datetime | None,
        skip_unknown: bool,
        zone: tzinfo | None,
    ) -> LoadedEnvelopes:
        from gridcore.control.envelopes.loading import CheckedTable

        self._check(run, issued)
        with self.spool() as spool:
            table = CheckedTable(self._store, stream, spool, skip_unknown=skip_unknown)
            await table.read(await asyncio.to_thread(chunks), zone)
            asked = table.run(run, issued.timestamp() if issued else None)
            loaded, is_new = await runs.load(self._store, self._core.adapters, asked, table.layers)
        newer, vens = await self._store.read_long(
            lambda db: (runs.issued_after(db, loaded.run), _vens_among(db, set(asked.device_ids)))
        )
        await self._tidy()
        return LoadedEnvelopes(
            run=loaded.run,
            issued=loaded.issued,
            changed=is_new,
            sites=loaded.sites,
            rows=loaded.rows,
            until=loaded.until,
            past_rows=table.past_rows,
            newer_run=newer,
            skipped=list(table.skipped),
            not_sent=[name for name, understands in vens.items() if not understands],
            unlimited_in_outage=list(vens),
        )

    def _check(self, run: str | None, issued: datetime | None) -> None:
        if run is not None:
            require_identifier(run, "a run's id", _LONGEST_RUN_ID)
        if issued is not None and issued.tzinfo is None:
            raise InvalidValueError("`issued` has no time zone; add its UTC offset")
        if issued is not None and issued > self._core.clock.now() + _ISSUED_AHEAD:
            raise InvalidValueError(
                "`issued` is over a day ahead, so no run could replace this one until then; "
                "give the time at which it was calculated"
            )

    async def _tidy(self) -> None:
        if not self._core.leadership.leading:  # else its outbox does
            await folding.tidy(self._store)


def _site(db: Snapshot, name: str) -> int:
    found = sites.resolve(db, [name]).get(name)
    if isinstance(found, str):
        raise registry.ConflictError(found)
    return registry.named(db, name).id if found is None else found


def _vens_among(db: Snapshot, ids: set[int]) -> dict[str, bool]:
    """By name, whether it is marked as one that understands our limits."""
    query = select(devices.c.id, devices.c.name, devices.c.options).where(devices.c.kind == "ven")
    return {
        row.name: msgspec.json.decode(row.options).get("limits") == "understood"
        for row in db.execute(query.order_by(devices.c.name))
        if row.id in ids
    }
