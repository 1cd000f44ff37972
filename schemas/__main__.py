"""`python -m schemas generate [--check]`."""

from pathlib import Path

import click

from gridcore.errors import TielineError
from schemas.generate import generate, stale


@click.group()
def main() -> None:
    """Work with the official XSDs."""


@main.command("generate")
@click.option("--check", is_flag=True, help="Write nothing; fail if a file is out of date.")
@click.option(
    "--xsd-dir",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="Look here for the XSDs before the installed packages.",
)
def generate_command(check: bool, xsd_dir: Path | None) -> None:
    """Write ieee2030_5/model and openadr/model.

    Example: python -m schemas generate --check
    """
    root = Path(__file__).resolve().parents[1]
    try:
        files = generate(xsd_dir)
    except TielineError as error:
        raise click.ClickException(str(error)) from error
    changed = stale(files, root)
    if check and changed:
        raise click.ClickException(
            f"Out of date: {', '.join(changed)}. Run: python -m schemas generate"
        )
    for name in changed:
        if name in files:
            (root / name).write_text(files[name], encoding="utf-8", newline="\n")
        else:
            (root / name).unlink()
    click.echo(f"{len(files)} generated files, {len(changed)} changed.")


if __name__ == "__main__":
    main()
