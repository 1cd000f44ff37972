"""`tieline defaults`."""

from pathlib import Path
from typing import Any

import click
from msgspec.structs import asdict, replace

from gridcore.vocabulary import Limits
from tieline.cli import options, output, session
from tieline.services.quantities import parse_ramp, parse_watts, show_limits, show_watts

_LIMIT = options.Parsed("power|none", lambda text: "none" if text == "none" else parse_watts(text))
_RAMP = options.Parsed("duration|none", lambda t: "none" if t == "none" else parse_ramp(t).seconds)
_SWITCHES = {"connect": "disconnect", "energize": "de_energize"}


@click.group("defaults")
def command() -> None:
    """The limits that hold when no event does.

    \b
    Example:
      tieline defaults set --to all --export-limit 1500W
    """


@command.command("set")
@click.option("--to", default="all", show_default=True, metavar="NAME|GROUP|all", help="For whom.")
@click.option("--export-limit", "export_watts", type=_LIMIT, help="`none` takes it away.")
@click.option("--import-limit", "import_watts", type=_LIMIT, help="`none` takes it away.")
@click.option("--generation-limit", "generation_watts", type=_LIMIT, help="`none` takes it away.")
@click.option("--load-limit", "load_watts", type=_LIMIT, help="`none` takes it away.")
@click.option("--ramp", "ramp_seconds", type=_RAMP, help="How long to take to get there.")
@click.option("--connect", is_flag=True, help="Close the DER's switch to the grid.")
@click.option("--disconnect", is_flag=True, help="Open it.")
@click.option("--energize", is_flag=True, help="Let the DER exchange power.")
@click.option("--de-energize", is_flag=True, help="Have it cease to.")
@click.option("--unset", multiple=True, type=click.Choice([*_SWITCHES]), help="Take a switch away.")
@click.option(
    "--from",
    "table",
    type=click.Path(dir_okay=False, path_type=Path),
    help="A table with the column site, and any of export_w, import_w, generation_w, load_w, "
    "connect, energize, ramp_s.",
)
@options.encoding
@options.data_dir
@options.as_json
def set_(
    to: str, table: Path | None, encoding: str | None, folder: Path, as_json: bool, **given: Any
) -> None:
    """Set some modes. A device's own outranks its groups', and theirs outrank that of `all`.

    With --from, every row is loaded or none is, and an empty cell takes that mode away.

    \b
    Example:
      tieline defaults set --to feeder-7 --export-limit 1500W --ramp 30s
      tieline defaults set --from defaults.csv
    """
    changes = _changes(given)
    if table is not None:
        if changes or to != "all":
            raise click.UsageError("With --from, the file says for whom and what.")
        loaded = session.run_on(folder, lambda head_end: head_end.defaults.load(table, encoding))
        result, unreached = asdict(loaded), loaded.unreached
        said = f"Loaded {loaded.rows:,} row(s), of which {loaded.changed:,} changed something."
    elif changes:
        unreached = session.run(folder, lambda operator: operator.set_defaults(to, **changes))
        result, said = {"unreached": unreached}, f"Set the defaults of {to}."
    else:
        raise click.UsageError("Give --export-limit or another mode, or --from.")
    if as_json:
        output.print_json(result)
    else:
        click.echo(said)
    output.warn_unreached(unreached)


def _changes(given: dict[str, Any]) -> dict[str, float | bool | None]:
    changes: dict[str, float | bool | None] = {}
    unset = given.pop("unset")
    for mode, opposite in _SWITCHES.items():
        asked = {True: given.pop(mode), False: given.pop(opposite), None: mode in unset}
        if len(chosen := [value for value, is_asked in asked.items() if is_asked]) > 1:
            flags = f"--{mode}, --{opposite.replace('_', '-')} and --unset {mode}"
            raise click.UsageError(f"Give only one of {flags}.")
        changes |= {mode: chosen[0]} if chosen else {}
    return changes | {k: None if v == "none" else v for k, v in given.items() if v is not None}


def _row(audience: str, limits: Limits) -> list[str]:
    both = (limits.export_watts, limits.import_watts)
    others = show_limits(replace(limits, export_watts=None, import_watts=None))
    return [audience, *("" if watts is None else show_watts(watts) for watts in both), others]


@command.command("list")
@options.data_dir
@options.as_json
def list_(folder: Path, as_json: bool) -> None:
    """The limits that have been set.

    \b
    Example:
      tieline defaults list
    """
    defaults = session.run(folder, lambda operator: operator.defaults())
    if as_json:
        output.print_json(defaults)
    else:
        rows = (_row(audience, limits) for audience, limits in defaults.items())
        empty = "No defaults yet. Set one with `tieline defaults set`."
        output.print_table(["for", "export limit", "import limit", "also"], rows, empty)
