"""`tieline sep2`."""

import click

from tieline.cli import sep2_publish


@click.group("sep2")
def command() -> None:
    """Speak IEEE 2030.5 itself.

    \b
    Example:
      tieline sep2 publish control.xml --to feeder-7
    """


command.add_command(sep2_publish.command)
