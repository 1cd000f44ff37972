"""`tieline backstop`."""

from datetime import timedelta, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gridcore.vocabulary import Limits
from tieline.cli import instructions, options, output, session
from tieline.services.quantities import parse_watts, show_duration, show_limits, show_time

if TYPE_CHECKING:
    from gridcore.fleet import BackstopStatus
    from tieline.server.headend import HeadEnd
    from tieline.services.compliance import Measured
    from tieline.services.operator import Operator

_POWER = options.Parsed("power", parse_watts)


@click.group("backstop")
def command() -> None:
    """Start, watch and release an emergency limit that outranks everything else.

    \b
    Example:
      tieline backstop start --to feeder-7 --for 2h --export-limit 0W
    """


def _json(status: "BackstopStatus") -> dict[str, object]:
    fields = {name: getattr(status, name) for name in status.__struct_fields__}
    backstop = status.backstop
    terms = {name: getattr(backstop, name) for name in ("id", "to", "start", "end", "limits")}
    return terms | fields


def _print(status: "BackstopStatus", zone: tzinfo, measured: "Measured | None" = None) -> None:
    from tieline.services.compliance import show_measured

    backstop = status.backstop
    spread = backstop.randomize and f", each site up to {show_duration(backstop.randomize)} later"
    output.print_fields(
        {
            "Backstop": backstop.id,
            "Status": status.status,
            "Holds": show_limits(backstop.limits),
            "To": backstop.to,
            "Reason": backstop.reason or None,
            "Start": show_time(backstop.start, zone),
            "End": show_time(backstop.end, zone) + (spread or ""),
            "Sites": f"{status.sites}: {status.not_reached} not reached, {status.sent} sent, "
            f"{status.acknowledged} acknowledged, {status.started} started",
            "Measured": measured and show_measured(measured),
            "Still exceeded by": measured and ", ".join(measured.exceeding[:10]),
            "Declined by": ", ".join(status.declined[:10]) or None,
        }
    )
    for name, sites in status.cancelled.items():
        click.echo(output.printable(f"It cancels the publication {name} at {sites} site(s)."))
    output.warn_unreached(status.unreached | status.not_sent)


@command.command()
@click.option("--to", required=True, metavar="NAME|GROUP|all", help="The sites that it holds.")
@click.option("--for", "duration", required=True, type=instructions.DURATION, help="Such as 2h.")
@click.option("--export-limit", type=_POWER, help="Export at most this, such as 0W.")
@click.option("--generation-limit", type=_POWER, help="Generate at most this.")
@click.option("--disconnect", is_flag=True, help="Open each DER's switch to the grid.")
@click.option("--de-energize", is_flag=True, help="Have each DER cease to exchange power.")
@click.option(
    "--randomize", type=instructions.DURATION, help="Spread its end over this time, such as 5m."
)
@click.option("--reason", default="", help="Why, for the record.")
@options.data_dir
@options.as_json
def start(
    to: str,
    duration: timedelta,
    export_limit: float | None,
    generation_limit: float | None,
    disconnect: bool,
    de_energize: bool,
    randomize: timedelta | None,
    reason: str,
    folder: Path,
    as_json: bool,
) -> None:
    """Start one now. It never raises a limit, and it holds for devices that join later.

    \b
    Example:
      tieline backstop start --to all --for 2h --generation-limit 0W --reason "minimum demand"
    """
    limits = Limits(
        export_watts=export_limit,
        generation_watts=generation_limit,
        connect=False if disconnect else None,
        energize=False if de_energize else None,
    )
    if limits == Limits():
        raise click.UsageError(
            "Give --export-limit, --generation-limit, --disconnect or --de-energize."
        )

    async def begin(operator: "Operator") -> None:
        backstop = await operator.fleet.start_backstop(
            limits, to=to, duration=duration, randomize=randomize or timedelta(0), reason=reason
        )
        status = await operator.fleet.backstop_status(backstop.id)
        if as_json:
            output.print_json(_json(status))
            output.warn_unreached(status.unreached | status.not_sent)
        else:
            _print(status, operator.zone)
            click.echo(f"End it with: tieline backstop release {backstop.id}")
        if status.sites == status.not_reached:
            click.echo("Warning: it reaches no site yet.", err=True)

    session.run(folder, begin)


@command.command()
@click.argument("backstop_id", metavar="[ID]", required=False)
@options.data_dir
@options.as_json
def status(backstop_id: str | None, folder: Path, as_json: bool) -> None:
    """How far each backstop that holds has come; with an ID, that one, even if it is over.

    \b
    Example:
      tieline backstop status
    """

    async def show(head_end: "HeadEnd") -> None:
        operator = head_end.operator
        ids = [backstop_id] if backstop_id else [one.id for one in await operator.backstops()]
        found = [await operator.fleet.backstop_status(one) for one in ids]
        seen = [(one, await head_end.compliance.of_backstop(one.backstop.id)) for one in found]
        if as_json:
            whole = [_json(one) | {"measured": measured} for one, measured in seen]
            output.print_json(whole[0] if backstop_id else whole)
            return
        for one, measured in seen:
            _print(one, operator.zone, measured)
            click.echo()
        if not found:
            click.echo("No backstop holds.")
            for past in await operator.backstops(past=3):
                click.echo(f"{past.id} ended at {show_time(past.end, operator.zone)}.")

    session.run_on(folder, show)


@command.command()
@click.argument("backstop_id", metavar="ID")
@click.option(
    "--randomize", type=instructions.DURATION, help="Let the sites go over this time, such as 5m."
)
@options.data_dir
@options.as_json
def release(backstop_id: str, randomize: timedelta | None, folder: Path, as_json: bool) -> None:
    """End one. Each site goes back to what its timeline says.

    \b
    Example:
      tieline backstop release b3f9a2c1b7e04 --randomize 5m
    """

    async def end(operator: "Operator") -> None:
        await operator.fleet.release_backstop(backstop_id, randomize)
        status = await operator.fleet.backstop_status(backstop_id)
        if as_json:
            output.print_json(_json(status))
        elif status.status == "releasing":
            last = show_time(status.backstop.over, operator.zone)
            click.echo(
                f"Backstop {backstop_id} lets its last site go by {last}. "
                "To hasten that, release it again with a shorter --randomize, such as 0s."
            )
        else:
            click.echo(f"Backstop {backstop_id} is {status.status}.")

    session.run(folder, end)
