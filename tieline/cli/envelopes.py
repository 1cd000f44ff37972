"""`tieline envelopes`."""

from datetime import datetime, timedelta, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tieline.cli import options, output, session
from tieline.services.quantities import parse_time, show_duration, show_time, show_watts

if TYPE_CHECKING:
    from tieline.server.headend import HeadEnd
    from tieline.services.envelopes import EnvelopeRow, EnvelopeStatus, LoadedEnvelopes


@click.group("envelopes")
def command() -> None:
    """Each site's own limits, interval by interval.

    \b
    Example:
      tieline envelopes load limits.csv
    """


def _moment(head_end: "HeadEnd", text: str | None) -> datetime | None:
    return None if text is None else parse_time(text, head_end.fleet.now(), head_end.core.zone)


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


@command.command("load")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option("--run", metavar="ID", help="The run's id. Loading an id again changes nothing.")
@click.option("--issued", type=options.TIME, help="When it was calculated; by default now.")
@click.option("--skip-unknown", is_flag=True, help="Leave out unknown sites, and list them.")
@options.optional_timezone(
    "For times in the file that have no offset, which are otherwise refused."
)
@options.encoding
@options.data_dir
@options.as_json
def load(file: Path, issued: str | None, folder: Path, as_json: bool, **more: Any) -> None:
    """Load a table of limits, whole or not at all: CSV, JSON or Parquet, perhaps gzipped.

    Its columns are site, start and duration_s, and any of export_w, import_w, generation_w, load_w
    and ramp_s. A row replaces what was loaded before for its time, unless that was issued later.

    \b
    Example:
      tieline envelopes load limits.csv --run solver-1200
    """

    async def work(head_end: "HeadEnd") -> tuple["LoadedEnvelopes", tzinfo]:
        with output.working("Loading"):
            loaded = await head_end.envelopes.load(file, issued=_moment(head_end, issued), **more)
        return loaded, head_end.core.zone

    loaded, zone = session.run_on(folder, work)
    if as_json:
        output.print_json(loaded)
        return
    run = output.printable(loaded.run)
    click.echo(
        f"Loaded run {run}: {_counted(loaded.rows, 'row')} for {_counted(loaded.sites, 'site')}, "
        f"until {show_time(loaded.until, zone)}."
        if loaded.changed
        else f"Run {run} was loaded before, so nothing has changed."
    )
    if loaded.changed and loaded.past_rows:
        output.warn(f"{_counted(loaded.past_rows, 'row')} had already ended, to no effect.")
    if loaded.changed and loaded.newer_run:
        output.warn(f"Run {loaded.newer_run} was issued later, so its rows stay in force.")
    output.warn_of(loaded.skipped, "Skipped as unknown: {}.")
    output.warn_of(
        loaded.not_sent,
        "Not sent to {}: a VEN gets envelopes only once it has the option limits=understood.",
    )
    output.warn_of(
        loaded.unlimited_in_outage, "Unlimited in an outage, as a VEN has no default: {}."
    )


@command.command("show")
@click.argument("name")
@click.option("--since", type=options.TIME, help="By default now.")
@click.option("--until", type=options.TIME, help="By default the end of its last row.")
@options.data_dir
@options.as_json
def show(name: str, since: str | None, until: str | None, folder: Path, as_json: bool) -> None:
    """The rows of the site with this device name or NMI.

    \b
    Example:
      tieline envelopes show inverter-1 --since -1h
    """

    async def work(head_end: "HeadEnd") -> tuple[list["EnvelopeRow"], tzinfo]:
        period = {"since": _moment(head_end, since), "until": _moment(head_end, until)}
        return await head_end.envelopes.show(name, **period), head_end.core.zone

    rows, zone = session.run_on(folder, work)
    if as_json:
        output.print_json(rows)
        return
    lines = (
        [
            show_time(row.start, zone),
            show_duration(timedelta(seconds=row.duration_s)),
            *(
                "" if watts is None else show_watts(watts)
                for watts in (row.export_w, row.import_w, row.generation_w, row.load_w)
            ),
            "" if row.ramp_s is None else f"{row.ramp_s:g}s",
            row.run,
        ]
        for row in rows
    )
    header = ["start", "for", "export", "import", "generation", "load", "ramp", "run"]
    output.print_table(header, lines, "It has no envelopes for that time.")


@command.command("clear")
@click.option("--to", default="all", show_default=True, metavar="NAME|GROUP|all", help="For whom.")
@options.data_dir
@options.as_json
def clear(to: str, folder: Path, as_json: bool) -> None:
    """End envelopes now, so that the defaults hold. The past stays as it was.

    \b
    Example:
      tieline envelopes clear --to feeder-7
    """
    sites = session.run_on(folder, lambda head_end: head_end.envelopes.clear(to))
    if as_json:
        output.print_json({"sites": sites})
    else:
        click.echo(f"Cleared the envelopes of {_counted(sites, 'site')}.")


@command.command("status")
@options.data_dir
@options.as_json
def status(folder: Path, as_json: bool) -> None:
    """Whether the table is running out, and the latest runs.

    \b
    Example:
      tieline envelopes status
    """

    async def work(head_end: "HeadEnd") -> tuple["EnvelopeStatus", tzinfo]:
        return await head_end.envelopes.status(), head_end.core.zone

    found, zone = session.run_on(folder, work)
    if as_json:
        output.print_json(found)
        return
    click.echo(f"Envelopes are loaded for {_counted(found.sites.covered, 'site')}.")
    lines = (
        [
            run.run,
            show_time(run.issued, zone),
            run.sites,
            run.rows,
            "cleared" if run.clears else show_time(run.until, zone),
        ]
        for run in found.runs
    )
    empty = "No runs yet. Load one with `tieline envelopes load`."
    output.print_table(["run", "issued", "sites", "rows", "until"], lines, empty)
    for warning in found.warnings:
        output.warn(warning)
