"""The first format."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.create_table(
        "audit_log",
        sa.Column("id", ID, nullable=False),
        sa.Column("at", sa.Double(), nullable=False),
        sa.Column("actor", sa.Text(), nullable=False),
        sa.Column("action", sa.Text(), nullable=False),
        sa.Column("detail", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_audit_log")),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "changes",
        sa.Column("id", ID, autoincrement=False, nullable=False),
        sa.Column("origin", sa.Text(), nullable=False),
        sa.Column("wall_time", sa.Double(), nullable=False),
        sa.Column("touched", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_changes")),
    )
    op.create_table(
        "defaults",
        sa.Column("audience", sa.Text(), nullable=False),
        sa.Column("export_watts", sa.Double(), nullable=True),
        sa.Column("import_watts", sa.Double(), nullable=True),
        sa.PrimaryKeyConstraint("audience", name=op.f("pk_defaults")),
    )
    op.create_table(
        "devices",
        sa.Column("id", ID, nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("enrolled", sa.Double(), nullable=False),
        sa.Column("lfdi", sa.LargeBinary(), nullable=True),
        sa.Column("pin", sa.Integer(), nullable=True),
        sa.Column("aggregator_id", ID, nullable=True),
        sa.Column("edition", sa.Text(), nullable=True),
        sa.Column("profile", sa.Text(), nullable=True),
        sa.Column("fingerprint", sa.Text(), nullable=True),
        sa.Column("ven_id", sa.Text(), nullable=True),
        sa.Column("options", sa.LargeBinary(), nullable=False),
        sa.Column("certificate", sa.LargeBinary(), nullable=True),
        sa.Column("expires", sa.Double(), nullable=True),
        sa.Column("pinned", sa.Boolean(), nullable=False),
        sa.Column("last_seen", sa.Double(), nullable=True),
        sa.ForeignKeyConstraint(
            ["aggregator_id"], ["devices.id"], name=op.f("fk_devices_aggregator_id")
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_devices")),
        sa.UniqueConstraint("fingerprint", name=op.f("uq_devices_fingerprint")),
        sa.UniqueConstraint("lfdi", name=op.f("uq_devices_lfdi")),
        sa.UniqueConstraint("name", name=op.f("uq_devices_name")),
        sa.UniqueConstraint("ven_id", name=op.f("uq_devices_ven_id")),
        sqlite_autoincrement=True,
    )
    op.create_index(op.f("ix_devices_aggregator_id"), "devices", ["aggregator_id"], unique=False)
    op.create_index(op.f("ix_devices_expires"), "devices", ["expires"], unique=False)
    op.create_table(
        "dispatches",
        sa.Column("number", ID, nullable=False),
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("key", sa.Text(), nullable=True),
        sa.Column("audience", sa.Text(), nullable=False),
        sa.Column("until", sa.Double(), nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("number", name=op.f("pk_dispatches")),
        sa.UniqueConstraint("id", name=op.f("uq_dispatches_id")),
        sa.UniqueConstraint("key", name=op.f("uq_dispatches_key")),
    )
    op.create_index(
        op.f("ix_dispatches_audience_until"), "dispatches", ["audience", "until"], unique=False
    )
    op.create_table(
        "facts",
        sa.Column("id", ID, nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("at", sa.Double(), nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_facts")),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "fleet_load",
        sa.Column("minute", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("watts", sa.Double(), nullable=False),
        sa.Column("devices", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("minute", name=op.f("pk_fleet_load")),
    )
    op.create_table(
        "groups",
        sa.Column("id", ID, nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("primacy", sa.Integer(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_groups")),
        sa.UniqueConstraint("name", name=op.f("uq_groups_name")),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "handler_places",
        sa.Column("handler", sa.Text(), nullable=False),
        sa.Column("fact_id", sa.BigInteger(), nullable=False),
        sa.Column("holder", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("handler", name=op.f("pk_handler_places")),
    )
    op.create_table(
        "handler_state",
        sa.Column("handler", sa.Text(), nullable=False),
        sa.Column("key", sa.Text(), nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("handler", "key", name=op.f("pk_handler_state")),
    )
    op.create_table(
        "ledger",
        sa.Column("mechanism", sa.Text(), nullable=False),
        sa.Column("run", sa.Text(), nullable=False),
        sa.Column("device", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("amount", sa.Text(), nullable=False),
        sa.Column("energy_wh", sa.Double(), nullable=False),
        sa.Column("at", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("mechanism", "run", "device", "kind", name=op.f("pk_ledger")),
    )
    op.create_index(op.f("ix_ledger_at"), "ledger", ["at"], unique=False)
    op.create_index(op.f("ix_ledger_device"), "ledger", ["device"], unique=False)
    op.create_table(
        "market_runs",
        sa.Column("mechanism", sa.Text(), nullable=False),
        sa.Column("run", sa.Text(), nullable=False),
        sa.Column("status", sa.Text(), nullable=False),
        sa.Column("at", sa.Double(), nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("mechanism", "run", name=op.f("pk_market_runs")),
    )
    op.create_index(op.f("ix_market_runs_at"), "market_runs", ["at"], unique=False)
    op.create_table(
        "outbox",
        sa.Column("channel", sa.Text(), nullable=False),
        sa.Column("key", sa.Text(), nullable=False),
        sa.Column("due", sa.Double(), nullable=False),
        sa.Column("version", sa.BigInteger(), nullable=False),
        sa.Column("attempts", sa.Integer(), nullable=False),
        sa.Column("failing_since", sa.Double(), nullable=True),
        sa.Column("error", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("channel", "key", name=op.f("pk_outbox")),
    )
    op.create_index(op.f("ix_outbox_due"), "outbox", ["due"], unique=False)
    op.create_table(
        "parked_facts",
        sa.Column("id", ID, nullable=False),
        sa.Column("handler", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.Column("error", sa.Text(), nullable=False),
        sa.Column("at", sa.Double(), nullable=False),
        sa.Column("retry_asked", sa.Double(), nullable=True),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_parked_facts")),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "refused_connections",
        sa.Column("reason", sa.Text(), nullable=False),
        sa.Column("times", sa.BigInteger(), nullable=False),
        sa.Column("last", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("reason", name=op.f("pk_refused_connections")),
    )
    op.create_table(
        "revocations",
        sa.Column("credential", sa.Text(), nullable=False),
        sa.Column("at", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("credential", name=op.f("pk_revocations")),
    )
    op.create_table(
        "sep2_counters",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("value", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("name", name=op.f("pk_sep2_counters")),
    )
    op.create_table(
        "sep2_issues",
        sa.Column("stamp", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("dispatch_id", sa.Text(), nullable=False),
        sa.Column("audience", sa.Text(), nullable=True),
        sa.Column("label", sa.Text(), nullable=False),
        sa.Column("title", sa.Text(), nullable=True),
        sa.Column("start", sa.Double(), nullable=False),
        sa.Column("until", sa.Double(), nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("stamp", name=op.f("pk_sep2_issues")),
    )
    op.create_index(
        op.f("ix_sep2_issues_dispatch_id"), "sep2_issues", ["dispatch_id"], unique=False
    )
    op.create_index(op.f("ix_sep2_issues_until"), "sep2_issues", ["until"], unique=False)
    op.create_table(
        "sep2_rates",
        sa.Column("audience", sa.Text(), nullable=False),
        sa.Column("subject", sa.Text(), nullable=False),
        sa.Column("seconds", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("audience", "subject", name=op.f("pk_sep2_rates")),
    )
    op.create_table(
        "timers",
        sa.Column("handler", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("due", sa.Double(), nullable=False),
        sa.Column("data", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("handler", "name", name=op.f("pk_timers")),
    )
    op.create_index(op.f("ix_timers_handler_due"), "timers", ["handler", "due"], unique=False)
    op.create_table(
        "upstream_orders",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("until", sa.Double(), nullable=True),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_upstream_orders")),
    )
    op.create_index(op.f("ix_upstream_orders_until"), "upstream_orders", ["until"], unique=False)
    op.create_table(
        "upward_queue",
        sa.Column("id", ID, nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_upward_queue")),
        sqlite_autoincrement=True,
    )
    op.create_table(
        "openadr_events",
        sa.Column("id", sa.Text(), nullable=False),
        sa.Column("origin", sa.Text(), nullable=False),
        sa.Column("audiences", sa.LargeBinary(), nullable=True),
        sa.Column("until", sa.Double(), nullable=False),
        sa.Column("owed_until", sa.Double(), nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_openadr_events")),
    )
    op.create_index(
        op.f("ix_openadr_events_origin_owed_until"),
        "openadr_events",
        ["origin", "owed_until"],
        unique=False,
    )
    op.create_table(
        "capabilities",
        sa.Column("device_id", ID, autoincrement=False, nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["device_id"],
            ["devices.id"],
            name=op.f("fk_capabilities_device_id"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("device_id", name=op.f("pk_capabilities")),
    )
    op.create_table(
        "dispatch_targets",
        sa.Column("dispatch_id", sa.Text(), nullable=False),
        sa.Column("device_id", ID, autoincrement=False, nullable=False),
        sa.Column("refusal", sa.Text(), nullable=True),
        sa.Column("reply", sa.Text(), nullable=True),
        sa.ForeignKeyConstraint(
            ["device_id"],
            ["devices.id"],
            name=op.f("fk_dispatch_targets_device_id"),
            ondelete="CASCADE",
        ),
        sa.ForeignKeyConstraint(
            ["dispatch_id"], ["dispatches.id"], name=op.f("fk_dispatch_targets_dispatch_id")
        ),
        sa.PrimaryKeyConstraint("dispatch_id", "device_id", name=op.f("pk_dispatch_targets")),
    )
    op.create_index(
        op.f("ix_dispatch_targets_device_id"), "dispatch_targets", ["device_id"], unique=False
    )
    op.create_table(
        "exchanges",
        sa.Column("id", ID, nullable=False),
        sa.Column("device_id", ID, autoincrement=False, nullable=False),
        sa.Column("at", sa.Double(), nullable=False),
        sa.Column("request_line", sa.Text(), nullable=False),
        sa.Column("status", sa.Integer(), nullable=False),
        sa.Column("request", sa.LargeBinary(), nullable=False),
        sa.Column("response", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["device_id"], ["devices.id"], name=op.f("fk_exchanges_device_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("id", name=op.f("pk_exchanges")),
    )
    op.create_index(
        op.f("ix_exchanges_device_id_id"), "exchanges", ["device_id", "id"], unique=False
    )
    op.create_table(
        "latest_demand",
        sa.Column("device_id", ID, autoincrement=False, nullable=False),
        sa.Column("quantity", sa.Text(), nullable=False),
        sa.Column("resource", sa.Text(), nullable=False),
        sa.Column("channel", sa.Text(), nullable=False),
        sa.Column("until", sa.BigInteger(), nullable=False),
        sa.Column("value", sa.Double(), nullable=False),
        sa.Column("watts", sa.Double(), nullable=True),
        sa.ForeignKeyConstraint(
            ["device_id"],
            ["devices.id"],
            name=op.f("fk_latest_demand_device_id"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint(
            "device_id", "quantity", "resource", "channel", name=op.f("pk_latest_demand")
        ),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "memberships",
        sa.Column("device_id", ID, autoincrement=False, nullable=False),
        sa.Column("group_id", ID, nullable=False),
        sa.ForeignKeyConstraint(
            ["device_id"], ["devices.id"], name=op.f("fk_memberships_device_id"), ondelete="CASCADE"
        ),
        sa.ForeignKeyConstraint(["group_id"], ["groups.id"], name=op.f("fk_memberships_group_id")),
        sa.PrimaryKeyConstraint("device_id", "group_id", name=op.f("pk_memberships")),
    )
    op.create_index(op.f("ix_memberships_group_id"), "memberships", ["group_id"], unique=False)
    op.create_table(
        "offers",
        sa.Column("device_id", ID, autoincrement=False, nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["device_id"], ["devices.id"], name=op.f("fk_offers_device_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("device_id", name=op.f("pk_offers")),
    )
    op.create_table(
        "readings",
        sa.Column("device_id", ID, autoincrement=False, nullable=False),
        sa.Column("start", sa.BigInteger(), nullable=False),
        sa.Column("quantity", sa.Text(), nullable=False),
        sa.Column("resource", sa.Text(), nullable=False),
        sa.Column("channel", sa.Text(), nullable=False),
        sa.Column("forecast", sa.Boolean(), nullable=False),
        sa.Column("duration", sa.BigInteger(), nullable=False),
        sa.Column("value", sa.Double(), nullable=False),
        sa.Column("unit", sa.Text(), nullable=False),
        sa.Column("quality", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["device_id"], ["devices.id"], name=op.f("fk_readings_device_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint(
            "device_id",
            "start",
            "quantity",
            "resource",
            "channel",
            "forecast",
            name=op.f("pk_readings"),
        ),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "replies",
        sa.Column("number", ID, nullable=False),
        sa.Column("dispatch_id", sa.Text(), nullable=False),
        sa.Column("device_id", ID, autoincrement=False, nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["device_id"], ["devices.id"], name=op.f("fk_replies_device_id"), ondelete="CASCADE"
        ),
        sa.ForeignKeyConstraint(
            ["dispatch_id"], ["dispatches.id"], name=op.f("fk_replies_dispatch_id")
        ),
        sa.PrimaryKeyConstraint("number", name=op.f("pk_replies")),
    )
    op.create_index(op.f("ix_replies_device_id"), "replies", ["device_id"], unique=False)
    op.create_index(
        op.f("ix_replies_dispatch_id_device_id"),
        "replies",
        ["dispatch_id", "device_id"],
        unique=False,
    )
    op.create_table(
        "rolled_up",
        sa.Column("device_id", ID, autoincrement=False, nullable=False),
        sa.Column("until", sa.BigInteger(), nullable=False),
        sa.ForeignKeyConstraint(
            ["device_id"], ["devices.id"], name=op.f("fk_rolled_up_device_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("device_id", name=op.f("pk_rolled_up")),
    )
    op.create_table(
        "sep2_arrivals",
        sa.Column("device_id", ID, autoincrement=False, nullable=False),
        sa.ForeignKeyConstraint(
            ["device_id"],
            ["devices.id"],
            name=op.f("fk_sep2_arrivals_device_id"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("device_id", name=op.f("pk_sep2_arrivals")),
    )
    op.create_table(
        "sep2_default_limits",
        sa.Column("device_id", ID, autoincrement=False, nullable=False),
        sa.Column("export_watts", sa.Double(), nullable=True),
        sa.Column("import_watts", sa.Double(), nullable=True),
        sa.Column("export_percent", sa.Integer(), nullable=True),
        sa.Column("version", sa.Integer(), nullable=False),
        sa.Column("updated", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(
            ["device_id"],
            ["devices.id"],
            name=op.f("fk_sep2_default_limits_device_id"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("device_id", name=op.f("pk_sep2_default_limits")),
    )
    op.create_table(
        "sep2_deliveries",
        sa.Column("device_id", ID, autoincrement=False, nullable=False),
        sa.Column("stamp", sa.BigInteger(), nullable=False),
        sa.Column("form", sa.Text(), nullable=False),
        sa.Column("basis", sa.Double(), nullable=True),
        sa.Column("cancelled", sa.Double(), nullable=True),
        sa.ForeignKeyConstraint(
            ["device_id"],
            ["devices.id"],
            name=op.f("fk_sep2_deliveries_device_id"),
            ondelete="CASCADE",
        ),
        sa.ForeignKeyConstraint(
            ["stamp"],
            ["sep2_issues.stamp"],
            name=op.f("fk_sep2_deliveries_stamp"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("device_id", "stamp", name=op.f("pk_sep2_deliveries")),
        sqlite_with_rowid=False,
    )
    op.create_index(op.f("ix_sep2_deliveries_stamp"), "sep2_deliveries", ["stamp"], unique=False)
    op.create_table(
        "sep2_documents",
        sa.Column("href", sa.Text(), nullable=False),
        sa.Column("parent", sa.Text(), nullable=False),
        sa.Column("audience", sa.Text(), nullable=False),
        sa.Column("device_id", ID, nullable=True),
        sa.Column("type", sa.Text(), nullable=False),
        sa.Column("key", sa.Text(), nullable=True),
        sa.Column("until", sa.Double(), nullable=True),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["device_id"],
            ["devices.id"],
            name=op.f("fk_sep2_documents_device_id"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("href", name=op.f("pk_sep2_documents")),
    )
    op.create_index(
        op.f("ix_sep2_documents_device_id_parent"),
        "sep2_documents",
        ["device_id", "parent"],
        unique=False,
    )
    op.create_index(op.f("ix_sep2_documents_key"), "sep2_documents", ["key"], unique=False)
    op.create_index(
        op.f("ix_sep2_documents_parent_audience_key"),
        "sep2_documents",
        ["parent", "audience", "key"],
        unique=False,
    )
    op.create_index(op.f("ix_sep2_documents_until"), "sep2_documents", ["until"], unique=False)
    op.create_table(
        "sep2_subscribers",
        sa.Column("href", sa.Text(), nullable=False),
        sa.Column("device_id", ID, nullable=False),
        sa.Column("digest", sa.LargeBinary(), nullable=True),
        sa.Column("renewed", sa.Double(), nullable=False),
        sa.Column("notified", sa.Double(), nullable=True),
        sa.Column("farewell", sa.LargeBinary(), nullable=True),
        sa.ForeignKeyConstraint(
            ["device_id"],
            ["devices.id"],
            name=op.f("fk_sep2_subscribers_device_id"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("href", name=op.f("pk_sep2_subscribers")),
    )
    op.create_index(
        op.f("ix_sep2_subscribers_device_id"), "sep2_subscribers", ["device_id"], unique=False
    )
    op.create_table(
        "tokens",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("hash", sa.LargeBinary(), nullable=False),
        sa.Column("role", sa.Text(), nullable=False),
        sa.Column("device_id", ID, nullable=True),
        sa.Column("created", sa.Double(), nullable=False),
        sa.Column("revoked", sa.Double(), nullable=True),
        sa.ForeignKeyConstraint(
            ["device_id"], ["devices.id"], name=op.f("fk_tokens_device_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("name", name=op.f("pk_tokens")),
        sa.UniqueConstraint("hash", name=op.f("uq_tokens_hash")),
    )
    op.create_index(op.f("ix_tokens_device_id"), "tokens", ["device_id"], unique=False)
    op.create_table(
        "openadr_event_holders",
        sa.Column("device_id", ID, autoincrement=False, nullable=False),
        sa.Column("event_id", sa.Text(), nullable=False),
        sa.Column("moves", sa.Integer(), nullable=False),
        sa.Column("withdrawn", sa.Boolean(), nullable=False),
        sa.Column("answered", ID, nullable=True),
        sa.Column("refined", sa.Boolean(), nullable=False),
        sa.Column("reply", sa.LargeBinary(), nullable=True),
        sa.ForeignKeyConstraint(
            ["device_id"],
            ["devices.id"],
            name=op.f("fk_openadr_event_holders_device_id"),
            ondelete="CASCADE",
        ),
        sa.ForeignKeyConstraint(
            ["event_id"], ["openadr_events.id"], name=op.f("fk_openadr_event_holders_event_id")
        ),
        sa.PrimaryKeyConstraint("device_id", "event_id", name=op.f("pk_openadr_event_holders")),
        sqlite_with_rowid=False,
    )
    op.create_index(
        op.f("ix_openadr_event_holders_event_id"),
        "openadr_event_holders",
        ["event_id"],
        unique=False,
    )
    op.create_table(
        "openadr_jids",
        sa.Column("device_id", ID, autoincrement=False, nullable=False),
        sa.Column("jid", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["device_id"],
            ["devices.id"],
            name=op.f("fk_openadr_jids_device_id"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("device_id", name=op.f("pk_openadr_jids")),
        sa.UniqueConstraint("jid", name=op.f("uq_openadr_jids_jid")),
    )
    op.create_table(
        "openadr_messages",
        sa.Column("number", ID, nullable=False),
        sa.Column("device_id", ID, autoincrement=False, nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("request_id", sa.Text(), nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["device_id"],
            ["devices.id"],
            name=op.f("fk_openadr_messages_device_id"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("number", name=op.f("pk_openadr_messages")),
        sqlite_autoincrement=True,
    )
    op.create_index(
        op.f("ix_openadr_messages_device_id"), "openadr_messages", ["device_id"], unique=False
    )
    op.create_table(
        "openadr_records",
        sa.Column("device_id", ID, autoincrement=False, nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("key", sa.Text(), nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["device_id"],
            ["devices.id"],
            name=op.f("fk_openadr_records_device_id"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("device_id", "kind", "key", name=op.f("pk_openadr_records")),
    )
    op.create_table(
        "openadr_registrations",
        sa.Column("device_id", ID, autoincrement=False, nullable=False),
        sa.Column("pushed", sa.Boolean(), nullable=False),
        sa.Column("report_only", sa.Boolean(), nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["device_id"],
            ["devices.id"],
            name=op.f("fk_openadr_registrations_device_id"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("device_id", name=op.f("pk_openadr_registrations")),
    )
    op.create_index(
        op.f("ix_openadr_registrations_pushed"), "openadr_registrations", ["pushed"], unique=False
    )
    op.create_index(
        op.f("ix_openadr_registrations_report_only"),
        "openadr_registrations",
        ["report_only"],
        unique=False,
    )
    op.create_table(
        "warnings",
        sa.Column("device_id", ID, autoincrement=False, nullable=False),
        sa.Column("message", sa.Text(), nullable=False),
        sa.Column("times", sa.BigInteger(), nullable=False),
        sa.Column("last", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(
            ["device_id"], ["devices.id"], name=op.f("fk_warnings_device_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("device_id", "message", name=op.f("pk_warnings")),
    )
    op.create_table(
        "watches",
        sa.Column("device_id", ID, autoincrement=False, nullable=False),
        sa.Column("until", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(
            ["device_id"], ["devices.id"], name=op.f("fk_watches_device_id"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("device_id", name=op.f("pk_watches")),
    )
    op.create_table(
        "sep2_file_pieces",
        sa.Column("href", sa.Text(), nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("data", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["href"],
            ["sep2_documents.href"],
            name=op.f("fk_sep2_file_pieces_href"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("href", "number", name=op.f("pk_sep2_file_pieces")),
    )
    op.create_table(
        "sep2_watches",
        sa.Column("key", sa.Text(), nullable=False),
        sa.Column("href", sa.Text(), nullable=False),
        sa.ForeignKeyConstraint(
            ["href"],
            ["sep2_subscribers.href"],
            name=op.f("fk_sep2_watches_href"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("key", "href", name=op.f("pk_sep2_watches")),
        sqlite_with_rowid=False,
    )
    op.create_index(op.f("ix_sep2_watches_href"), "sep2_watches", ["href"], unique=False)
    op.create_table(
        "sessions",
        sa.Column("hash", sa.LargeBinary(), nullable=False),
        sa.Column("token", sa.Text(), nullable=False),
        sa.Column("until", sa.Double(), nullable=False),
        sa.ForeignKeyConstraint(
            ["token"], ["tokens.name"], name=op.f("fk_sessions_token"), ondelete="CASCADE"
        ),
        sa.PrimaryKeyConstraint("hash", name=op.f("pk_sessions")),
    )
