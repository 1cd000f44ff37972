"""One caller's bad input, or one loop's fault, hurts nothing else."""

import asyncio
import contextlib
import os
import secrets
import shutil
import socket
import subprocess
import tempfile
import time
import zipfile
from datetime import timedelta
from pathlib import Path

import pytest
from sqlalchemy import insert, make_url, text

from gridcore.bus import on
from gridcore.clock import SimulatedClock
from gridcore.facts import DeviceEnrolled
from gridcore.fleet.state import handler_state
from gridcore.store import Store, StoreUnavailableError
from gridcore.store.outbox import DeliveryError
from gridcore.telemetry import recording, retention
from gridcore.vocabulary import InvalidValueError, Level, Reading
from tests.support import sep2
from tests.support.environment import free_port, missing_peer, peer_module
from tests.support.headend import NOON, enroll, make_head_end, tieline
from tests.support.sep2 import eventually

LONG = secrets.token_hex(3000)  # PostgreSQL would compress a repeated letter


@pytest.mark.parametrize(
    ("statement", "told"),
    [
        (insert(handler_state).values(handler="h", key=LONG, body=b""), InvalidValueError),
        (insert(handler_state).values(handler="h", key="\0", body=b""), InvalidValueError),
        (text("SELECT 2147483647 + 1"), InvalidValueError),
        (text("SET LOCAL statement_timeout = 50; SELECT 1"), None),
    ],
    ids=["too long for an index", "a null character", "out of range", "too slow"],
)
async def test_a_failed_statement_spoils_neither_its_group_nor_the_caches(
    tmp_path, postgres, statement, told
):
    async with make_head_end(tmp_path, server={"database": postgres.new_database()}) as head_end:
        store, state, announced = head_end.core.store, head_end.fleet.state, set()

        def bad(tx):
            tx.execute(statement)
            tx.execute(text("SELECT pg_sleep(30)"))

        with store.listening(announced.update):
            before, failed, after = await asyncio.gather(
                state.set("a", 1), store.write(bad), state.set("b", 2), return_exceptions=True
            )
        assert (before, type(failed), after) == (None, told or StoreUnavailableError, None)
        assert await state.items("", int) == {"a": 1, "b": 2}
        assert "*" not in announced


async def test_what_reaches_an_index_is_bounded_on_either_database(tmp_path, database_url):
    async with sep2.bench(tmp_path, server={"database": database_url}) as site:
        home, fleet = await site.join("home"), site.fleet
        device = await fleet.device("home")

        def report(**names):
            reading = Reading(**{"quantity": "power", "value": 1, "start": NOON, **names})
            return fleet.write(lambda tx: recording.record(tx, device, [reading]))

        hour = {"to": "home", "duration": timedelta(hours=1)}
        for attempt in (
            *(report(**{name: LONG}) for name in ("quantity", "resource", "channel", "unit")),
            report(resource="a\0b"),
            *(
                fleet.dispatch(Level(1), **hour, **{n: LONG})
                for n in ("key", "program", "resource")
            ),
            fleet.state.set(LONG, 1),
            fleet.set_timer(LONG, NOON),
            fleet.books.post(LONG, "home", "fee", 1),
        ):
            with pytest.raises(InvalidValueError, match=r"longer than|not text"):
                await attempt
        longest = dict.fromkeys(("quantity", "resource", "channel"), LONG[:512])
        await report(**longest)
        await fleet.dispatch(Level(1), **hour, key=LONG[:2000])
        assert await home.status("/edev") == 200


async def test_two_head_ends_keep_to_their_own_schemas(tmp_path, postgres):
    url = postgres.new_database()
    with peer_module("psycopg").connect(url, autocommit=True) as connection:
        connection.execute("CREATE SCHEMA mine; CREATE SCHEMA yours")
        async with contextlib.AsyncExitStack() as stack:
            for schema in ("mine", "yours"):
                own = {"database": f"{url}?options=-csearch_path%3D{schema}"}
                head_end = make_head_end(tmp_path / schema, server=own)
                await enroll(await stack.enter_async_context(head_end), schema)
                assert head_end.core.leadership.leading
                found = connection.execute(f"SELECT name FROM {schema}.devices").fetchall()
                assert found == [(schema,)]
                idle = await head_end.fleet.read(
                    lambda db: db.execute(text("SHOW tcp_keepalives_idle")).scalar()
                )
                assert idle == "5"


@contextlib.contextmanager
def pgbouncer(url):
    program = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")
    program = program or missing_peer("the program pgbouncer is not installed")
    behind, port = make_url(url), free_port()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        Path(folder, "ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={behind.port} user={behind.username}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            "auth_type = any\npool_mode = session\n"
        )
        user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
        process = subprocess.Popen([program, "-q", Path(folder, "ini")], user=user, cwd=folder)
        try:
            while True:
                assert process.poll() is None, "PgBouncer did not start"
                with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.05)
            yield behind.set(port=port).render_as_string()
        finally:
            process.kill()
            process.wait()


async def test_a_head_end_runs_behind_pgbouncer(tmp_path, postgres):
    with pgbouncer(postgres.new_database()) as url:
        async with sep2.bench(tmp_path, server={"database": url}) as site:
            home = await site.join("home")
            await home.meter(await home.mirror({"uom": 38}), 100, 700)
            assert (await site.fleet.demand(), site.head_end.core.leadership.leading) == (700, True)


def failing_once(monkeypatch, owner, name):
    """The next call raises an error that is not ours. Returns the list of calls so far."""
    real, calls = getattr(owner, name), []

    def call(*arguments):
        calls.append(arguments)
        if len(calls) == 1:
            raise RuntimeError("out of the blue")
        return real(*arguments)

    monkeypatch.setattr(owner, name, call)
    return calls


async def test_a_revocation_arrives_although_the_change_log_failed(tmp_path, monkeypatch, caplog):
    async with sep2.bench(tmp_path) as site:
        home = await site.join("home")
        calls = failing_once(monkeypatch, site.head_end.core.store, "catch_up")

        async def goes_on():
            return len(calls) > 1

        await eventually(goes_on)
        assert await home.status(home.edev) == 200
        await asyncio.to_thread(tieline, tmp_path, "certs", "revoke", "home")

        async def is_refused():
            return await home.status(home.edev) == 403

        await eventually(is_refused)
    assert "out of the blue" in caplog.text


async def test_leadership_and_upkeep_go_on_after_a_fault(tmp_path, postgres, monkeypatch, caplog):
    async with make_head_end(tmp_path, server={"database": postgres.new_database()}) as head_end:
        leadership = head_end.core.leadership
        loops = [
            failing_once(monkeypatch, leadership, "_holds_lock"),
            failing_once(monkeypatch, retention, "apply"),
        ]

        async def go_on():
            return all(len(calls) > 1 for calls in loops)

        await eventually(go_on)
        assert leadership.leading
    assert caplog.text.count("RuntimeError: out of the blue") == 2


async def test_a_handler_and_the_outbox_go_on_after_a_fault(tmp_path, monkeypatch):
    heard, sent, clock = [], [], SimulatedClock(NOON)

    @on(DeviceEnrolled)
    async def greet(fact, fleet):
        heard.append(fact.device)

    async def send(key, _failing_for):
        sent.append(key)

    head_end = make_head_end(tmp_path, clock, [greet])
    head_end.core.outbox.register("test", send)
    async with head_end:
        await clock.settle()
        (runner,) = head_end.core.bus._runners.values()
        failing_once(monkeypatch, runner, "_read_waiting")
        failing_once(monkeypatch, head_end.core.outbox, "_follow_clock")
        await enroll(head_end, "home")
        await head_end.fleet.write(lambda tx: tx.enqueue("test", ["key"]))
        await clock.advance(5)
    assert (heard, sent) == (["home"], ["key"])


@pytest.mark.parametrize("step", [-3600, 3600])
async def test_a_retry_is_not_delayed_by_a_step_of_the_clock(tmp_path, step):
    tries, clock = [], SimulatedClock(NOON)

    async def send(_key, _failing_for):
        tries.append(clock.monotonic())
        if len(tries) == 1:
            raise DeliveryError("not now")

    head_end = make_head_end(tmp_path, clock)
    head_end.core.outbox.register("test", send)
    async with head_end:
        await head_end.fleet.write(lambda tx: tx.enqueue("test", ["key"]))
        await clock.settle()
        clock.jump(step)
        await clock.advance(2)
    assert len(tries) == 2


async def test_a_missing_table_is_no_outage_on_sqlite(tmp_path):
    store = Store(f"sqlite:///{tmp_path / 'test.db'}", SimulatedClock(NOON))
    good, bad = await asyncio.gather(
        store.write(lambda tx: tx.execute(text("SELECT 7")).scalar()),
        store.write(lambda tx: tx.execute(text("SELECT * FROM nothing"))),
        return_exceptions=True,
    )
    await store.close()
    assert (good, isinstance(bad, StoreUnavailableError)) == (7, False)


@pytest.mark.parametrize("kind", ["device", "ven"])
async def test_a_running_fog_node_can_be_backed_up(tmp_path, kind):
    clock, node = SimulatedClock(NOON), tmp_path / "node"
    async with make_head_end(tmp_path / "utility", clock) as utility:
        shutil.copytree((await enroll(utility, "node", kind)).folder, node / "up")
        async with make_head_end(node, clock, upstream={"identity": "up"}):
            await clock.advance(60)
            await asyncio.to_thread(tieline, node, "backup", tmp_path / "node.zip")
    with zipfile.ZipFile(tmp_path / "node.zip") as backup:
        (state,) = (name for name in backup.namelist() if "state" in name)
        assert b"CREATE TABLE notes" in backup.read(state)
