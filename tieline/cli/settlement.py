"""`tieline events performance` and `settle`, and `tieline market ledger` and `statement`."""

from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tieline.cli import options, output, session
from tieline.services.quantities import parse_price, parse_share, show_time

if TYPE_CHECKING:
    from tieline.server.headend import HeadEnd

_event = click.argument("event_id", metavar="ID")
_rate = click.option(
    "--rate", type=options.Parsed("price", parse_price), help="What a credited kWh earns."
)
_ENERGIES = ("baseline_wh", "actual_wh", "delivered_wh", "credited_wh")


@click.command()
@_event
@click.option("--method", help="The baseline, as in `tieline baseline`.")
@click.option("--adjust", type=options.Parsed("share", parse_share), help="Its cap, such as 20%.")
@click.option("--net/--no-net", default=None, help="Credit no more than the sites cut together.")
@_rate
@options.data_dir
@options.as_json
def performance(event_id: str, folder: Path, as_json: bool, **terms: Any) -> None:
    """What an event's sites used, beside their baselines. It pays nothing.

    \b
    Example:
      tieline events performance d3f9a2c1b7e04 --net --rate 0.50
    """
    with output.working("Reading"):
        found = session.run_on(
            folder, lambda own: own.demand_response.performance(event_id, **terms)
        )
    if as_json:
        output.print_json(found)
        return

    def cells(one: Any) -> list[object]:
        wh = (getattr(one, name) for name in _ENERGIES)
        return [*("" if value is None else f"{value / 1000:.3f}" for value in wh), one.paid]

    rows = [[s.device, *cells(s), s.missing or "opted out" * s.opted_out] for s in found.sites]
    lacking = f"without {len(found.missing)} site(s)" if found.missing else ""
    output.print_table(
        ["site", "baseline kWh", "metered", "delivered", "credited", "earns", "note"],
        [*rows, ["(total)", *cells(found), lacking]],
    )


@click.command()
@_event
@_rate
@options.data_dir
@options.as_json
def settle(event_id: str, rate: Decimal | None, folder: Path, as_json: bool) -> None:
    """Have one of your own events paid for, by the terms of [market.events].

    \b
    Example:
      tieline events settle d3f9a2c1b7e04 --rate 0.50
    """
    made = session.run_on(folder, lambda head_end: head_end.demand_response.settle(event_id, rate))
    if as_json:
        output.print_json(made)
    else:
        click.echo(f"The server settles it once it is over. See: tieline market runs {made.id}")


@click.command()
@click.option("--device", help="Only this device's entries.")
@click.option("--run", "run_id", help="Only this run's.")
@click.option("--month", help="Only those entered in this local month, such as 2030-06.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV, oldest first.")
@options.data_dir
@options.as_json
def ledger(
    device: str | None,
    run_id: str | None,
    month: str | None,
    as_csv: bool,
    folder: Path,
    as_json: bool,
) -> None:
    """What each device pays or, if negative, is paid.

    \b
    Example:
      tieline market ledger --device home-1
    """
    if as_csv and as_json:
        raise click.UsageError("Give --csv or --json, not both.")
    chosen = {"device": device, "run": run_id, "month": month}

    async def show(head_end: "HeadEnd") -> None:
        if as_csv:
            async for piece in head_end.ledger.csv(**chosen):
                click.echo(piece, nl=False)
        elif as_json:
            output.print_json(await head_end.ledger.entries(**chosen))
        else:
            rows = (
                [e.mechanism, e.run, e.device, e.kind, e.amount, f"{e.energy_wh:.0f}"]
                for e in await head_end.ledger.entries(**chosen)
            )
            header = ["mechanism", "run", "device", "kind", "amount", "wh"]
            output.print_table(header, rows, "The ledger is empty.")

    session.run_on(folder, show)


@click.command()
@click.argument("site")
@click.option("--month", help="A local month, such as 2030-06; by default this one.")
@options.data_dir
@options.as_json
def statement(site: str, month: str | None, folder: Path, as_json: bool) -> None:
    """One customer's entries of a month, and what is due.

    \b
    Example:
      tieline market statement home-1 --month 2030-06
    """

    async def show(head_end: "HeadEnd") -> None:
        found, zone = await head_end.ledger.statement(site, month), head_end.operator.zone
        if as_json:
            output.print_json(found)
            return
        rows = (
            [
                show_time(e.start or e.at, zone),
                e.mechanism,
                e.kind,
                f"{e.energy_wh / 1000:.3f}",
                e.amount,
                "provisional" * (e.run in found.provisional),
            ]
            for e in found.entries
        )
        titles = ["from", "by", "for", "kWh", found.currency, "note"]
        output.print_table(titles, rows, "Nothing was entered.")
        click.echo()
        output.print_fields(
            {
                "Site": found.device,
                "Month": f"{found.start.astimezone(zone):%Y-%m}",
                "Before": found.opening,
                "After": found.closing,
                "It is paid" if found.due < 0 else "It pays": f"{abs(found.due)} {found.currency}",
            }
        )

    session.run_on(folder, show)
