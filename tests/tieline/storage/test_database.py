import re
import sqlite3
import subprocess
import sys
import threading

from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from gridcore.clock import SystemClock
from gridcore.files import create_file
from gridcore.store import Store, metadata
from gridcore.store.connect import open_engine
from gridcore.telemetry.partitions import is_partition
from tests.support.environment import ROOT
from tieline.storage import database


async def test_the_migrations_give_the_tables_that_the_code_declares(database_url):
    store = Store(database_url, SystemClock())
    await store.write(lambda tx: database.migrate(tx.connection))
    options = {"include_name": lambda name, *_: not is_partition(name or "")}
    differences = await store.read(
        lambda db: compare_metadata(
            MigrationContext.configure(db.connection, opts=options), metadata
        )
    )
    await store.close()
    assert differences == []


def test_a_new_database_waits_for_another_process_that_is_making_it(tmp_path):
    rival = sqlite3.connect(tmp_path / "new.db", check_same_thread=False)
    rival.execute("BEGIN IMMEDIATE")
    threading.Timer(0.2, rival.close).start()
    engine = open_engine(f"sqlite:///{tmp_path / 'new.db'}", 1)
    with engine.connect() as connection:
        assert connection.exec_driver_sql("PRAGMA journal_mode").scalar() == "wal"
    engine.dispose()


def test_a_file_that_another_first_start_has_made_stays(tmp_path):
    for secret in (b"first", b"second"):
        create_file(tmp_path / "operator-token", secret)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"first"]


def test_a_head_end_knows_every_table_that_any_module_declares():
    declaring = [
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for path in ROOT.glob("[!.]*/**/*.py")
        if re.search(r'Table\(\s*"\w+",\s*metadata', path.read_text()) and "tests" not in path.parts
    ]
    assert len(declaring) > 10
    missing = f"[m for m in {declaring} if m not in sys.modules]"
    code = f"import sys, tieline.server.headend; print({missing})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
