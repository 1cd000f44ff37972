"""Alarms, and what tells which entries of the register have changed."""

import sqlalchemy as sa
from alembic import op

_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def _of_devices(table: str, key: str, *columns: sa.schema.SchemaItem, **options: bool) -> None:
    owner = sa.ForeignKey("devices.id", name=f"fk_{table}_device_id", ondelete="CASCADE")
    op.create_table(
        table,
        *([sa.Column("id", _ID, nullable=False)] if key == "id" else []),
        sa.Column("device_id", _ID, owner, nullable=False, autoincrement=False),
        *columns,
        sa.PrimaryKeyConstraint(key, name=f"pk_{table}"),
        **options,
    )


def upgrade() -> None:
    texts = ("code", "resource", "message", "origin")
    _of_devices(
        "alarms",
        "id",
        *(sa.Column(name, sa.Text(), nullable=False) for name in texts),
        sa.Column("raised", sa.Double(), nullable=False),
        sa.Column("cleared", sa.Double()),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_alarms_device_id_cleared", "alarms", ["device_id", "cleared"])
    op.create_index("ix_alarms_cleared", "alarms", ["cleared"])
    _of_devices(
        "clock_offsets",
        "device_id",
        sa.Column("seen", sa.Double(), nullable=False),
        sa.Column("seconds", sa.Double(), nullable=False),
    )
    _of_devices("device_changes", "device_id", sa.Column("at", sa.Double(), nullable=False))
    op.create_table(
        "removed_devices",
        sa.Column("id", _ID, nullable=False, autoincrement=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("nmi", sa.Text()),
        sa.Column("until", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="pk_removed_devices"),
    )
