"""Each audience's grid settings, with their past."""

import sqlalchemy as sa
from alembic import op


def upgrade() -> None:
    op.create_table(
        "grid_settings",
        sa.Column("audience", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("since", sa.Double(), nullable=False),
        sa.Column("until", sa.Double()),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("audience", "name", "since", name="pk_grid_settings"),
    )
