"""Importing revenue-meter data."""

import asyncio
import gzip
import io
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime, tzinfo
from functools import partial
from pathlib import Path
from typing import IO, Any, Literal

from msgspec import Struct

from gridcore.core import Core
from gridcore.devices import registry, sites
from gridcore.sheets.stream import TooLargeError
from gridcore.telemetry.meter_files import storing
from gridcore.telemetry.meter_files.intervals import Interval, MeterData
from gridcore.telemetry.samples import GOOD
from gridcore.text import FileError, decode
from gridcore.vocabulary import Device

__all__ = ["ImportedMeters", "Meters"]

MOST_BYTES = 64 << 20
_WEEK = 7 * 86_400


class ImportedMeters(Struct, frozen=True, kw_only=True):
    """What an import did.

    Of its `intervals`, `unchanged` were stored already, and `estimated` are not actual readings.
    `replaced` counts the earlier ones that it corrected, and `uncovered` those of them that it
    covered only in part, which leaves a gap. `gaps` counts by site those that had no
    value, `skipped` names the unknown sites, and `left_out` the channels that are no active energy.
    """

    format: Literal["csv", "nem12", "green-button"]
    sites: int
    intervals: int
    unchanged: int
    replaced: int
    uncovered: int
    estimated: int
    start: datetime | None
    end: datetime | None
    gaps: dict[str, int]
    skipped: list[str]
    left_out: list[str]


class Meters:
    """Revenue-meter data, which outranks a device's own readings in baselines and settlement.

    Internal: `__init__`, `load_file`.
    """

    def __init__(self, core: Core) -> None:
        self._store = core.store

    async def load(
        self,
        data: Path | str | Iterable[Mapping[str, Any]],
        *,
        site: str | None = None,
        skip_unknown: bool = False,
        zone: tzinfo | None = None,
        encoding: str | None = None,
    ) -> ImportedMeters:
        """Import `data`, and return what that did. Nothing is stored unless all of it can be read.

        It is the path of a CSV, JSON, NEM12 or Green Button file, or a mapping for each row with
        site, start, duration_s and wh. `site` is the one that a Green Button file is of.
        `skip_unknown` leaves out unknown sites. `zone` is for times with no offset, and `encoding`
        for a file that is not Unicode. Raises TielineError, naming the bad line.
        """
        from gridcore.telemetry.meter_files import tables

        if not isinstance(data, Path | str):
            stream = tables.stream_for("the table", MOST_BYTES, None)
            read = await asyncio.to_thread(tables.read, stream, stream.of_records(data), zone)
            return await self._store_all(read, skip_unknown)
        options: dict[str, Any] = {"site": site, "zone": zone, "encoding": encoding}
        try:
            with await asyncio.to_thread(open, data, "rb") as file:
                return await self.load_file(file, str(data), skip_unknown=skip_unknown, **options)
        except OSError as error:
            raise FileError(data, f"cannot read it: {error.strerror or error}") from error

    async def load_file(
        self, file: IO[bytes], label: str, *, skip_unknown: bool, **options: Any
    ) -> ImportedMeters:
        data = await asyncio.to_thread(_read, file, label, **options)
        return await self._store_all(data, skip_unknown)

    async def _store_all(self, data: MeterData, skip_unknown: bool) -> ImportedMeters:
        found = await self._store.read_long(lambda db: sites.resolve(db, data.sites))
        ids: dict[int, str] = {}
        for name in data.sites:
            known, line = found.get(name), data.lines.get(name)
            if isinstance(known, str):
                raise FileError(data.label, known, line)
            if known is None and not skip_unknown:
                how = "--site" if data.format == "green-button" else "--skip-unknown"
                problem = f"no device has the name or NMI {name[:64]!r}; enrol it, or give {how}"
                raise FileError(data.label, problem, line)
            if known is not None and ids.setdefault(known, name) != name:
                raise FileError(data.label, f"{name!r} and {ids[known]!r} are one site", line)
        counts = Counter[str]()
        for device in await self._store.read_long(lambda db: registry.by_ids(db, list(ids))):
            counts += await self._store_site(device, data.sites[ids[device.id]])
        every = [
            i for name in ids.values() for own in data.sites[name].values() for i in own.values()
        ]
        span = (
            (min(i.start for i in every), max(i.start + i.seconds for i in every)) if every else ()
        )
        start, end = [datetime.fromtimestamp(moment, UTC) for moment in span] or (None, None)
        return ImportedMeters(
            format=data.format,
            sites=len(ids),
            intervals=len(every),
            unchanged=counts["unchanged"],
            replaced=counts["replaced"],
            uncovered=counts["uncovered"],
            estimated=sum(interval.quality != GOOD for interval in every),
            start=start,
            end=end,
            gaps={name: len(starts) for name, starts in data.gaps.items()},
            skipped=[name for name in data.sites if name not in found],
            left_out=list(data.left_out),
        )

    async def _store_site(
        self, device: Device, channels: dict[str, dict[int, Interval]]
    ) -> Counter[str]:
        """A week at a time, so that no device waits, with all the channels of that week."""
        weeks: dict[int, dict[str, list[Interval]]] = {}
        for channel, by_start in channels.items():
            for start, interval in by_start.items():
                weeks.setdefault(start // _WEEK, {}).setdefault(channel, []).append(interval)
        counts = Counter[str]()
        for _, week in sorted(weeks.items()):
            write = partial(storing.store, device=device, channels=week)
            counts += await self._store.write(write, registry.locks_of(device))
        return counts


def _unpacked(file: IO[bytes], label: str) -> bytes:
    data = file.read(MOST_BYTES + 1)
    try:
        if data.startswith(b"\x1f\x8b") and len(data) <= MOST_BYTES:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MOST_BYTES + 1)
        elif data.startswith(b"PK\x03\x04") and len(data) <= MOST_BYTES:
            archive = zipfile.ZipFile(io.BytesIO(data))
            if len(names := archive.namelist()) == 1:  # a workbook has more, and is named later
                data = archive.open(names[0]).read(MOST_BYTES + 1)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise FileError(label, f"cannot unpack it: {error}") from error
    if len(data) > MOST_BYTES:
        raise TooLargeError(label, f"it is over the limit of {MOST_BYTES} bytes; load it in parts")
    return data


def _read(
    file: IO[bytes], label: str, site: str | None, zone: tzinfo | None, encoding: str | None
) -> MeterData:
    """The format is told from the content."""
    from gridcore.telemetry.meter_files import green_button, nem12, tables  # numpy and pandas

    data = _unpacked(file, label)
    text = "" if data.startswith(b"PAR1") else decode(label, data, encoding)
    if text.lstrip().startswith("<"):
        return green_button.read(label, text, site)
    if site is not None:
        raise FileError(label, "it names its own sites; only a Green Button file takes a site")
    if nem12.HEADER.search(text[:2000]):
        return nem12.read(label, text, zone)
    stream = tables.stream_for(label, MOST_BYTES, encoding)
    return tables.read(stream, stream.of_file(io.BytesIO(data)), zone)
