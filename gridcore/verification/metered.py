"""The energy that sites used in given periods, as it is paid for."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import select

from gridcore.control.adapter import Adapters
from gridcore.store import Snapshot
from gridcore.telemetry.samples import ESTIMATED
from gridcore.telemetry.tables import rollups, samples, series
from gridcore.telemetry.usage import REVENUE, TELLS_DEMAND
from gridcore.verification.compliance import metering, scan
from gridcore.verification.compliance.axis import Flags, Floats, Keys, key_of, place_of
from gridcore.verification.compliance.metering import Intervals, Samples
from gridcore.vocabulary import Device

METERED_SHARE = 0.9  # of a period; less is missing, and the rest is taken to be like what is known


class Energy(NamedTuple):
    """A row for each site, and a column for each period. NaN is missing."""

    wh: Floats
    by_revenue_meter: Flags


class Meters:
    """Some sites' meters over a time. An estimate counts, and what is questionable does not."""

    def __init__(
        self, db: Snapshot, adapters: Adapters, devices: Sequence[Device], since: int, until: int
    ) -> None:
        self._count = len(devices)
        found, _ = scan.samples_of_meters(db, adapters, devices, since, until, ESTIMATED)
        is_revenue = found.quantity == TELLS_DEMAND.index(REVENUE)
        self._revenue, self._own = (
            metering.intervals_of(Samples(*(column[chosen] for column in found)), int(db.time))
            for chosen in (is_revenue, ~is_revenue)
        )

    def energy(self, starts: Keys, ends: Keys) -> Energy:
        """A period is the revenue meter's if that covers it, and otherwise the device's."""
        revenue, own = (self._within(one, starts, ends) for one in (self._revenue, self._own))
        return Energy(np.where(np.isnan(revenue), own, revenue), ~np.isnan(revenue))

    def _within(self, metered: Intervals, starts: Keys, ends: Keys) -> Floats:
        if not len(metered.start):
            return np.full((self._count, len(starts)), np.nan)
        lengths, everyone = metered.end - metered.start, np.arange(self._count)[:, None]

        def total(rate: Floats) -> Floats:
            before = np.concatenate([[0], np.cumsum(rate * lengths, dtype=np.longdouble)])

            def up_to(moments: Keys) -> Floats:
                keys = key_of(everyone, moments)
                last = place_of(metered.start, keys).clip(0)
                into = (keys - metered.start[last]).clip(0, lengths[last])
                return before[last] + rate[last] * into  # type: ignore[no-any-return]

            return (up_to(ends) - up_to(starts)).astype(float)

        share = total(np.ones(len(lengths))) / (ends - starts)
        is_known = share >= METERED_SHARE - 1e-9
        wh = total(metered.watts) / 3600 / np.where(is_known, share, 1)
        return np.where(is_known, wh.round(6) + 0.0, np.nan)


def estimated(db: Snapshot, ids: Sequence[int], since: int, until: int) -> dict[int, set[bool]]:
    """By site, whether its revenue meter (True) or its device (False) has estimates in a period."""
    found: dict[int, set[bool]] = defaultdict(set)
    for table in (samples, rollups):
        query = select(series.c.device_id, series.c.quantity).join(
            table, table.c.series_id == series.c.id
        )
        query = query.where(series.c.device_id.in_(ids), series.c.quantity.in_(TELLS_DEMAND))
        query = query.where(~series.c.forecast, table.c.quality == ESTIMATED)
        within = (
            table.c.start.between(since - 86_400, until - 1),
            table.c.start + table.c.duration > since,
        )
        row: Any
        for row in db.execute(query.where(*within).distinct()):
            found[row.device_id].add(row.quantity == REVENUE)
    return found
