"""The tables of devices and groups. Times are seconds since 1970, UTC; bodies are JSON."""

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    ForeignKey,
    Index,
    Integer,
    LargeBinary,
    Table,
    Text,
    false,
)

from gridcore.store import Id, metadata


def device_column(*, primary_key: bool = True) -> Column[int]:
    """A `device_id` column whose rows go when their device is removed."""
    return Column(
        "device_id",
        Id,
        ForeignKey("devices.id", ondelete="CASCADE"),
        primary_key=primary_key,
        nullable=False,
        autoincrement=False,
    )


devices = Table(
    "devices",
    metadata,
    Column("id", Id, primary_key=True),
    Column("name", Text, nullable=False, unique=True),
    Column("kind", Text, nullable=False),
    Column("enrolled", Double, nullable=False),
    Column("lfdi", LargeBinary, unique=True),
    Column("pin", Integer),
    Column("aggregator_id", Id, ForeignKey("devices.id"), index=True),
    Column("edition", Text),
    Column("profile", Text),
    Column("fingerprint", Text, unique=True),
    Column("ven_id", Text, unique=True),
    Column("options", LargeBinary, nullable=False),
    Column("certificate", LargeBinary),
    Column("expires", Double, index=True),
    Column("pinned", Boolean, nullable=False),
    Column("last_seen", Double),
    Column("protocol", Text, nullable=False, server_default="sep2"),
    Column("nmi", Text, index=True),
    Column("controller", Boolean, nullable=False, server_default=false()),
    Column("regrouped", Double),  # when its memberships last changed
    sqlite_autoincrement=True,  # ids appear in URLs, so none is ever used again
)

groups = Table(
    "groups",
    metadata,
    Column("id", Id, primary_key=True),
    Column("name", Text, nullable=False, unique=True),
    Column("primacy", Integer, nullable=False),
    Column("parent_id", Id),
    Column("is_tag", Boolean, nullable=False, server_default=false()),
    Column("since", Double, nullable=False, server_default="0"),  # of its primacy and parent
    sqlite_autoincrement=True,
)

# A row for each group and each group above it, and for the group itself at distance 0.
ancestry = Table(
    "group_ancestry",
    metadata,
    Column("group_id", Id, primary_key=True),
    Column("ancestor_id", Id, primary_key=True, index=True),
    Column("distance", Integer, nullable=False),
)

past_groups = Table(
    "past_groups",
    metadata,
    Column("id", Id, primary_key=True),
    Column("until", Double, primary_key=True, index=True),
    Column("since", Double, nullable=False),
    Column("name", Text, nullable=False),
    Column("primacy", Integer, nullable=False),
    Column("parent_id", Id),
    Column("is_tag", Boolean, nullable=False),
)

memberships = Table(
    "memberships",
    metadata,
    device_column(),
    Column("group_id", Id, ForeignKey("groups.id"), primary_key=True, index=True),
)

# A change ends all of a device's memberships, so the rows of one `until` are its whole place.
past_memberships = Table(
    "past_memberships",
    metadata,
    device_column(),
    Column("until", Double, primary_key=True, index=True),
    Column("group_id", Id, primary_key=True, index=True),  # 0 while it was in none
    Column("since", Double, nullable=False),
)

reported_nmis = Table(
    "reported_nmis",
    metadata,
    device_column(),
    Column("nmi", Text, nullable=False, index=True),
    Column("adopted", Boolean, nullable=False),  # the device has its NMI from this report alone
)

revocations = Table(
    "revocations",
    metadata,
    Column("credential", Text, primary_key=True),  # an LFDI in hex, or a fingerprint
    Column("at", Double, nullable=False),
)

warnings = Table(
    "warnings",
    metadata,
    device_column(),
    Column("message", Text, primary_key=True),
    Column("times", BigInteger, nullable=False),
    Column("last", Double, nullable=False),
)

capabilities = Table(
    "capabilities",
    metadata,
    device_column(),
    Column("body", LargeBinary, nullable=False),
    Column("max_watts", Double),
    Column("rated", Double),  # when `max_watts` last changed
)

past_ratings = Table(
    "past_ratings",
    metadata,
    device_column(),
    Column("until", Double, primary_key=True, index=True),
    Column("since", Double, nullable=False),
    Column("max_watts", Double),
)

offers = Table("offers", metadata, device_column(), Column("body", LargeBinary, nullable=False))

standing_terms = Table(
    "standing_terms", metadata, device_column(), Column("body", LargeBinary, nullable=False)
)

alarms = Table(
    "alarms",
    metadata,
    Column("id", Id, primary_key=True),
    device_column(primary_key=False),
    Column("code", Text, nullable=False),
    Column("resource", Text, nullable=False),
    Column("message", Text, nullable=False),
    Column("origin", Text, nullable=False),
    Column("raised", Double, nullable=False),
    Column("cleared", Double, index=True),
    Index(None, "device_id", "cleared"),
    sqlite_autoincrement=True,
)

# How far a device's time last lagged, where that may have been its clock or a delay.
clock_offsets = Table(
    "clock_offsets",
    metadata,
    device_column(),
    Column("seen", Double, nullable=False),
    Column("seconds", Double, nullable=False),
)

# When its entry in the register last changed. Apart from `devices`, which every request reads.
device_changes = Table(
    "device_changes", metadata, device_column(), Column("at", Double, nullable=False)
)

removals = Table(
    "removed_devices",
    metadata,
    Column("id", Id, primary_key=True, autoincrement=False),
    Column("name", Text, nullable=False),
    Column("nmi", Text),
    Column("until", Double, nullable=False),
)
