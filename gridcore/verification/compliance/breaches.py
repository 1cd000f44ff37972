"""The alarm for a breach that lasts."""

from collections.abc import Iterator, Sequence

import numpy as np
from sqlalchemy import select

from gridcore.control.adapter import Adapters
from gridcore.devices import registry
from gridcore.devices.alarms import DeviceAlarms
from gridcore.devices.tables import alarms
from gridcore.store import Snapshot, Store, Transaction, batches
from gridcore.telemetry.scans import in_steps
from gridcore.telemetry.tables import series
from gridcore.verification.compliance.axis import key_of, seconds_of, site_of
from gridcore.verification.compliance.results import EXCEEDED, WITHIN, Allowance
from gridcore.verification.compliance.scan import Judged, scan
from gridcore.verification.compliance.summaries import label

CODE = "breach"

_READINGS_LAG = 2 * 3600  # how late the newest reading may be
_RAISED = select(alarms.c.device_id).where(alarms.c.cleared.is_(None), alarms.c.code == CODE)


def _changes(judged: Judged, now: int, lasting: float, raised: set[int]) -> dict[int, str | None]:
    """By device id, the alarm to raise, or None to clear it. Missing data changes nothing."""
    places = {place for place, device in enumerate(judged.devices) if device.id in raised}
    for rows in judged.rows.values():
        places.update(site_of(rows.start[rows.verdict == EXCEEDED]).tolist())
    found: dict[int, str | None] = {}
    for place in places:
        message, is_open, number = None, False, judged.devices[place].id
        for kind, rows in judged.rows.items():
            first, last = np.searchsorted(rows.start, [key_of(place, 0), key_of(place + 1, 0)])
            if first == last or seconds_of(rows.end[last - 1]) < now:  # that limit is over
                continue
            verdicts = rows.verdict[first:last]
            since = first + 1 + np.flatnonzero(verdicts == WITHIN).max(initial=-1)
            over = since + np.flatnonzero(rows.verdict[since:last] == EXCEEDED)
            is_open |= bool(len(over)) or since == first
            if (rows.end[over] - rows.start[over]).sum() >= lasting:
                latest = over[-1]
                message = (
                    f"it keeps breaking its {kind} limit of {rows.limit[latest]:.0f} W, from "
                    f"{label(judged.sources[rows.source[latest]])}: its meter shows "
                    f"{rows.measured[latest]:.0f} W"
                )
        if message and number not in raised:
            found[number] = message
        elif number in raised and not is_open:
            found[number] = None
    return found


async def follow(store: Store, adapters: Adapters, allowance: Allowance, lasting: float) -> None:
    """Raise the alarm where a limit has been exceeded for `lasting` seconds, or clear it."""

    def look(db: Snapshot) -> Iterator[dict[int, str | None]]:
        now, raised = int(db.time), set(db.execute(_RAISED).scalars())
        heard = select(series.c.device_id).where(series.c.latest_end > now - _READINGS_LAG)
        ids = sorted(raised.union(db.execute(heard).scalars()))
        for judged in scan(db, adapters, ids, int(now - _READINGS_LAG - lasting), now, allowance):
            yield _changes(judged, now, lasting, raised)

    def write(tx: Transaction, some: Sequence[tuple[int, str | None]]) -> None:
        messages = dict(some)
        for device in registry.by_ids(tx, list(messages)):
            DeviceAlarms(tx, device).set(CODE, messages[device.id])

    async for changes in in_steps(store, look):
        for some in batches(list(changes.items()), 25):
            locks = [registry.device_key(number) for number, _ in some]
            await store.write(lambda tx, some=some: write(tx, some), locks)  # type: ignore[misc]
