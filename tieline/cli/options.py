"""Options that many commands share."""

from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click

from gridcore.errors import TielineError


class Parsed(click.ParamType[Any]):
    """A value read by one of our own parsers, whose refusal is a misuse of the command."""

    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value) if isinstance(value, str) else value
        except TielineError as error:
            self.fail(str(error), param, ctx)


def _time(text: str) -> str:
    """Only its form is checked here; the head-end's clock and zone give its meaning."""
    from tieline.services.quantities import parse_time

    parse_time(text, datetime.now(UTC), UTC)
    return text


TIME = Parsed("time", _time)
COUNT = click.IntRange(1, 10**9)

data_dir = click.option(
    "--dir",
    "folder",
    type=click.Path(file_okay=False, path_type=Path),
    default="tieline-data",
    envvar="TIELINE_DIR",
    show_default=True,
    show_envvar=True,
    help="The head-end's data folder.",
)

as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")

verbose = click.option("-v", "--verbose", is_flag=True, help="Log in more detail.")

encoding = click.option("--encoding", help="The code page of a file that is not Unicode: cp1252.")


def _zone(name: str) -> object:
    from gridcore.settings import check_zone

    return check_zone(name)


timezone = click.option(
    "--timezone",
    "zone",
    type=Parsed("zone", _zone),
    default="UTC",
    show_default=True,
    help="For times in the file that have no offset.",
)


def optional_timezone(help_text: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """As `timezone`, for a file whose times are not taken to be UTC."""
    return click.option("--timezone", "zone", type=Parsed("zone", _zone), help=help_text)
