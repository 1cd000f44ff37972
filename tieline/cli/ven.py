"""`tieline ven`: be a VEN, against anyone's VTN."""

import contextlib
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tieline.cli import clients, options, output
from tieline.cli.instructions import DURATION
from tieline.cli.session import run_loop
from tieline.services import quantities

if TYPE_CHECKING:
    from openadr import Event
    from openadr.ven import Ven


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


@command.command()
@clients.server_options
@click.option(
    "--power",
    type=options.Parsed("power", quantities.parse_watts),
    help="Report this demand, such as 1500W, as sample data.",
)
@click.option("--every", type=DURATION, default="1m", show_default=True, help="Sample it so often.")
@click.option("--opt-out", is_flag=True, help="Decline every event.")
@click.option("--poll", type=click.FloatRange(0.001), help="Seconds; by default the VTN says.")
@click.option("--jitter", type=click.FloatRange(0), default=0.0, help="Seconds added at random.")
@click.option("--jid", help="For XMPP, with xmpp://HOST:PORT/VTN-DOMAIN as the URL.")
@click.option("--sign", is_flag=True, help="Sign messages, and require the VTN to.")
@click.option("--vtn-fingerprint", help="Accept only this certificate as the VTN's.")
@click.option("--market-context", "market_contexts", multiple=True, help="Accept only these.")
@click.option("--report-only", is_flag=True, help="Take no events.")
@clients.running_options
def run(
    identity: Path,
    power: float | None,
    opt_out: bool,
    as_json: bool,
    verbose: bool,
    **chosen: Any,
) -> None:
    """Register, report, and print each event as it changes, until stopped.

    \b
    Example:
      tieline ven run --identity building-1 --power 1500W
    """
    from openadr.terms import to_json
    from openadr.ven import Ven

    def on_event(event: "Event") -> bool:
        click.echo(to_json(event) if as_json else _line(event))
        return event.cancelled or not opt_out

    read_power = None if power is None else lambda: power
    ven = Ven.from_identity(identity, on_event=on_event, read_power=read_power, **chosen)
    clients.run_until_stopped(_follow(ven), verbose)


async def _follow(ven: "Ven") -> None:
    """A refusal at the start ends it, as it ends `sep2 run`. An outage is waited out."""
    from openadr import ApplicationError
    from openadr.ven import TransportError

    async with ven:
        try:
            with contextlib.suppress(ApplicationError):  # it is registered, and tries again
                await ven.ready()
        except TransportError as error:
            if error.status == 403 or (error.is_final and ven.registration is None):
                raise
        await ven.run()


@command.command()
@clients.server_options
@click.option("--event", help="The ID of the event to opt out of.")
@click.option("--modification", type=click.IntRange(0), default=0, help="That event's number (0).")
@click.option("--for", "duration", type=DURATION, help="Be unavailable so long, from now.")
@click.option("--in", "opt_in", is_flag=True, help="Opt in, or be available, instead.")
@click.option("--cancel", metavar="ID", help="Cancel the schedule with this optID.")
def opt(
    url: str | None,
    identity: Path,
    event: str | None,
    modification: int,
    duration: timedelta | None,
    opt_in: bool,
    cancel: str | None,
) -> None:
    """Tell the VTN of an opt for a registered VEN, over HTTP, and print its optID.

    \b
    Example:
      tieline ven opt --identity building-1 --for 2h
    """
    from datetime import UTC, datetime

    from gridcore.binding import Model
    from gridcore.errors import TielineError
    from gridcore.identity import Identity
    from openadr import model
    from openadr.opts import Opt, Window
    from openadr.terms import new_id
    from openadr.ven import VenSettings
    from openadr.ven.connection import Connection
    from openadr.wire.events import write_opt
    from openadr.wire.payloads import error_of

    if sum(given is not None for given in (event, duration, cancel)) != 1:
        raise click.UsageError("give one of --event, --for and --cancel")
    own, now, name = Identity.load(identity), datetime.now(UTC), cancel or new_id("opt")
    if not own.ven_id:
        raise TielineError(f"give the VEN's ven_id in {identity / 'identity.json'}")
    wish = Opt(
        id=name,
        opt_in=opt_in,
        reason="participating" if opt_in else "notParticipating",
        event=event,
        modification=modification,
        windows=() if duration is None else (Window(now.replace(microsecond=0), duration),),
    )
    request: Model = write_opt(wish, own.ven_id, now)
    if cancel:
        request = model.OadrCancelOpt(request_id=new_id("req"), opt_id=name, ven_id=own.ven_id)

    async def no_push(_: object) -> None:
        return None

    async def work() -> None:
        async with Connection(own, url, VenSettings(), no_push) as connection:
            if error := error_of((await connection.send(request)).model):
                raise TielineError(f"the VTN refuses it with {error.code}: {error}")

    run_loop(work())
    click.echo(name)
