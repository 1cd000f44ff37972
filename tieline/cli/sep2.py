"""`tieline sep2`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gridcore.errors import TielineError
from tieline.cli import options, sep2_publish

if TYPE_CHECKING:
    from ieee2030_5.client import Change


@click.group("sep2")
def command() -> None:
    """Speak IEEE 2030.5 itself.

    \b
    Example:
      tieline sep2 get https://127.0.0.1:8443/dcap --identity inverter-1
    """


def _lfdi(text: str) -> bytes:
    from gridcore.identity import parse_lfdi

    return parse_lfdi(text)


def _address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (host and port.isdecimal() and int(port) < 2**16):
        raise TielineError(f"{text!r} is not HOST:PORT, such as 192.168.1.20:8445")
    return host.strip("[]"), int(port)


def _server_options(function: Callable[..., None]) -> Callable[..., None]:
    for option in (
        click.option("--exi", is_flag=True, help="Speak EXI instead of XML."),
        click.option(
            "--edition", type=click.Choice(["2018", "2023"]), help="By default, the server's."
        ),
        click.option(
            "--server-lfdi",
            type=options.Parsed("lfdi", _lfdi),
            help="Accept only this server, whatever its host name.",
        ),
        click.option(
            "--identity",
            "folder",
            type=click.Path(path_type=Path),
            required=True,
            help="The folder with cert.pem, key.pem and ca.pem.",
        ),
        click.argument("url", required=False),
        options.as_json,
    ):
        function = option(function)
    return function


@command.command()
@_server_options
def get(url: str | None, folder: Path, exi: bool, as_json: bool, **settings: Any) -> None:
    """Print a resource of any server. A list comes whole, unless URL has a query.

    URL may be a path on the identity's own server, and is by default its entry point.

    \b
    Example:
      tieline sep2 get /edev --identity inverter-1 --json
    """
    import asyncio
    import json

    from lxml import etree

    from gridcore.identity import Identity
    from ieee2030_5 import codec
    from ieee2030_5.client import ClientSettings, Connection

    chosen = ClientSettings(encoding="exi" if exi else "xml", **settings)
    server = None if (url or "/").startswith("/") else url
    connection = Connection(Identity.load(folder), server, chosen)

    async def read() -> Any:
        async with connection:
            return await connection.read(url or connection.url)

    if (model := asyncio.run(read())) is None:
        click.echo("The server's answer is empty.", err=True)
    elif as_json:
        click.echo(json.dumps(codec.to_json(model), indent=2))
    else:
        root = etree.fromstring(codec.write(model, connection.edition, connection.profile))
        click.echo(etree.tostring(root, pretty_print=True, encoding="unicode"), nl=False)


def _line(change: "Change", as_json: bool) -> str:
    import json
    from datetime import UTC, datetime

    from ieee2030_5 import codec

    def plain(model: Any) -> dict[str, Any]:
        return {key: value for key, value in codec.to_json(model).items() if key != "@type"}

    time, lfdi = datetime.fromtimestamp(change.at, UTC).isoformat(), change.lfdi.hex().upper()
    modes = plain(change.effective) | change.settings
    if as_json:
        events = [
            codec.to_json(one.event) | ({"prices": [*map(plain, one.blocks)]} if one.blocks else {})
            for one in change.events
        ]
        return json.dumps({"time": time, "lfdi": lfdi, "effective": modes, "events": events})
    parts = [f"{mode}={json.dumps(value)}" for mode, value in modes.items()]
    parts += [f"{type(e.event).__name__} {e.event.mrid.hex().upper()}" for e in change.events]
    return f"{time}  {lfdi[:8]}  {'; '.join(parts) or 'nothing in force'}"


@command.command()
@_server_options
@click.option("--aggregator", is_flag=True, help="Follow every device that the server lists.")
@click.option(
    "--listen",
    type=options.Parsed("host:port", _address),
    help="Subscribe, and take notifications at this address.",
)
@click.option("--state", type=click.Path(dir_okay=False, path_type=Path), help="The state file.")
@click.option("--simulate", is_flag=True, help="Report as a made-up 5 kW solar inverter would.")
def run(
    url: str | None,
    folder: Path,
    exi: bool,
    as_json: bool,
    state: Path | None,
    simulate: bool,
    **settings: Any,
) -> None:
    """Be a device: follow the server's events, answer them, and print what is in force.

    \b
    Example:
      tieline sep2 run https://127.0.0.1:8443/dcap --identity inverter-1
    """
    import asyncio
    import contextlib
    import logging
    import signal

    from ieee2030_5.client import Client, RequestError
    from tieline.simulation.inverter import simulated_inverters

    logging.basicConfig(format="%(message)s")
    encoding = "exi" if exi else "xml"
    client = Client.from_identity(folder, url=url, state=state, encoding=encoding, **settings)

    async def follow() -> None:
        if task := asyncio.current_task():
            with contextlib.suppress(NotImplementedError):
                asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
        async with client, simulated_inverters(client) if simulate else contextlib.nullcontext():
            try:
                await client.ready()
            except RequestError as error:
                if not error.is_outage and (error.status or 0) < 500:
                    raise
            async for change in client.controls():
                click.echo(_line(change, as_json))

    with contextlib.suppress(KeyboardInterrupt, asyncio.CancelledError):
        asyncio.run(follow())


command.add_command(sep2_publish.command)
