"""`tieline database`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from gridcore.errors import TielineError
from tieline.cli import options, output, session

if TYPE_CHECKING:
    from tieline.server.headend import HeadEnd


@click.group("database")
def command() -> None:
    """Move the head-end to another database.

    \b
    Example:
      tieline database move postgresql://tieline@localhost/tieline
    """


@command.command()
@click.argument("database", metavar="URL")
@options.data_dir
def move(database: str, folder: Path) -> None:
    """Copy everything into an empty database, and use that from now on. Stop the server first.

    \b
    Example:
      tieline database move postgresql://tieline@localhost/tieline
    """
    move_to(folder, database)


def move_to(folder: Path, url: str) -> None:

    from gridcore.store import metadata
    from tieline.storage.copying import copy_database

    async def copy(head_end: "HeadEnd") -> int:
        data = head_end.folder
        if data.settings.server.database:
            raise TielineError(
                "the settings name the database, and would override the move; "
                "take `database` out of tieline.toml and the environment first"
            )
        with data.exclusive(), output.progress("Copying", len(metadata.tables)) as step:
            rows = copy_database(data.database(), url, step)
            data.remember(data.last_start() | {"database": url})
        return rows

    rows = session.run_on(folder, copy)
    click.echo(
        f"Copied {rows} rows. The folder now uses the new database; the old one is unchanged."
    )
