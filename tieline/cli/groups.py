"""`tieline groups`."""

from pathlib import Path

import click

from tieline.cli import options, output, session


@click.group("groups")
def command() -> None:
    """List, add and remove groups, or move devices and groups between them.

    \b
    Example:
      tieline groups add feeder-7
    """


@command.command("list")
@options.data_dir
@options.as_json
def list_(folder: Path, as_json: bool) -> None:
    """The tree of groups, with the devices beneath each.

    \b
    Example:
      tieline groups list
    """
    groups = session.run(folder, lambda operator: operator.groups())
    if as_json:
        output.print_json(groups)
    else:
        from tieline.services.devices import as_tree

        rows = (["  " * depth + g.name, g.primacy, g.devices] for depth, g in as_tree(groups))
        empty = "No groups yet. Make one with `tieline groups add`."
        output.print_table(["name", "primacy", "devices"], rows, empty)


@command.command()
@click.argument("name")
@click.option("--primacy", type=click.IntRange(0, 255), help="The lower outranks.  [default: 128]")
@click.option("--parent", metavar="GROUP|all", help="The group above it; `all` is the top.")
@options.data_dir
@options.as_json
def add(name: str, primacy: int | None, parent: str | None, folder: Path, as_json: bool) -> None:
    """Make a group. With --primacy or --parent, it also changes that of a group that exists.

    \b
    Example:
      tieline groups add feeder-7 --primacy 70
      tieline groups add transformer-12 --parent feeder-7
    """
    group = session.run(folder, lambda op: op.add_group(name, primacy, parent), create=True)
    if as_json:
        output.print_json({"name": group.name, "primacy": group.primacy, "parent": group.parent})
        return
    beneath = f", and is beneath {group.parent}" if group.parent else ""
    click.echo(f"The group {group.name} has primacy {group.primacy}{beneath}.")


@command.command()
@click.argument("names", metavar="NAME... [GROUP]", nargs=-1, required=True)
@click.option("--to", multiple=True, metavar="GROUP", help="A group to join.")
@click.option("--from", "leave", multiple=True, metavar="GROUP", help="Leave only this group.")
@click.option("--keep", is_flag=True, help="Stay in the present groups too.")
@options.data_dir
def move(
    names: tuple[str, ...], to: tuple[str, ...], leave: tuple[str, ...], keep: bool, folder: Path
) -> None:
    """Move devices into a group and out of their others. The group's running events follow.

    A group moves in the same way, with all that is beneath it.

    \b
    Example:
      tieline groups move inverter-1 inverter-2 --to feeder-8
      tieline groups move feeder-8 --to substation-2
    """
    if not (to or leave):
        if len(names) < 2:
            raise click.UsageError("Name the group, with --to or --from.")
        names, to = names[:-1], names[-1:]
    session.run(folder, lambda op: op.move(names, to=to, leave=leave if leave or keep else None))
    click.echo(f"Moved {', '.join(names)}.")


@command.command()
@click.argument("names", metavar="NAME...", nargs=-1, required=True)
@options.data_dir
def remove(names: tuple[str, ...], folder: Path) -> None:
    """Forget empty groups, with their default limits and what is published for them.

    \b
    Example:
      tieline groups remove feeder-7
    """
    session.run(folder, lambda operator: operator.remove_groups(names))
    click.echo(f"Removed {', '.join(names)}.")
