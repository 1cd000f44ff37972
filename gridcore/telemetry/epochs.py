"""Which samples were stored when, for a reader that wants only what is new.

Each sample carries the epoch in which it was stored or corrected. A pull ends the present epoch,
and then reads those since its last. Until the first pull all is of epoch 0, and costs nothing.
"""

from collections.abc import Iterable
from functools import cache

from sqlalchemy import Executable, case, func, select

from gridcore.store import Transaction
from gridcore.store.transaction import dialect_insert
from gridcore.telemetry.tables import epoch_spans, epochs

CURRENT = select(func.coalesce(func.max(epochs.c.epoch), 0).label("epoch"))


@cache
def _widen(dialect: str) -> Executable:
    statement = dialect_insert(dialect, epoch_spans)
    old, new = epoch_spans.c, statement.excluded
    return statement.on_conflict_do_update(
        index_elements=list(epoch_spans.primary_key),
        set_={
            "first_start": case(
                (new.first_start < old.first_start, new.first_start), else_=old.first_start
            ),
            "last_start": case(
                (new.last_start > old.last_start, new.last_start), else_=old.last_start
            ),
        },
    )


def note_spans(tx: Transaction, epoch: int, spans: Iterable[tuple[int, int, int]]) -> None:
    """Each is a series' id, with the first and the last start that were stored in it."""
    rows = [
        {"epoch": epoch, "series_id": series_id, "first_start": first, "last_start": last}
        for series_id, first, last in spans
    ]
    tx.insert(_widen(tx.dialect), rows)
