"""The tables that every write may add to. Packages declare their own on `metadata`."""

from sqlalchemy import (
    BigInteger,
    Column,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
)

metadata = MetaData(
    naming_convention={
        "ix": "ix_%(table_name)s_%(column_0_N_name)s",
        "uq": "uq_%(table_name)s_%(column_0_N_name)s",
        "fk": "fk_%(table_name)s_%(column_0_name)s",
        "pk": "pk_%(table_name)s",
    }
)

# SQLite numbers rows by itself only in a column of type INTEGER.
Id = BigInteger().with_variant(Integer(), "sqlite")

# Change keys with a meaning of their own.
EVERYTHING = "*"
FACTS = "facts"
OUTBOX = "outbox"

changes = Table(
    "changes",
    metadata,
    Column("id", Id, primary_key=True, autoincrement=False),  # no gaps, so a gap means a loss
    Column("origin", Text, nullable=False),
    Column("wall_time", Double, nullable=False),
    Column("touched", LargeBinary, nullable=False),
)

facts = Table(
    "facts",
    metadata,
    Column("id", Id, primary_key=True),
    Column("kind", Text, nullable=False),
    Column("at", Double, nullable=False),
    Column("body", LargeBinary, nullable=False),
    sqlite_autoincrement=True,
)

outbox = Table(
    "outbox",
    metadata,
    Column("channel", Text, primary_key=True),
    Column("key", Text, primary_key=True),
    Column("due", Double, nullable=False),
    Column("version", BigInteger, nullable=False),
    Column("attempts", Integer, nullable=False),
    Column("failing_since", Double),
    Column("error", Text),
    Column("claimed_by", Integer),  # see outbox.py
    Index(None, "due"),
)
