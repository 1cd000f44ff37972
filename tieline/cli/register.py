"""`tieline register`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from tieline.cli import options, session
from tieline.cli.streams import emit
from tieline.services.quantities import parse_time

if TYPE_CHECKING:
    from tieline.server.headend import HeadEnd
    from tieline.services.exports import Format

_FILE = click.Path(dir_okay=False, path_type=Path)


@click.command("register")
@click.option("--to", default="all", show_default=True, metavar="NAME|GROUP", help="Which sites.")
@click.option(
    "--since", type=options.TIME, metavar="-7d|ISO", help="Only what has changed since then."
)
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV, which is the default.")
@click.option("--parquet", type=_FILE, metavar="FILE", help="Write Parquet to this file.")
@click.option("--out", type=_FILE, metavar="FILE", help="Write to this file, whole or not at all.")
@options.data_dir
@options.as_json
def command(
    to: str,
    since: str | None,
    as_csv: bool,
    parquet: Path | None,
    out: Path | None,
    folder: Path,
    as_json: bool,
) -> None:
    """Export every site: its identity, maker, ratings, settings, status and last contact.

    \b
    Example:
      tieline register > sites.csv
      tieline register --to feeder-7 --since -7d --parquet changes.parquet
    """
    if as_csv + as_json + bool(parquet) > 1 or (parquet and out):
        raise click.UsageError("Give one of --csv, --json and --parquet FILE.")
    is_parquet = parquet or (out and out.suffix == ".parquet" and not (as_csv or as_json))
    form: Format = "parquet" if is_parquet else "json" if as_json else "csv"

    async def export(head_end: "HeadEnd") -> None:
        from gridcore.telemetry.scans import in_steps
        from tieline.services.register import RegisterFilter, encoded

        start = parse_time(since, head_end.fleet.now(), head_end.operator.zone) if since else None
        wanted = RegisterFilter(to=to, since=start)
        pieces = in_steps(head_end.core.store, lambda db: encoded(db, wanted, form))
        await emit(pieces, parquet or out)

    session.run_on(folder, export)
