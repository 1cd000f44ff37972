"""The operator's standing terms for devices, and dated prices."""

import sqlalchemy as sa
from alembic import op

_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    owner = sa.ForeignKey("devices.id", name="fk_standing_terms_device_id", ondelete="CASCADE")
    op.create_table(
        "standing_terms",
        sa.Column("device_id", _ID, owner, nullable=False, autoincrement=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("device_id", name="pk_standing_terms"),
    )
    op.create_table(
        "dated_prices",
        sa.Column("audience", sa.Text(), nullable=False),
        sa.Column("start", sa.BigInteger(), nullable=False, autoincrement=False),
        sa.Column("duration", sa.Integer(), nullable=False),
        sa.Column("per_kwh", sa.Text(), nullable=False),
        sa.Column("peak", sa.Boolean()),
        sa.PrimaryKeyConstraint("audience", "start", name="pk_dated_prices"),
    )
