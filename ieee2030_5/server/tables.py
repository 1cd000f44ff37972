"""The server's tables. Times are seconds since 1970, UTC."""

from sqlalchemy import (
    BigInteger,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    Table,
    Text,
)

from gridcore.devices.tables import device_column
from gridcore.store import Id, metadata

# Every resource that a device or the operator gave us, under its own path.
documents = Table(
    "sep2_documents",
    metadata,
    Column("href", Text, primary_key=True),
    Column("parent", Text, nullable=False),  # the list that holds it, or else its own href
    Column("audience", Text, nullable=False),  # see audiences.py
    Column("device_id", Id, ForeignKey("devices.id", ondelete="CASCADE")),
    Column("type", Text, nullable=False),
    Column("key", Text, index=True),  # the mRID in hex, or what else makes two the same
    Column("until", Double, index=True),  # when it may be forgotten
    Column("body", LargeBinary, nullable=False),
    Index(None, "parent", "audience", "key"),
    Index(None, "device_id", "parent"),
)

# Mirrored sets as they were posted. See reading_sets.py.
reading_sets = Table(
    "sep2_reading_sets",
    metadata,
    device_column(),
    Column("list_id", BigInteger, primary_key=True, autoincrement=False),
    Column("mrid", LargeBinary, primary_key=True),
    Column("until", BigInteger, nullable=False),
    Column("body", LargeBinary, nullable=False),
    sqlite_with_rowid=False,
)

# The content of a File, in pieces, so that a range costs no more than its own size.
file_pieces = Table(
    "sep2_file_pieces",
    metadata,
    Column("href", Text, ForeignKey("sep2_documents.href", ondelete="CASCADE"), primary_key=True),
    Column("number", Integer, primary_key=True),
    Column("data", LargeBinary, nullable=False),
)

counters = Table(
    "sep2_counters",
    metadata,
    Column("name", Text, primary_key=True),
    Column("value", BigInteger, nullable=False),
)

# A site's events and its default control, as they were issued. See issued.py.
issued = Table(
    "sep2_issued", metadata, device_column(), Column("body", LargeBinary, nullable=False)
)

past_events = Table(
    "sep2_past_events",
    metadata,
    device_column(),
    Column("number", BigInteger, primary_key=True, autoincrement=False),
    Column("first_stamp", BigInteger, nullable=False),
    Column("last_stamp", BigInteger, nullable=False),
    Column("until", BigInteger, nullable=False, index=True),
    Column("body", LargeBinary, nullable=False),
)

# See envelope_responses.py.
envelope_responses = Table(
    "sep2_envelope_responses",
    metadata,
    device_column(),
    Column("until", BigInteger, primary_key=True, autoincrement=False),
    Column("body", LargeBinary, nullable=False),
    sqlite_with_rowid=False,
)

rates = Table(
    "sep2_rates",
    metadata,
    Column("audience", Text, primary_key=True),
    Column("subject", Text, primary_key=True),  # "post", "poll", or the name of one resource
    Column("seconds", BigInteger, nullable=False),
)

# The devices that have been heard from.
arrivals = Table("sep2_arrivals", metadata, device_column())

# How each Subscription stands. It outlives its document until the last notification is out.
subscribers = Table(
    "sep2_subscribers",
    metadata,
    Column("href", Text, primary_key=True),
    Column(
        "device_id", Id, ForeignKey("devices.id", ondelete="CASCADE"), nullable=False, index=True
    ),
    Column("digest", LargeBinary),  # of what the subscriber last knew
    Column("renewed", Double, nullable=False),
    Column("notified", Double),
    Column("farewell", LargeBinary),  # see CANCELLED_SUBSCRIPTION
    Column("watching", LargeBinary),  # a digest of its keys in `watches`
)

CANCELLED_SUBSCRIPTION = subscribers.c.farewell  # its body, once the operator has cancelled it

# The change keys on which a subscribed resource depends.
watches = Table(
    "sep2_watches",
    metadata,
    Column("key", Text, primary_key=True),
    Column(
        "href",
        Text,
        ForeignKey("sep2_subscribers.href", ondelete="CASCADE"),
        primary_key=True,
        index=True,
    ),
    sqlite_with_rowid=False,
)
