"""Groups nest, sites have NMIs, and memberships, groups and ratings keep their past."""

import json
from collections import Counter

import sqlalchemy as sa
from alembic import op

_ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    _add_columns()
    _add_tables()
    op.execute("INSERT INTO group_ancestry SELECT id, id, 0 FROM groups")
    _copy_ratings()
    _adopt_reported_nmis()


def _add_columns() -> None:
    for table, column in (
        ("devices", sa.Column("nmi", sa.Text())),
        ("devices", sa.Column("controller", sa.Boolean, nullable=False, server_default=sa.false())),
        ("devices", sa.Column("regrouped", sa.Double())),
        ("groups", sa.Column("parent_id", _ID)),
        ("groups", sa.Column("is_tag", sa.Boolean, nullable=False, server_default=sa.false())),
        ("groups", sa.Column("since", sa.Double(), nullable=False, server_default="0")),
        ("capabilities", sa.Column("max_watts", sa.Double())),
        ("capabilities", sa.Column("rated", sa.Double())),
    ):
        op.add_column(table, column)
    op.create_index("ix_devices_nmi", "devices", ["nmi"])


def _device(table: str) -> sa.Column[int]:
    owner = sa.ForeignKey("devices.id", name=f"fk_{table}_device_id", ondelete="CASCADE")
    return sa.Column("device_id", _ID, owner, nullable=False, autoincrement=False)


def _add_tables() -> None:
    op.create_table(
        "group_ancestry",
        sa.Column("group_id", _ID, nullable=False),
        sa.Column("ancestor_id", _ID, nullable=False),
        sa.Column("distance", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("group_id", "ancestor_id", name="pk_group_ancestry"),
    )
    op.create_table(
        "past_groups",
        sa.Column("id", _ID, nullable=False),
        sa.Column("until", sa.Double(), nullable=False),
        sa.Column("since", sa.Double(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("primacy", sa.Integer(), nullable=False),
        sa.Column("parent_id", _ID),
        sa.Column("is_tag", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("id", "until", name="pk_past_groups"),
    )
    op.create_table(
        "past_memberships",
        _device("past_memberships"),
        sa.Column("until", sa.Double(), nullable=False),
        sa.Column("group_id", _ID, nullable=False),
        sa.Column("since", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("device_id", "until", "group_id", name="pk_past_memberships"),
    )
    op.create_table(
        "past_ratings",
        _device("past_ratings"),
        sa.Column("until", sa.Double(), nullable=False),
        sa.Column("since", sa.Double(), nullable=False),
        sa.Column("max_watts", sa.Double()),
        sa.PrimaryKeyConstraint("device_id", "until", name="pk_past_ratings"),
    )
    op.create_table(
        "reported_nmis",
        _device("reported_nmis"),
        sa.Column("nmi", sa.Text(), nullable=False),
        sa.Column("adopted", sa.Boolean(), nullable=False),
        sa.PrimaryKeyConstraint("device_id", name="pk_reported_nmis"),
    )
    for table, column in (
        ("group_ancestry", "ancestor_id"),
        ("past_groups", "until"),
        ("past_memberships", "until"),
        ("past_memberships", "group_id"),
        ("past_ratings", "until"),
        ("reported_nmis", "nmi"),
    ):
        op.create_index(f"ix_{table}_{column}", table, [column])


def _copy_ratings() -> None:
    db = op.get_bind()
    rows = [
        {"device": device, "watts": watts}
        for device, body in db.execute(sa.text("SELECT device_id, body FROM capabilities"))
        if (watts := json.loads(bytes(body)).get("max_watts")) is not None
    ]
    if rows:
        db.execute(
            sa.text("UPDATE capabilities SET max_watts = :watts WHERE device_id = :device"), rows
        )


def _adopt_reported_nmis() -> None:
    """A device is known by the NMI that it has reported, unless another has reported it too."""
    db = op.get_bind()
    stored = "SELECT device_id, body FROM sep2_documents WHERE type = 'ConnectionPoint'"
    reported = {
        device: json.loads(bytes(body))["connection_point_id"].upper()[:10]
        for device, body in db.execute(sa.text(stored))
    }
    if not reported:
        return
    claims = Counter(reported.values())
    names = "SELECT name, id FROM devices UNION ALL SELECT name, 0 FROM groups"
    named = {row.name: row.id for row in db.execute(sa.text(names))}
    rows = [
        {"device": n, "nmi": nmi, "adopted": claims[nmi] == 1 and named.get(nmi, n) == n}
        for n, nmi in reported.items()
    ]
    db.execute(sa.text("INSERT INTO reported_nmis VALUES (:device, :nmi, :adopted)"), rows)
    op.execute(
        "UPDATE devices SET nmi = "
        "(SELECT nmi FROM reported_nmis WHERE adopted AND device_id = devices.id)"
    )
