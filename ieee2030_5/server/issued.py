"""The events that a site has been issued. They never change, but for being cancelled.

Those that may still be listed are in one row, with its default control. Those that are over move
to packed rows, where they are kept for as long as they take responses.
"""

import zlib
from collections.abc import Sequence
from typing import Any

import msgspec
from sqlalchemy import bindparam, select

from gridcore.store import Snapshot, Transaction, batches
from ieee2030_5.server.tables import issued, past_events

Values = dict[str, Any]  # see action_mapping.py

_ONE = select(issued).where(issued.c.device_id == bindparam("device"))
_PAST = select(past_events.c.body).where(
    past_events.c.device_id == bindparam("device"),
    past_events.c.first_stamp <= bindparam("stamp"),
    past_events.c.last_stamp >= bindparam("stamp"),
)


class Issued(msgspec.Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    """One event. The fields that an envelope's event needs come first, as the rest are left off."""

    stamp: int  # of the issue that it was in: rising for a site, and from the clock
    number: int  # within that issue
    start: int
    end: int
    created: int
    values: Values
    cancelled: int | None = None
    family: str = "derp"  # its list of programs
    backstops: tuple[str, ...] = ()
    dispatches: tuple[tuple[str, int], ...] = ()  # id and revision; an opt-out lifts the first
    audience: str = ""  # of its program; none is the site's own
    label: str = ""  # of its program: it stands for a dispatch's program and resource
    title: str | None = None
    resource: str | None = None
    whole: bool = False  # one step of one dispatch, uncut
    spread: int = 0
    outlived_by: tuple[str, ...] = ()  # the dispatches that went on when it was cancelled
    declined: bool = False

    def contends_with(self, other: "Issued") -> bool:
        """Whether a device would have to choose between the two, were they to overlap."""
        if (self.family, self.resource) != (other.family, other.resource):
            return False
        if self.family == "derp":
            return bool((self.values.keys() & other.values.keys()) - {"ramp", "after"})
        return self.family == "dr" or self.label == other.label

    def carries(self, dispatch_id: str) -> bool:
        return any(name == dispatch_id for name, _ in self.dispatches)


class Record(msgspec.Struct, frozen=True, array_like=True, omit_defaults=True, gc=False):
    events: Sequence[Issued] = ()
    stamp: int = 0
    default: Values = {}
    default_version: int = 0
    default_updated: int = 0
    packed: int = 0  # how many rows of past events it has had
    ran_until: dict[str, int] = {}  # by family, the last end among those
    tariffs: Sequence[tuple[str, str, str | None, int]] = ()  # audience, label, title, last end
    baselines: dict[str, float] = {}  # by shed, the demand when it first went out
    backstop_until: int = 0
    overridden: dict[str, int] = {}  # by path, when a backstop cancelled that publication


NOTHING = Record()
_RECORD = msgspec.msgpack.Decoder(Record)
_EVENTS = msgspec.msgpack.Decoder(list[Issued])


def change_key(device_id: int) -> str:
    return f"sep2:issued:{device_id}"


def records_of(db: Snapshot, ids: Sequence[int]) -> dict[int, Record]:
    if len(ids) == 1:
        rows = db.rows(_ONE, {"device": ids[0]})
    else:
        queries = (select(issued).where(issued.c.device_id.in_(some)) for some in batches(ids))
        rows = [row for query in queries for row in db.execute(query)]
    return {row.device_id: _RECORD.decode(row.body) for row in rows}


def record_of(db: Snapshot, device_id: int) -> Record:
    return records_of(db, [device_id]).get(device_id, NOTHING)


def save(tx: Transaction, device_id: int, record: Record, past: Sequence[Issued] = ()) -> None:
    tx.upsert(issued, {"device_id": device_id, "body": msgspec.msgpack.encode(record)})
    tx.touch(change_key(device_id))
    if past:
        row = {
            "device_id": device_id,
            "number": record.packed,
            "first_stamp": min(event.stamp for event in past),
            "last_stamp": max(event.stamp for event in past),
            "until": max(event.end for event in past),
            "body": zlib.compress(msgspec.msgpack.encode(past)),
        }
        tx.upsert(past_events, row)


def mrid_of(event: Issued, device_id: int, pen: int) -> bytes:
    """Of two events made in one second the greater mRID wins, so the stamp comes first."""
    return (
        event.stamp.to_bytes(6) + device_id.to_bytes(4) + event.number.to_bytes(2) + pen.to_bytes(4)
    )


def find(db: Snapshot, device_id: int, record: Record, mrid: bytes) -> Issued | None:
    """The event with this mRID, if this site was issued it."""
    if len(mrid) != 16 or int.from_bytes(mrid[6:10]) != device_id:
        return None
    stamp, number = int.from_bytes(mrid[:6]), int.from_bytes(mrid[10:12])

    def among(events: Sequence[Issued]) -> Issued | None:
        return next((e for e in events if e.stamp == stamp and e.number == number), None)

    if (found := among(record.events)) is None:
        for row in db.rows(_PAST, {"device": device_id, "stamp": stamp}):
            found = found or among(_EVENTS.decode(zlib.decompress(row.body)))
    return found
