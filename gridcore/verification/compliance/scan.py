"""Reading some sites' limits and meters, and judging them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from sqlalchemy import or_, select

from gridcore.control import envelopes, sites
from gridcore.control.adapter import Adapters
from gridcore.control.claims import Source
from gridcore.control.envelopes.queries import run_names
from gridcore.devices import registry, reports
from gridcore.devices.lookups import Lookup
from gridcore.store import Snapshot
from gridcore.telemetry import ranges
from gridcore.telemetry.rollups import DAY
from gridcore.telemetry.samples import GOOD
from gridcore.telemetry.tables import series
from gridcore.telemetry.usage import REVENUE, TELLS_DEMAND
from gridcore.verification.compliance import limits, metering
from gridcore.verification.compliance.axis import LAST_SECOND, Flags, key_of, seconds_of, site_of
from gridcore.verification.compliance.judging import Rows, judge
from gridcore.verification.compliance.limits import Sources, Steps
from gridcore.verification.compliance.metering import Samples
from gridcore.verification.compliance.results import Allowance
from gridcore.vocabulary import LONGEST_RAMP, Capability, Device

_SITE_DAYS_AT_ONCE, _MOST_SITES = 64, 128
_LONGEST_DELAY = 3600 + LONGEST_RAMP  # by a dispatch's own spread and ramp
_NEIGHBOURS_WITHIN = 2 * DAY
_UNRATED = Capability()
_AT_SITE = {"export", "import"}
_SERIES = Lookup(
    select(series.c.device_id, series.c.id, series.c.quantity, series.c.resource).where(
        ~series.c.forecast,
        or_(*(series.c.quantity == name for name in TELLS_DEMAND)),
    ),
    series.c.device_id,
)


@dataclass
class Judged:
    """Some sites' rows, by the kind of limit. A key's site is its place among `devices`."""

    devices: Sequence[Device]
    rows: dict[str, Rows]
    sources: list[Source]
    is_reversed: Flags


def scan(
    db: Snapshot,
    adapters: Adapters,
    device_ids: Sequence[int],
    since: int,
    until: int,
    allowance: Allowance,
) -> Iterator[Judged]:
    """Some sites at a time, for `in_steps`. Only what is past is judged."""
    until = min(until, int(db.time))
    if since >= until:
        return
    at_once = min(max(_SITE_DAYS_AT_ONCE * DAY // (until - since), 1), _MOST_SITES)
    for first in range(0, len(device_ids), at_once):
        if devices := registry.by_ids(db, device_ids[first : first + at_once]):
            yield _judged(db, adapters, devices, since, until, allowance)


def _judged(
    db: Snapshot,
    adapters: Adapters,
    devices: Sequence[Device],
    since: int,
    until: int,
    allowance: Allowance,
) -> Judged:
    count = len(devices)
    found = samples_of_meters(db, adapters, devices, since, until)
    site, der = (metering.intervals_of(samples, int(db.time)) for samples in found)
    is_reversed = metering.reversed_meters(site, der, count)
    if is_reversed.any():
        site = site._replace(watts=np.where(is_reversed[site_of(site.start)], np.nan, site.watts))
    end = max(
        int(seconds_of(one.measured_until[seconds_of(one.start) < until]).max(initial=until))
        for one in (site, der)
    )
    start = max(0, since - _LONGEST_DELAY - int(allowance.seconds) - 1)
    sources = Sources()
    steps = limits_of(db, adapters, devices, (start, min(end, until + 31 * DAY)), sources)
    known = reports.capabilities_of(db, devices)
    able = [known.get(device.id, _UNRATED) for device in devices]
    ratings = np.array([max(one.max_watts or 0, one.max_discharge_watts or 0) for one in able])
    rows: dict[str, Rows] = {}
    at_site = metering.with_gaps(site, count, since, until)
    at_der = metering.with_gaps(der, count, since, until) if steps.keys() - _AT_SITE else der
    for kind, own in steps.items():
        metered = at_site if kind in _AT_SITE else at_der
        if kind == "setpoint":
            has_der = np.bincount(site_of(der.start), minlength=count) > 0
            metered = metering.joined(
                at_der.where(has_der[site_of(at_der.start)]),
                at_site.where(~has_der[site_of(at_site.start)]),
            )
            # A generator gives no more than the weather lets it.
            must_reach = np.array([one.kind != "generator" for one in able])
            rows[kind] = judge(own, metered, ratings * has_der, allowance, must_reach)
        elif kind in ("import", "load"):
            rows[kind] = judge(own, metered, 0 * ratings, allowance)
        else:
            watts = 0 - metered.watts if kind in ("export", "generation") else abs(metered.watts)
            rows[kind] = judge(own, metered._replace(watts=watts), ratings, allowance)
    return Judged(devices, rows, list(sources), is_reversed)


def limits_of(
    db: Snapshot,
    adapters: Adapters,
    devices: Sequence[Device],
    period: tuple[int, int],
    sources: Sources,
    probing: bool = True,
) -> dict[str, Steps]:
    """Without `probing`, every site's timeline is resolved row by row, which gives the same."""
    packed = envelopes.packed_rows_of(db, [device.id for device in devices], *period)
    rows = [np.frombuffer(packed[device.id], limits.RECORD) for device in devices]
    probes = {d.id: limits.probe_for(own, *period) for d, own in zip(devices, rows, strict=True)}
    found = sites.load(db, adapters, devices, *period, rows=probes)
    fits = [probing and limits.takes_probe(*one, period) for one in zip(found, rows, strict=True)]
    probed = {place: own for place, own in enumerate(rows) if fits[place] and len(own)}
    if others := [place for place, is_fit in enumerate(fits) if not is_fit]:
        whole = sites.load(db, adapters, [devices[place] for place in others], *period)
        for place, site in zip(others, whole, strict=True):
            found[place] = site
    return limits.steps_of(found, probed, lambda runs: run_names(db, runs), period, sources)


def samples_of_meters(
    db: Snapshot,
    adapters: Adapters,
    devices: Sequence[Device],
    since: int,
    until: int,
    worst: int = GOOD,
) -> tuple[Samples, Samples]:
    """The sites' meters, and their DERs'."""
    stored = defaultdict(list)
    for row in _SERIES(db, [device.id for device in devices]):
        stored[row.device_id].append(row)
    in_doubt = [d for d in devices if any(row.resource not in ("", "der") for row in stored[d.id])]
    receivers = adapters.receivers(db, in_doubt, db.time) if in_doubt else {}
    of_site, of_der = [], []
    for place, device in enumerate(devices):
        own = [row for row in stored[device.id] if row.quantity != REVENUE]
        ders = receivers[device.id].der_resources() if device.id in receivers else ("der",)
        generating = [(place, row) for row in own if row.resource in ders]
        whole = [(place, row) for row in own if not row.resource]
        of_der += generating
        # Parts add up to the site, but a DER's meter alone says nothing of the load beside it.
        of_site += whole or ([(place, row) for row in own] if len(generating) < len(own) else [])
        of_site += [(place, row) for row in stored[device.id] if row.quantity == REVENUE]
    return _samples(db, of_site, since, until, worst), _samples(db, of_der, since, until, worst)


def _samples(
    db: Snapshot, wanted: list[tuple[int, Any]], since: int, until: int, worst: int
) -> Samples:
    """With a neighbour on either side, which a register and a snapshot need."""
    ids = [row.id for _, row in wanted]
    found = ranges.as_text(db, ids, since, until, _NEIGHBOURS_WITHIN, worst) if ids else []
    which = np.repeat([one.place for one in found], [one.length for one in found]).astype(np.int64)
    start, duration, value = (
        np.fromstring(",".join([getattr(one, column) for one in found]), np.int64, sep=",")
        for column in ("starts", "durations", "thousandths")
    )
    start = (start + since).clip(0, LAST_SECOND // 2)
    if (np.diff(key_of(which, start)) < 0).any():
        order = np.argsort(key_of(which, start), kind="stable")
        which, start, duration, value = (one[order] for one in (which, start, duration, value))
    places = np.array([place for place, _ in wanted], np.int64)
    quantities = np.array([TELLS_DEMAND.index(row.quantity) for _, row in wanted], np.int64)
    keys = key_of(places[which], start)
    return Samples(which, quantities[which], keys, duration.clip(0, 31 * DAY), value / 1000)
