"""What `tieline sep2` and `tieline ven` share: the options of a client, and running one."""

import asyncio
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any

import click

from gridcore.errors import TielineError
from tieline.cli import options
from tieline.cli.session import run_loop, start_logging, until_stopped

Command = Callable[..., None]


def _address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (port.isdecimal() and int(port) < 2**16):
        raise TielineError(f"{text!r} is not [HOST:]PORT, such as 192.0.2.7:8445")
    return host.strip("[]") or "127.0.0.1", int(port)


def server_options(command: Command) -> Command:
    identity = click.option(
        "--identity",
        type=click.Path(path_type=Path),
        required=True,
        help="The folder with cert.pem, key.pem and ca.pem.",
    )
    return click.argument("url", required=False)(identity(command))


def running_options(command: Command) -> Command:
    for option in (
        options.verbose,
        options.as_json,
        click.option("--listen-url", help="That port as the server reaches it."),
        click.option(
            "--listen",
            type=options.Parsed("[host:]port", _address),
            help="Be told of changes at this address, instead of polling.",
        ),
        click.option(
            "--state",
            type=click.Path(dir_okay=False, path_type=Path),
            help="The state file, by default in the identity folder.",
        ),
    ):
        command = option(command)
    return command


def run_until_stopped(work: Coroutine[Any, Any, None], verbose: bool) -> None:
    async def race() -> None:
        with until_stopped() as stopped:
            working, waiting = asyncio.create_task(work), asyncio.create_task(stopped.wait())
            await asyncio.wait([working, waiting], return_when=asyncio.FIRST_COMPLETED)
            waiting.cancel()
            working.cancel()
            await asyncio.wait([working])
            if not working.cancelled():
                working.result()

    start_logging(verbose)
    run_loop(race())
