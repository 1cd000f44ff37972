import asyncio
import contextlib
import json
import os
import random
import resource
import signal
import sqlite3
import zipfile
from collections import defaultdict
from pathlib import Path

import pytest

from gridcore.fleet import Fleet
from tests.support.environment import peer_module
from tests.support.headend import make_head_end, serving, tieline
from tests.support.openadr import eventually

KILLS = int(os.environ.get("TIELINE_KILLS", "10"))


@pytest.mark.timeout(60 + 20 * KILLS)
async def test_kill_9_at_random_moments_loses_nothing_that_was_acknowledged(fleet):
    await fleet.enroll()
    moments = random.Random(1)
    for _ in range(KILLS):
        with serving(fleet.folder, *fleet.arguments) as server:
            await fleet.open_mirrors()
            async with fleet.posting(pause=0):
                await fleet.more_are_taken(4)
                await asyncio.sleep(moments.uniform(0, 0.2))
                server.kill()
    assert not fleet.refusals
    await fleet.assert_stored()
    print(f"{KILLS} kills, {len(fleet.acknowledged)} acknowledged posts")


async def test_sigterm_drains_and_exits_cleanly(fleet):
    await fleet.enroll()
    with serving(fleet.folder, *fleet.arguments) as server:
        await fleet.open_mirrors()
        async with fleet.posting(pause=0):
            await fleet.more_are_taken()
            server.send_signal(signal.SIGTERM)
            assert await asyncio.to_thread(server.wait, 60) == 0
    assert not fleet.refusals
    assert "Traceback" not in (fleet.folder / "serve.log").read_text()
    await fleet.assert_stored()


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="only Linux can cap a running process")
async def test_a_full_disk_gives_503_and_service_resumes_by_itself(fleet):
    await fleet.enroll()
    with serving(fleet.folder, *fleet.arguments) as server:
        await fleet.open_mirrors()
        usual = resource.prlimit(server.pid, resource.RLIMIT_FSIZE)
        async with fleet.posting():
            await fleet.more_are_taken()
            cap = (fleet.folder / "tieline.db-wal").stat().st_size + 100_000
            resource.prlimit(server.pid, resource.RLIMIT_FSIZE, (cap, usual[1]))
            await eventually(lambda: fleet.refusals.total() > 16)
            assert await fleet.devices["a"].status("/dcap") == 200
            resource.prlimit(server.pid, resource.RLIMIT_FSIZE, usual)
            await fleet.more_are_taken()
    assert set(fleet.refusals) == {(503, "5")}
    await fleet.assert_stored()


COUNTER = """
import os
from gridcore.bus import on
from gridcore.facts import ReadingReceived, Started

@on(Started)
async def started(fact, fleet):
    await fleet.state.set("leader", os.getpid())

@on(ReadingReceived)
async def count(fact, fleet):
    if fact.reading.start.minute == 0:
        await fleet.state.set("posts", (await fleet.state.get("posts", int) or 0) + 1)
"""


async def test_when_the_leading_worker_dies_another_takes_over_and_handles_each_fact_once(
    fleet, postgres
):
    await fleet.enroll(url := postgres.new_database())
    (fleet.folder / "counter.py").write_text(COUNTER)
    onlooker = make_head_end(fleet.folder, server={"database": url})
    state = Fleet(onlooker.core.store, onlooker.core.adapters, "handlers.counter").state
    with serving(
        fleet.folder, *fleet.arguments, "--workers", 2, TIELINE_SERVER__HANDLERS="counter.py"
    ) as server:
        await eventually(lambda: "Ready." in (fleet.folder / "serve.log").read_text())
        await fleet.open_mirrors()
        async with fleet.posting(pause=0.2):
            await fleet.more_are_taken()
            first = await eventually(state.get, "leader", int)
            os.kill(first, signal.SIGKILL)

            async def replaced():
                return await state.get("leader", int) != first

            await eventually(replaced)
            await fleet.more_are_taken()
        posts = len(await onlooker.fleet.readings()) // 12

        async def counted():
            return await state.get("posts", int) >= posts

        await eventually(counted)
        await asyncio.to_thread(tieline, fleet.folder, "certs", "revoke", "a")

        async def refused_by_every_worker():
            answers = await asyncio.gather(
                *(fleet.devices["a"].request("GET", "/tm", Connection="close") for _ in range(12))
            )
            return {answer.status for answer in answers} == {403}

        await eventually(refused_by_every_worker)
        assert await state.get("posts", int) == posts
    await onlooker.close()
    assert server.returncode == 0
    assert "starting another" in (fleet.folder / "serve.log").read_text()
    await fleet.assert_stored()


IN_ORDER = """
from gridcore.bus import on
from gridcore.facts import ReadingReceived

@on(ReadingReceived)
async def note(fact, fleet):
    one = fact.reading
    if one.start.minute in (0, 55):  # the first and the last of a post
        heard = await fleet.state.get(one.device, list) or []
        await fleet.state.set(one.device, [*heard, one.start.timestamp()])
"""

# PostgreSQL's own answer when a table cannot grow, from a trigger, as a test cannot fill its disk.
FULL_DISK = """
CREATE FUNCTION no_room() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE disk_full; END $$;
CREATE TRIGGER no_room BEFORE INSERT ON {} EXECUTE FUNCTION no_room()
"""


@pytest.mark.timeout(400 + 20 * KILLS)
async def test_two_workers_lose_nothing_through_kills_a_restart_and_a_full_disk(fleet, postgres):
    await fleet.enroll(url := postgres.new_database())
    (fleet.folder / "in_order.py").write_text(IN_ORDER)
    onlooker, dice = make_head_end(fleet.folder, server={"database": url}), random.Random(2)
    state = Fleet(onlooker.core.store, onlooker.core.adapters, "handlers.in_order").state

    def sql(statement):
        with peer_module("psycopg").connect(url, autocommit=True) as session:
            session.execute(statement)

    async def refusals_come():
        goal = fleet.refusals.total() + 8
        await eventually(lambda: fleet.refusals.total() > goal)

    with serving(
        fleet.folder, *fleet.arguments, "--workers", 2, TIELINE_SERVER__HANDLERS="in_order.py"
    ) as server:
        await eventually(lambda: "Ready." in (fleet.folder / "serve.log").read_text())
        await fleet.open_mirrors()
        async with fleet.posting(pause=0.3):
            for _ in range(KILLS // 5):
                await fleet.more_are_taken(8)
                await asyncio.sleep(dice.uniform(0, 0.3))
                os.kill(dice.choice(await eventually(workers_of, server)), signal.SIGKILL)
            await fleet.more_are_taken(8)
            await asyncio.to_thread(postgres.crash)
            try:
                await refusals_come()
            finally:
                await asyncio.to_thread(postgres.start)
            for table in ("samples", "facts"):  # in the middle of a post, and as it commits
                await fleet.more_are_taken(8)
                await asyncio.to_thread(sql, FULL_DISK.format(table))
                await refusals_come()
                await asyncio.to_thread(sql, "DROP FUNCTION no_room CASCADE")
            await fleet.more_are_taken(8)
        stored = defaultdict(list)
        for one in await onlooker.fleet.readings():
            stored[one.device] += [one.start.timestamp()] * (one.start.minute in (0, 55))

        async def handled():
            heard = await state.items("", list)
            return sum(map(len, heard.values())) >= sum(map(len, stored.values())) and heard

        assert await eventually(handled) == stored
    await onlooker.close()
    assert set(fleet.refusals) == {(503, "5")}
    await fleet.assert_stored()


def workers_of(server):
    children = Path(f"/proc/{server.pid}/task/{server.pid}/children").read_text().split()
    return [int(p) for p in children if b"spawn_main" in Path(f"/proc/{p}/cmdline").read_bytes()]


def test_several_workers_on_sqlite_are_refused(tmp_path):
    assert "need PostgreSQL" in tieline(tmp_path, "serve", "--workers", 2, check=False).stderr


async def test_a_backup_under_load_restores_whole(fleet, tmp_path, database_url):
    await fleet.enroll(database_url if "postgres" in database_url else None)
    with serving(fleet.folder, *fleet.arguments):
        await fleet.open_mirrors()
        async with fleet.posting(pause=0.1):
            await fleet.more_are_taken()
            before = set(fleet.acknowledged)
            await asyncio.to_thread(tieline, fleet.folder, "backup", tmp_path / "copy.zip")
    assert (tmp_path / "copy.zip").stat().st_mode & 0o077 == 0
    assert (
        "not empty" in tieline(fleet.folder, "restore", tmp_path / "copy.zip", check=False).stderr
    )
    tieline(tmp_path / "restored", "restore", tmp_path / "copy.zip")
    await fleet.assert_stored(before, tmp_path / "restored")
    with serving(tmp_path / "restored", "--sep2-port", fleet.port):
        assert await fleet.post("a")
    (tmp_path / "cut.zip").write_bytes((tmp_path / "copy.zip").read_bytes()[:-100])
    assert (
        "not a whole backup"
        in tieline(tmp_path / "no", "restore", tmp_path / "cut.zip", check=False).stderr
    )
    assert list((tmp_path / "no").iterdir()) == []


async def test_a_move_to_postgres_keeps_every_row_and_reuses_no_id(fleet, tmp_path, postgres):
    await fleet.enroll()
    url = postgres.new_database()
    with serving(fleet.folder, *fleet.arguments):
        await fleet.open_mirrors()
        assert all([await fleet.post(name) for name in "ab"])
        tieline(fleet.folder, "dispatch", "--to", "all", "--for", "1h", "--level", 1)
        tieline(fleet.folder, "devices", "remove", "h")
        assert (
            "another server" in tieline(fleet.folder, "database", "move", url, check=False).stderr
        )
    tieline(fleet.folder, "database", "move", url)
    tieline(fleet.folder, "backup", tmp_path / "copy.zip")

    def content(path):
        with contextlib.closing(sqlite3.connect(path)) as db:
            tables = [
                name
                for (name,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")
            ]
            return {
                t: set(db.execute(f'SELECT * FROM "{t}"')) for t in tables if t != "sqlite_sequence"
            }

    with zipfile.ZipFile(tmp_path / "copy.zip") as archive:
        assert content(archive.extract("tieline.db", tmp_path)) == content(
            fleet.folder / "tieline.db"
        )
    (fleet.folder / "tieline.db").unlink()
    tieline(fleet.folder, "enroll", "device", "new", "--lfdi", "AB" * 20)
    assert len(json.loads(tieline(fleet.folder, "readings", "all", "--json").stdout)) == 24
    head_end = make_head_end(fleet.folder)
    assert (await head_end.fleet.device("new")).id == 9
    await head_end.close()
