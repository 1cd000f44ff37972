"""`tieline serve`."""

from pathlib import Path
from typing import Any

import click

from tieline.cli import options
from tieline.cli.session import run_loop, start_logging, until_stopped

_PORT = click.IntRange(0, 65535)


@click.command("serve")
@options.data_dir
@click.option("--host", help="The address to listen on.  [default: 127.0.0.1]")
@click.option("--name", "names", multiple=True, help="A name by which devices reach this machine.")
@click.option("--sep2-port", type=_PORT, help="IEEE 2030.5.  [default: 8443]")
@click.option("--openadr-port", type=_PORT, help="OpenADR.  [default: 8444]")
@click.option("--console-port", type=_PORT, help="The operator's port.  [default: 8080]")
@click.option("--database", metavar="URL", help="postgresql://...  [default: SQLite in the folder]")
@options.verbose
def command(folder: Path, verbose: bool, **given: Any) -> None:
    """Run the head-end. The first start creates its settings, certificates and database.

    \b
    Example:
      tieline serve --host 0.0.0.0 --name headend.example.net
    """
    from openadr.vtn.settings import BASE_PATH
    from tieline.config import Config
    from tieline.headend import HeadEnd

    config = Config.load(folder, server={k: v for k, v in given.items() if v not in (None, ())})
    start_logging(verbose, config.settings.server.log_format == "json")

    async def serve() -> None:
        with until_stopped() as stopped:
            async with HeadEnd(config) as head_end:
                click.echo(f"IEEE 2030.5   {head_end.sep2_url}/dcap")
                click.echo(f"OpenADR       {head_end.openadr_url}{BASE_PATH}")
                click.echo(
                    f"Console       {head_end.console_url}  (token in {head_end.folder.token_file})"
                )
                click.echo(f"Data          {folder}")
                click.echo("Ready. Enrol a client with `tieline enroll`; stop with Ctrl-C.")
                await stopped.wait()

    run_loop(serve())
