"""`tieline restore`."""

from pathlib import Path

import click

from tieline.cli import options
from tieline.cli.database import move_to


@click.command("restore")
@click.argument("file", type=click.Path(dir_okay=False, exists=True, path_type=Path))
@click.option("--database", metavar="URL", help="An empty PostgreSQL database to restore into.")
@options.data_dir
def command(file: Path, database: str | None, folder: Path) -> None:
    """Make a new data folder from a backup.

    \b
    Example:
      tieline restore monday.zip --dir tieline-data
    """
    from gridcore.errors import TielineError
    from tieline.config import FILE_NAME, Config
    from tieline.storage.backups import unpack_backup

    unpack_backup(file, folder)
    if Config.load(folder, {}).settings.server.database:
        raise TielineError(
            f"The backup is unpacked, but {folder / FILE_NAME} names a database that is not "
            "restored. Remove its `database` line; `tieline database move URL` fills a new one."
        )
    click.echo(f"Restored into {folder}.")
    if database:
        move_to(folder, database)
