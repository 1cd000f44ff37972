"""Format 0002: packed responses, and a digest of what each subscription watches."""

import sqlalchemy as sa
from alembic import op

ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.create_table(
        "sep2_envelope_responses",
        sa.Column("device_id", ID, autoincrement=False, nullable=False),
        sa.Column("until", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["device_id"],
            ["devices.id"],
            name=op.f("fk_sep2_envelope_responses_device_id"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("device_id", "until", name=op.f("pk_sep2_envelope_responses")),
        sqlite_with_rowid=False,
    )
    op.add_column("sep2_subscribers", sa.Column("watching", sa.LargeBinary()))
