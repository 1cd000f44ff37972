"""Streams, totals, exports and pulls of readings, for a program that embeds a head-end."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, TypeVar, cast, get_args

import msgspec
from msgspec.structs import replace

from gridcore.devices.registry import ALL
from gridcore.files import replacing
from gridcore.store import Snapshot, Store
from gridcore.telemetry import pulls
from gridcore.telemetry.scans import in_steps
from gridcore.telemetry.totals import Total
from gridcore.vocabulary import InvalidValueError, Reading
from tieline.services.exports import Format, encoded
from tieline.services.readings import (
    ReadingFilter,
    TotalFilter,
    as_reading,
    by_device,
    paging_totals,
)

__all__ = ["Telemetry", "Total"]

T = TypeVar("T")


class Telemetry:
    """A head-end's readings in any number, read so that no device waits.

    Internal: `__init__`.
    """

    def __init__(self, store: Store) -> None:
        self._store = store

    async def readings(
        self,
        device: str = ALL,
        since: datetime | None = None,
        until: datetime | None = None,
        *,
        quantity: str | None = None,
        resource: str | None = None,
        forecast: bool = False,
        interval: timedelta | None = None,
    ) -> AsyncIterator[Reading]:
        """Give the readings that start in [`since`, `until`), by device and then by time.

        `device` is a device's name, a group's or `all`; an unknown one raises NotFoundError.
        `quantity` and `resource` ('' is the whole site) narrow them, and `forecast` gives the
        forecasts instead. With an `interval`, each series gives one aggregate for each.
        """
        chosen = {"quantity": quantity, "resource": resource, "forecast": forecast}
        wanted = checked(ReadingFilter, interval, device=device, since=since, until=until, **chosen)
        async for batch in in_steps(self._store, lambda db: by_device(db, wanted)):
            for row in batch.rows:
                yield as_reading(batch.series[row[1]], row)

    async def totals(
        self,
        device: str = ALL,
        since: datetime | None = None,
        until: datetime | None = None,
        *,
        forecast: bool = False,
        interval: timedelta = timedelta(minutes=15),
    ) -> AsyncIterator[Total]:
        """Give the demand of the sites in `device`, added up for each `interval`.

        The period from `since` to `until` is by default the last 24 hours. `forecast` adds up the
        forecasts instead. Raises NotFoundError for an unknown device or group.
        """
        chosen = {"device": device, "since": since, "until": until, "forecast": forecast}
        wanted = checked(TotalFilter, interval, limit=1000, **chosen)
        while True:
            page, after = await last_step(self._store, lambda db: paging_totals(db, wanted))  # noqa: B023
            for total in page:
                yield total
            if after is None:
                return
            wanted = replace(wanted, after=after)

    async def export(
        self,
        path: Path | str,
        device: str = ALL,
        since: datetime | None = None,
        until: datetime | None = None,
        *,
        quantity: str | None = None,
        resource: str | None = None,
        forecast: bool = False,
        interval: timedelta | None = None,
    ) -> None:
        """Write readings to `path`, a .csv, .json or .parquet file, whole or not at all.

        `device`, `since`, `until`, `quantity`, `resource`, `forecast` and `interval` are as in
        `readings`. Raises InvalidValueError for another suffix, TielineError for Parquet without
        its extra, and OSError if the file cannot be written.
        """
        chosen = {"quantity": quantity, "resource": resource, "forecast": forecast}
        wanted = checked(ReadingFilter, interval, device=device, since=since, until=until, **chosen)
        form = _format_of(path)
        await save(path, in_steps(self._store, lambda db: encoded(by_device(db, wanted), form)))

    async def pull(self, path: Path | str, cursor: str = "") -> str:
        """Export to `path` all that was stored or corrected since the pull that gave `cursor`.

        Returns the cursor for the next pull. With none, it writes everything. Raises
        TielineError for a cursor that this head-end did not give.
        """
        form = _format_of(path)
        epochs, following = await pulls.begin(self._store, cursor)
        await save(
            path, in_steps(self._store, lambda db: encoded(pulls.changes(db, epochs), form, True))
        )
        return following


def whole_seconds(interval: timedelta) -> int:
    """Raises InvalidValueError for an interval that the API would refuse."""
    if interval.microseconds or not timedelta(0) < interval <= timedelta(days=366):
        raise InvalidValueError("an interval is whole seconds: at least one, and at most 366 days")
    return int(interval.total_seconds())


def checked(kind: type[T], interval: timedelta | None, **given: Any) -> T:
    """A filter within the limits that the API has. Raises InvalidValueError."""
    if interval is not None:
        given["interval"] = whole_seconds(interval)
    try:
        return msgspec.convert(given, kind)
    except msgspec.ValidationError as error:
        raise InvalidValueError(str(error)) from error


def _format_of(path: Path | str) -> Format:
    if (form := Path(path).suffix[1:].lower()) not in get_args(Format):
        raise InvalidValueError(f"the name {path} must end in .csv, .json or .parquet")
    return cast(Format, form)


async def last_step(store: Store, scan: Callable[[Snapshot], Iterator[T]]) -> T:
    """Run a scan to its end, and return what it yielded last."""
    async for item in in_steps(store, scan):
        last = item
    return last


async def save(path: Path | str, pieces: AsyncIterator[bytes]) -> None:
    """Write a file that appears whole or not at all, with the event loop free meanwhile."""
    if (path := Path(path)).exists() and not path.is_file():
        raise InvalidValueError(f"{path} is no plain file, so it cannot be replaced; name another")
    with contextlib.ExitStack() as stack:
        file = stack.enter_context(replacing(path))
        async for piece in pieces:
            if piece:
                await asyncio.to_thread(file.write, piece)
        await asyncio.to_thread(stack.pop_all().close)
