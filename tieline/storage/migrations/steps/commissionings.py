"""The tests of newly installed devices."""

import sqlalchemy as sa
from alembic import op

_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    owner = sa.ForeignKey("devices.id", name="fk_commissionings_device_id", ondelete="CASCADE")
    op.create_table(
        "commissionings",
        sa.Column("number", _ID, nullable=False),
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("device_id", _ID, owner, nullable=False, autoincrement=False),
        sa.Column("finished", sa.Double()),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("number", name="pk_commissionings"),
        sa.UniqueConstraint("id", name="uq_commissionings_id"),
        sqlite_autoincrement=True,
    )
    op.create_index("ix_commissionings_device_id", "commissionings", ["device_id"])
    op.create_index("ix_commissionings_finished", "commissionings", ["finished"])
