"""The tables of what is asked of sites. Times are seconds since 1970, UTC; bodies are JSON."""

from sqlalchemy import (
    Boolean,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    Table,
    Text,
    true,
)

from gridcore.devices.tables import device_column
from gridcore.store import Id, metadata

FOR_GOOD = 1e12

# Each revision of a dispatch, each backstop and each default, with the time for which it stood.
instructions = Table(
    "instructions",
    metadata,
    Column("number", Id, primary_key=True),
    Column("kind", Text, nullable=False),
    Column("id", Text, nullable=False),  # of a default, its audience's code
    Column("audience", Text, nullable=False),  # see audiences.py
    Column("since", Double, nullable=False),
    Column("withdrawn", Double),
    Column("until", Double, nullable=False),  # it holds at no site after this
    Column("body", LargeBinary, nullable=False),
    Index(None, "audience", "until"),
    Index(None, "kind", "id"),
    sqlite_autoincrement=True,  # the greater number is the newer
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
    # Whether each target got its row at once. If not, it gets one when it asks for its events.
    Column("listed", Boolean, nullable=False, server_default=true()),
    Index(None, "audience", "until"),
)

targets = Table(
    "dispatch_targets",
    metadata,
    Column("dispatch_id", Text, ForeignKey("dispatches.id"), primary_key=True),
    device_column(),
    Column("refusal", Text),  # why the device does not get it
    Column("reply", Text),  # the status that it last gave
    Column("revision", Integer, nullable=False, server_default="0"),
    Column("until", Double, nullable=False, server_default="0"),  # that revision's end
    Index(None, "device_id", "until"),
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

opt_outs = Table(
    "opt_outs",
    metadata,
    Column("number", Id, primary_key=True),
    Column("dispatch_id", Text, ForeignKey("dispatches.id"), nullable=False),
    device_column(primary_key=False),
    Column("revision", Integer, nullable=False),
    Column("since", Double, nullable=False),
    Column("until", Double, nullable=False),
    Index(None, "dispatch_id", "device_id"),
    Index(None, "device_id"),
)

backstop_replies = Table(
    "backstop_replies",
    metadata,
    Column("backstop_id", Text, primary_key=True),
    device_column(),
    Column("status", Text, nullable=False),
    Index(None, "device_id"),
)
