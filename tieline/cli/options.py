"""Options that many commands share."""

from pathlib import Path

import click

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
