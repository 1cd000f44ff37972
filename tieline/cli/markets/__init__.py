"""`tieline market run NAME`: one module for each mechanism, which defines `command`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from tieline.cli import options

F = TypeVar("F", bound=Callable[..., Any])

FILE = click.Path(dir_okay=False, path_type=Path)

scenario = click.option("--scenario", type=FILE, help="A TOML file that changes the example.")
seed = click.option("--seed", default=1, type=click.IntRange(0), show_default=True)


def load(command: F) -> F:
    """Gives the command `load`, `encoding` and `zone`."""
    text = "A CSV file of real homes: `time`, then kW for each."
    return click.option("--load", type=FILE, help=text)(options.encoding(options.timezone(command)))


def out(name: str) -> Callable[[F], F]:
    return click.option(
        "--out",
        type=click.Path(file_okay=False, path_type=Path),
        default=f"tieline-results/{name}",
        show_default=True,
        help="Where the plots and CSV files go.",
    )
