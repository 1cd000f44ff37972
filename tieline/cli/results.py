"""Showing a mechanism's result: tables on the terminal, plots and CSV in a folder."""

from collections.abc import Mapping
from pathlib import Path

import click
import msgspec

from gridcore.results import Result, Table
from tieline.cli import output
from tieline.services.quantities import show_figure

_MOST_ROWS = 30


def _figures(result: Result) -> Table:
    rows = [[f.name, f.value, f.unit, f.paper, f.note] for f in result.figures]
    return Table("figures", ["figure", "value", "unit", "paper", "note"], rows)


def write_files(result: Result, out: Path) -> list[Path]:
    from gridcore.sheets import write_csv
    from tieline.simulation.plots import draw

    out.mkdir(parents=True, exist_ok=True)
    written = [draw(chart, out) for chart in result.charts]
    for table in (_figures(result), *result.tables):
        written.append(out / f"{table.name}.csv")
        with written[-1].open("w", encoding="utf-8", newline="") as file:
            write_csv(file, table.columns, table.rows)
    return written


def _print(table: Table, most: int) -> None:
    if table.rows:
        click.echo()
        output.print_table(table.columns, ([*map(show_figure, row)] for row in table.rows[:most]))
    if len(table.rows) > most:
        click.echo(f"({len(table.rows) - most} more rows in {table.name}.csv)")


def print_result(result: Result) -> None:
    click.secho(output.printable(result.title), bold=True)
    for table in result.tables:
        _print(table, _MOST_ROWS)
    _print(_figures(result), len(result.figures))
    for note in result.notes:
        click.echo(f"\n{output.printable(note)}")


def show(
    result: Result, out: Path, as_json: bool, more: Mapping[str, object] | None = None
) -> None:
    """`more` adds keys to the JSON."""
    files = write_files(result, out)
    if as_json:
        fields = msgspec.structs.asdict(result)
        del fields["charts"]
        output.print_json({**fields, **(more or {}), "files": files})
    else:
        print_result(result)
        click.echo(f"\nPlots and CSV files are in {out}")
