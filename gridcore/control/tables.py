"""The tables of dispatches and defaults. Times are seconds since 1970, UTC; bodies are JSON."""

from sqlalchemy import (
    Column,
    Double,
    ForeignKey,
    Index,
    LargeBinary,
    Table,
    Text,
)

from gridcore.devices.tables import device_column
from gridcore.store import Id, metadata

defaults = Table(
    "defaults",
    metadata,
    Column("audience", Text, primary_key=True),
    Column("export_watts", Double),
    Column("import_watts", Double),
)

dispatches = Table(
    "dispatches",
    metadata,
    Column("number", Id, primary_key=True),
    Column("id", Text, nullable=False, unique=True),
    Column("key", Text, unique=True),
    Column("audience", Text, nullable=False),
    Column("until", Double, nullable=False),
    Column("body", LargeBinary, nullable=False),
    Index(None, "audience", "until"),
)

targets = Table(
    "dispatch_targets",
    metadata,
    Column("dispatch_id", Text, ForeignKey("dispatches.id"), primary_key=True),
    device_column(),
    Column("refusal", Text),  # why the device does not get it
    Column("reply", Text),  # the status that it last gave
    Index(None, "device_id"),
)

replies = Table(
    "replies",
    metadata,
    Column("number", Id, primary_key=True),
    Column("dispatch_id", Text, ForeignKey("dispatches.id"), nullable=False),
    device_column(primary_key=False),
    Column("body", LargeBinary, nullable=False),
    Index(None, "dispatch_id", "device_id"),
    Index(None, "device_id"),
)
