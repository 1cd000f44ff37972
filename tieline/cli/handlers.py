"""`tieline handlers`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from tieline.cli import options, output, session
from tieline.services.quantities import show_time

if TYPE_CHECKING:
    from tieline.services.operator import Operator


@click.group("handlers")
def command() -> None:
    """See and retry the facts on which a handler kept failing.

    \b
    Example:
      tieline handlers parked
    """


@command.command()
@options.data_dir
@options.as_json
def parked(folder: Path, as_json: bool) -> None:
    """The facts that a handler gave up on, each with the last error.

    \b
    Example:
      tieline handlers parked --json
    """

    async def show(operator: "Operator") -> None:
        facts = await operator.parked_facts()
        if as_json:
            output.print_json(facts)
        else:
            rows = ([show_time(f.at, operator.zone), f.handler, f.kind, f.error] for f in facts)
            output.print_table(["parked", "handler", "fact", "error"], rows, "Nothing is parked.")

    session.run(folder, show)


@command.command()
@options.data_dir
def retry(folder: Path) -> None:
    """Give every parked fact to its handler again, as after mending the handler.

    \b
    Example:
      tieline handlers retry
    """
    count = session.run(folder, lambda operator: operator.retry_parked())
    click.echo(f"{count} parked facts will be delivered again.")
