"""The tables of series and their samples. Times are seconds since 1970, UTC."""

from typing import Any

from sqlalchemy import (
    DDL,
    BigInteger,
    Boolean,
    Column,
    Double,
    Integer,
    SmallInteger,
    Table,
    Text,
    UniqueConstraint,
    event,
)

from gridcore.devices.tables import device_column
from gridcore.store import Id, metadata

series = Table(
    "series",
    metadata,
    Column("id", Id, primary_key=True),
    device_column(primary_key=False),
    Column("quantity", Text, nullable=False),
    Column("resource", Text, nullable=False),
    Column("channel", Text, nullable=False),
    Column("forecast", Boolean, nullable=False),
    Column("unit", Text, nullable=False),
    Column("aggregation", Text, nullable=False),
    Column("rolled_up_until", BigInteger),  # no roll-up of it starts at or after this
    # Its newest sample, if demand can be told from it.
    Column("latest_end", BigInteger),
    Column("latest_value", Double),
    Column("watts", Double),
    UniqueConstraint("device_id", "quantity", "resource", "channel", "forecast", "unit"),
    sqlite_autoincrement=True,
)


def _values(name: str, **options: Any) -> Table:
    """With no foreign key and no further index, either of which would cost as much as the row."""
    return Table(
        name,
        metadata,
        Column("series_id", Id, primary_key=True, autoincrement=False),
        Column("start", BigInteger, primary_key=True, autoincrement=False),
        Column("value", Double, nullable=False),
        Column("duration", BigInteger, nullable=False),
        Column("epoch", Integer, nullable=False),  # in which it was stored; see epochs.py
        Column("quality", SmallInteger, nullable=False),  # its place in vocabulary.QUALITIES
        sqlite_with_rowid=False,
        **options,
    )


samples = _values("samples", postgresql_partition_by="RANGE (start)")
rollups = _values("rollups")

_DEFAULT_PARTITION = DDL("CREATE TABLE samples_other PARTITION OF samples DEFAULT")  # type: ignore[no-untyped-call]
event.listen(samples, "after_create", _DEFAULT_PARTITION.execute_if(dialect="postgresql"))

epochs = Table(
    "sample_epochs",
    metadata,
    Column("epoch", Integer, primary_key=True, autoincrement=False),
    Column("began", Double, nullable=False),
)

# Where in each series the samples of an epoch lie, so that a pull need not look anywhere else.
epoch_spans = Table(
    "sample_epoch_spans",
    metadata,
    Column("epoch", Integer, primary_key=True, autoincrement=False),
    Column("series_id", Id, primary_key=True, autoincrement=False),
    Column("first_start", BigInteger, nullable=False),
    Column("last_start", BigInteger, nullable=False),
    sqlite_with_rowid=False,
)
