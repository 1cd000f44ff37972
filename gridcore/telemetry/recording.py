"""Storing what a device has measured."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache
from operator import itemgetter
from typing import Any, TypeAlias

from sqlalchemy import bindparam, delete, insert, select, text, update

from gridcore.columns import pack
from gridcore.devices.lookups import Lookup
from gridcore.devices.registry import device_key
from gridcore.facts import Posted
from gridcore.store import Transaction, batches, direct
from gridcore.telemetry import epochs, rollups
from gridcore.telemetry.samples import FORECAST, Sample, SeriesKey, samples_of
from gridcore.telemetry.tables import rollups as rollup_table
from gridcore.telemetry.tables import samples, series
from gridcore.telemetry.usage import BY_INTERVAL, FRESH_FOR, TELLS_DEMAND, register_watts
from gridcore.vocabulary import Device, Reading, require_identifier

_Row: TypeAlias = tuple[int, int, float, int, int, int]  # as the columns of `samples`

_AHEAD = FRESH_FOR.total_seconds()
_SERIES = select(series, epochs.CURRENT.scalar_subquery().label("epoch"))
_OF_DEVICE = Lookup(_SERIES, series.c.device_id)
_OF_RESOURCE = Lookup(
    _SERIES.where(
        series.c.quantity == bindparam("quantity"), series.c.resource == bindparam("resource")
    ),
    series.c.device_id,
)
_REPLACING = (
    "ON CONFLICT (series_id, start) DO UPDATE SET value = excluded.value, "
    "duration = excluded.duration, epoch = excluded.epoch, quality = excluded.quality"
)
# One statement, however many rows. COPY could not replace a sample, and takes more round trips.
_FROM_ARRAYS = text(
    "INSERT INTO samples SELECT * FROM unnest(CAST(:a AS bigint[]), CAST(:b AS bigint[]), "
    "CAST(:c AS float8[]), CAST(:d AS bigint[]), CAST(:e AS integer[]), CAST(:f AS smallint[])) "
    + _REPLACING
)


def record(tx: Transaction, device: Device, received: Sequence[Reading]) -> None:
    record_samples(tx, device, samples_of(received))


def record_samples(tx: Transaction, device: Device, received: Sequence[Sample]) -> None:
    record_posts(tx, [(device, received)])


def record_posts(tx: Transaction, posts: Sequence[tuple[Device, Sequence[Sample]]]) -> None:
    """Store what devices sent, and publish each post under its device's name.

    Raises InvalidValueError for a name that the database could not index.
    """
    posts = [post for post in posts if post[1]]
    tx.lock(*(device_key(device.id) for device, _ in posts))
    while posts:  # a device's second post must find what its first has stored
        first: dict[int, tuple[Device, Sequence[Sample]]] = {}
        posts = [post for post in posts if first.setdefault(post[0].id, post) is not post]
        _record_once_each(tx, list(first.values()))


def _record_once_each(tx: Transaction, posts: list[tuple[Device, Sequence[Sample]]]) -> None:
    grouped: dict[tuple[int, SeriesKey, bool], dict[int, Sample]] = defaultdict(dict)
    for device, received in posts:
        for sample in received:
            grouped[device.id, sample[0], sample[4] == FORECAST][int(sample[1])] = sample
    known, devices = _series_of(tx, grouped), {device.id: device for device, _ in posts}
    rows: list[_Row] = []
    spans, latest, epoch = [], [], 0
    for (device_id, key, forecast), by_start in grouped.items():
        units = known[device_id, key.quantity, key.resource, key.channel, forecast]
        own = units[key.unit]
        series_id, epoch = own.id, own.epoch
        new = [
            (series_id, start, float(value), round(seconds), epoch, quality)
            for start, (_, _, seconds, value, quality) in by_start.items()
        ]
        if len(units) > 1:
            _drop_other_units(tx, [one.id for one in units.values() if one is not own], by_start)
        if key.quantity in TELLS_DEMAND and not forecast and (noted := _latest(tx, own, new)):
            latest.append(noted)
        spans.append((series_id, min(by_start), max(by_start)))
        if own.rolled_up_until is not None and spans[-1][1] < own.rolled_up_until:
            new = rollups.not_rolled_up(tx, devices[device_id], own, new)
        rows += new
    _store(tx, rows)
    tx.update_rows(series, ("id", "latest_end", "latest_value", "watts"), latest)
    if epoch:
        epochs.note_spans(tx, epoch, spans)
    for device, received in posts:
        tx.publish(_posted(device, received))


@lru_cache(4096)
def _check_names(key: SeriesKey) -> None:
    for name in ("quantity", "resource", "channel", "unit"):
        require_identifier(getattr(key, name), f"a reading's {name}")


def _series_of(
    tx: Transaction, wanted: Collection[tuple[int, SeriesKey, bool]]
) -> dict[tuple[int, str, str, str, bool], dict[str, Any]]:
    """Their rows by unit, which are made where they are new."""
    for _, key, _ in wanted:
        _check_names(key)
    if len(wanted) == 1:
        ((device_id, only, _),) = wanted
        found = _OF_RESOURCE(tx, [device_id], quantity=only.quantity, resource=only.resource)
    else:
        found = _OF_DEVICE(tx, {device_id for device_id, _, _ in wanted})
    known: dict[tuple[int, str, str, str, bool], dict[str, Any]] = defaultdict(dict)
    for row in found:
        known[row.device_id, row.quantity, row.resource, row.channel, row.forecast][row.unit] = row
    new = {
        (device_id, *key[:4], forecast): {"device_id": device_id, "forecast": forecast}
        | key._asdict()
        for device_id, key, forecast in wanted
        if key.unit not in known[device_id, key.quantity, key.resource, key.channel, forecast]
    }
    if not new:
        return known
    tx.execute(insert(series), list(new.values()))
    return _series_of(tx, wanted)


def _drop_other_units(tx: Transaction, series_ids: list[int], starts: Iterable[int]) -> None:
    """A reading replaces one with the same names and start, even if its unit has changed."""
    for table in (samples, rollup_table):
        gone = delete(table).where(table.c.series_id.in_(series_ids))
        for some in batches(list(starts)):
            tx.execute(gone.where(table.c.start.in_(some)))


def _latest(tx: Transaction, own: Any, rows: list[_Row]) -> tuple[Any, ...] | None:
    """The series' id with its new latest end, value and watts, if those have changed."""
    # A reading from the far future would stay "the latest" for good.
    ends = sorted((r[1] + r[3], r[3], r[2]) for r in rows if r[1] <= tx.time + _AHEAD)
    end, value, watts = before = own.latest_end, own.latest_value, own.watts
    for new_end, seconds, new_value in ends[-2:]:
        if end is not None and new_end < end:
            continue
        if own.quantity == "power":
            watts = new_value
        elif own.quantity in BY_INTERVAL:
            watts = new_value * 3600 / seconds if seconds else None
        elif end is not None and new_end > end:
            watts = register_watts(value, new_value, new_end - end)
        end, value = new_end, new_value
    return None if (end, value, watts) == before else (own.id, end, value, watts)


def _store(tx: Transaction, rows: list[_Row]) -> None:
    if tx.dialect != "sqlite":
        columns = (list(map(itemgetter(n), rows)) for n in range(6))
        tx.execute(_FROM_ARRAYS, dict(zip("abcdef", columns, strict=True)))
        return
    direct.insert_tuples(tx.connection, "samples", rows, _REPLACING)


def _posted(device: Device, received: Sequence[Sample]) -> Posted:
    keys, *columns = zip(*received, strict=True)
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    names = [(key.quantity, key.resource, key.channel, key.unit) for key in numbers]
    which = pack([numbers[key] for key in keys]) if len(numbers) > 1 else 0
    return Posted(device.name, len(keys), names, which, *map(pack, columns))


def retire(tx: Transaction, device: Device, ended: Iterable[tuple[str, str, str]]) -> None:
    """Stop counting each (quantity, resource, channel) as demand. Its readings stay."""
    own, nothing = series.c, dict.fromkeys(("latest_end", "latest_value", "watts"))
    for quantity, resource, channel in ended:
        named = own.quantity == quantity, own.resource == resource, own.channel == channel
        tx.execute(update(series).where(own.device_id == device.id, *named), nothing)


def forget(tx: Transaction, device: Device) -> None:
    """Delete the samples of a device that is being removed. Its series go with it."""
    own = select(series.c.id).where(series.c.device_id == device.id)
    for table in (samples, rollup_table):
        tx.execute(delete(table).where(table.c.series_id.in_(own)))
