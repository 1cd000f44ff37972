"""`tieline demo`."""

import contextlib
import math
import tempfile
from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gridcore.errors import TielineError
from tieline.cli import options, output, session
from tieline.services.quantities import show_duration, show_instruction, show_tally

if TYPE_CHECKING:
    from gridcore.results import Result
    from gridcore.sheets import Profiles
    from tieline.simulation.peak_day import PeakDay

_SYNTHETIC_HOMES = 20


@click.command("demo")
@click.option("--homes", type=click.IntRange(1, 2000), help="[default: 20, or all in --load]")
@click.option(
    "--load",
    type=click.Path(dir_okay=False, path_type=Path),
    help="A CSV file: `time`, then kW for each home. Its peak day is replayed.",
)
@options.encoding
@options.timezone
@click.option("--seed", default=1, show_default=True, help="For the synthetic homes.")
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="tieline-demo",
    show_default=True,
    help="Where the plots go.",
)
@click.option(
    "--stay", is_flag=True, help="Then keep a live neighbourhood running, with its console."
)
@options.as_json
def command(
    homes: int | None,
    load: Path | None,
    encoding: str | None,
    zone: tzinfo,
    seed: int,
    out: Path,
    stay: bool,
    as_json: bool,
) -> None:
    """Run a head-end and a neighbourhood over real TLS, through a day at accelerated time.

    Half the homes speak IEEE 2030.5 and half OpenADR. A handler sees the feeder pass its limit
    and dispatches a reduction. Then four homes negotiate a cut that their utility asks for.

    \b
    Example:
      tieline demo --homes 50
    """
    from gridcore.sheets import read_profiles
    from tieline.simulation import loads
    from tieline.simulation.peak_day import intervals_in, run_peak_day

    if load is None:
        day = loads.synthetic_homes(homes or _SYNTHETIC_HOMES, seed)
    else:
        profiles = read_profiles(load, zone=zone, encoding=encoding)
        for note in profiles.notes:
            output.warn(f"{load}: {note}")
        if homes and homes > len(profiles.kw):
            raise TielineError(f"{load} has {len(profiles.kw)} homes; ask for no more than that")
        day = loads.peak_day(profiles, homes)
    with (
        tempfile.TemporaryDirectory(prefix="tieline-demo-") as folder,
        output.progress("Running the day", intervals_in(day)) as step,
    ):
        result = session.run_loop(run_peak_day(day, Path(folder), step))

    from tieline.simulation.plots import draw

    plot, talks = draw(result.chart(), out), _negotiate(seed)
    if as_json:
        output.print_json(vars(result) | {"negotiation": talks.figures})
    else:
        _summarise(result, plot)
        _summarise_talks(talks, draw(talks.charts[0], out))
    if not math.isclose(result.sent_kwh, result.stored_kwh, abs_tol=1e-6):
        raise TielineError("the stored energy differs from what the homes sent")
    if stay:
        with tempfile.TemporaryDirectory(prefix="tieline-demo-") as folder:
            session.run_loop(_stay(day, Path(folder)))


def _negotiate(seed: int) -> "Result":
    from tieline.simulation import loads
    from tieline.simulation.markets.tdr import wire
    from tieline.simulation.markets.tdr.scenario import Homes, Scenario

    case = Scenario(homes=4, target_kw=4.5, hours=1)
    load = loads.synthetic_homes(case.homes, abs(seed), days=7)
    available = Homes(case, None, abs(seed)).first(case.homes)
    with tempfile.TemporaryDirectory(prefix="tieline-demo-") as folder:
        return session.run_loop(wire.run(case, load, available, Path(folder)))


def _summarise_talks(talks: "Result", plot: Path) -> None:
    value = {figure.name: figure.value or 0 for figure in talks.figures}
    click.secho(f"\n{talks.title}", bold=True)
    rounds = {
        f"Round {number}": f"{homes} asked for {asked:.0f} W, and offered {answered:.0f} W"
        for number, homes, asked, answered, _ in talks.tables[0].rows
    }
    output.print_fields(
        rounds
        | {
            "Committed": f"{value['committed']:.2f} kW, {value['compliance']:.0%} of the target",
            "Paid": f"{value['paid']:.2f} for {value['credited']:.2f} kWh that the meters show",
            "Plot": str(plot),
        }
    )


async def _stay(day: "Profiles", folder: Path) -> None:
    from tieline.simulation.live import PAST_STEPS, live_neighbourhood

    with session.until_stopped() as stopped:
        async with contextlib.AsyncExitStack() as stack:
            with output.progress("Preparing the live neighbourhood", PAST_STEPS + 1) as step:
                head_end = await stack.enter_async_context(live_neighbourhood(day, folder, step))
            home, link = next(iter(day.kw)), f"{head_end.console_url}/sign-in?token="
            household = await head_end.operator.create_token("household", "household", home)
            click.echo("\nThe neighbourhood is live. Stop it with Ctrl-C; nothing is kept.")
            output.print_fields(
                {
                    "Console": link + head_end.folder.token_file.read_text().strip(),
                    "A household": link + household,
                    "Commands": f"export TIELINE_DIR={folder}",
                }
            )
            await stopped.wait()


def _summarise(day: "PeakDay", plot: Path) -> None:
    from tieline.simulation.peak_day import STEP

    def course(kw: list[float]) -> str:
        over = sum(value > day.limit_kw for value in kw) * STEP
        at = day.times[kw.index(max(kw))]
        return f"peak {max(kw):.1f} kW at {at:%H:%M}; over the limit for {show_duration(over)}"

    zone = day.times[0].tzinfo
    sent = [
        f"{show_instruction(d.instruction)} a home, {d.start.astimezone(zone):%H:%M} to "
        f"{d.end.astimezone(zone):%H:%M}"
        for d in day.dispatches
    ]
    output.print_fields(
        {
            "Day": f"{day.times[0]:%Y-%m-%d} ({day.times[0].tzname()})",
            "Homes": f"{day.homes['device']} over IEEE 2030.5, {day.homes['ven']} over OpenADR",
            "Feeder limit": f"{day.limit_kw:.1f} kW",
            "Dispatched": "; ".join(sent) or "nothing",
            "Replies": show_tally(day.replies),
            "Without it": course(day.without_kw),
            "With it": course(day.with_kw),
            "Energy": f"{day.sent_kwh:.3f} kWh sent, {day.stored_kwh:.3f} kWh stored, "
            f"in {day.readings} readings",
            "Plot": plot,
        }
    )
