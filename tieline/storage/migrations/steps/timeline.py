"""Format 0002: instructions are stored once with their history, and each site has its own events.

The events that were issued keep their mRIDs and their paths, and say what they said.
"""

import json
import math
import zlib
from collections.abc import Iterator
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import groupby
from typing import Any

import msgspec
import sqlalchemy as sa
from alembic import op

ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
FOR_GOOD = 1e12

_LANES = {"load": "dr", "amount": "dr", "price": "tp"}
_LINGER = 900
_DELIVERIES = sa.text(
    "SELECT d.device_id, d.form, d.basis, d.cancelled, i.* FROM sep2_deliveries d "
    "JOIN sep2_issues i ON i.stamp = d.stamp WHERE d.device_id > :after AND d.device_id <= :last "
    "ORDER BY d.device_id, i.stamp"
)


def upgrade() -> None:
    tables = _create()
    db = op.get_bind()
    lifted = _move_instructions(db, tables)
    _move_issued(db, tables, lifted)
    _move_held(db)
    for name in ("defaults", "sep2_deliveries", "sep2_issues", "sep2_default_limits"):
        op.drop_table(name)


def _column(name: str, kind: Any, nullable: bool = False, **more: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=nullable, **more)


def _of_device(table: str) -> tuple[Any, ...]:
    name = op.f(f"fk_{table}_device_id")
    return (
        _column("device_id", ID, autoincrement=False),
        sa.ForeignKeyConstraint(["device_id"], ["devices.id"], name=name, ondelete="CASCADE"),
    )


def _create() -> dict[str, sa.Table]:
    def table(name: str, key: list[str], *parts: Any, **more: Any) -> tuple[str, sa.Table]:
        primary = sa.PrimaryKeyConstraint(*key, name=op.f(f"pk_{name}"))
        return name, op.create_table(name, *parts, primary, **more)

    def index(name: str, *columns: str) -> None:
        op.create_index(op.f(f"ix_{name}_{'_'.join(columns)}"), name, list(columns))

    body, text, time = sa.LargeBinary(), sa.Text(), sa.Double[float]()
    made = [
        table(
            "instructions",
            ["number"],
            _column("number", ID),
            *(_column(name, text) for name in ("kind", "id", "audience")),
            *(_column(name, time, name == "withdrawn") for name in ("since", "withdrawn", "until")),
            _column("body", body),
            sqlite_autoincrement=True,
        ),
        table(
            "opt_outs",
            ["number"],
            *(_column("number", ID), _column("dispatch_id", text), *_of_device("opt_outs")),
            *(_column("revision", sa.Integer()), _column("since", time), _column("until", time)),
            sa.ForeignKeyConstraint(
                ["dispatch_id"], ["dispatches.id"], name=op.f("fk_opt_outs_dispatch_id")
            ),
        ),
        table(
            "backstop_replies",
            ["backstop_id", "device_id"],
            *(_column("backstop_id", text), *_of_device("backstop_replies")),
            _column("status", text),
        ),
        table("sep2_issued", ["device_id"], *_of_device("sep2_issued"), _column("body", body)),
        table(
            "sep2_past_events",
            ["device_id", "number"],
            *_of_device("sep2_past_events"),
            _column("number", sa.BigInteger(), autoincrement=False),
            *(_column(name, sa.BigInteger()) for name in ("first_stamp", "last_stamp", "until")),
            _column("body", body),
        ),
    ]
    op.add_column("dispatches", _column("listed", sa.Boolean(), server_default=sa.true()))
    op.add_column("dispatch_targets", _column("revision", sa.Integer(), server_default="0"))
    op.add_column("dispatch_targets", _column("until", time, server_default="0"))
    for name, kind in (
        ("own_body", body),
        ("own_until", time),
        ("source", body),
        ("given_at", time),
        ("withdrawn_at", time),
    ):
        op.add_column("openadr_event_holders", _column(name, kind, True))
    op.drop_index(op.f("ix_dispatch_targets_device_id"), "dispatch_targets")
    index("dispatch_targets", "device_id", "until")
    index("instructions", "audience", "until")
    index("instructions", "kind", "id")
    index("opt_outs", "dispatch_id", "device_id")
    index("opt_outs", "device_id")
    index("backstop_replies", "device_id")
    index("sep2_past_events", "until")
    return dict(made)


def _time(text: str) -> float:
    return datetime.fromisoformat(text).timestamp()


def _seconds(duration: str) -> int:
    return int(msgspec.convert(duration, timedelta).total_seconds())


def _move_instructions(db: sa.Connection, tables: dict[str, sa.Table]) -> set[tuple[str, int]]:
    """Of a dispatch, only the last revision was kept. Returns the opt-outs that stand."""
    codes = {"all": "all"}
    for letter, name in (("d", "devices"), ("g", "groups")):
        rows = db.execute(sa.text(f"SELECT id, name FROM {name}"))
        codes |= {row.name: f"{letter}{row.id}" for row in rows}
    versions: list[tuple[Any, ...]] = []
    lifts: list[tuple[Any, ...]] = []
    for row in db.execute(sa.text("SELECT * FROM defaults ORDER BY audience")).all():
        limits = {"export_watts": row.export_watts, "import_watts": row.import_watts}
        body = json.dumps({"to": row.audience, "limits": limits}).encode()
        if code := codes.get(row.audience):
            versions.append(("default", code, code, 0, None, FOR_GOOD, body))
    terms = sa.text("UPDATE dispatch_targets SET revision = :r, until = :u WHERE dispatch_id = :id")
    declined = sa.text(
        "SELECT device_id, kind FROM dispatch_targets JOIN devices ON devices.id = device_id "
        "WHERE dispatch_id = :id AND reply = 'opted_out'"
    )
    last_reply = sa.text(
        "SELECT body FROM replies WHERE dispatch_id = :id AND device_id = :device "
        "ORDER BY number DESC LIMIT 1"
    )
    sent = db.execute(sa.text("SELECT * FROM dispatches ORDER BY number")).all()
    for row, old in sorted(
        ((r, json.loads(bytes(r.body))) for r in sent), key=lambda p: _time(p[1]["changed"])
    ):
        db.execute(terms, {"r": old["revision"], "u": row.until, "id": row.id})
        if row.audience in codes:
            withdrawn = row.until if old["cancelled"] else None
            made = (_time(old["created"]), withdrawn, row.until, bytes(row.body))
            versions.append(("dispatch", row.id, codes[row.audience], *made))
        for device, kind in db.execute(declined, {"id": row.id}).all():
            # In IEEE 2030.5 it was the answer to one step of a schedule.
            if kind == "ven" or old["instruction"]["type"] != "schedule":
                said = db.execute(last_reply, {"id": row.id, "device": device}).scalar_one()
                since = _time(json.loads(bytes(said))["at"])
                lifts.append((row.id, device, old["revision"], since, FOR_GOOD))
    for name, made_rows in (("instructions", versions), ("opt_outs", lifts)):
        columns = [column.name for column in tables[name].c][1:]
        if made_rows:
            db.execute(
                tables[name].insert(), [dict(zip(columns, r, strict=True)) for r in made_rows]
            )
    return {(lift[0], lift[1]) for lift in lifts}


def _percent(watts: float, rating: float | None) -> int:
    return min(10_000, math.floor(round(watts * 10_000 / rating, 6))) if rating else 0


def _values(action: dict[str, Any], stored_form: str, basis: float | None) -> dict[str, Any]:
    form, _, charge_basis = stored_form.partition(" ")
    kind, watts = action["type"], float(action.get("watts", 0))
    if kind == "price":
        return {
            "price": round(Decimal(action["per_kwh"]).scaleb(5)),
            "peak": action.get("peak", False),
        }
    if kind == "level":
        return {"duty": 100 - 25 * action["level"]}
    if kind == "reactive_setpoint":
        return {"var": float(action["var"])}
    if kind == "power_factor":
        return {"pf": round(action["factor"] * 1000), "absorbing": action["absorbing"]}
    if kind == "shed" and form == "load":
        baseline = float(action.get("baseline", basis) or 0)
        return {"baseline": baseline, "level": max(0.0, baseline - watts)}
    if form == "percent":
        return {"max": _percent(abs(watts), basis)}
    if form == "fixed" and watts > 0:
        return {"fixed": -_percent(watts, float(charge_basis) if charge_basis else basis)}
    if form == "fixed":
        return {"fixed": _percent(-watts, basis)}
    limit = "exp" if kind == "export_limit" else "imp"
    return {{"envelope": limit, "load": "level", "amount": "amount"}.get(form, "target"): watts}


def _events(row: Any, lifted: set[tuple[str, int]]) -> Iterator[list[Any]]:
    old, lane = json.loads(bytes(row.body)), _LANES.get(row.form, "derp")
    start, instruction = int(_time(old["start"])), old["instruction"]
    steps = instruction.get("steps") or [{"duration": old["duration"], "action": instruction}]
    for number, step in enumerate(steps):
        end, values = (
            start + _seconds(step["duration"]),
            _values(step["action"], row.form, row.basis),
        )
        if lane == "dr" and old["mandatory"]:
            values["mandatory"] = True
        cancelled = (
            int(row.cancelled) if row.cancelled is not None and row.cancelled < end else None
        )
        yield [
            *(row.stamp, number, start, end, int(_time(old["changed"])), values, cancelled, lane),
            *([], [[row.dispatch_id, old["revision"]]], row.audience or "", row.label, row.title),
            *(old["resource"], True, 0, [], (row.dispatch_id, row.device_id) in lifted, True),
        ]
        start = end


def _move_issued(
    db: sa.Connection, tables: dict[str, sa.Table], lifted: set[tuple[str, int]]
) -> None:
    newest = db.execute(sa.text("SELECT max(stamp) FROM sep2_issues")).scalar() or 0
    highest = db.execute(sa.text("SELECT max(id) FROM devices")).scalar() or 0
    limits = sa.text(
        "SELECT * FROM sep2_default_limits WHERE device_id > :after AND device_id <= :last"
    )
    for after in range(0, highest, 100):
        some = {"after": after, "last": after + 100}
        defaults = {row.device_id: row for row in db.execute(limits, some)}
        rows = db.execute(_DELIVERIES, some).all()
        sent = {number: list(own) for number, own in groupby(rows, lambda row: row.device_id)}
        for number in sorted({*sent, *defaults}):
            own = sent.get(number, [])
            events = [event for row in own for event in _events(row, lifted)]
            # A tariff is listed for as long as its last price is kept.
            past = [e for e in events if e[3] + _LINGER < newest / 1000 and e[7] != "tp"]
            gone = {id(event) for event in past}
            default: list[Any] = [{}, 0, 0]
            if row := defaults.get(number):
                said = {"exp": row.export_watts, "imp": row.import_watts, "max": row.export_percent}
                default = [
                    {k: v for k, v in said.items() if v is not None},
                    row.version,
                    int(row.updated),
                ]
            baselines = {
                r.dispatch_id: r.basis for r in own if r.form == "load" and r.basis is not None
            }
            record = [
                [e for e in events if id(e) not in gone],
                newest,
                *default,
                1,
                {},
                [],
                baselines,
            ]
            db.execute(
                tables["sep2_issued"].insert(),
                {"device_id": number, "body": msgspec.msgpack.encode(record)},
            )
            if past:
                packed = {
                    "first_stamp": past[0][0],
                    "last_stamp": past[-1][0],
                    "until": max(e[3] for e in past),
                }
                body = zlib.compress(msgspec.msgpack.encode(past))
                db.execute(
                    tables["sep2_past_events"].insert(),
                    {"device_id": number, "number": 1, "body": body, **packed},
                )


def _move_held(db: sa.Connection) -> None:
    """Each VEN gets its own copy of a dispatch's event."""
    change = sa.text(
        "UPDATE openadr_event_holders SET own_body = :body, own_until = :until, source = :source "
        "WHERE event_id = :id"
    )
    for row in db.execute(sa.text("SELECT * FROM openadr_events WHERE origin = 'dispatch'")).all():
        body = bytes(row.body)
        source = json.dumps({"name": row.id, "revision": json.loads(body).get("modification", 0)})
        db.execute(
            change, {"body": body, "until": row.until, "source": source.encode(), "id": row.id}
        )
