"""The format of a head-end's data, in which the folder and its database are numbered alike."""

from pathlib import Path

from gridcore.errors import TielineError
from gridcore.files import replace_file

MIGRATIONS = Path(__file__).parents[1] / "storage" / "migrations"
FORMAT_FILE = "format"


def known_formats() -> list[str]:
    """Oldest first. Read from the file names, as importing Alembic would slow every command."""
    return sorted(path.name[:4] for path in (MIGRATIONS / "versions").glob("[0-9]*.py"))


def check_format(found: str | None, what: object) -> None:
    if found and found not in known_formats():
        raise TielineError(
            f"{what} has format {found[:20]!r}, written by a newer Tieline; this one knows formats "
            f"up to {known_formats()[-1]}. Nothing was changed. Install the newer version."
        )


def folder_format(folder: Path) -> str | None:
    try:
        return (folder / FORMAT_FILE).read_text(errors="replace").strip()
    except (FileNotFoundError, NotADirectoryError):
        return None


def mark_current(folder: Path) -> None:
    if folder_format(folder) != (current := known_formats()[-1]):
        replace_file(folder / FORMAT_FILE, f"{current}\n".encode())
