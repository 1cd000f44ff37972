"""The readings' tables. Times are seconds since 1970, UTC."""

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    Table,
    Text,
)

from gridcore.devices.tables import device_column
from gridcore.store import metadata

readings = Table(
    "readings",
    metadata,
    device_column(),
    Column("start", BigInteger, primary_key=True),
    Column("quantity", Text, primary_key=True),
    Column("resource", Text, primary_key=True),
    Column("channel", Text, primary_key=True),
    Column("forecast", Boolean, primary_key=True),
    Column("duration", BigInteger, nullable=False),
    Column("value", Double, nullable=False),
    Column("unit", Text, nullable=False),
    Column("quality", Text, nullable=False),
    sqlite_with_rowid=False,
)

# The newest reading of each series from which demand can be told.
latest_demand = Table(
    "latest_demand",
    metadata,
    device_column(),
    Column("quantity", Text, primary_key=True),
    Column("resource", Text, primary_key=True),
    Column("channel", Text, primary_key=True),
    Column("until", BigInteger, nullable=False),
    Column("value", Double, nullable=False),
    Column("watts", Double),
    sqlite_with_rowid=False,
)

# Up to when a device's readings have been rolled up.
rolled_up = Table(
    "rolled_up", metadata, device_column(), Column("until", BigInteger, nullable=False)
)
