"""`tieline defaults`."""

from pathlib import Path

import click

from gridcore.vocabulary import Limits
from tieline.cli import options, output, session
from tieline.services.quantities import parse_watts, show_watts

_LIMIT = options.Parsed("power|none", lambda text: "none" if text == "none" else parse_watts(text))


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
@options.data_dir
def set_(to: str, folder: Path, **limits: float | str | None) -> None:
    """Set a limit. A device's own outranks its groups', and theirs outrank that of `all`.

    \b
    Example:
      tieline defaults set --to feeder-7 --export-limit 1500W
    """
    changes = {k: None if isinstance(v, str) else v for k, v in limits.items() if v is not None}
    if not changes:
        raise click.UsageError("Give --export-limit or --import-limit.")
    unreached = session.run(folder, lambda operator: operator.set_defaults(to, **changes))
    click.echo(f"Set the defaults of {to}.")
    output.warn_unreached(unreached)


def _row(audience: str, limits: Limits) -> list[str]:
    both = (limits.export_watts, limits.import_watts)
    return [audience, *("" if watts is None else show_watts(watts) for watts in both)]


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
        output.print_table(["for", "export limit", "import limit"], rows, empty)
