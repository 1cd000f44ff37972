"""`tieline openadr`: what only a VTN can do."""

from collections.abc import Awaitable, Callable, Sequence
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import click

from tieline.cli import options, output
from tieline.cli.instructions import DURATION
from tieline.cli.session import run_on
from tieline.services import quantities

if TYPE_CHECKING:
    from openadr.vtn.operator import VtnOperator
    from openadr.vtn.publishing import Published
    from tieline.server.headend import HeadEnd

T = TypeVar("T")

_FILE = click.argument("file", type=click.Path(dir_okay=False, path_type=Path))


def _run(folder: Path, work: Callable[["VtnOperator"], Awaitable[T]]) -> T:
    return run_on(folder, lambda head_end: work(head_end.openadr))


def _print_events(published: Sequence["Published"], as_json: bool) -> None:
    if as_json:
        output.print_json([each.as_data() for each in published])
        return
    rows = [
        (
            each.event.id,
            each.event.modification,
            each.event.status,
            f"{each.event.start:%F %T %Z}",
            ", ".join(signal.name for signal in each.event.signals),
            quantities.show_tally(each.tally()),
        )
        for each in published
    ]
    header = ("id", "modification", "status", "start", "signals", "replies")
    output.print_table(header, rows, "No event has been published.")
    for each in published:
        output.warn_unreached(each.unreached)


@click.group()
def command() -> None:
    """Publish OpenADR events, request reports, and see registrations and opts.

    \b
    Example:
      tieline openadr publish event.xml --to building-1
      tieline openadr reports building-1
    """


@command.command()
@_FILE
@click.option("--to", help="A VEN, a group or `all`. By default, those that the target names.")
@click.option(
    "--start", type=options.TIME, help="In place of the file's: now, +10m, or an ISO 8601 time."
)
@options.encoding
@options.as_json
@options.data_dir
def publish(
    file: Path, to: str | None, start: str | None, encoding: str | None, as_json: bool, folder: Path
) -> None:
    """Send the events in an oadrDistributeEvent (XML), or in a JSON file: all or none.

    \b
    Example:
      tieline openadr publish event.json --to all --start +10m
    """
    from msgspec.structs import replace

    from openadr.files import read_events

    events = read_events(file, encoding)

    async def work(head_end: "HeadEnd") -> list["Published"]:
        timed = events
        if start is not None:
            first = quantities.parse_time(start, head_end.fleet.now(), head_end.core.zone)
            if any(event.start.tzinfo is None for event in events):
                timed = [replace(event, start=first) for event in events]
            shift = first.replace(microsecond=0) - min(event.start for event in timed)
            timed = [replace(event, start=event.start + shift) for event in timed]
        return await head_end.openadr.publish(*timed, to=to)

    _print_events(run_on(folder, work), as_json)


@command.command()
@_FILE
@options.encoding
@options.as_json
@options.data_dir
def modify(file: Path, encoding: str | None, as_json: bool, folder: Path) -> None:
    """Replace published events by those with the same IDs in a file.

    \b
    Example:
      tieline openadr modify event.json
    """
    from openadr.files import read_events

    events = read_events(file, encoding)
    _print_events(_run(folder, lambda vtn: vtn.modify(*events)), as_json)


@command.command()
@click.argument("event_id")
@options.as_json
@options.data_dir
def cancel(event_id: str, as_json: bool, folder: Path) -> None:
    """Cancel a published event.

    \b
    Example:
      tieline openadr cancel ev-1
    """
    _print_events([_run(folder, lambda vtn: vtn.cancel(event_id))], as_json)


@command.command("events")
@click.argument("event_id", required=False)
@click.option("--last", default=50, type=options.COUNT, show_default=True, help="How many.")
@options.as_json
@options.data_dir
def show_events(event_id: str | None, last: int, as_json: bool, folder: Path) -> None:
    """List the published events, or show one with each VEN's reply.

    \b
    Example:
      tieline openadr events ev-1
    """
    if event_id is None:
        _print_events(_run(folder, lambda vtn: vtn.events(last)), as_json)
        return
    published = _run(folder, lambda vtn: vtn.event(event_id))
    _print_events([published], as_json)
    if not as_json:
        click.echo()
        rows = [
            (name, r.status, r.revision, r.code, r.detail) if r else (name, "no reply", "", "", "")
            for name, r in published.replies.items()
        ]
        output.print_table(("ven", "reply", "modification", "code", "detail"), rows)


@command.command()
@click.argument("group", default="all")
@options.as_json
@options.data_dir
def vens(group: str, as_json: bool, folder: Path) -> None:
    """Show registrations: of one VEN, a group, or all.

    \b
    Example:
      tieline openadr vens
    """
    views = _run(folder, lambda vtn: vtn.vens(group))
    if as_json:
        output.print_json(views)
        return
    rows = []
    for view in views:
        known = view.registration
        state = "cancelled" if known and known.cancelling else known and (known.id or "configured")
        route = (known.transport, known.address) if known else ("", "")
        rows.append((view.name, view.ven_id, view.edition, state or "not registered", *route))
    header = ("name", "venID", "profile", "registration", "transport", "address")
    output.print_table(header, rows, "No VEN is enrolled.")


@command.command()
@click.argument("group", default="all")
@options.as_json
@options.data_dir
def opts(group: str, as_json: bool, folder: Path) -> None:
    """Show availability schedules, and opts in and out of events.

    \b
    Example:
      tieline openadr opts building-1
    """
    views = _run(folder, lambda vtn: vtn.vens(group))
    if as_json:
        output.print_json({view.name: view.opts for view in views})
        return
    rows = [
        (
            view.name,
            opt.id,
            "in" if opt.opt_in else "out",
            opt.reason,
            ", ".join(opt.target.resources + opt.device_classes) or "all",
            when,
        )
        for view in views
        for opt in view.opts
        for when in (
            [f"event {opt.event}"]
            if opt.event
            else [
                f"{w.start:%F %T %Z} for "
                + (quantities.show_duration(w.duration) if w.end else "ever")
                for w in opt.windows
            ]
        )
    ]
    output.print_table(("ven", "id", "opt", "reason", "resources", "when"), rows, "No opts.")


@command.command()
@click.argument("ven")
@options.as_json
@options.data_dir
def reports(ven: str, as_json: bool, folder: Path) -> None:
    """Show the reports that a VEN offers, and those asked of it.

    \b
    Example:
      tieline openadr reports building-1
    """
    view = _run(folder, lambda vtn: vtn.ven(ven))
    if as_json:
        output.print_json({"offerings": view.offerings, "requests": view.requests})
        return
    offered = [
        (each.id, each.name, point.id, point.report_type, point.unit and point.unit.item)
        for each in view.offerings
        for point in each.points
    ]
    output.print_table(
        ("report", "name", "point", "type", "unit"), offered, "It offers no reports."
    )
    click.echo()
    asked = [
        (
            each.request.id,
            each.request.offering,
            quantities.show_duration(each.request.report_back)
            if each.request.report_back
            else "once",
            each.state,
            each.detail,
        )
        for each in view.requests
    ]
    output.print_table(("request", "report", "every", "state", "detail"), asked, "None is asked.")


@command.command("request-report")
@click.argument("ven")
@click.argument("report")
@click.option("--point", "points", multiple=True, help="An rID. By default, all of them.")
@click.option("--every", type=DURATION, help="How often it is sent. By default, once.")
@click.option("--granularity", type=DURATION, help="How often it is sampled. By default, as sent.")
@click.option("--on-change", is_flag=True, help="Send only the values that changed.")
@click.option("--start", type=options.TIME, help="now, -2h, or an ISO 8601 time. History needs it.")
@click.option("--for", "duration", type=DURATION, help="By default, without end.")
@options.as_json
@options.data_dir
def request_report(
    ven: str,
    report: str,
    points: tuple[str, ...],
    every: timedelta | None,
    granularity: timedelta | None,
    on_change: bool,
    start: str | None,
    duration: timedelta | None,
    as_json: bool,
    folder: Path,
) -> None:
    """Ask a VEN for a report: a reportSpecifierID that it offers, or METADATA.

    \b
    Example:
      tieline openadr request-report building-1 meters --every 15m --granularity 5m
    """
    from openadr import Request

    if (on_change and granularity) or ((on_change or granularity) and not every):
        raise click.UsageError("give --every, with either --granularity or --on-change")
    zero = timedelta(0)

    async def work(head_end: "HeadEnd") -> Request:
        now, zone = head_end.fleet.now(), head_end.core.zone
        request = Request(
            offering=report,
            points=points,
            granularity=zero if on_change else granularity or every or zero,
            report_back=every or zero,
            start=quantities.parse_time(start, now, zone) if start else None,
            duration=duration or zero,
        )
        return await head_end.openadr.request_report(ven, request)

    asked = run_on(folder, work)
    if as_json:
        output.print_json(asked)
    else:
        click.echo(f"Asked as {asked.id}.")


@command.command("cancel-report")
@click.argument("ven")
@click.argument("request_id")
@click.option("--last-report", is_flag=True, help="Have one more report follow.")
@options.data_dir
def cancel_report(ven: str, request_id: str, last_report: bool, folder: Path) -> None:
    """Stop a report.

    \b
    Example:
      tieline openadr cancel-report building-1 rr-5f0c2a91b7de
    """
    _run(folder, lambda vtn: vtn.cancel_report(ven, request_id, last_report=last_report))
    click.echo("The VEN will be told to stop it.")


@command.command()
@click.argument("ven")
@options.data_dir
def reregister(ven: str, folder: Path) -> None:
    """Ask a VEN to register again.

    \b
    Example:
      tieline openadr reregister building-1
    """
    _run(folder, lambda vtn: vtn.reregister(ven))
    click.echo("The VEN will be asked to register again.")


@command.command("cancel-registration")
@click.argument("ven")
@options.data_dir
def cancel_registration(ven: str, folder: Path) -> None:
    """End a VEN's registration. It may register again until `devices remove` bars it.

    \b
    Example:
      tieline openadr cancel-registration building-1
    """
    _run(folder, lambda vtn: vtn.cancel_registration(ven))
    click.echo("The registration is cancelled, and the VEN will be told.")
