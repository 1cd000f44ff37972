"""Format 0002: the tables of operating envelopes."""

from typing import Any

import sqlalchemy as sa
from alembic import op

ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.create_table(
        "envelope_runs",
        sa.Column("id", ID, nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("digest", sa.LargeBinary(), nullable=False),
        sa.Column("clears", sa.Boolean(), nullable=False),
        sa.Column("issued", sa.Double(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("at", sa.Double(), nullable=False),
        sa.Column("sequence", sa.BigInteger()),
        sa.Column("sites", sa.BigInteger(), nullable=False),
        sa.Column("row_count", sa.BigInteger(), nullable=False),
        sa.Column("until", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_envelope_runs")),
        sqlite_autoincrement=True,
    )
    for column in ("name", "issued", "state", "sequence"):
        op.create_index(op.f(f"ix_envelope_runs_{column}"), "envelope_runs", [column])
    _for_sites(
        "envelope_layers", ["run_id"], sa.Column("run_id", ID, autoincrement=False, nullable=False)
    )
    _for_sites(
        "envelope_plans",
        [],
        sa.Column("until", sa.BigInteger(), nullable=False),
        sa.Column("runs_out", sa.BigInteger()),
    )
    op.create_index(op.f("ix_envelope_plans_runs_out"), "envelope_plans", ["runs_out"])
    _for_sites(
        "envelope_history",
        ["until"],
        sa.Column("until", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("start", sa.BigInteger(), nullable=False),
    )


def _for_sites(name: str, key: list[str], *columns: sa.Column[Any]) -> None:
    op.create_table(
        name,
        sa.Column("device_id", ID, autoincrement=False, nullable=False),
        *columns,
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["device_id"], ["devices.id"], name=op.f(f"fk_{name}_device_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("device_id", *key, name=op.f(f"pk_{name}")),
    )
