"""What a newer Tieline wrote is refused, and stays byte for byte as it was."""

import contextlib
import sqlite3
import zipfile

import pytest
from click.testing import CliRunner
from sqlalchemy import text

from gridcore.errors import TielineError
from tests.support.headend import make_head_end
from tieline.cli import cli


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def run(*arguments):
    return CliRunner().invoke(cli, list(map(str, arguments)))


@pytest.mark.parametrize(
    "command",
    ["serve", "enroll device one", "devices list", "certs init", "certs issue ven one", "backup b"],
)
def test_a_newer_folder(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "format").write_text("9999\n")
    (tmp_path / "tieline.toml").write_text("[server]\nsep2_port = 0\nof_the_future = true\n")
    before = contents(tmp_path)
    done = run(*command.split(), "--dir", tmp_path)
    assert done.exit_code == 1 and "'9999', written by a newer Tieline" in done.output
    assert contents(tmp_path) == before


def test_a_newer_database_in_a_folder_that_does_not_say_so(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "tieline.db")) as db:
        db.executescript(
            "PRAGMA journal_mode=WAL; CREATE TABLE alembic_version AS SELECT '9999' AS version_num"
        )
    before = contents(tmp_path)
    done = run("groups", "add", "north", "--dir", tmp_path)
    assert done.exit_code == 1 and "newer Tieline" in done.output
    assert contents(tmp_path) == before


async def test_a_database_that_another_host_has_upgraded(tmp_path, postgres):
    server = {"database": postgres.new_database()}
    async with make_head_end(tmp_path, server=server) as head_end:
        await head_end.core.store.write(
            lambda tx: tx.execute(text("UPDATE alembic_version SET version_num = '9999'"))
        )
    before = contents(tmp_path)
    with pytest.raises(TielineError, match="newer Tieline"):
        async with make_head_end(tmp_path, server=server):
            pass
    assert contents(tmp_path) == before


def test_a_newer_backup(tmp_path):
    with zipfile.ZipFile(tmp_path / "backup.zip", "w") as archive:
        for name in ("format", "tieline.db", "tieline.toml"):
            archive.writestr(name, "9999\n")
    done = run("restore", tmp_path / "backup.zip", "--dir", tmp_path / "restored")
    assert done.exit_code == 1 and "newer Tieline" in done.output
    assert contents(tmp_path / "restored") == {}
