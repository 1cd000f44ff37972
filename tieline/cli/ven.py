"""`tieline ven`: be a VEN, against anyone's VTN."""

from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tieline import quantities
from tieline.cli import options, output
from tieline.cli.instructions import DURATION
from tieline.cli.session import run_loop, start_logging, until_stopped

if TYPE_CHECKING:
    from openadr import Event


@click.group()
def command() -> None:
    """Run an OpenADR 2.0b VEN.

    \b
    Example:
      tieline ven run https://127.0.0.1:8444 --identity building-1
    """


def _line(event: "Event") -> str:
    signals = "; ".join(
        f"{signal.name} {signal.type} "
        + " ".join(f"{interval.value:g}" for interval in signal.intervals)
        + ("" if signal.current is None else f" (now {signal.current:g})")
        for signal in event.signals
    )
    length = quantities.show_duration(event.duration) if event.end else "ever"
    when = f"from {event.start:%F %T %Z} for {length}"
    return output.printable(f"{event.id} #{event.modification} {event.status} {when}: {signals}")


def _address(_: click.Context, __: click.Parameter, text: str | None) -> tuple[str, int] | None:
    if text is None:
        return None
    host, _colon, port = text.rpartition(":")
    if not port.isdecimal() or int(port) > 65535:
        raise click.BadParameter("give a port, or a host and a port such as 127.0.0.1:9444")
    return host.strip("[]") or "127.0.0.1", int(port)


@command.command()
@click.argument("url", required=False)
@click.option(
    "--identity",
    type=click.Path(path_type=Path),
    required=True,
    help="A folder with cert.pem, key.pem and ca.pem.",
)
@click.option("--state", type=click.Path(path_type=Path), help="By default ven.db in that folder.")
@click.option(
    "--power",
    type=options.Parsed("power", quantities.parse_watts),
    help="Report this demand, such as 1500W, as sample data.",
)
@click.option("--every", type=DURATION, default="1m", show_default=True, help="Sample it so often.")
@click.option("--opt-out", is_flag=True, help="Decline every event.")
@click.option("--poll", type=click.FloatRange(0.001), help="Seconds; by default the VTN says.")
@click.option("--jitter", type=click.FloatRange(0), default=0.0, help="Seconds added at random.")
@click.option("--listen", callback=_address, help="[HOST:]PORT to be pushed to, without polling.")
@click.option("--push-url", help="That port as the VTN reaches it.")
@click.option("--jid", help="For XMPP, with xmpp://HOST:PORT/VTN-DOMAIN as the URL.")
@click.option("--sign", is_flag=True, help="Sign messages, and require the VTN to.")
@click.option("--vtn-fingerprint", help="Accept only this certificate as the VTN's.")
@click.option("--market-context", "market_contexts", multiple=True, help="Accept only these.")
@click.option("--report-only", is_flag=True, help="Take no events.")
@options.as_json
@options.verbose
def run(
    url: str | None,
    identity: Path,
    state: Path | None,
    power: float | None,
    every: timedelta,
    opt_out: bool,
    as_json: bool,
    verbose: bool,
    **settings: Any,
) -> None:
    """Register, report, and print each event as it changes, until stopped.

    \b
    Example:
      tieline ven run --identity building-1 --power 1500W
    """
    from openadr.terms import to_json
    from openadr.ven import Ven, VenSettings

    def on_event(event: "Event") -> bool:
        click.echo(to_json(event) if as_json else _line(event))
        return event.cancelled or not opt_out

    async def work() -> None:
        ven = Ven(
            identity,
            on_event,
            None if power is None else lambda: power,
            url=url,
            state=state or identity / "ven.db",
            every=every,
            settings=VenSettings(**settings),
        )
        with until_stopped() as stopped:
            async with ven:
                await stopped.wait()

    start_logging(verbose)
    run_loop(work())
