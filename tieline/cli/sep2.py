"""`tieline sep2`."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gridcore.errors import TielineError
from tieline.cli import clients, options, sep2_publish

if TYPE_CHECKING:
    from gridcore.clock import Clock
    from ieee2030_5.client import Change, Client
    from tieline.simulation.scenario import ConditionChange, Scenario

_EXERCISES = (
    *("aggregated-devices", "current-controls", "der-components", "disabled-mode"),
    *("file-download", "flow-reservation", "in-band-delete", "load-shed", "network-status"),
    *("power-status", "proxied-devices", "user"),
)


@click.group("sep2")
def command() -> None:
    """Speak IEEE 2030.5 itself.

    \b
    Example:
      tieline sep2 get https://127.0.0.1:8443/dcap --identity inverter-1
    """


def _category(text: str) -> int:
    if not re.fullmatch(r"(0[xX])?[0-9a-fA-F]{1,8}", text):
        raise TielineError(f"{text!r} is not a deviceCategory in hex, such as 200000 for solar")
    return int(text, 16)


def _managed(text: str) -> tuple[bytes, int | None]:
    from gridcore.identity import parse_pin

    lfdi, _, pin = text.partition(",")
    return clients.lfdi(lfdi), parse_pin(pin) if pin else None


def _condition(text: str) -> "ConditionChange":
    from tieline.simulation.scenario import parse_condition

    return parse_condition(text)


def _server_options(function: clients.Command) -> clients.Command:
    for option in (
        click.option("--exi", is_flag=True, help="Speak EXI instead of XML."),
        click.option(
            "--edition", type=click.Choice(["2018", "2023"]), help="By default, the server's."
        ),
        clients.pinning_options,
        clients.server_options,
    ):
        function = option(function)
    return function


@command.command()
@_server_options
@options.as_json
def get(url: str | None, identity: Path, exi: bool, as_json: bool, **settings: Any) -> None:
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
    from ieee2030_5.client import ClientSettings
    from ieee2030_5.client.connection import Connection

    chosen = ClientSettings(encoding="exi" if exi else "xml", **settings)
    server = None if (url or "/").startswith("/") else url
    own = Identity.load(identity, needs_roots=chosen.server_lfdi is None)
    connection = Connection(own, server, chosen)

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


def line(change: "Change", as_json: bool) -> str:
    import json
    from datetime import UTC, datetime

    from ieee2030_5 import codec
    from ieee2030_5.client import acting

    def plain(model: Any) -> dict[str, Any]:
        return {key: value for key, value in codec.to_json(model).items() if key != "@type"}

    time, lfdi = datetime.fromtimestamp(change.at, UTC).isoformat(), change.lfdi.hex().upper()
    modes = plain(change.effective) | change.settings
    if as_json:
        events = [
            codec.to_json(one.event) | ({"prices": acting.prices(one)} if one.blocks else {})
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
    "--manage",
    type=options.Parsed("lfdi[,pin]", _managed),
    multiple=True,
    help="As an aggregator, register this device if the server does not list it.",
)
@click.option(
    "--pen",
    type=click.IntRange(0, 2**32 - 1),
    help="The maker's IANA enterprise number, which ends its mRIDs.",
)
@click.option(
    "--category",
    type=options.Parsed("hex", _category),
    help="The device's deviceCategory bits. Other events are ignored.",
)
@click.option("--discover", metavar="ADDRESS", help="Find the server by DNS-SD on this interface.")
@click.option("--simulate", is_flag=True, help="Report as a made-up 5 kW solar inverter would.")
@click.option("--nmi", help="The made-up inverter's connection point, for a CSIP-AUS server.")
@click.option(
    "--exercise",
    type=click.Choice(_EXERCISES),
    multiple=True,
    help="Have the made-up inverter use this feature too, to try a server.",
)
@click.option(
    "--condition",
    type=options.Parsed("[delay:]name=value", _condition),
    multiple=True,
    help="Set the made-up inverter's sun, load, setpoint, voltage, frequency, switch or obey, "
    "at once or later: load=1kW, 2m:switch=off.",
)
@click.option("--drm", is_flag=True, help="Have it report the response modes of AS/NZS 4755.")
@clients.running_options
def run(
    simulate: bool,
    exercise: Sequence[str],
    condition: Sequence["ConditionChange"],
    drm: bool,
    nmi: str | None,
    as_json: bool,
    verbose: bool,
    **given: Any,
) -> None:
    """Be a device: follow the server's events, answer them, and print what is in force.

    \b
    Example:
      tieline sep2 run https://127.0.0.1:8443/dcap --identity inverter-1
    """
    from gridcore.clock import SystemClock
    from tieline.simulation.scenario import Scenario

    if given["url"] and given["discover"]:
        raise click.UsageError("give a URL or --discover, not both")
    simulate = bool(simulate or exercise or condition or drm or nmi)
    scenario = Scenario(condition, drm, nmi)

    def show(change: "Change") -> None:
        click.echo(line(change, as_json))

    async def work() -> None:
        client = await client_for(clock=(clock := SystemClock()), simulate=simulate, **given)
        await follow(client, clock, simulate, exercise, show, scenario)

    clients.run_until_stopped(work(), verbose)


async def client_for(
    identity: Path,
    url: str | None,
    discover: str | None,
    exi: bool,
    manage: Sequence[tuple[bytes, int | None]] = (),
    pen: int | None = None,
    simulate: bool = False,
    **chosen: Any,
) -> "Client":
    from gridcore.identity import Identity
    from ieee2030_5.client import Client
    from tieline.simulation.der_controls import MODES

    if discover:
        url = await _discovered(discover, Identity.load(identity, needs_roots=False).sfdi)
    if simulate:
        chosen["modes"] = MODES | {"load"}
    if manage:
        chosen["aggregator"] = True
    if pen is not None:
        chosen["pen"] = pen
    client = Client.from_identity(identity, url=url, encoding="exi" if exi else "xml", **chosen)
    for lfdi, pin in manage:
        client.manage(lfdi, pin)
    return client


async def _discovered(interface: str, sfdi: int) -> str:
    """The server that says that it holds this device, or else the first that answers."""
    from ieee2030_5.discovery import browse

    for subtype in (f"edev-{sfdi:012}", None):
        if found := await browse(interface, subtype, most=1):
            return found[0].url
    raise TielineError(f"no IEEE 2030.5 server answers DNS-SD on {interface}; give its URL")


async def follow(
    client: "Client",
    clock: "Clock",
    simulate: bool,
    exercises: Sequence[str],
    show: Callable[["Change"], None],
    scenario: "Scenario | None" = None,
) -> None:
    import contextlib

    from ieee2030_5.client import TransportError
    from tieline.simulation.inverter import simulated_inverters

    async with contextlib.AsyncExitStack() as stack:
        await stack.enter_async_context(client)
        if simulate or exercises:
            await stack.enter_async_context(simulated_inverters(client, clock, exercises, scenario))
        try:
            await client.ready()
        except TransportError as error:
            if not error.is_outage and ((error.status or 0) < 500 or error.is_final):
                raise
        async for change in client.controls():
            show(change)


command.add_command(sep2_publish.command)
