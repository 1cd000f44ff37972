"""`tieline baseline`."""

from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tieline.cli import instructions, options, output, session
from tieline.services.quantities import parse_share, parse_time

if TYPE_CHECKING:
    from gridcore.fleet import BackTest, GroupBaseline
    from tieline.services.operator import Operator


@click.command("baseline")
@click.argument("name", metavar="NAME|GROUP")
@click.option("--start", required=True, type=options.TIME, help="When the period begins.")
@click.option("--for", "duration", required=True, type=instructions.DURATION, help="Such as 3h.")
@click.option(
    "--method",
    help="10-in-10 (the default), high-4-of-5 and the like, hour-before or control-group.",
)
@click.option(
    "--adjust",
    type=options.Parsed("share", parse_share),
    help="Scale it by the day's own use, by at most this, such as 20%.",
)
@click.option("--together", is_flag=True, help="Make one adjustment for the whole group.")
@click.option(
    "--control", metavar="GROUP", help="The sites to compare with; by default all others."
)
@click.option(
    "--back-test",
    "days",
    type=click.IntRange(1, 366),
    metavar="DAYS",
    help="Try the methods on these hours of so many days, up to that of --start.",
)
@options.data_dir
@options.as_json
def command(
    name: str,
    start: str,
    duration: timedelta,
    days: int | None,
    folder: Path,
    as_json: bool,
    **terms: Any,
) -> None:
    """What each site would have used in a period, beside what its meter says.

    \b
    Example:
      tieline baseline street --start 2030-06-03T17:00 --for 3h --adjust 20%
    """
    terms = {key: value for key, value in terms.items() if value}
    if days and "control" in terms:
        raise click.UsageError("A back-test compares each half of the group with the other.")

    async def show(operator: "Operator") -> None:
        fleet = operator.fleet
        period = parse_time(start, fleet.now(), operator.zone), duration
        found: GroupBaseline | list[BackTest]
        with output.working("Reading"):
            if days:
                found = await fleet.back_test(name, *period, days=days, **terms)
            else:
                found = await fleet.baseline(name, *period, **terms)
        if as_json:
            output.print_json(found)
        elif isinstance(found, list):
            _print_back_test(found)
        else:
            _print(found)

    session.run(folder, show)


def _kwh(wh: float | None) -> str:
    return "" if wh is None else f"{wh / 1000:.3f}"


def _print(found: "GroupBaseline") -> None:
    rows = [
        [
            s.device,
            _kwh(s.baseline_wh),
            _kwh(s.actual_wh),
            len(s.days),
            s.source,
            s.missing or ("estimated" if s.estimated else ""),
        ]
        for s in found.sites
    ]
    if len(rows) > 1:
        lacking = f"without {len(found.missing)} site(s)" if found.missing else ""
        rows.append(["(total)", _kwh(found.baseline_wh), _kwh(found.actual_wh), "", "", lacking])
    titles = ["site", "baseline kWh", "metered kWh", "days", "meter", "note"]
    output.print_table(titles, rows, empty="It holds no site.")


def _print_back_test(found: list["BackTest"]) -> None:
    output.print_table(
        ["method", "adjusted", "days", "used", "bias", "error", "credit alone", "credit netted"],
        (
            [
                one.method,
                f"{one.adjust:.0%}{' together' * one.together}" if one.adjust else "",
                one.days,
                *map(_kwh, (one.actual_wh, one.bias_wh, one.error_wh)),
                *map(_kwh, (one.credit_alone_wh, one.credit_netted_wh)),
            ]
            for one in found
        ),
        empty="No day has both readings and a history. Import more with `tieline meters import`.",
    )
    if found:
        click.echo("In kWh a day, for the group. There was no event, so all credit is noise.")
