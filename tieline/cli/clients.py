"""What `tieline sep2` and `tieline ven` share: the options of a client, and running one."""

import asyncio
import functools
from collections.abc import Callable, Coroutine
from pathlib import Path
from typing import Any

import click

from gridcore.errors import TielineError
from tieline.cli import options
from tieline.cli.session import run_loop, start_logging, until_stopped

Command = Callable[..., None]

# By command group: a key that only its identity.json has, and whose identity that makes it.
_IDENTITIES = {"sep2": ("lfdi", "an IEEE 2030.5 client"), "ven": ("fingerprint", "an OpenADR VEN")}


def address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (port.isdecimal() and int(port) < 2**16):
        raise TielineError(f"{text!r} is not [HOST:]PORT, such as 192.0.2.7:8445")
    return host.strip("[]") or "127.0.0.1", int(port)


def lfdi(text: str) -> bytes:
    from gridcore.identity import parse_lfdi

    return parse_lfdi(text)


def pinning_options(command: Command) -> Command:
    """How to trust an IEEE 2030.5 server that is a smart meter."""
    command = click.option(
        "--legacy-renegotiation",
        is_flag=True,
        help="Accept a server without secure renegotiation (RFC 5746), as some meters are.",
    )(command)
    return click.option(
        "--server-lfdi",
        type=options.Parsed("lfdi", lfdi),
        help="Accept only this server, whatever its host name. It makes ca.pem optional.",
    )(command)


def _refuse_other_protocol(group: str | None, folder: Path) -> None:
    """The URL in the other protocol's identity leads to a server that can only say 404 or 501."""
    from gridcore.identity import Identity

    details = Identity.load(folder, needs_roots=False).details
    named = [name for name, (key, _) in _IDENTITIES.items() if details.get(key)]
    if group in _IDENTITIES and named and group not in named:
        raise TielineError(
            f"{folder} is the identity of {_IDENTITIES[named[0]][1]}; use it with "
            f"`tieline {named[0]} run`, or give the URL of a server that admits it"
        )


def server_options(command: Command) -> Command:
    @functools.wraps(command)
    def checked(**given: Any) -> None:
        parent = click.get_current_context().parent
        if parent and (given["url"] or "/").startswith("/") and not given.get("discover"):
            _refuse_other_protocol(parent.info_name, given["identity"])
        command(**given)

    identity = click.option(
        "--identity",
        type=click.Path(path_type=Path),
        required=True,
        help="The folder with cert.pem, key.pem and ca.pem.",
    )
    return click.argument("url", required=False)(identity(checked))


def running_options(command: Command) -> Command:
    for option in (
        options.verbose,
        options.as_json,
        click.option("--listen-url", help="That port as the server reaches it."),
        click.option(
            "--listen",
            type=options.Parsed("[host:]port", address),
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
