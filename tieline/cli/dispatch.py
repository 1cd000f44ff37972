"""`tieline dispatch`."""

from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gridcore.vocabulary import Action
from tieline.cli import instructions, options, output, session
from tieline.services.quantities import parse_time

if TYPE_CHECKING:
    from tieline.server.headend import HeadEnd


@click.command("dispatch")
@click.option(
    "--to",
    required=True,
    multiple=True,
    metavar="NAME|GROUP|all",
    help="Who gets it. Each further --to makes a dispatch of its own.",
)
@click.option(
    "--start", type=options.TIME, default="now", metavar="now|+10m|ISO", help="When it begins."
)
@click.option("--for", "duration", required=True, type=instructions.DURATION, help="Such as 30m.")
@instructions.action_options
@click.option(
    "--mandatory",
    is_flag=True,
    help="Make a limit a ceiling that nothing raises, and say that opting out may bring a penalty.",
)
@click.option(
    "--randomize", type=instructions.DURATION, help="Spread its start and end over this time."
)
@click.option("--preview", is_flag=True, help="Say what would happen, and send nothing.")
@click.option(
    "--program", help="Any name, for a tariff or market context of its own; not one of `programs`."
)
@click.option("--key", help="A dispatch with a key that was used before is not sent again.")
@options.data_dir
@options.as_json
def command(
    to: tuple[str, ...],
    start: str,
    duration: timedelta,
    mandatory: bool,
    randomize: timedelta | None,
    preview: bool,
    program: str | None,
    key: str | None,
    folder: Path,
    as_json: bool,
    **actions: Action | None,
) -> None:
    """Send one instruction of one or more modes, in each target's protocol.

    Quantities are per target.

    \b
    Example:
      tieline dispatch --to feeder-7 --start +10m --for 30m --export-limit 1500W
    """
    action = instructions.chosen_instruction(actions, required=True)
    assert action is not None

    async def send(head_end: "HeadEnd") -> None:
        from msgspec.structs import replace

        operator = head_end.operator
        warnings = await head_end.demand_response.program_warnings(program, head_end.sep2)
        sent = await operator.dispatch(
            action,
            to,
            key,
            start=parse_time(start, operator.fleet.now(), operator.zone),
            duration=duration,
            mandatory=mandatory,
            program=program,
            randomize=randomize or timedelta(0),
            preview=preview,
        )
        sent = [replace(one, warnings=warnings) for one in sent]
        for warning in warnings:
            output.warn(warning)
        if as_json and len(to) > 1:
            output.print_json([instructions.delivery_json(one) for one in sent])
            output.warn_unreached({k: v for one in sent for k, v in one.unreached.items()})
            return
        for one in sent:
            instructions.print_delivery(one, operator.zone, as_json, preview)

    session.run_on(folder, send)
