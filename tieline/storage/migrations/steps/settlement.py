"""A ledger entry's period, whether a run is final, and who bills which energy."""

import sqlalchemy as sa
from alembic import op


def upgrade() -> None:
    op.add_column("ledger", sa.Column("since", sa.Double()))
    op.add_column("ledger", sa.Column("until", sa.Double()))
    op.add_column("market_runs", sa.Column("settlement", sa.Text()))
    op.execute("UPDATE market_runs SET settlement = 'final' WHERE status = 'settled'")
    op.create_table(
        "billed_energy",
        sa.Column("until", sa.Double(), nullable=False),
        sa.Column("since", sa.Double(), nullable=False),
        sa.Column("device", sa.Text(), nullable=False),
        sa.Column("mechanism", sa.Text(), nullable=False),
        sa.Column("block_wh", sa.Double(), nullable=False),
        sa.Column("takes_rest", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("until", "since", "device", "mechanism", name="pk_billed_energy"),
    )
