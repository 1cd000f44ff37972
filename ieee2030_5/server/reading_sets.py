"""The sets that devices have mirrored, kept for a while so that they can be read back as posted."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import msgspec
from sqlalchemy import bindparam, delete, func, select

from gridcore.columns import Packed, pack, unpack
from gridcore.store import Snapshot, Transaction
from ieee2030_5 import model as m
from ieee2030_5.server import documents, values
from ieee2030_5.server.tables import reading_sets

_SETS = reading_sets.c
_OF_LIST = (_SETS.device_id == bindparam("device"), _SETS.list_id == bindparam("list"))
_LISTED = select(reading_sets).where(*_OF_LIST)
_COUNT = select(func.count()).where(*_OF_LIST)
_ONE = _LISTED.where(_SETS.mrid == bindparam("mrid"))


class _Body(msgspec.Struct, array_like=True, omit_defaults=True):
    """A set's own fields, then a column for each field of its readings."""

    start: int
    duration: int
    count: int
    values: Packed
    starts: Packed = None
    durations: Packed = None
    quality_flags: Packed = None
    local_ids: Packed = None
    tou_tiers: Packed = None
    consumption_blocks: Packed = None
    subscribable: Packed = None
    description: str | None = None
    version: int | None = None


_DECODER = msgspec.json.Decoder(_Body)


def _as_number(octets: bytes) -> int:
    """After a leading 1, so that their number is kept too."""
    return int.from_bytes(b"\1" + octets)


def _as_octets(number: int | None) -> bytes | None:
    return None if number is None else number.to_bytes(number.bit_length() // 8 + 1)[1:]


def _encode(one: m.MirrorReadingSet) -> bytes:
    rows = [
        (
            r.value,
            r.time_period and r.time_period.start,
            r.time_period and r.time_period.duration,
            None if r.quality_flags is None else _as_number(r.quality_flags),
            None if r.local_id is None else _as_number(r.local_id),
            r.tou_tier,
            r.consumption_block,
            r.subscribable,
        )
        for r in one.reading
    ]
    columns: list[Any] = [pack(column) for column in zip(*rows, strict=True)] or [None] * 8
    fields = [one.time_period.start, one.time_period.duration, len(rows), *columns]
    fields += [one.description, one.version]
    while len(fields) > 4 and fields[-1] is None:
        fields.pop()
    return msgspec.json.encode(fields)


def _decode(parent: str, row: Any, with_readings: bool) -> m.MirrorReadingSet:
    body = _DECODER.decode(row.body)
    found = m.MirrorReadingSet(
        href=f"{parent}/{row.mrid.hex() or 0}",
        mrid=row.mrid,
        description=body.description,
        version=body.version,
        time_period=m.DateTimeInterval(start=body.start, duration=body.duration),
    )
    columns = [
        unpack(one, body.count * with_readings) for one in msgspec.structs.astuple(body)[3:11]
    ]
    for value, start, seconds, flags, local_id, tier, block, subscribable in (
        zip(*columns, strict=True) if with_readings else ()
    ):
        period = None if start is None else m.DateTimeInterval(start=start, duration=seconds)
        found.reading.append(
            m.Reading(
                value=value,
                time_period=period,
                quality_flags=_as_octets(flags),
                local_id=_as_octets(local_id),
                tou_tier=tier,
                consumption_block=block,
                subscribable=subscribable,
            )
        )
    return found


@lru_cache(4096)
def _list_id(parent: str) -> int:
    """A list's path would take more room than its set."""
    return int.from_bytes(values.digest(parent)[:6], signed=True)


def put(
    tx: Transaction, device_id: int, parent: str, sets: Sequence[m.MirrorReadingSet], until: int
) -> None:
    own = {"device_id": device_id, "list_id": _list_id(parent), "until": until}
    tx.upsert(reading_sets, [{**own, "mrid": one.mrid, "body": _encode(one)} for one in sets])
    tx.touch(documents.change_key(parent))


def listed(db: Snapshot, device_id: int, parent: str) -> list[tuple[m.MirrorReadingSet, int]]:
    """Each without its readings, and with the time at which it lapses."""
    rows = db.rows(_LISTED, {"device": device_id, "list": _list_id(parent)})
    return [(_decode(parent, row, with_readings=False), row.until) for row in rows]


def get(
    db: Snapshot, device_id: int, parent: str, mrid: bytes
) -> tuple[m.MirrorReadingSet, int] | None:
    rows = db.rows(_ONE, {"device": device_id, "list": _list_id(parent), "mrid": mrid})
    return next(((_decode(parent, row, with_readings=True), row.until) for row in rows), None)


def trim(tx: Transaction, device_id: int, parent: str, most: int) -> None:
    """Keep those `most` of a list's sets that lapse last."""
    given = {"device": device_id, "list": _list_id(parent)}
    if tx.rows(_COUNT, given)[0][0] > most:
        kept = select(_SETS.mrid).where(*_OF_LIST).order_by(_SETS.until.desc()).limit(most)
        tx.execute(delete(reading_sets).where(*_OF_LIST, _SETS.mrid.not_in(kept)), given)


def remove(tx: Transaction, device_id: int, parents: Iterable[str]) -> None:
    lists = [_list_id(parent) for parent in parents]
    tx.execute(delete(reading_sets).where(_SETS.device_id == device_id, _SETS.list_id.in_(lists)))


def prune(tx: Transaction, after: int, devices: int) -> int | None:
    """Delete the lapsed sets of the next few devices. Returns the id to go on after, if any."""
    first = tx.execute(select(func.min(_SETS.device_id)).where(_SETS.device_id > after)).scalar()
    if first is None:
        return None
    last: int = first + devices - 1
    tx.execute(
        delete(reading_sets).where(_SETS.device_id.between(first, last), _SETS.until <= tx.time)
    )
    return last
