"""`tieline readings`."""

from collections.abc import AsyncIterator, Iterator
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tieline.cli import options, output, session
from tieline.cli.streams import emit
from tieline.services.quantities import parse_duration, parse_time, show_time

if TYPE_CHECKING:
    from gridcore.store import Snapshot
    from gridcore.telemetry.scans import Batch
    from tieline.server.headend import HeadEnd
    from tieline.services.exports import Format
    from tieline.services.readings import ReadingFilter

_FILE = click.Path(dir_okay=False, path_type=Path)
_IN_A_TABLE = 50
_TOTALS = ("time", "watts", "duration_s", "sites")


def _interval(text: str) -> timedelta:
    from tieline.services.telemetry import whole_seconds

    return timedelta(seconds=whole_seconds(parse_duration(text)))


@click.command("readings")
@click.argument("name")
@click.option(
    "--since", type=options.TIME, metavar="-2h|ISO", help="Only readings from this time on."
)
@click.option(
    "--until", type=options.TIME, metavar="-2h|ISO", help="Only readings before this time."
)
@click.option("--quantity", help="Only this one, such as power or energy.")
@click.option("--resource", help="Only this part of a site, such as der; '' is the whole site.")
@click.option("--forecast", is_flag=True, help="The device's forecasts, not its measurements.")
@click.option(
    "--interval",
    type=options.Parsed("duration", _interval),
    metavar="15m",
    help="One value of each series for each interval: its sum, mean, last value or extreme.",
)
@click.option(
    "--total",
    is_flag=True,
    help="The sites' demand added up for each interval.  [default: 15m, over the last 24 hours]",
)
@click.option("--last", type=options.COUNT, help="Only the newest N.  [default: 50 in a table]")
@click.option(
    "--csv",
    "as_csv",
    is_flag=True,
    help="Print CSV: time,device,quantity,value,unit,duration_s,resource,channel,quality",
)
@click.option("--parquet", type=_FILE, help="Write a Parquet file with those columns.")
@click.option("--out", type=_FILE, help="Write the CSV or JSON to a file, whole or not at all.")
@click.option(
    "--pull",
    "cursor_file",
    type=_FILE,
    help="Only what was stored or corrected since the last pull, whose cursor this file keeps.",
)
@options.data_dir
@options.as_json
def command(
    name: str,
    interval: timedelta | None,
    total: bool,
    last: int | None,
    as_csv: bool,
    parquet: Path | None,
    out: Path | None,
    cursor_file: Path | None,
    folder: Path,
    as_json: bool,
    **chosen: Any,
) -> None:
    """Print the readings of a device, a group or `all`, oldest first. Consumption is positive.

    \b
    Example:
      tieline readings inverter-1 --since -24h --csv
      tieline readings street --total --interval 1h
      tieline readings all --pull lake.cursor --parquet new.parquet
    """
    from tieline.services.readings import ReadingFilter
    from tieline.services.telemetry import checked

    form: Format | None = "csv" if as_csv else "json" if as_json else "parquet" if parquet else None
    given = {key for key, value in chosen.items() if value is not None and value is not False}
    if as_csv + as_json + bool(parquet) > 1:
        raise click.UsageError("Choose --csv or --json or --parquet.")
    if out and not (as_csv or as_json):
        raise click.UsageError("--out needs --csv or --json.")
    if total and (given & {"quantity", "resource"} or last or parquet):
        raise click.UsageError("--total takes no --quantity, --resource, --last or --parquet.")
    if cursor_file and not form:
        raise click.UsageError(
            "--pull needs a format: --parquet FILE, or --csv or --json, perhaps with --out FILE."
        )
    if cursor_file and (name != "all" or given or interval or total or last):
        raise click.UsageError(
            "A pull leaves nothing out: name `all`, and drop the options that narrow or aggregate."
        )
    out = out or parquet
    if out and cursor_file and out.resolve() == cursor_file.resolve():
        raise click.UsageError("The cursor needs a file of its own.")

    async def show(head_end: "HeadEnd") -> None:
        for key in given & {"since", "until"}:
            chosen[key] = parse_time(chosen[key], head_end.fleet.now(), head_end.operator.zone)
        wanted = checked(ReadingFilter, interval, device=name, **chosen)
        if total:
            await _totals(head_end, wanted, form, out)
        elif form is None:
            await _table(head_end, wanted, last, bool(given))
        elif cursor_file:
            await _pull(head_end, cursor_file, form, out)
        else:
            await _export(head_end, wanted, last, form, out)

    session.run_on(folder, show)


def _scan(db: "Snapshot", wanted: "ReadingFilter", last: int | None) -> Iterator["Batch"]:
    from tieline.services.readings import newest, oldest_first

    return newest(db, wanted, last) if last else oldest_first(db, wanted)


async def _export(
    head_end: "HeadEnd", wanted: "ReadingFilter", last: int | None, form: "Format", out: Path | None
) -> None:
    from gridcore.devices.registry import in_audience
    from gridcore.telemetry.scans import in_steps
    from tieline.services.exports import encoded

    store, parts = head_end.core.store, set[str]()

    def noted(batch: "Batch") -> "Batch":
        parts.update(batch.series[place].resource for place in {row[1] for row in batch.rows})
        return batch

    await store.read(lambda db: in_audience(db, wanted.device))  # refuse before a header is printed
    await emit(in_steps(store, lambda db: encoded(map(noted, _scan(db, wanted, last)), form)), out)
    if len(parts) > 1 and form == "csv":
        output.warn(
            f"The rows mix the resources {', '.join(map(repr, sorted(parts)))}, so a sum may count "
            "twice. Choose one with --resource, or sum by the column `resource`."
        )


async def _pull(head_end: "HeadEnd", cursor_file: Path, form: "Format", out: Path | None) -> None:
    from gridcore.errors import TielineError
    from gridcore.files import replace_file
    from gridcore.store import StoreUnavailableError
    from gridcore.telemetry import pulls
    from gridcore.telemetry.scans import in_steps
    from gridcore.text import FileError, read_text
    from tieline.services.exports import encoded

    store, cursor = head_end.core.store, ""
    if cursor_file.exists():
        cursor = read_text(cursor_file).strip()
    elif not cursor_file.parent.is_dir():
        raise FileError(cursor_file, "its folder is missing; name another")
    try:
        epochs, following = await pulls.begin(store, cursor)
    except StoreUnavailableError:
        raise
    except TielineError as error:
        raise FileError(cursor_file, str(error)) from error
    await emit(in_steps(store, lambda db: encoded(pulls.changes(db, epochs), form, True)), out)
    replace_file(cursor_file, f"{following}\n".encode())


async def _table(
    head_end: "HeadEnd", wanted: "ReadingFilter", last: int | None, is_narrowed: bool
) -> None:
    from gridcore.telemetry.scans import in_steps
    from tieline.services.exports import COLUMNS, cells, moment

    most = last or (None if wanted.since else _IN_A_TABLE)
    rows = [
        [show_time(moment(row[0]), head_end.operator.zone), *values[1:7]]
        async for batch in in_steps(head_end.core.store, lambda db: _scan(db, wanted, most))
        for row, values in zip(batch.rows, cells(batch), strict=True)
    ]
    empty = f"No readings from {wanted.device} {'match those options' if is_narrowed else 'yet'}."
    output.print_table(COLUMNS[:7], rows, empty)
    if len(rows) == most and not last:
        click.echo(f"These are the newest {most}; --csv prints all.", err=True)


async def _totals(
    head_end: "HeadEnd", wanted: "ReadingFilter", form: "Format | None", out: Path | None
) -> None:
    from tieline.services.exports import csv_line, json_list, stamp

    seconds, zone = wanted.interval or 900, head_end.operator.zone
    found = head_end.telemetry.totals(
        wanted.device,
        wanted.since,
        wanted.until,
        forecast=wanted.forecast,
        interval=timedelta(seconds=seconds),
    )
    rows = [
        (
            stamp(int(one.start.timestamp())) if form else show_time(one.start, zone),
            int(one.watts) if one.watts is not None and one.watts.is_integer() else one.watts,
            seconds,
            one.sites,
        )
        async for one in found
    ]

    async def pieces() -> AsyncIterator[bytes]:
        if form == "csv":
            yield "".join(csv_line(*row) for row in (_TOTALS, *rows)).encode()
        else:
            yield b"".join(json_list([[dict(zip(_TOTALS, row, strict=True)) for row in rows]]))

    if form:
        await emit(pieces(), out)
    else:
        output.print_table(_TOTALS, rows, "That period is empty.")
