"""`tieline appliances`."""

import os
from pathlib import Path

import click

from gridcore.errors import TielineError
from tieline.cli import output, session


@click.command("appliances")
@click.option(
    "--write", type=click.Path(dir_okay=False, path_type=Path), help="A new gateway file."
)
@click.option(
    "--identity",
    type=click.Path(file_okay=False, path_type=Path),
    default="home-1",
    show_default=True,
    help="The identity folder that the file names.",
)
def command(write: Path | None, identity: Path) -> None:
    """Run a simulated meter, thermostat, washer, EV charger and battery as CoAP servers.

    \b
    Example:
      tieline appliances --write gateway.toml --identity home-1
    """
    from gridcore.clock import SystemClock
    from gridcore.files import replace_file
    from tieline.simulation.appliances import gateway_file, serving, typical_home

    if write and write.exists():
        raise TielineError(f"{write} exists; remove it, or name another file")

    async def run() -> None:
        with session.until_stopped() as stopped:
            async with serving(typical_home(SystemClock())) as uris:
                output.print_fields(uris)
                if write:
                    text = gateway_file(os.path.relpath(identity, write.parent), uris)
                    replace_file(write, text.encode())
                    click.echo(f"Now run: tieline gateway {write}")
                await stopped.wait()

    session.run_loop(run())
