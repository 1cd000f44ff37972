"""Format 0002: mirrored sets leave `sep2_documents` for a table in which they take less room."""

import base64
import hashlib
import json
from typing import Any

import sqlalchemy as sa
from alembic import op

ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")

_OLD = "FROM sep2_documents WHERE type = 'MirrorReadingSet'"
_PAGE = sa.text(f"SELECT * {_OLD} AND href > :after ORDER BY href LIMIT 500")


def upgrade() -> None:
    table = op.create_table(
        "sep2_reading_sets",
        sa.Column("device_id", ID, autoincrement=False, nullable=False),
        sa.Column("list_id", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("mrid", sa.LargeBinary(), nullable=False),
        sa.Column("until", sa.BigInteger(), nullable=False),
        sa.Column("body", sa.LargeBinary(), nullable=False),
        sa.ForeignKeyConstraint(
            ["device_id"],
            ["devices.id"],
            name=op.f("fk_sep2_reading_sets_device_id"),
            ondelete="CASCADE",
        ),
        sa.PrimaryKeyConstraint("device_id", "list_id", "mrid", name=op.f("pk_sep2_reading_sets")),
        sqlite_with_rowid=False,
    )
    db, after = op.get_bind(), ""
    while page := db.execute(_PAGE, {"after": after}).all():
        db.execute(table.insert(), [_converted(row) for row in page])
        after = page[-1].href
    op.execute(f"DELETE {_OLD}")


def _number(text: str | None) -> int | None:
    return None if text is None else int.from_bytes(b"\1" + base64.b64decode(text))


def _converted(row: Any) -> dict[str, Any]:
    old = json.loads(bytes(row.body))
    readings, period = old["reading"], old["time_period"]
    periods = [one.get("time_period") or {} for one in readings]
    body = [
        *(period["start"], period["duration"], len(readings)),
        [one.get("value") for one in readings],
        *([one.get(name) for one in periods] for name in ("start", "duration")),
        *([_number(one.get(name)) for one in readings] for name in ("quality_flags", "local_id")),
        *(
            [one.get(name) for one in readings]
            for name in ("tou_tier", "consumption_block", "subscribable")
        ),
        *(old.get("description"), old.get("version")),
    ]
    digest = hashlib.sha256(repr((row.parent,)).encode()).digest()
    return {
        "device_id": row.device_id,
        "list_id": int.from_bytes(digest[:6], signed=True),
        "mrid": base64.b64decode(old["mrid"]),
        "until": int(row.until),
        "body": json.dumps(body, separators=(",", ":")).encode(),
    }
