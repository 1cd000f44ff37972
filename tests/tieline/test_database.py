import re
import subprocess
import sys

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from sqlalchemy import text

from gridcore.clock import SystemClock
from gridcore.errors import TielineError
from gridcore.store import Store, metadata
from tests.support.environment import ROOT
from tests.support.headend import make_head_end
from tieline import database


async def test_the_migrations_give_the_tables_that_the_code_declares(database_url):
    store = Store(database_url, SystemClock())
    await store.write(lambda tx: database.migrate(tx.connection))
    differences = await store.read(
        lambda db: compare_metadata(MigrationContext.configure(db.connection), metadata)
    )
    await store.close()
    assert differences == []


async def test_a_newer_versions_database_is_refused_untouched(tmp_path):
    async with make_head_end(tmp_path) as head_end:
        await head_end.core.store.write(
            lambda tx: tx.execute(text("UPDATE alembic_version SET version_num = '9999'"))
        )
    before = (tmp_path / "tieline.db").read_bytes()
    with pytest.raises(TielineError, match="newer Tieline"):
        async with make_head_end(tmp_path):
            pass
    assert (tmp_path / "tieline.db").read_bytes() == before


def test_a_head_end_knows_every_table_that_any_module_declares():
    declaring = [
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for path in ROOT.glob("[!.]*/**/*.py")
        if re.search(r'Table\(\s*"\w+",\s*metadata', path.read_text()) and "tests" not in path.parts
    ]
    assert len(declaring) > 10
    code = f"import sys, tieline.headend; print([m for m in {declaring} if m not in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
