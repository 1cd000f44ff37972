"""Which rows are, or were, in force at a site."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from sqlalchemy import (
    ColumnElement,
    CompoundSelect,
    Double,
    bindparam,
    cast,
    literal_column,
    select,
    union_all,
)

from gridcore.control.envelopes import packing
from gridcore.control.envelopes.tables import history, layers, plans, runs
from gridcore.store import Snapshot, batches

EVERY_SITE = "envelopes"  # the change key of a run that is too big to name its sites

_HISTORY, _PLAN, _LAYER = range(3)
_NAMES_KEPT = 20_000


class Row(NamedTuple):
    """`start` and `end` say when it is or was in force; `row_start` is the start in its file."""

    start: int
    end: int
    row_start: int
    run: str
    export_w: float | None
    import_w: float | None
    generation_w: float | None
    load_w: float | None
    ramp_s: float | None


def site_key(device_id: int) -> str:
    return f"envelopes:{device_id}"


def change_keys(device_id: int) -> tuple[str, ...]:
    """One of these is touched whenever the rows of the site `device_id` change."""
    return EVERY_SITE, site_key(device_id)


def _parts(wanted: Callable[[Any], ColumnElement[bool]]) -> CompoundSelect[Any]:
    """One statement, so that a fold that commits meanwhile is seen whole or not at all."""

    def part(table: Any, kind: int, place: Any, moment: Any, clears: Any) -> Any:
        return select(
            table.c.device_id,
            literal_column(str(kind)).label("kind"),
            place.label("place"),
            moment.label("moment"),
            clears.label("clears"),
            table.c.body,
        ).where(wanted(table.c.device_id))

    zero: Any = literal_column("0")
    no: Any = literal_column("false")
    return union_all(
        part(history, _HISTORY, history.c.until, cast(zero, Double), no).where(
            history.c.until > bindparam("start"), history.c.start < bindparam("end")
        ),
        part(plans, _PLAN, zero, zero, no),
        part(layers, _LAYER, runs.c.sequence, runs.c.at, runs.c.clears).where(
            runs.c.id == layers.c.run_id, runs.c.state == "active"
        ),
    )


_OF_ONE = _parts(lambda column: column == bindparam("device"))
_OF_MANY = _parts(lambda column: column.in_(bindparam("devices", expanding=True)))


def with_layer(plan: bytes, layer: bytes, activated: float, clears: bool) -> bytes:
    moment = int(activated)
    return packing.cleared(plan, moment) if clears else packing.overlay(plan, layer, moment)


def packed_rows_of(
    db: Snapshot, device_ids: Sequence[int], start: float, end: float
) -> dict[int, bytes]:
    """As `rows_of`, as records of RECORD_FIELDS. Their `run` is a key of `run_names`."""
    first, last = (int(min(max(at, 0), packing.LAST_SECOND)) for at in (start, end + 1))
    bounds = {"start": first, "end": last}
    parts: list[Any] = []
    if len(device_ids) == 1:
        parts += db.rows(_OF_ONE, {"device": device_ids[0], **bounds})
    else:
        for some in batches(list(dict.fromkeys(device_ids)), 2000):
            parts += map(tuple, db.execute(_OF_MANY, {"devices": some, **bounds}))
    bodies = dict.fromkeys(device_ids, b"")
    for device_id, kind, _, moment, clears, body in sorted(parts):
        if kind == _LAYER:
            bodies[device_id] = with_layer(bodies[device_id], body, moment, clears)
        elif body := body if kind == _PLAN else packing.expand(body):
            if earlier := bodies[device_id]:  # they overlap only if the clock has stepped back
                body = packing.cleared(earlier, packing.span(body)[0]) + body
            bodies[device_id] = body
    return {key: packing.overlapping(body, start, end) for key, body in bodies.items()}


def run_names(db: Snapshot, numbers: Iterable[int]) -> dict[int, str]:
    """It may hold more than was asked for. A name never changes, so each connection keeps them."""
    known: dict[int, str] = db.connection.info.setdefault("envelope runs", {})
    if len(known) > _NAMES_KEPT:
        known.clear()
    for some in batches([number for number in numbers if number not in known]):
        found = dict(db.execute(select(runs.c.id, runs.c.name).where(runs.c.id.in_(some))).all())
        known.update({number: found.get(number, "") for number in some})
    return known


def rows_of(
    db: Snapshot, device_ids: Sequence[int], start: float, end: float, horizon: float = math.inf
) -> dict[int, list[Row]]:
    """For each of `device_ids` in `db`, the rows in force that overlap [`start`, `end`).

    They are in order and do not overlap. A site with none has an empty list. Of the rows that start
    after `horizon`, only the first is given.
    """
    records = {
        device_id: list(
            packing.RECORD.iter_unpack(
                body if horizon == math.inf else packing.up_to(body, horizon)
            )
        )
        for device_id, body in packed_rows_of(db, device_ids, start, end).items()
    }
    names = run_names(db, {record[3] for own in records.values() for record in own})
    return {
        device_id: [
            Row(
                begins,
                ends,
                row_start,
                names[run],
                export if export >= 0 else None,  # NaN is not
                import_ if import_ >= 0 else None,
                generation if generation >= 0 else None,
                load if load >= 0 else None,
                ramp if ramp >= 0 else None,
            )
            for begins, ends, row_start, run, _, export, import_, generation, load, ramp in own
        ]
        for device_id, own in records.items()
    }
