"""Responses to the events of envelopes, of which a site sends thousands a day, in 14 bytes each."""

import random
import struct
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any

from sqlalchemy import (
    Executable,
    LargeBinary,
    bindparam,
    cast,
    delete,
    func,
    literal_column,
    select,
)

from gridcore.control import audiences
from gridcore.devices.lookups import Lookup
from gridcore.store import Transaction
from gridcore.store.transaction import dialect_insert
from ieee2030_5 import model as m
from ieee2030_5.server import documents, events, issued
from ieee2030_5.server.documents import RESPONSES
from ieee2030_5.server.tables import envelope_responses as table
from ieee2030_5.server.view import View

# The event's short name, the response's createdDateTime and status, and which of _KINDS it is.
_RECORD = struct.Struct(">8sIBB")
_KINDS: tuple[Any, ...] = (m.DERControlResponse, m.Response)
_PERIOD = 1800  # that a row gathers
_TRIMS_PER_LIMIT = 10

_OF_DEVICE = Lookup(select(table).order_by(table.c.until), table.c.device_id)
_LENGTHS = (
    select(table.c.until, func.length(table.c.body))
    .where(table.c.device_id == bindparam("device"))
    .order_by(table.c.until.desc())
)
_DROP = delete(table).where(
    table.c.device_id == bindparam("device"), table.c.until <= bindparam("last")
)


def packed(response: m.Response, pen: int) -> bytes | None:
    """None if it says more than a record holds."""
    kind, created, subject = type(response), response.created_date_time, response.subject
    if kind not in _KINDS or not (created and response.status) or not 0 < created < 2**32:
        return None
    if len(subject) != 16 or int.from_bytes(subject[12:]) != pen:
        return None
    if response.href or getattr(response, "modes_responded", None) is not None:
        return None
    return _RECORD.pack(subject[:6] + subject[10:12], created, response.status, _KINDS.index(kind))


def href_of(device_id: int, record: bytes) -> str:
    return f"{RESPONSES}/{device_id}-{record.hex()}"


@cache
def _append(dialect: str) -> Executable:
    statement = dialect_insert(dialect, table)
    old, new = table.c.body, statement.excluded.body
    place = func.instr(old, new) if dialect == "sqlite" else func.pg_catalog.position(old, new)
    return statement.on_conflict_do_update(
        index_elements=table.primary_key,
        set_={"body": cast(old.op("||")(new), LargeBinary)},
        where=place == literal_column("0"),  # a repeat takes no room
    )


def add(tx: Transaction, received: Sequence[tuple[int, bytes]], most: int) -> None:
    """Each is a device's id and a record. Only about its `most` newest are kept."""
    bodies: dict[int, bytes] = defaultdict(bytes)
    for device_id, record in received:
        bodies[device_id] += record
    if not bodies:
        return
    until = (int(tx.time) // _PERIOD + 1) * _PERIOD + events.KEPT
    rows = [{"device_id": key, "until": until, "body": body} for key, body in bodies.items()]
    tx.insert(_append(tx.dialect), rows)
    for device_id, body in bodies.items():
        documents.touch(tx, RESPONSES, audiences.own(device_id))
        if random.random() * most * _RECORD.size < _TRIMS_PER_LIMIT * len(body):
            _trim(tx, device_id, most * _RECORD.size)


def _trim(tx: Transaction, device_id: int, room: int) -> None:
    for until, length in tx.rows(_LENGTHS, {"device": device_id}):
        if room <= 0:
            tx.change(_DROP, {"device": device_id, "last": until})
            return
        if length > 2 * room:
            this = table.update().where(table.c.device_id == device_id, table.c.until == until)
            tx.execute(this.values(body=func.substr(table.c.body, length - room + 1)))
        room -= length


def seen_in(view: View) -> list[m.Response]:
    """The newest of each of the caller's devices. A repeat is one."""
    devices, pen = view.devices, view.settings.pen
    most = view.context.core.limits.objects_per_device
    records: dict[int, dict[bytes, None]] = defaultdict(dict)
    for row in _OF_DEVICE(view.db, [device.id for device in devices]):
        if view.passed(row.until):
            continue
        places = range(0, len(row.body), _RECORD.size)
        records[row.device_id] |= {row.body[at : at + _RECORD.size]: None for at in places}
    found = []
    for device in devices:
        for record in list(records[device.id])[-most:]:
            name, created, status, kind = _RECORD.unpack(record)
            stamp, number = int.from_bytes(name[:6]), int.from_bytes(name[6:])
            response = _KINDS[kind](
                href=href_of(device.id, record),
                created_date_time=created,
                end_device_lfdi=device.lfdi,
                status=status,
                subject=issued.mrid_from(stamp, number, device.id, pen),
            )
            found.append(response)
    return found
