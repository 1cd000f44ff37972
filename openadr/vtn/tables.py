"""The VTN's tables. Times are seconds since 1970, UTC."""

from sqlalchemy import Boolean, Column, Double, ForeignKey, Index, Integer, LargeBinary, Table, Text

from gridcore.devices.tables import device_column
from gridcore.store import Id, metadata

registrations = Table(
    "openadr_registrations",
    metadata,
    device_column(),
    Column("pushed", Boolean, nullable=False, index=True),
    Column("report_only", Boolean, nullable=False, index=True),
    Column("body", LargeBinary, nullable=False),
)

jids = Table(
    "openadr_jids", metadata, device_column(), Column("jid", Text, nullable=False, unique=True)
)

# Small JSON documents about one VEN: its metadata, report requests and opts.
records = Table(
    "openadr_records",
    metadata,
    device_column(),
    Column("kind", Text, primary_key=True),
    Column("key", Text, primary_key=True),
    Column("body", LargeBinary, nullable=False),
)

# The VTN's requests that a VEN has yet to answer.
messages = Table(
    "openadr_messages",
    metadata,
    Column("number", Id, primary_key=True),
    device_column(primary_key=False),
    Column("name", Text, nullable=False),
    Column("request_id", Text, nullable=False),
    Column("body", LargeBinary, nullable=False),
    Index(None, "device_id"),
    sqlite_autoincrement=True,
)

events = Table(
    "openadr_events",
    metadata,
    Column("id", Text, primary_key=True),
    Column("origin", Text, nullable=False),  # grant, operator, or dispatch for any timeline's
    Column("audiences", LargeBinary),  # of the operator's
    Column("until", Double, nullable=False),  # it is listed until then
    Column("owed_until", Double, nullable=False),  # and until then while it is unanswered
    Column("body", LargeBinary, nullable=False),
    Index(None, "origin", "owed_until"),
)

holders = Table(
    "openadr_event_holders",
    metadata,
    device_column(),
    Column("event_id", Text, ForeignKey("openadr_events.id"), primary_key=True, index=True),
    # Leaving and joining an event's audience are modifications for that VEN alone.
    Column("moves", Integer, nullable=False, default=0),
    Column("withdrawn", Boolean, nullable=False, default=False),
    Column("answered", Id),  # the modificationNumber
    Column("refined", Boolean, nullable=False, default=False),  # by an oadrCreateOpt
    Column("reply", LargeBinary),
    # What follows a timeline differs from VEN to VEN, so each has its own.
    Column("own_body", LargeBinary),
    Column("own_until", Double),
    Column("source", LargeBinary),  # what it carries out; see Carried in events.py
    Column("given_at", Double),
    Column("withdrawn_at", Double),
    sqlite_with_rowid=False,
)
