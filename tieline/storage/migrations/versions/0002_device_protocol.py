"""Each device names its protocol, which its kind used to imply."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    # With a default, as SQLite could otherwise add the column only by rebuilding the table.
    op.add_column(
        "devices", sa.Column("protocol", sa.Text(), nullable=False, server_default="sep2")
    )
    op.execute("UPDATE devices SET protocol = 'openadr' WHERE kind = 'ven'")
