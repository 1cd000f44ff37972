"""Storing the utility's forecasts for its sites."""

from collections.abc import Sequence

from sqlalchemy import bindparam, delete, select

from gridcore.devices.registry import device_key
from gridcore.store import Transaction
from gridcore.telemetry import recording
from gridcore.telemetry.samples import samples_of
from gridcore.telemetry.tables import samples, series
from gridcore.vocabulary import Device, Reading

_DAY = 86_400
_MOST_LOCKS = 100
_OVERLAPPED = delete(samples).where(
    samples.c.series_id.in_(
        select(series.c.id).where(
            series.c.device_id == bindparam("device"),
            series.c.resource == bindparam("part"),
            series.c.quantity == "power",
            series.c.forecast,
        )
    ),
    samples.c.start.between(bindparam("earliest"), bindparam("last")),
    samples.c.start + samples.c.duration > bindparam("since"),
)


def replace(tx: Transaction, sites: Sequence[tuple[Device, list[Reading]]]) -> None:
    """Each resource's forecasts are in order. Earlier ones that they overlap go."""
    spans: list[dict[str, int | str]] = []
    if len(sites) > _MOST_LOCKS:
        tx.lock_all()
    tx.lock(*(device_key(device.id) for device, _ in sites))
    for device, readings in sites:
        last = None
        for one in readings:
            start, end = int(one.start.timestamp()), int(one.end.timestamp())
            if last != (one.resource, one.start):
                named: dict[str, int | str] = {"device": device.id, "part": one.resource}
                spans.append(named | {"earliest": start - _DAY, "since": start})
            spans[-1]["last"], last = end - 1, (one.resource, one.end)
    if spans:
        tx.execute(_OVERLAPPED, spans)
        recording.record_posts(tx, [(device, samples_of(own)) for device, own in sites])
