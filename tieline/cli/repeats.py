"""Refusing an option that is given twice, of which click would keep the last in silence."""

from collections.abc import Sequence

import click


def refuse_repeats(parent: click.Context, command: click.Command, args: Sequence[str]) -> None:
    """`args` follow the name of `command`, which may be a group."""
    while isinstance(command, click.Group):
        if not args or (below := command.get_command(parent, args[0])) is None:
            return
        command, args = below, args[1:]
    options = [param for param in command.params if isinstance(param, click.Option)]
    collecting: list[click.Parameter] = [
        click.Option([f"o{n}", *option.opts, *option.secondary_opts], is_flag=True)
        if option.is_flag or option.count
        else click.Option([f"o{n}", *option.opts], multiple=True, nargs=option.nargs)
        for n, option in enumerate(options)
    ]
    lenient = {"ignore_unknown_options": True, "allow_extra_args": True}
    twin = click.Command(None, lenient, params=collecting, add_help_option=False)
    given = twin.make_context(None, list(args), resilient_parsing=True).params
    for n, option in enumerate(options):
        values = given.get(f"o{n}")
        if not option.multiple and isinstance(values, tuple) and len(set(values)) > 1:
            raise click.UsageError(
                f"{max(option.opts, key=len)} is given {len(values)} times, and takes one value "
                "here. Give it once, or run the command for each."
            )
