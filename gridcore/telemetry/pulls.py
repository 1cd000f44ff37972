"""What was stored or corrected since a data lake's last pull. See epochs.py for the writers' part.

A cursor names the first epoch that its holder lacks, and when that epoch began. The second tells
it from an epoch of the same number in another database, or in one restored from a backup.
"""

import random
import re
from collections.abc import Iterator
from functools import partial

from sqlalchemy import delete, func, insert, select, true, tuple_

from gridcore.errors import TielineError
from gridcore.store import Snapshot, Store, Transaction, batches
from gridcore.telemetry.epochs import CURRENT, note_spans
from gridcore.telemetry.ranges import EARLIEST, LATEST
from gridcore.telemetry.rollups import DAY
from gridcore.telemetry.scans import Batch, Planned, Scan, Series, listed
from gridcore.telemetry.tables import epoch_spans, epochs
from gridcore.vocabulary import InvalidValueError

_CURSOR = re.compile(r"([1-9][0-9]{0,8})-[0-9a-f]{1,16}")
# Each epoch has a span of this series, which does not exist. Spans are deleted in the order of
# their key, so while it is there, those of its epoch and of all later ones are complete.
_MARK = 0
_SPANS_KEPT, _EPOCHS_KEPT = 7 * DAY, 400 * DAY
_AT_ONCE = 500


class ForeignCursorError(TielineError):
    """This database did not give the cursor, so what its holder lacks cannot be told."""


def _cursor(epoch: int, began: float) -> str:
    return f"{epoch}-{int(began * 1e6):x}"


def first_epoch(db: Snapshot, cursor: str) -> int:
    """The first that the holder of `cursor` lacks: 0 with none, or one too old to be checked."""
    if not cursor:
        return 0
    if not (parts := _CURSOR.fullmatch(cursor)):
        raise InvalidValueError("the cursor must be one that an earlier pull gave, or else empty")
    epoch = int(parts[1])
    began = db.execute(select(epochs.c.began).where(epochs.c.epoch == epoch)).scalar()
    if began is not None and _cursor(epoch, began) == cursor:
        return epoch
    if epoch < (db.execute(select(func.min(epochs.c.epoch))).scalar() or 0):
        return 0
    raise ForeignCursorError(
        "the cursor is from another head-end, or is newer than the backup that this one was "
        "restored from; pull once with no cursor, which gives everything"
    )


async def begin(store: Store, cursor: str) -> tuple[range, str]:
    """End the present epoch. Returns the epochs to read, and the cursor for the next pull."""
    first = await store.read_long(partial(first_epoch, cursor=cursor))

    def end_epoch(tx: Transaction) -> tuple[range, str]:
        epoch = tx.execute(CURRENT).scalar_one() + 1
        began = int(tx.time) + random.SystemRandom().random()
        tx.execute(insert(epochs), {"epoch": epoch, "began": began})
        note_spans(tx, epoch, [(_MARK, 0, 0)])
        return range(first, epoch), _cursor(epoch, began)

    return await store.write(end_epoch)  # alone, so no writer of the old epoch is still under way


def changes(db: Snapshot, wanted: range) -> Iterator[Batch]:
    """A scan of what those epochs stored. What is corrected meanwhile falls to the next pull."""
    plans = (_where_to_look(db, some, wanted) for some in listed(db, true()))
    return Scan(db, epochs=wanted).by_device(plans)


def _where_to_look(db: Snapshot, some: list[Series], wanted: range) -> Planned:
    spans = epoch_spans.c
    mark = select(spans.epoch).where(spans.epoch == wanted.start, spans.series_id == _MARK)
    if db.execute(mark).first() is None:
        return [(one, EARLIEST, LATEST) for one in some]
    each = select(epochs.c.epoch).where(epochs.c.epoch.between(wanted.start, wanted.stop - 1))
    query = select(spans.series_id, func.min(spans.first_start), func.max(spans.last_start) + 1)
    query = query.where(spans.epoch.in_(each)).group_by(spans.series_id)
    found = {
        series_id: (since, until)
        for ids in batches([one.id for one in some])
        for series_id, since, until in db.execute(query.where(spans.series_id.in_(ids)))
    }
    return [(one, *found[one.id]) for one in some if one.id in found]


async def prune(store: Store) -> None:
    """Forget old spans, and later their epochs. An older cursor costs more, and misses nothing."""
    while await store.write(_prune_some, locks=()):
        pass


def _prune_some(tx: Transaction) -> int:
    deleted = 0
    for table, seconds in ((epoch_spans, _SPANS_KEPT), (epochs, _EPOCHS_KEPT)):
        # The epoch that was under way at that time stays, so the present one always does.
        kept = select(func.max(epochs.c.epoch)).where(epochs.c.began < tx.time - seconds)
        key = list(table.primary_key)
        old = select(*key).where(table.c.epoch < (tx.execute(kept).scalar() or 0)).order_by(*key)
        if deleted := tx.execute(
            delete(table).where(tuple_(*key).in_(old.limit(_AT_ONCE)))
        ).rowcount:
            break
    return deleted
