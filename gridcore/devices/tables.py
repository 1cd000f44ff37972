"""The tables of devices and groups. Times are seconds since 1970, UTC; bodies are JSON."""

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    ForeignKey,
    Integer,
    LargeBinary,
    Table,
    Text,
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
    sqlite_autoincrement=True,  # ids appear in URLs, so none is ever used again
)

groups = Table(
    "groups",
    metadata,
    Column("id", Id, primary_key=True),
    Column("name", Text, nullable=False, unique=True),
    Column("primacy", Integer, nullable=False),
    sqlite_autoincrement=True,
)

memberships = Table(
    "memberships",
    metadata,
    device_column(),
    Column("group_id", Id, ForeignKey("groups.id"), primary_key=True, index=True),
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
    "capabilities", metadata, device_column(), Column("body", LargeBinary, nullable=False)
)

offers = Table("offers", metadata, device_column(), Column("body", LargeBinary, nullable=False))
