"""The events that a site has been issued. They never change, but for being cancelled.

Those that may still be listed are in one row, with its default control. Those that are over move
to packed rows, where they are kept for as long as they take responses.
"""

import zlib
from collections.abc import Sequence
from typing import Any

import msgspec
from sqlalchemy import bindparam, select

from gridcore.devices.lookups import Lookup
from gridcore.store import Snapshot, Transaction
from ieee2030_5.server.tables import issued, past_events

Values = dict[str, Any]  # see action_mapping.py

_BODIES = Lookup(select(issued), issued.c.device_id)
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
    apart: bool = False  # it is from format 0001, which joined no dispatches in one event

    def contends_with(self, other: "Issued") -> bool:
        """Whether a device would have to choose between the two, were they to overlap."""
        if (self.family, self.resource) != (other.family, other.resource):
            return False
        if self.family == "derp":
            return bool(self.values.keys() & other.values.keys())
        return self.family == "dr" or self.label == other.label

    @property
    def is_of_envelopes(self) -> bool:
        """Whether a response to it concerns no dispatch and no backstop."""
        return not (self.dispatches or self.backstops)

    @property
    def randomize_start(self) -> int:
        """One that takes over from a running event must not leave a gap by a delay of its own."""
        return self.spread if self.start >= self.created else 0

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
    backstop_until: int = 0  # when the last backstop ends, or ended
    overridden: dict[str, int] = {}  # by path, when a backstop cancelled that publication


NOTHING = Record()
_RECORD = msgspec.msgpack.Decoder(Record)
_EVENTS = msgspec.msgpack.Decoder(list[Issued])


def change_key(device_id: int) -> str:
    return f"sep2:issued:{device_id}"


def records_of(db: Snapshot, ids: Sequence[int]) -> dict[int, Record]:
    return {device_id: _RECORD.decode(body) for device_id, body in _BODIES(db, ids)}


def record_of(db: Snapshot, device_id: int) -> Record:
    return records_of(db, [device_id]).get(device_id, NOTHING)


def save(tx: Transaction, device_id: int, record: Record, past: Sequence[Issued] = ()) -> None:
    save_all(tx, [(device_id, record, past)])
    tx.touch(change_key(device_id))


def save_all(tx: Transaction, changes: Sequence[tuple[int, Record, Sequence[Issued]]]) -> None:
    """Each is a device's id, its record, and the events that leave it. No change key is touched."""
    encode = msgspec.msgpack.encode
    tx.upsert(issued, [{"device_id": key, "body": encode(record)} for key, record, _ in changes])
    archived = [
        {
            "device_id": device_id,
            "number": record.packed,
            "first_stamp": min(event.stamp for event in past),
            "last_stamp": max(event.stamp for event in past),
            "until": max(event.end for event in past),
            "body": zlib.compress(encode([_for_responses(event) for event in past])),
        }
        for device_id, record, past in changes
        if past
    ]
    tx.upsert(past_events, archived)


def _for_responses(event: Issued) -> Issued:
    """An envelope's limits are in its own history, and a response needs only the event's name."""
    return (
        Issued(event.stamp, event.number, 0, event.end, 0, {}) if event.is_of_envelopes else event
    )


def mrid_of(event: Issued, device_id: int, pen: int) -> bytes:
    return mrid_from(event.stamp, event.number, device_id, pen)


def mrid_from(stamp: int, number: int, device_id: int, pen: int) -> bytes:
    """Of two events made in one second the greater mRID wins, so the stamp comes first."""
    return (stamp << 80 | device_id << 48 | number << 32 | pen).to_bytes(16)


def device_named_by(mrid: bytes) -> int:
    return int.from_bytes(mrid[6:10])


def short_name(event: Issued) -> bytes:
    """What tells it from the site's other events."""
    return (event.stamp << 16 | event.number).to_bytes(8)


def find(db: Snapshot, device_id: int, record: Record, mrid: bytes) -> Issued | None:
    """The event with this mRID, if this site was issued it."""
    if len(mrid) != 16 or device_named_by(mrid) != device_id:
        return None
    stamp, number = int.from_bytes(mrid[:6]), int.from_bytes(mrid[10:12])

    def among(events: Sequence[Issued]) -> Issued | None:
        return next((e for e in events if e.stamp == stamp and e.number == number), None)

    if (found := among(record.events)) is None:
        for row in db.rows(_PAST, {"device": device_id, "stamp": stamp}):
            found = found or among(_EVENTS.decode(zlib.decompress(row.body)))
    return found
