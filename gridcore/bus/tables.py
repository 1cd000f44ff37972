"""Each handler's place in the log, and the facts that it could not handle."""

from sqlalchemy import BigInteger, Column, Double, LargeBinary, Table, Text

from gridcore.store import Id, metadata

places = Table(
    "handler_places",
    metadata,
    Column("handler", Text, primary_key=True),
    Column("fact_id", BigInteger, nullable=False),
    Column("holder", Text),  # the runner that may move it
)

parked = Table(
    "parked_facts",
    metadata,
    Column("id", Id, primary_key=True),
    Column("handler", Text, nullable=False),
    Column("kind", Text, nullable=False),
    Column("body", LargeBinary, nullable=False),
    Column("error", Text, nullable=False),
    Column("at", Double, nullable=False),
    Column("retry_asked", Double),
    sqlite_autoincrement=True,
)

PARKED = "parked"  # the change key that says a retry has been asked for
