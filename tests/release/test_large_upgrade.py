"""The upgrade from format 0001: out of a backup, with many readings, and when things go wrong."""

import hashlib
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from types import SimpleNamespace

import pytest
from sqlalchemy import text

from gridcore.errors import TielineError
from tests.release.format_0001 import as_format_0001, with_its_set_parsed
from tests.release.stored import FORMATS, load
from tests.release.test_stored_data import (
    assert_each_delivery_is_issued,
    connected,
    fill_postgresql,
    rows_of,
)
from tests.support.headend import make_head_end, tieline
from tests.support.pki import copy_pki

FIRST = FORMATS / "0001"
_SUMS = "SELECT count(*), sum(value), sum(start), sum(duration), sum(device_id * value)"
SUMS = {
    "0001": f"{_SUMS} FROM readings",
    "0002": f"{_SUMS} FROM series JOIN (SELECT * FROM samples UNION ALL SELECT * FROM rollups) v "
    "ON v.series_id = series.id",
}


def old_folder(folder):
    shutil.copytree(FIRST / "folder", folder)
    (folder / "tieline.toml").write_text("")
    copy_pki(folder / "pki")
    load(FIRST / "tieline.sql", folder / "tieline.db")
    return f"sqlite:///{folder / 'tieline.db'}"


def filled(folder, database_url, devices, each):
    """A head-end of format 0001 with more devices, each with `each` readings. Returns its URL."""
    url = old_folder(folder)
    if database_url.startswith("postgresql"):
        fill_postgresql(database_url, rows_of(url), "0001")
        (folder / "tieline.db").unlink()
        (folder / "tieline.toml").write_text(f'[server]\ndatabase = "{database_url}"\n')
        url = database_url
    numbers = "WITH RECURSIVE n (i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i + 1 < {})"
    with connected(url) as db:
        db.execute(
            text(
                f"{numbers.format(devices)} INSERT INTO devices (id, name, kind, enrolled, options,"
                " pinned) SELECT 1000 + i, 'many-' || i, kind, enrolled, options, false "
                "FROM n, devices WHERE name = 'managed'"
            )
        )
        db.execute(
            text(
                f"{numbers.format(each)} INSERT INTO readings (device_id, start, quantity, "
                "resource, channel, forecast, value, duration, unit, quality) "
                "SELECT id, 1900000000 + 300 * i, 'power', '', '', false, (id + i) % 977, 300, "
                "'W', 'good' FROM devices CROSS JOIN n WHERE id >= 1000"
            )
        )
    return url


def state_of(url):
    with connected(url) as db:
        format_ = db.execute(text("SELECT version_num FROM alembic_version")).scalar_one()
        return format_, tuple(db.execute(text(SUMS[format_])).one())


def upgrading(folder):
    """Any command upgrades. Returns once this one has said that it begins."""
    command = [sys.executable, "-m", "tieline", "groups", "list", "--dir", str(folder)]
    process = subprocess.Popen(
        command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    process.first_words = process.stderr.readline()
    return process


def watch(process, files=()):
    """Until it ends. Gives the seconds, the peaks of its memory and of the files, and its words."""
    began, memory, disk = time.monotonic(), 0, 0
    while process.poll() is None:
        with open(f"/proc/{process.pid}/status") as status:
            memory = max([memory, *map(int, re.findall(r"VmHWM:\s+(\d+)", status.read()))])
        sizes = subprocess.run(["du", "-sbc", os.devnull, *files], capture_output=True).stdout
        disk = max(disk, int(sizes.split()[-2]))
        time.sleep(0.1)
    said = process.first_words + process.communicate()[1]
    assert process.returncode == 0, said
    return SimpleNamespace(
        seconds=time.monotonic() - began, memory_mb=memory / 1024, disk_mb=disk / 1e6, said=said
    )


def kill_at_random(folder, url, moments):
    """Returns how many of the kills came before the commit."""
    _, sums = state_of(url)
    for killed, seconds in enumerate(moments):
        with upgrading(folder) as process:
            assert "If it is stopped, nothing is changed" in process.first_words
            time.sleep(seconds)
            process.send_signal(signal.SIGKILL)
        format_, found = state_of(url)
        assert found == sums
        if format_ != "0001":
            return killed
    return len(moments)


def test_a_backup_of_format_0001_is_restored_whole(tmp_path, database_url):
    old, new = tmp_path / "old", tmp_path / "new"
    rows = rows_of(old_folder(old))
    with zipfile.ZipFile(tmp_path / "backup.zip", "w") as backup:
        for file in filter(os.path.isfile, old.rglob("*")):
            backup.write(file, file.relative_to(old))
    is_shared = database_url.startswith("postgresql")
    into = ["--database", database_url] * is_shared
    tieline(new, "restore", tmp_path / "backup.zip", *into)
    printed = tieline(new, "readings", "all", "--csv").stdout.splitlines()
    assert len(printed) == 1 + sum(not row["forecast"] for row in rows["readings"])
    now = rows_of(database_url if is_shared else f"sqlite:///{new / 'tieline.db'}")
    assert_each_delivery_is_issued(rows.pop("sep2_issues"), rows.pop("sep2_deliveries"), now)
    now |= as_format_0001(now)
    rows["sep2_documents"] = [*map(with_its_set_parsed, rows["sep2_documents"])]
    for name, some in rows.items():
        kept = [{column: row[column] for column in some[0]} for row in now[name]]
        assert [row for row in some if row not in kept] == [], name


async def test_a_disk_that_is_too_small_is_refused_first(tmp_path, database_url, monkeypatch):
    url = filled(folder := tmp_path / "node", database_url, 10, 1000)
    before = hashlib.sha256(repr(rows_of(url)).encode()).digest()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=300_000))
    head_end = make_head_end(folder)
    with pytest.raises(TielineError, match=r"has 0.3 MB free. Nothing was changed. Make room"):
        await head_end.open()
    await head_end.close()
    assert hashlib.sha256(repr(rows_of(url)).encode()).digest() == before
    assert (folder / "format").read_text().strip() == "0001"


def test_an_upgrade_survives_kills_and_tells_its_progress(tmp_path, database_url):
    url = filled(folder := tmp_path / "node", database_url, 100, 3000)
    _, sums = state_of(url)
    chance = random.Random(19)
    moments = [0, *sorted(chance.uniform(0, 0.25) for _ in range(2))]
    killed = kill_at_random(folder, url, moments)
    assert killed
    done = watch(upgrading(folder))
    assert state_of(url) == ("0002", sums)
    if killed == len(moments):
        assert f"Moved {sums[0]:,} of {sums[0]:,} readings." in done.said
    assert done.memory_mb < 200


@pytest.mark.long
@pytest.mark.timeout(1800)
def test_ten_million_readings_are_upgraded_in_bounded_memory(tmp_path, database_url):
    url = filled(folder := tmp_path / "node", database_url, 1000, 10_000)
    _, sums = state_of(url)
    chance, files = random.Random(19), [folder]
    if url.startswith("postgresql"):
        with connected(url) as db:
            files = [db.execute(text("SHOW data_directory")).scalar_one()]
    assert kill_at_random(folder, url, [chance.uniform(0, 8) for _ in range(3)]) == 3
    done = watch(upgrading(folder), files)
    print(done)
    assert state_of(url) == ("0002", sums)
    assert len(re.findall("Moved", done.said)) > 2
    assert done.memory_mb < 200
