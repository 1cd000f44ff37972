"""`tieline backup`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from tieline.cli import options, session

if TYPE_CHECKING:
    from tieline.server.headend import HeadEnd


@click.command("backup")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@options.data_dir
def command(file: Path, folder: Path) -> None:
    """Write a consistent copy of the head-end, keys included, also while it is serving.

    \b
    Example:
      tieline backup monday.zip
    """
    from tieline.storage.backups import write_backup

    async def write(head_end: "HeadEnd") -> None:
        write_backup(head_end.folder, file)

    session.run_on(folder, write)
    click.echo(f"Wrote {file}. It holds the authority's private keys, so keep it safe.")
