"""`tieline market request`, `activate` and `cancel`."""

from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gridcore import vocabulary as words
from tieline.cli import instructions, options, output, session
from tieline.services import quantities

if TYPE_CHECKING:
    from tieline.server.headend import HeadEnd
    from tieline.services.markets import Kind, RequestView

_WATTS = options.Parsed("power", quantities.parse_watts)

_group = click.option("--group", help="The mechanism's group, if it runs for several.")
_start = click.option(
    "--start", type=options.TIME, default="now", metavar="now|+10m|ISO", help="When it begins."
)
_for = click.option(
    "--for", "duration", required=True, type=instructions.DURATION, help="Such as 3h."
)


def _each(parse: Callable[[str], words.Action]) -> options.Parsed:
    return options.Parsed("values", lambda text: [parse(one) for one in text.split()])


def _ask(
    folder: Path,
    kind: "Kind",
    group: str | None,
    instruction: words.Instruction | None,
    start: str,
    duration: timedelta,
    as_json: bool,
) -> None:
    from tieline.services import markets

    async def ask(head_end: "HeadEnd") -> "RequestView":
        begins = quantities.parse_time(start, head_end.fleet.now(), head_end.operator.zone)
        return await markets.ask(head_end.services, kind, group, instruction, begins, duration)

    asked = session.run_on(folder, ask)
    if as_json:
        output.print_json(asked)
    else:
        click.echo(f"Asked {asked.mechanism}. See the outcome with: tieline market runs {asked.id}")


@click.command()
@_group
@_start
@_for
@click.option("--import-limit", type=_WATTS, help="The most that the feeder may draw.")
@click.option("--export-limit", type=_WATTS, help="The most that it may export.")
@click.option("--shed", type=_WATTS, help="How much less it is to draw than with no market.")
@options.data_dir
@options.as_json
def request(
    group: str | None,
    start: str,
    duration: timedelta,
    import_limit: float | None,
    export_limit: float | None,
    shed: float | None,
    folder: Path,
    as_json: bool,
) -> None:
    """Ask the flexibility market to clear. Quantities are for the whole feeder.

    With no quantity, it clears within the feeder's own limits.

    \b
    Example:
      tieline market request --start +2h --for 3h --import-limit 150kW
    """
    kinds = (
        (words.ImportLimit, import_limit),
        (words.ExportLimit, export_limit),
        (words.Shed, shed),
    )
    if len(given := [kind(watts) for kind, watts in kinds if watts is not None]) > 1:
        raise click.UsageError("Give at most one of --import-limit, --export-limit, --shed.")
    _ask(folder, "flexibility", group, given[0] if given else None, start, duration, as_json)


@click.command()
@_group
@_start
@_for
@click.option(
    "--deliver",
    type=_each(lambda text: words.Setpoint(0.0 - quantities.parse_watts(text))),
    help="Give this much in all, such as 10kW.",
)
@click.option("--price", type=_each(quantities.ACTIONS["price"]), help="Follow this price per kWh.")
@click.option(
    "--power-factor", type=click.FloatRange(0, 1, min_open=True), help="Raise the site's to this."
)
@options.data_dir
@options.as_json
def activate(
    group: str | None,
    start: str,
    duration: timedelta,
    deliver: list[words.Action] | None,
    price: list[words.Action] | None,
    power_factor: float | None,
    folder: Path,
    as_json: bool,
) -> None:
    """Ask the virtual power plant for a service. Several values share the time evenly.

    \b
    Example:
      tieline market activate --deliver "10kW 12kW 8kW" --start +10m --for 45m
    """
    factor: list[words.Action] = [words.PowerFactor(power_factor)] if power_factor else []
    if len(given := [one for one in (deliver, price, factor) if one]) != 1:
        raise click.UsageError("Give one of --deliver, --price, --power-factor.")
    step = timedelta(seconds=duration.total_seconds() // len(given[0]))
    schedule = words.Schedule(tuple(words.Step(step, action) for action in given[0]))
    _ask(folder, "vpp", group, schedule, start, schedule.duration, as_json)


@click.command()
@click.argument("run_id", metavar="RUN")
@options.data_dir
def cancel(run_id: str, folder: Path) -> None:
    """Take back a request or an activation. What was delivered is still settled.

    \b
    Example:
      tieline market cancel a3f09c1d27b44
    """
    from tieline.services import markets

    session.run_on(folder, lambda head_end: markets.cancel(head_end.services, run_id))
    click.echo(f"{run_id} is cancelled.")
