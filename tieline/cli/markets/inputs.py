"""`tieline market prices`, `forecasts` and `terms`."""

from collections.abc import Awaitable, Callable
from datetime import timedelta, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import msgspec

from gridcore.vocabulary import Capability, InvalidValueError
from tieline.cli import options, output, session
from tieline.cli.markets import FILE
from tieline.services.quantities import (
    parse_duration,
    parse_price,
    parse_time,
    parse_watts,
    show_time,
    show_watts,
)

if TYPE_CHECKING:
    from gridcore.fleet import StandingBid
    from tieline.server.headend import HeadEnd
    from tieline.services.market_inputs import LoadedTable, MarketInputs
    from tieline.services.operator import Operator

_zone = options.optional_timezone("For times in the file that have no offset.")
_POWER = options.Parsed("power", parse_watts)


def _load(
    folder: Path, as_json: bool, load: Callable[["MarketInputs"], Awaitable["LoadedTable"]]
) -> None:
    async def work(head_end: "HeadEnd") -> tuple["LoadedTable", tzinfo]:
        with output.working("Loading"):
            return await load(head_end.market_inputs), head_end.core.zone

    done, zone = session.run_on(folder, work)
    if as_json:
        output.print_json(done)
        return
    span = done.start and f", from {show_time(done.start, zone)} to {show_time(done.end, zone)}"
    click.echo(f"Loaded {done.rows:,} row(s){span or ''}.")
    output.warn_of(done.skipped, "Skipped as unknown: {}.")


@click.group()
def prices() -> None:
    """The utility's dated prices, which the mechanisms take for the grid's.

    \b
    Example:
      tieline market prices load tomorrow.csv
    """


@prices.command("load")
@click.argument("file", type=FILE)
@click.option("--to", default="all", show_default=True, help="The group that they are for.")
@_zone
@options.encoding
@options.data_dir
@options.as_json
def load_prices(file: Path, folder: Path, as_json: bool, **more: Any) -> None:
    """Load start, duration_s, price_per_kwh or price_per_mwh, and perhaps peak.

    \b
    Example:
      tieline market prices load tomorrow.csv --timezone Australia/Brisbane
    """
    _load(folder, as_json, lambda inputs: inputs.load_prices(file, **more))


@prices.command("show")
@click.option("--to", default="all", show_default=True, help="A group.")
@click.option("--since", default="now", type=options.TIME, show_default=True, help="From when.")
@click.option(
    "--for",
    "span",
    default="48h",
    type=options.Parsed("duration", parse_duration),
    show_default=True,
    help="For how long.",
)
@options.data_dir
@options.as_json
def show_prices(to: str, since: str, span: timedelta, folder: Path, as_json: bool) -> None:
    """The loaded prices that a group's mechanisms take.

    \b
    Example:
      tieline market prices show --to street --for 6h
    """

    async def show(operator: "Operator") -> None:
        start, zone = parse_time(since, operator.fleet.now(), operator.zone), operator.zone
        found = await operator.fleet.prices(to, start, start + span)
        if as_json:
            output.print_json(found)
            return
        peak = {True: "yes", False: "no", None: ""}
        rows = (
            [show_time(one.start, zone), show_time(one.end, zone), one.per_kwh, peak[one.peak]]
            for one in found
        )
        output.print_table(
            ["start", "end", "per kWh", "peak"], rows, "No price is loaded for then."
        )

    session.run(folder, show)


@click.group()
def forecasts() -> None:
    """The utility's forecasts of what its sites will draw.

    \b
    Example:
      tieline market forecasts load tomorrow.csv
    """


@forecasts.command("load")
@click.argument("file", type=FILE)
@click.option("--skip-unknown", is_flag=True, help="Leave out unknown sites, and list them.")
@_zone
@options.encoding
@options.data_dir
@options.as_json
def load_forecasts(file: Path, folder: Path, as_json: bool, **more: Any) -> None:
    """Load site, start, duration_s, w (negative for export), and perhaps resource.

    \b
    Example:
      tieline market forecasts load tomorrow.csv --skip-unknown
    """
    _load(folder, as_json, lambda inputs: inputs.load_forecasts(file, **more))


@click.group()
def terms() -> None:
    """Availability and standing bids, for devices that state none.

    \b
    Example:
      tieline market terms set street --shed 1.5kW
    """


def _energy(text: str) -> float:
    if not text.lower().endswith("wh"):
        raise InvalidValueError(f"{text!r} is no energy; write it as 500Wh or 2kWh")
    return parse_watts(text[:-1])


def _bid(text: str) -> "StandingBid":
    from gridcore.fleet import StandingBid

    energy, at, price = text.partition("@")
    if not at:
        raise InvalidValueError(f"{text!r} is no bid; write it as 2kWh@0.30")
    return StandingBid(round(_energy(energy.strip())), parse_price(price.strip()))


def _declare(name: str, folder: Path, as_json: bool, **given: Any) -> None:
    from gridcore.fleet import StandingTerms

    declared = StandingTerms(**given)
    names = session.run_on(
        folder, lambda head_end: head_end.market_inputs.set_terms(name, declared)
    )
    if as_json:
        output.print_json(names)
    else:
        click.echo(f"{'Set' if given else 'Cleared'} the terms of {len(names):,} device(s).")


@terms.command("set")
@click.argument("name")
@click.option("--shed", type=_POWER, help="The load that it can shed.")
@click.option("--generation", "max_watts", type=_POWER, help="The most that it can deliver.")
@click.option("--available", "available_watts", type=_POWER, help="What it can deliver on call.")
@click.option("--charge", "max_charge_watts", type=_POWER, help="The most that its battery takes.")
@click.option(
    "--capacity", "capacity_wh", type=options.Parsed("energy", _energy), help="Its battery's size."
)
@click.option(
    "--bid",
    "bids",
    type=options.Parsed("bid", _bid),
    multiple=True,
    help="For each slot of an auction, as 2kWh@0.30. Repeat it for more steps.",
)
@options.data_dir
@options.as_json
def set_terms(
    name: str, shed: float | None, bids: tuple[Any, ...], folder: Path, as_json: bool, **rated: Any
) -> None:
    """Replace the terms of a device, or of each that is now in a group.

    \b
    Example:
      tieline market terms set home-1 --shed 1.5kW --bid 2kWh@0.30
    """
    capability = Capability(**rated) if Capability(**rated) != Capability() else None
    if shed is None and capability is None and not bids:
        raise click.UsageError("give --shed, a rating or --bid; `terms clear` removes them")
    _declare(name, folder, as_json, shed_watts=shed, capability=capability, bids=bids)


@terms.command("clear")
@click.argument("name")
@options.data_dir
@options.as_json
def clear_terms(name: str, folder: Path, as_json: bool) -> None:
    """Remove the terms of a device, or of each in a group.

    \b
    Example:
      tieline market terms clear street
    """
    _declare(name, folder, as_json)


@terms.command("show")
@click.argument("name", default="all")
@options.data_dir
@options.as_json
def show_terms(name: str, folder: Path, as_json: bool) -> None:
    """The terms of a device, or of each in a group.

    \b
    Example:
      tieline market terms show street
    """
    found = session.run(folder, lambda operator: operator.fleet.standing_terms(name))
    if as_json:
        output.print_json(found)
        return
    rows = (
        [
            device,
            "" if one.shed_watts is None else show_watts(one.shed_watts),
            ", ".join(f"{k} {v}" for k, v in msgspec.to_builtins(one.capability or {}).items()),
            ", ".join(f"{bid.energy_wh} Wh at {bid.price_per_kwh}" for bid in one.bids),
        ]
        for device, one in found.items()
    )
    output.print_table(["device", "sheds", "ratings", "bids"], rows, "No terms are set.")
