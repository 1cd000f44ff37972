"""`tieline market run vpp`, and the operator's commands to a running plant."""

import secrets
import tempfile
from collections.abc import Callable
from datetime import timedelta, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gridcore import vocabulary as words
from gridcore.errors import TielineError
from gridcore.uplink import Order
from tieline import quantities
from tieline.cli import instructions, markets, options, output, session

if TYPE_CHECKING:
    from tieline.headend import HeadEnd


@click.command("vpp")
@markets.scenario
@markets.load
@markets.seed
@markets.out("vpp")
@options.as_json
def command(
    scenario: Path | None,
    load: Path | None,
    encoding: str | None,
    zone: tzinfo,
    seed: int,
    out: Path,
    as_json: bool,
) -> None:
    """The virtual power plant.

    A utility asks a plant to follow a curve for an hour. The plant chooses among 50 members on both
    protocols, tracks their meters and pays them. The exact solver and the paper's genetic
    algorithm are then compared on the three services.

    \b
    Example:
      tieline market run vpp --load homes.csv
    """
    from gridcore.settings import load_settings
    from gridcore.sheets import read_profiles
    from tieline.cli.results import show
    from tieline.simulation.markets.vpp import Scenario, run_activation
    from tieline.simulation.markets.vpp_studies import with_studies

    case = load_settings(scenario, Scenario) if scenario else Scenario()
    real = read_profiles(load, zone=zone, encoding=encoding) if load else None
    with tempfile.TemporaryDirectory(prefix="tieline-vpp-") as folder:
        run = session.run_loop(run_activation(case, real, seed, Path(folder)))
    show(with_studies(run, case, real, seed), out, as_json)


def _plant(head_end: "HeadEnd", group: str | None) -> str:
    given = head_end.config.settings.market.vpp
    groups = [plant.group for plant in (given if isinstance(given, tuple) else [given])]
    if not groups:
        raise TielineError(
            "this head-end has no plant; add [market.vpp] to tieline.toml and restart"
        )
    if group not in groups and (group or groups[1:]):
        raise TielineError(f"name the plant with --group: {', '.join(groups)}")
    return group or groups[0]


async def _tell(head_end: "HeadEnd", group: str, order: Order) -> None:
    from market.vpp.requests import ActivationRequested

    await head_end.core.store.write(lambda tx: tx.publish(ActivationRequested(group, order)))


def _each(parse: Callable[[str], words.Action]) -> options.Parsed:
    return options.Parsed("values", lambda text: [parse(one) for one in text.split()])


@click.command()
@click.option("--group", help="The plant's group, if there are several plants.")
@click.option("--start", default="now", metavar="now|+10m|ISO", help="When it begins.")
@click.option("--for", "duration", required=True, type=instructions.DURATION, help="Such as 1h.")
@click.option(
    "--deliver",
    type=_each(lambda text: words.Setpoint(0.0 - quantities.parse_watts(text))),
    help="Give this much in all, such as 10kW.",
)
@click.option("--price", type=_each(quantities.ACTIONS["price"]), help="Follow this price per kWh.")
@click.option(
    "--power-factor", type=click.FloatRange(0, 1, min_open=True), help="Raise the site's to this."
)
@options.data_dir
@options.as_json
def activate(
    group: str | None,
    start: str,
    duration: timedelta,
    deliver: list[words.Action] | None,
    price: list[words.Action] | None,
    power_factor: float | None,
    folder: Path,
    as_json: bool,
) -> None:
    """Ask a head-end's plant for a service. Several values share the time evenly.

    \b
    Example:
      tieline market activate --deliver "10kW 12kW 8kW" --start +10m --for 45m
    """
    from gridcore.fleet.dispatches import timing

    factor: list[words.Action] = [words.PowerFactor(power_factor)] if power_factor else []
    if len(given := [one for one in (deliver, price, factor) if one]) != 1:
        raise click.UsageError("Give one of --deliver, --price, --power-factor.")
    step = timedelta(seconds=duration.total_seconds() // len(given[0]))
    schedule = words.Schedule(tuple(words.Step(step, action) for action in given[0]))

    async def ask(head_end: "HeadEnd") -> Order:
        now = head_end.fleet.now()
        begins = quantities.parse_time(start, now, head_end.operator.zone)
        begins, lasts = timing(schedule, begins, None, now)
        name = f"a{secrets.token_hex(6)}"
        order = Order(id=name, instruction=schedule, start=begins, duration=lasts)
        await _tell(head_end, _plant(head_end, group), order)
        return order

    order = session.run_on(folder, ask)
    if as_json:
        output.print_json({"id": order.id, "start": order.start})
    else:
        click.echo(
            f"Activation {order.id} is requested. See it with: tieline market runs {order.id}"
        )


@click.command()
@click.argument("activation")
@options.data_dir
def cancel(activation: str, folder: Path) -> None:
    """End an activation that the operator asked for. What was delivered is still paid.

    \b
    Example:
      tieline market cancel a3f09c1d27b44
    """

    async def ask(head_end: "HeadEnd") -> None:
        runs = await head_end.operator.market_runs(run=activation, last=1)
        # An activation from upstream has its order's revision after a dot.
        if not runs or "." in activation or not runs[0].mechanism.startswith("vpp:"):
            raise TielineError(
                f"the operator has no activation {activation!r}; see `tieline market runs`"
            )
        if runs[0].status not in ("waiting", "active", "declined"):
            raise TielineError(f"activation {activation} is already {runs[0].status}")
        now, nothing = head_end.fleet.now(), words.Setpoint(0)
        order = Order(id=activation, instruction=nothing, start=now, duration=None, cancelled=True)
        await _tell(head_end, runs[0].mechanism.removeprefix("vpp:"), order)

    session.run_on(folder, ask)
    click.echo(f"Activation {activation} is cancelled.")
