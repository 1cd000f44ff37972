"""`tieline serve`."""

import asyncio
import contextlib
import gc
import multiprocessing
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gridcore.errors import TielineError
from tieline.cli import options
from tieline.cli.session import run_loop, start_logging, until_stopped

if TYPE_CHECKING:
    from multiprocessing.synchronize import Event

    from tieline.config import Config

_PORT = click.IntRange(0, 65535)


@click.command("serve")
@options.data_dir
@click.option("--host", help="The address to listen on.  [default: 127.0.0.1]")
@click.option("--name", "names", multiple=True, help="A name by which devices reach this machine.")
@click.option("--sep2-port", type=_PORT, help="IEEE 2030.5.  [default: 8443]")
@click.option("--openadr-port", type=_PORT, help="OpenADR.  [default: 8444]")
@click.option("--console-port", type=_PORT, help="The operator's port.  [default: 8080]")
@click.option("--database", metavar="URL", help="postgresql://...  [default: SQLite in the folder]")
@click.option(
    "--workers", type=click.IntRange(1, 64), help="Several need PostgreSQL.  [default: 1]"
)
@options.verbose
def command(folder: Path, verbose: bool, **given: Any) -> None:
    """Run the head-end. The first start creates its settings, certificates and database.

    \b
    Example:
      tieline serve --host 0.0.0.0 --name headend.example.net
    """
    from tieline.config import Config

    config = Config.load(folder, server={k: v for k, v in given.items() if v not in (None, ())})
    prepare_process(config, verbose)
    run_loop(_serve(config, verbose))


def prepare_process(config: "Config", verbose: bool) -> None:
    start_logging(verbose, config.settings.server.log_format == "json")
    # Most objects die with their request; looking for cycles after every 700 is wasted work.
    gc.set_threshold(50_000, 20, 100)
    # A request takes the interpreter lock several times, and each time waits this long for a
    # thread that is busy with an operator's table or report.
    sys.setswitchinterval(0.0005)
    with contextlib.suppress(ImportError, ValueError, OSError):
        import resource

        # Each connection is an open file, and the usual allowance is 1,024.
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = max(soft, config.settings.limits.connections + 1024)
        resource.setrlimit(
            resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard)
        )


async def _serve(config: "Config", verbose: bool) -> None:
    from tieline.server.headend import HeadEnd
    from tieline.server.workers import supervised

    alone = config.settings.server.workers == 1
    with until_stopped() as stopped:
        async with (
            HeadEnd(config) if alone else supervised(config, partial(_work, verbose)) as head_end
        ):
            folder = head_end.folder
            for plugin in config.settings.served():
                click.echo(f"{plugin.title:13} {folder.entry_point(plugin.name)}")
            console = folder.last_start()["console_url"]
            click.echo(f"Console       {console}  (the token is in {folder.token_file})")
            click.echo("Ready. Enrol a client with `tieline enroll`; stop with Ctrl-C.")
            await stopped.wait()


def _work(verbose: bool, config: "Config", ready: "Event") -> None:
    """One of several workers, in a process of its own. It ends with its supervisor."""
    from tieline.server.headend import HeadEnd

    async def serve() -> None:
        with until_stopped() as stopped:
            if supervisor := multiprocessing.parent_process():
                asyncio.get_running_loop().add_reader(supervisor.sentinel, stopped.set)
            async with HeadEnd(config):
                ready.set()
                await stopped.wait()

    prepare_process(config, verbose)
    try:
        run_loop(serve())
    except TielineError as error:
        sys.exit(f"Error: {error}")
