"""Bringing a database to this version's format."""

from pathlib import Path

from sqlalchemy import Column, Connection, MetaData, PrimaryKeyConstraint, String, Table, inspect

from gridcore.errors import TielineError
from gridcore.store import Snapshot, Store, Transaction, metadata

MIGRATIONS = Path(__file__).parent / "migrations"

_VERSION = Table(
    "alembic_version",
    MetaData(),
    Column("version_num", String(32), nullable=False),
    PrimaryKeyConstraint("version_num", name="alembic_version_pkc"),
)


def revisions() -> list[str]:
    """Oldest first. Read from the file names, as importing Alembic would slow every command."""
    return sorted(path.name[:4] for path in (MIGRATIONS / "versions").glob("[0-9]*.py"))


async def prepare(store: Store) -> None:
    """Create the tables, or migrate them. A newer version's database is refused, untouched."""
    if await store.read(_revision) != revisions()[-1]:
        await store.write(_bring_up_to_date)


def _revision(db: Snapshot) -> str | None:
    if not inspect(db.connection).has_table(_VERSION.name):
        return None
    found: str | None = db.execute(_VERSION.select()).scalar()
    if found is not None and found not in revisions():
        raise TielineError(
            f"this database has format {found}, written by a newer Tieline; this one knows formats "
            f"up to {revisions()[-1]}. Nothing was changed. Install the newer version."
        )
    return found


def _bring_up_to_date(tx: Transaction) -> None:
    if _revision(tx) is None:
        create(tx)
    else:
        migrate(tx.connection)


def create(tx: Transaction) -> None:
    """Quicker than replaying the history; a test shows that both give the same tables."""
    metadata.create_all(tx.connection)
    _VERSION.create(tx.connection, checkfirst=True)
    tx.execute(_VERSION.insert(), {"version_num": revisions()[-1]})


def migrate(connection: Connection) -> None:
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
    command.upgrade(config, "head")
