"""Readings become series and samples, and each device names its protocol."""

import sqlalchemy as sa
from alembic import op

from tieline.storage.migrations.steps import (
    alarms,
    commissionings,
    envelope_responses,
    envelopes,
    grid_settings,
    market_inputs,
    reading_sets,
    series,
    settlement,
    timeline,
    topology,
)

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    series.upgrade()
    reading_sets.upgrade()
    envelopes.upgrade()
    envelope_responses.upgrade()
    op.add_column("outbox", sa.Column("claimed_by", sa.Integer()))
    # With a default, as SQLite could otherwise add the column only by rebuilding the table.
    op.add_column(
        "devices", sa.Column("protocol", sa.Text(), nullable=False, server_default="sep2")
    )
    op.execute("UPDATE devices SET protocol = 'openadr' WHERE kind = 'ven'")
    topology.upgrade()
    grid_settings.upgrade()
    alarms.upgrade()
    commissionings.upgrade()
    market_inputs.upgrade()
    timeline.upgrade()
    settlement.upgrade()
