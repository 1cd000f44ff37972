"""`tieline grid-settings`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import msgspec

from tieline.cli import options, output, session
from tieline.services.quantities import parse_time, show_time

if TYPE_CHECKING:
    from tieline.server.headend import HeadEnd

_TO = click.option("--to", required=True, metavar="NAME|GROUP|all", help="For whom.")


@click.group("grid-settings")
def command() -> None:
    """The curves, trip limits and ramps with which inverters support the grid.

    \b
    Example:
      tieline grid-settings example > grid.toml
      tieline grid-settings apply grid.toml --to feeder-7
    """


@command.command()
def example() -> None:
    """Print a file with IEEE 1547-2018's defaults for category B.

    \b
    Example:
      tieline grid-settings example > grid.toml
    """
    from tieline.services import grid_settings

    click.echo(grid_settings.example(), nl=False)


@command.command()
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@_TO
@options.data_dir
@options.as_json
def apply(file: Path, to: str, folder: Path, as_json: bool) -> None:
    """Replace an audience's settings by those of a TOML file.

    Each table of a device's own outranks that of its groups, and theirs outrank that of `all`.

    \b
    Example:
      tieline grid-settings apply grid.toml --to feeder-7
    """
    done = session.run_on(folder, lambda head_end: head_end.grid_settings.apply(file, to))
    if as_json:
        output.print_json(done)
    elif done.changed:
        click.echo(f"Changed the grid settings of {done.to}: {', '.join(done.changed)}.")
    else:
        click.echo(f"{done.to} has these grid settings already.")
    output.warn_unreached(done.not_sent)


@command.command()
@_TO
@options.data_dir
@options.as_json
def clear(to: str, folder: Path, as_json: bool) -> None:
    """Take away an audience's own settings, so that inherited ones hold.

    \b
    Example:
      tieline grid-settings clear --to feeder-7
    """
    done = session.run_on(folder, lambda head_end: head_end.grid_settings.clear(to))
    if as_json:
        output.print_json(done)
    elif done.changed:
        click.echo(f"Cleared the grid settings of {done.to}.")
    else:
        click.echo(f"{done.to} has no grid settings of its own.")


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(one)}" for key, one in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return f"{value:g}" if isinstance(value, float) else msgspec.json.encode(value).decode()


@command.command()
@click.argument("name")
@click.option("--at", type=options.TIME, help="A past time.  [default: now]")
@options.data_dir
@options.as_json
def show(name: str, at: str | None, folder: Path, as_json: bool) -> None:
    """What holds for a device or a group, and where each table comes from.

    \b
    Example:
      tieline grid-settings show inverter-1
    """

    async def describe(head_end: "HeadEnd") -> None:
        zone = head_end.operator.zone
        moment = parse_time(at, head_end.fleet.now(), zone) if at else None
        shown = await head_end.grid_settings.show(name, moment)
        if as_json:
            output.print_json(shown)
            return
        if not shown.settings:
            click.echo(f"No grid settings hold for {shown.name}.")
        for table, keys in msgspec.to_builtins(shown.settings).items():
            source = shown.sources[table]
            click.echo(f"[{table}]  # of {source.to}, since {show_time(source.since, zone)}")
            click.echo("".join(f"{key} = {_toml(value)}\n" for key, value in keys.items()))
        output.warn_unreached({shown.name: shown.not_sent} if shown.not_sent else {})

    session.run_on(folder, describe)


@command.command("list")
@options.data_dir
@options.as_json
def list_(folder: Path, as_json: bool) -> None:
    """The audiences that have settings of their own.

    \b
    Example:
      tieline grid-settings list
    """
    found = session.run_on(folder, lambda head_end: head_end.grid_settings.applied())
    if as_json:
        output.print_json(found)
        return
    rows = (
        [one.name, ", ".join(k + " (off)" * (v is None) for k, v in one.settings.items())]
        for one in found
    )
    empty = "No grid settings yet. Begin with `tieline grid-settings example`."
    output.print_table(["for", "tables"], rows, empty)
