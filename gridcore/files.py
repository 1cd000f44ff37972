"""Writes that leave either the old content or the new, also after a crash."""

import contextlib
import os
import secrets
import shutil
import sqlite3
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

PRIVATE = 0o600
PUBLIC = 0o644


def replace_file(path: Path, content: bytes, mode: int = PUBLIC) -> None:
    with replacing(path, mode) as file:
        file.write(content)


@contextlib.contextmanager
def replacing(path: Path, mode: int = PUBLIC) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` if the block ends with no error."""
    with _draft_of(path) as draft:
        with _new_file(draft, mode) as file:
            yield file
        draft.replace(path)
    _sync_folder(path.parent)


def create_file(path: Path, content: bytes, mode: int = PUBLIC) -> None:
    """As `replace_file`, but a file that another process has just made stays as it is."""
    with _draft_of(path) as draft:
        _write(draft, content, mode)
        try:
            os.link(draft, path)
        except OSError:  # it exists, or this file system has no links
            if not path.exists():
                draft.replace(path)
    _sync_folder(path.parent)


@contextlib.contextmanager
def locked(path: Path, seconds: float = 0) -> Iterator[None]:
    """Hold a lock file, which the system frees if we are killed. Raises sqlite3.Error if taken."""
    # An SQLite lock, because it works the same on every system.
    with contextlib.closing(sqlite3.connect(path, seconds, check_same_thread=False)) as lock:
        lock.execute("PRAGMA journal_mode=OFF")
        lock.execute("BEGIN EXCLUSIVE")
        yield


def create_folder(folder: Path, files: Mapping[str, tuple[bytes, int]]) -> bool:
    """Make `folder` appear with all of `files` (name: content, mode), for its owner only.

    False, with nothing changed, if it holds files already: another process may have won.
    """
    folder.parent.mkdir(parents=True, exist_ok=True)
    with _draft_of(folder) as draft:
        draft.mkdir(mode=0o700)
        for name, (content, mode) in files.items():
            _write(draft / name, content, mode)
        _sync_folder(draft)
        try:
            draft.rename(folder)
        except OSError:
            if folder.is_dir():
                return False
            raise
    _sync_folder(folder.parent)
    return True


@contextlib.contextmanager
def _draft_of(path: Path) -> Iterator[Path]:
    """A place beside `path` that is cleared afterwards. An error names `path`, as the user did."""
    draft = path.parent / f".draft-{secrets.token_hex(8)}"
    try:
        yield draft
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        with contextlib.suppress(OSError):
            draft.unlink()


def _write(path: Path, content: bytes, mode: int) -> None:
    with _new_file(path, mode) as file:
        file.write(content)


@contextlib.contextmanager
def _new_file(path: Path, mode: int) -> Iterator[BinaryIO]:
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        yield file
        file.flush()
        os.fsync(file.fileno())


def _sync_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
