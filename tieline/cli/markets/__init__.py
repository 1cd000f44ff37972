"""`tieline market run NAME`: one module for each mechanism, which defines `command`."""

import tempfile
from collections.abc import Callable, Coroutine
from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from tieline.cli import options, output, session

if TYPE_CHECKING:
    from gridcore.sheets import Profiles

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

FILE = click.Path(dir_okay=False, path_type=Path)

scenario = click.option("--scenario", type=FILE, help="A TOML file that changes the example.")
seed = click.option(
    "--seed", default=1, type=click.IntRange(0), show_default=True, help="For the random draws."
)


def load(command: F) -> F:
    """Gives the command `load`, `encoding` and `zone`."""
    text = "A CSV file of real homes: `time`, then kW for each."
    return click.option("--load", type=FILE, help=text)(options.encoding(options.timezone(command)))


def scenario_in(path: Path | None, kind: type[T]) -> T:
    from gridcore.settings import load_settings

    return load_settings(path, kind) if path else kind()


def profiles_in(path: Path | None, zone: tzinfo, encoding: str | None) -> "Profiles | None":
    from gridcore.sheets import read_profiles

    profiles = read_profiles(path, zone=zone, encoding=encoding) if path else None
    for note in profiles.notes if profiles else ():
        output.warn(f"{path}: {note}")
    return profiles


def on_the_wire(run: Callable[[Path], Coroutine[Any, Any, T]]) -> T:
    """`run` gets a folder for its head-ends, which is removed afterwards."""
    with tempfile.TemporaryDirectory(prefix="tieline-market-") as folder:
        return session.run_loop(run(Path(folder)))


def out(name: str) -> Callable[[F], F]:
    return click.option(
        "--out",
        type=click.Path(file_okay=False, path_type=Path),
        default=f"tieline-results/{name}",
        show_default=True,
        help="Where the plots and CSV files go.",
    )
