"""The tables of envelopes. Times are seconds since 1970; bodies are described in packing.py."""

from sqlalchemy import BigInteger, Boolean, Column, Double, LargeBinary, Table, Text

from gridcore.devices.tables import device_column
from gridcore.store import Id, metadata

runs = Table(
    "envelope_runs",
    metadata,
    Column("id", Id, primary_key=True),
    Column("name", Text, nullable=False, index=True),
    Column("digest", LargeBinary, nullable=False),
    Column("clears", Boolean, nullable=False),
    Column("issued", Double, nullable=False, index=True),
    Column("state", Text, nullable=False, index=True),  # staging, abandoned, active or folded
    Column("at", Double, nullable=False),  # when it entered staging, and then when it was activated
    Column("sequence", BigInteger, index=True),  # the order of activation
    Column("sites", BigInteger, nullable=False),
    Column("row_count", BigInteger, nullable=False),
    Column("until", BigInteger, nullable=False),
    sqlite_autoincrement=True,  # records name their run by this id
)

layers = Table(
    "envelope_layers",
    metadata,
    device_column(),
    Column("run_id", Id, primary_key=True, autoincrement=False),
    Column("body", LargeBinary, nullable=False),
)

plans = Table(
    "envelope_plans",
    metadata,
    device_column(),
    Column("until", BigInteger, nullable=False),
    Column("runs_out", BigInteger, index=True),  # as `until`, but null once it is cleared
    Column("body", LargeBinary, nullable=False),
)

history = Table(
    "envelope_history",
    metadata,
    device_column(),
    Column("until", BigInteger, primary_key=True, autoincrement=False),
    Column("start", BigInteger, nullable=False),
    Column("body", LargeBinary, nullable=False),
)
