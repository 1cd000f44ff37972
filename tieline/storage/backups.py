"""A head-end in one zip file: its folder's files, and its database as SQLite."""

import contextlib
import os
import shutil
import sqlite3
import tempfile
import zipfile
import zlib
from pathlib import Path

from gridcore.errors import TielineError
from gridcore.files import PRIVATE
from gridcore.text import FileError
from tieline.config import FILE_NAME
from tieline.config.formats import FORMAT_FILE, check_format
from tieline.storage.copying import copy_database
from tieline.storage.folder import DATABASE_FILE, TRANSIENT, DataFolder, sqlite_url

_SQLITE = b"SQLite format 3\0"


def write_backup(folder: DataFolder, path: Path) -> None:
    """It holds private keys, so only its owner may read it. It appears whole or not at all."""
    if path.exists():
        raise FileError(path, "it exists; name a new file")
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise FileError(path, "its folder is missing, or may not be written; name another")
    files = [
        file
        for file in sorted(folder.path.rglob("*"))
        if file.is_file()
        and not file.name.endswith(TRANSIENT)
        and file != folder.path / DATABASE_FILE
    ]
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".backup-") as scratch:
        copy, draft = Path(scratch, "copy.db"), Path(scratch, "draft.zip")
        draft.touch(PRIVATE)
        with zipfile.ZipFile(
            draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1, strict_timestamps=False
        ) as archive:
            if folder.named_database():
                copy_database(folder.database(), sqlite_url(copy))
            else:
                _snapshot(folder.path / DATABASE_FILE, copy)
            archive.write(copy, DATABASE_FILE)
            for file in files:
                with file.open("rb") as opened:
                    head = opened.read(len(_SQLITE))
                if head.startswith(b"PK") and file.parent == folder.path:
                    continue  # an earlier backup
                if head == _SQLITE:  # the state of the client upstream
                    _snapshot(file, copy)
                archive.write(copy if head == _SQLITE else file, file.relative_to(folder.path))
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.rename(path)


def _snapshot(database: Path, copy: Path) -> None:
    copy.unlink(missing_ok=True)
    try:
        with contextlib.closing(sqlite3.connect(database, timeout=30)) as connection:
            connection.execute("VACUUM INTO ?", [str(copy)])
    except sqlite3.Error as error:
        raise FileError(database, f"it cannot be copied: {error}") from error


def unpack_backup(path: Path, folder: Path) -> None:
    """Into a folder that is new or empty, which gets all of the backup or nothing."""
    if folder.exists() and any(folder.iterdir()):
        raise TielineError(f"{folder} is not empty; restore into a new folder with --dir")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    try:
        with zipfile.ZipFile(path) as archive:
            if not {DATABASE_FILE, FILE_NAME} <= set(archive.namelist()):
                raise zipfile.BadZipFile("it holds no head-end")
            if FORMAT_FILE in archive.namelist():
                check_format(archive.read(FORMAT_FILE).decode(errors="replace").strip(), path)
            for member in archive.infolist():
                Path(archive.extract(member, folder)).chmod(0o700 if member.is_dir() else PRIVATE)
    except BaseException as error:
        for entry in folder.iterdir():
            shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
        if isinstance(error, zipfile.BadZipFile | zlib.error | EOFError):
            raise FileError(path, f"it is not a whole backup ({error})") from error
        raise
