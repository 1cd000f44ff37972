"""`tieline dr`."""

from datetime import date, timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gridcore.vocabulary import InvalidValueError
from tieline.cli import instructions, options, output, session
from tieline.services.quantities import parse_time, parse_watts, show_time, show_watts

if TYPE_CHECKING:
    from tieline.server.headend import HeadEnd
    from tieline.services.demand_response import Enrolment


def _day(text: str) -> date:
    try:
        return date.fromisoformat(text)
    except ValueError:
        raise InvalidValueError(f"{text[:40]!r} is no day; write it as 2030-06-03") from None


_DAY = options.Parsed("day", _day)
_program = click.argument("program")
_sites = click.argument("sites", metavar="SITE...", nargs=-1, required=True)
_from = click.option("--from", "first", type=_DAY, help="The first local day; by default today.")
_until = click.option("--until", "last", type=_DAY, help="The last local day.")


def _print(found: list["Enrolment"], as_json: bool) -> None:
    if as_json:
        output.print_json(found)
    else:
        rows = ([one.site, show_watts(one.watts), one.first, one.last] for one in found)
        output.print_table(["site", "nominated", "from", "until"], rows, "No enrolments.")


@click.group("dr")
def command() -> None:
    """Demand response programs: enrol customers, and call them.

    A program is a [[market.program]] table in tieline.toml. A SITE is a device, an NMI or a group.

    \b
    Example:
      tieline dr call evening --start +2h --for 3h
    """


@command.command("list")
@options.data_dir
@options.as_json
def list_(folder: Path, as_json: bool) -> None:
    """Every program, with its terms.

    \b
    Example:
      tieline dr list
    """
    found = session.run_on(folder, lambda head_end: head_end.demand_response.programs())
    if as_json:
        output.print_json(found)
        return
    rows = (
        [
            one.name,
            "{:%R}-{:%R}".format(*one.terms.hours),
            one.terms.days,
            f"{one.events} of {one.terms.most_events or 'any'} this {one.terms.per}",
            one.terms.baseline,
            one.terms.rate,
            len({enrolment.site for enrolment in one.enrolments}),
        ]
        for one in found
    )
    titles = ["program", "hours", "days", "events", "baseline", "rate", "sites"]
    output.print_table(titles, rows, "No programs. Add a [[market.program]] to tieline.toml.")


@command.command()
@_program
@options.data_dir
@options.as_json
def show(program: str, folder: Path, as_json: bool) -> None:
    """A program's enrolments.

    \b
    Example:
      tieline dr show evening
    """
    found = session.run_on(folder, lambda head_end: head_end.demand_response.program(program))
    if as_json:
        output.print_json(found)
    else:
        _print(found.enrolments, as_json)


@command.command()
@_program
@_sites
@click.option(
    "--load",
    "watts",
    required=True,
    type=options.Parsed("power", parse_watts),
    help="What each site nominates, such as 1.5kW.",
)
@_from
@_until
@options.data_dir
@options.as_json
def enroll(
    program: str,
    sites: tuple[str, ...],
    watts: float,
    first: date | None,
    last: date | None,
    folder: Path,
    as_json: bool,
) -> None:
    """Enrol sites for some days, in place of what held on those.

    \b
    Example:
      tieline dr enroll evening home-1 --load 1.5kW --until 2030-08-31
    """
    terms = program, sites, watts, first, last
    _print(session.run_on(folder, lambda own: own.demand_response.enroll(*terms)), as_json)


@command.command()
@_program
@_sites
@_from
@options.data_dir
@options.as_json
def leave(
    program: str, sites: tuple[str, ...], first: date | None, folder: Path, as_json: bool
) -> None:
    """End sites' enrolments, and show what is left of them.

    \b
    Example:
      tieline dr leave evening home-1 --from 2030-07-01
    """
    terms = program, sites, first
    _print(session.run_on(folder, lambda own: own.demand_response.leave(*terms)), as_json)


@command.command("opt-out")
@_program
@_sites
@click.option("--on", "--from", "first", required=True, type=_DAY, help="The first local day.")
@_until
@options.data_dir
@options.as_json
def opt_out(
    program: str,
    sites: tuple[str, ...],
    first: date,
    last: date | None,
    folder: Path,
    as_json: bool,
) -> None:
    """Leave sites out of the calls of one day, or of several.

    \b
    Example:
      tieline dr opt-out evening home-1 --on 2030-06-03
    """
    terms = program, sites, first, last
    names = session.run_on(folder, lambda head_end: head_end.demand_response.opt_out(*terms))
    if as_json:
        output.print_json(names)
    else:
        click.echo(f"{len(names)} site(s) will not be called from {first} to {last or first}.")


@command.command()
@_program
@click.option("--start", default="now", type=options.TIME, metavar="now|+2h|ISO", help="When.")
@click.option("--for", "duration", required=True, type=instructions.DURATION, help="Such as 3h.")
@options.data_dir
@options.as_json
def call(program: str, start: str, duration: timedelta, folder: Path, as_json: bool) -> None:
    """Send each enrolled site an event, within the program's hours, notice and cap.

    \b
    Example:
      tieline dr call evening --start 2030-06-03T17:00 --for 3h
    """

    async def send(head_end: "HeadEnd") -> None:
        zone = head_end.operator.zone
        begins = parse_time(start, head_end.fleet.now(), zone)
        with output.working("Calling"):
            made = await head_end.demand_response.call(program, begins, duration)
        if as_json:
            output.print_json(made)
        else:
            click.echo(
                f"Call {made.id}: {len(made.sent)} site(s) from {show_time(made.start, zone)}."
            )
            click.echo(f"See how it stands with: tieline market runs {made.id}")
        output.warn_unreached(made.left_out)

    session.run_on(folder, send)


@command.command()
@click.argument("call_id", metavar="CALL")
@options.data_dir
@options.as_json
def cancel(call_id: str, folder: Path, as_json: bool) -> None:
    """Cancel every event of a call. What was delivered is still paid.

    \b
    Example:
      tieline dr cancel c3f9a2c1b7e04
    """
    session.run_on(folder, lambda head_end: head_end.demand_response.cancel(call_id))
    if as_json:
        output.print_json({"id": call_id, "cancelled": True})
    else:
        click.echo(f"Call {call_id} is cancelled.")
