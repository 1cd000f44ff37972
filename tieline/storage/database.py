"""Bringing a database to this version's format."""

from sqlalchemy import Column, Connection, MetaData, PrimaryKeyConstraint, String, Table, inspect

from gridcore.store import Snapshot, Store, Transaction, metadata
from tieline.config.formats import MIGRATIONS, check_format, known_formats

_VERSION = Table(
    "alembic_version",
    MetaData(),
    Column("version_num", String(32), nullable=False),
    PrimaryKeyConstraint("version_num", name="alembic_version_pkc"),
)


async def prepare(store: Store) -> None:
    """Create the tables, or migrate them. A newer version's database is refused, untouched."""
    if await store.read(_revision) != known_formats()[-1]:
        await store.write(_bring_up_to_date)


def _revision(db: Snapshot) -> str | None:
    if not inspect(db.connection).has_table(_VERSION.name):
        return None
    found: str | None = db.execute(_VERSION.select()).scalar()
    check_format(found, "this database")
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
    tx.execute(_VERSION.insert(), {"version_num": known_formats()[-1]})


def migrate(connection: Connection) -> None:
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(MIGRATIONS).replace("%", "%%"))
    command.upgrade(config, "head")
