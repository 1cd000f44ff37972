"""`tieline compliance`."""

from collections import Counter
from datetime import timedelta, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING

import click

from tieline.cli import options, output, session
from tieline.cli.streams import emit
from tieline.services import quantities
from tieline.services.quantities import parse_time, show_duration, show_time, show_watts

if TYPE_CHECKING:
    from tieline.server.headend import HeadEnd
    from tieline.services.compliance import SiteCompliance

_IN_A_TABLE = 20
_GRACE = options.Parsed(
    "duration", lambda t: 0.0 if t == "0" else quantities.parse_duration(t).total_seconds()
)


@click.command("compliance")
@click.option("--to", default="all", show_default=True, metavar="NAME|GROUP", help="Which sites.")
@click.option(
    "--since", type=options.TIME, metavar="-2h|ISO", help="[default: a day before --until]"
)
@click.option("--until", type=options.TIME, metavar="-2h|ISO", help="[default: now]")
@click.option(
    "--tolerance",
    type=options.Parsed("power", quantities.parse_watts),
    help="How far over a limit is still within.  [default: 100W]",
)
@click.option("--grace", type=_GRACE, help="The time to follow a tighter limit.  [default: 75s]")
@click.option("--worst", type=options.COUNT, help="Only so many sites.  [default: 20 in a table]")
@click.option("--csv", "as_csv", is_flag=True, help="A row for each site, limit and interval.")
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE",
    help="Write the CSV to this file, whole or not at all.",
)
@options.data_dir
@options.as_json
def command(
    to: str,
    since: str | None,
    until: str | None,
    tolerance: float | None,
    grace: float | None,
    worst: int | None,
    as_csv: bool,
    out: Path | None,
    folder: Path,
    as_json: bool,
) -> None:
    """Hold each site's readings against what was in force, and rank the worst sites.

    \b
    Example:
      tieline compliance --to feeder-7 --since -1d
      tieline compliance --since 2030-06-03 --until 2030-06-04 --tolerance 200W --csv
    """
    if (as_csv or out) and (as_json or worst):
        raise click.UsageError("The CSV has every row, so it takes neither --json nor --worst.")

    async def judge(head_end: "HeadEnd") -> None:
        from tieline.services.compliance import Question

        now, zone = head_end.fleet.now(), head_end.operator.zone
        start, end = (parse_time(text, now, zone) if text else None for text in (since, until))
        asked = Question(to=to, since=start, until=end, tolerance=tolerance, grace=grace)
        if as_csv or out:
            await emit(head_end.compliance.csv(asked), out)
        elif as_json:
            output.print_json((await head_end.compliance.ranked(asked))[:worst])
        else:
            _print(await head_end.compliance.ranked(asked), worst or _IN_A_TABLE, zone)

    session.run_on(folder, judge)


def _cells(site: "SiteCompliance", zone: tzinfo) -> list[str]:
    worst, notes = "", ["its meter seems reversed"] * site.meter_reversed
    if row := site.worst:
        worst = f"{row.limit} {show_watts(row.excess_w)} over at {show_time(row.start, zone)}"
    if site.contradicted:
        notes.append(f"it said that it followed {', '.join(site.contradicted[:3])}")
    return [
        site.device,
        site.verdict.replace("_", " "),
        "" if site.compliant_percent is None else f"{site.compliant_percent:g} %",
        f"{site.excess_wh:,.0f} Wh" if site.excess_wh else "",
        show_duration(timedelta(seconds=site.no_data_s)) if site.no_data_s else "",
        worst,
        "; ".join(notes),
    ]


def _print(sites: list["SiteCompliance"], most: int, zone: tzinfo) -> None:
    if not sites:
        click.echo("No limit held at those sites in that period.")
        return
    header = ["site", "verdict", "compliant", "excess", "no data", "worst breach", "note"]
    output.print_table(header, (_cells(site, zone) for site in sites[:most]))
    tally = quantities.show_tally(Counter(site.verdict for site in sites))
    more = f" These are the worst {most}; --worst shows more." * (len(sites) > most)
    click.echo(f"\nOf {len(sites):,} site(s), as measured: {tally}.{more}")
