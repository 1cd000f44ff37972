"""Format 0002: `readings`, `latest_demand` and `rolled_up` become series, samples and roll-ups.

The database moves the rows itself, so memory does not grow with them.
"""

import logging
import os
import shutil
import time
from datetime import UTC, datetime
from pathlib import Path

import sqlalchemy as sa
from alembic import op

from gridcore.errors import TielineError
from gridcore.telemetry.aggregation import aggregation_of

log = logging.getLogger(__name__)

ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")

_DAY = 86_400
_WORTH_TELLING, _TELL_EVERY = 100_000, 2.0
_DEVICES_AT_ONCE = 10
_WORTH_A_PARTITION = 1000
# For a reading. SQLite writes each new page twice: to its log, and then to the file.
_BYTES = {"sqlite": 70, "postgresql": 250}
_NAMES = ("device_id", "quantity", "resource", "channel", "forecast", "unit")


def upgrade() -> None:
    db = op.get_bind()
    total = db.execute(sa.text("SELECT count(*) FROM readings")).scalar_one()
    _check_room(db, total)
    _create_tables(db)
    ids = db.execute(sa.text("SELECT id FROM devices ORDER BY id")).scalars().all()
    moved, told = 0, time.monotonic()
    for first in range(0, len(ids), _DEVICES_AT_ONCE):
        some = ids[first : first + _DEVICES_AT_ONCE]
        moved += _move(db, f"device_id BETWEEN {some[0]} AND {some[-1]}")
        if total >= _WORTH_TELLING and (time.monotonic() > told + _TELL_EVERY or moved == total):
            log.warning("Moved %s of %s readings.", f"{moved:,}", f"{total:,}")
            told, total = time.monotonic(), 0 if moved == total else total
    _complete_series(db)
    if db.dialect.name == "sqlite":  # or every freed page would go through the log as well
        secure = db.exec_driver_sql("PRAGMA secure_delete").scalar()
        db.exec_driver_sql("PRAGMA secure_delete = OFF")
    for name in ("readings", "latest_demand", "rolled_up"):
        op.drop_table(name)
    if db.dialect.name == "sqlite":
        db.exec_driver_sql(f"PRAGMA secure_delete = {secure}")


def _check_room(db: sa.Connection, total: int) -> None:
    needed = total * _BYTES[db.dialect.name]
    folder = Path(db.engine.url.database or "").parent if db.dialect.name == "sqlite" else _data(db)
    if folder is not None and (free := shutil.disk_usage(folder).free) < needed:
        raise TielineError(
            f"the upgrade of {total:,} readings needs {needed / 1e6:,.1f} MB in {folder}, which "
            f"has {free / 1e6:,.1f} MB free. Nothing was changed. Make room, and start again."
        )
    if total >= _WORTH_TELLING:
        log.warning(
            "Upgrading %s readings, which needs %s MB of free disk%s. If it is stopped, nothing is "
            "changed.",
            f"{total:,}",
            f"{needed / 1e6:,.0f}",
            "" if folder else " on the database's server, where it cannot be checked from here",
        )


def _data(db: sa.Connection) -> Path | None:
    """PostgreSQL's data folder, if it is on this machine and its name may be known."""
    is_local = "inet_server_addr() IS NOT DISTINCT FROM inet_client_addr()"
    query = f"SELECT setting FROM pg_settings WHERE name = 'data_directory' AND {is_local}"
    named = db.execute(sa.text(query)).scalar()
    return Path(named) if named and os.path.isdir(named) else None


def _create_tables(db: sa.Connection) -> None:
    op.create_table(
        "series",
        sa.Column("id", ID, nullable=False),
        sa.Column("device_id", ID, autoincrement=False, nullable=False),
        *(sa.Column(name, sa.Text(), nullable=False) for name in _NAMES[1:4]),
        sa.Column("forecast", sa.Boolean(), nullable=False),
        sa.Column("unit", sa.Text(), nullable=False),
        sa.Column("aggregation", sa.Text(), nullable=False),
        sa.Column("rolled_up_until", sa.BigInteger()),
        sa.Column("latest_end", sa.BigInteger()),
        sa.Column("latest_value", sa.Double()),
        sa.Column("watts", sa.Double()),
        sa.ForeignKeyConstraint(
            ["device_id"], ["devices.id"], name=op.f("fk_series_device_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_series")),
        sa.UniqueConstraint(*_NAMES, name=op.f(f"uq_series_{'_'.join(_NAMES)}")),
        sqlite_autoincrement=True,
    )
    for name, partition_by in (("samples", "RANGE (start)"), ("rollups", None)):
        op.create_table(
            name,
            sa.Column("series_id", ID, autoincrement=False, nullable=False),
            sa.Column("start", sa.BigInteger(), autoincrement=False, nullable=False),
            sa.Column("value", sa.Double(), nullable=False),
            sa.Column("duration", sa.BigInteger(), nullable=False),
            sa.Column("epoch", sa.Integer(), nullable=False),
            sa.Column("quality", sa.SmallInteger(), nullable=False),
            sa.PrimaryKeyConstraint("series_id", "start", name=op.f(f"pk_{name}")),
            sqlite_with_rowid=False,
            postgresql_partition_by=partition_by,
        )
    op.create_table(
        "sample_epochs",
        sa.Column("epoch", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("began", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("epoch", name=op.f("pk_sample_epochs")),
    )
    op.create_table(
        "sample_epoch_spans",
        sa.Column("epoch", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("series_id", ID, autoincrement=False, nullable=False),
        sa.Column("first_start", sa.BigInteger(), nullable=False),
        sa.Column("last_start", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("epoch", "series_id", name=op.f("pk_sample_epoch_spans")),
        sqlite_with_rowid=False,
    )
    if db.dialect.name == "postgresql":
        op.execute("CREATE TABLE samples_other PARTITION OF samples DEFAULT")
        # One transaction can lock only so many tables, so the oldest days stay in the default.
        busy = (
            f"SELECT start / {_DAY} * {_DAY} FROM readings WHERE start >= 0 GROUP BY 1 "
            f"HAVING count(*) >= {_WORTH_A_PARTITION} ORDER BY 1 DESC LIMIT 800"
        )
        for day in db.execute(sa.text(busy)).scalars().all():
            name = f"samples_{datetime.fromtimestamp(day, UTC):%Y%m%d}"
            bounds = f"FROM ({day}) TO ({day + _DAY})"
            op.execute(f"CREATE TABLE {name} PARTITION OF samples FOR VALUES {bounds}")


def _move(db: sa.Connection, devices: str) -> int:
    names, moved = ", ".join(_NAMES), 0
    db.exec_driver_sql(
        f"INSERT INTO series ({names}, aggregation) "
        f"SELECT DISTINCT {names}, '' FROM readings WHERE {devices} ORDER BY {names}"
    )
    same = " AND ".join(f"s.{name} = r.{name}" for name in _NAMES)
    quality = "WHEN 'good' THEN 0 WHEN 'estimated' THEN 1 WHEN 'questionable' THEN 2 ELSE 3"
    # CROSS JOIN keeps SQLite from reading a device's readings once for each of its series.
    rows = (
        f"SELECT s.id, r.start, r.value, r.duration, 0, CASE r.quality {quality} END FROM {{}} "
        f"CROSS JOIN series s WHERE r.{devices} AND s.{devices} AND {same} AND {{}}"
    )
    own, old = "u.device_id = r.device_id", "r.start < u.until"
    for table, source, when in (
        ("rollups", "rolled_up u CROSS JOIN readings r", f"u.{devices} AND {own} AND {old}"),
        ("samples", f"readings r LEFT JOIN rolled_up u ON {own}", f"({old}) IS NOT TRUE"),
    ):
        moved += db.exec_driver_sql(f"INSERT INTO {table} {rows.format(source, when)}").rowcount
    return moved


def _complete_series(db: sa.Connection) -> None:
    kinds = db.execute(sa.text("SELECT DISTINCT quantity, unit FROM series")).all()
    op.execute("CREATE TEMPORARY TABLE kinds (quantity TEXT, unit TEXT, aggregation TEXT)")
    if kinds:
        rows = [{"q": q, "u": u, "a": aggregation_of(q, u)} for q, u in kinds]
        db.execute(sa.text("INSERT INTO kinds VALUES (:q, :u, :a)"), rows)
    op.execute(
        "UPDATE series SET aggregation = k.aggregation FROM kinds k "
        "WHERE k.quantity = series.quantity AND k.unit = series.unit"
    )
    op.execute("DROP TABLE kinds")
    op.execute(
        "UPDATE series SET rolled_up_until = u.until FROM rolled_up u "
        "WHERE u.device_id = series.device_id"
    )
    same = " AND ".join(f"d.{name} = series.{name}" for name in _NAMES[:4])
    op.execute(
        "UPDATE series SET latest_end = d.until, latest_value = d.value, watts = d.watts "
        f"FROM latest_demand d WHERE {same} AND NOT series.forecast"
    )
