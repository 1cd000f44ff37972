"""What a site's rows add up to, and whether its answers agree with them."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime

import numpy as np
from sqlalchemy import select

from gridcore.control.claims import Claim, Source
from gridcore.control.tables import backstop_replies, targets
from gridcore.store import Snapshot, batches
from gridcore.verification.compliance.axis import Flags, Keys, begins_run, seconds_of, site_of
from gridcore.verification.compliance.judging import Rows
from gridcore.verification.compliance.results import (
    EXCEEDED,
    NO_DATA,
    NOT_SENT,
    VERDICTS,
    WITHIN,
    ComplianceRow,
    Measured,
    SiteCompliance,
    Verdict,
)
from gridcore.verification.compliance.scan import Judged

_ROWS_AT_ONCE = 2000
_OBEYED = ("opted_in", "started", "completed")
_PRECEDENCE = (EXCEEDED, NO_DATA, WITHIN, NOT_SENT)  # of the verdicts of limits that hold at once


def label(source: Source) -> str:
    return f"{source.kind}:{source.id}"


def in_one(judged: Judged) -> tuple[Rows, Keys]:
    """The rows of all kinds, with the place of each one's kind among `judged.rows`."""
    parts = list(judged.rows.values()) or [Rows(*[np.zeros(0, np.int64)] * len(Rows._fields))]
    kinds = np.repeat(np.arange(len(parts)), [len(part.start) for part in parts])
    return Rows(*map(np.concatenate, zip(*parts, strict=True))), kinds


def in_order(judged: Judged) -> tuple[Rows, Keys]:
    """As `in_one`, by site, then by kind, then by time."""
    rows, kinds = in_one(judged)
    order = np.argsort(site_of(rows.start), kind="stable")
    return Rows(*(column[order] for column in rows)), kinds[order]


def every_row(judged: Judged, skip: int = 0) -> Iterator[tuple[int, ComplianceRow]]:
    """In order, each with its device's id."""
    rows, kinds = in_order(judged)
    for first in range(skip, len(kinds), _ROWS_AT_ONCE):
        places = np.arange(first, min(first + _ROWS_AT_ONCE, len(kinds)))
        ids = (judged.devices[site].id for site in site_of(rows.start[places]).tolist())
        yield from zip(ids, rows_at(judged, rows, kinds, places), strict=True)


def rows_at(judged: Judged, rows: Rows, kinds: Keys, places: Keys) -> Iterator[ComplianceRow]:
    names = list(judged.rows)
    start = rows.start[places]
    watts = (one[places].round(1) + 0.0 for one in (rows.limit, rows.measured, rows.excess))
    columns = site_of(start), seconds_of(start), rows.end[places] - start, kinds[places], *watts
    columns += rows.source[places], rows.verdict[places]
    for site, at, seconds, kind, limit, measured, excess, source, verdict in zip(
        *(column.tolist() for column in columns), strict=True
    ):
        yield ComplianceRow(
            judged.devices[site].name,
            datetime.fromtimestamp(at, UTC),
            seconds,
            names[kind],
            limit,
            measured if measured == measured else None,
            excess,
            label(judged.sources[source]),
            VERDICTS[verdict],
        )


def _times(rows: Rows, sites: int) -> list[Keys]:
    """Each site's seconds for each verdict of _PRECEDENCE, where no earlier verdict has them."""
    order = np.argsort(rows.start, kind="stable")
    start, end, verdict = rows.start[order], rows.end[order], rows.verdict[order]
    owners, chosen = site_of(start), np.zeros(len(start), bool)
    totals: list[Keys] = [np.zeros(sites)]
    for one in _PRECEDENCE:
        if not (these := verdict == one).any():
            totals.append(totals[-1])
            continue
        chosen |= these
        reached = np.maximum.accumulate(end * chosen)
        new = (reached - np.maximum(start, np.append(0, reached[:-1]))).clip(0) * chosen
        totals.append(np.bincount(owners, new, sites))
    return list(np.diff(totals, axis=0).astype(np.int64))


def summarize(db: Snapshot, judged: Judged) -> list[SiteCompliance]:
    """For those of the sites at which some limit held."""
    (rows, kinds), count = in_one(judged), len(judged.devices)
    over = np.flatnonzero(rows.verdict == EXCEEDED)
    owners, joules = site_of(rows.start[over]), rows.excess[over] * (rows.end - rows.start)[over]
    excess_wh = (np.bincount(owners, joules, count) / 3600).round(1).tolist()
    by_size = over[np.lexsort((-rows.excess[over], owners))]
    worst = rows_at(judged, rows, kinds, by_size[begins_run(site_of(rows.start[by_size]))])
    worst_of = {row.device: row for row in worst}
    contradicted = _contradicted(db, judged, owners, rows.source[over])
    found = []
    for place, times in enumerate(zip(*(one.tolist() for one in _times(rows, count)), strict=True)):
        exceeded, no_data, within, not_sent = times
        if not any(times):
            continue
        device, seen = judged.devices[place], within + exceeded
        unseen: Verdict = "no_data" if no_data else "not_sent"
        found.append(
            SiteCompliance(
                device=device.name,
                verdict="exceeded" if exceeded else "within" if within else unseen,
                within_s=within,
                exceeded_s=exceeded,
                no_data_s=no_data,
                not_sent_s=not_sent,
                compliant_percent=10_000 * within // seen / 100 if seen else None,
                excess_wh=excess_wh[place],
                worst=worst_of.get(device.name),
                contradicted=contradicted.get(device.id, []),
                meter_reversed=bool(judged.is_reversed[place]),
            )
        )
    return found


def measured(judged: Judged, source: Source, ceilings: Sequence[Claim] = ()) -> Measured:
    """A site is within only if each of the source's limits was seen there.

    While one of its `ceilings` holds, another source's limit that is as tight stands for it.
    """
    count = len(judged.devices)
    number = judged.sources.index(source) if source in judged.sources else -1
    held, unseen, exceeded, exceeding = (np.zeros(count, bool) for _ in range(4))
    for kind, rows in judged.rows.items():
        own = rows.source == number
        for one in (one for one in ceilings if one.mode == kind):
            during = (seconds_of(rows.start) < one.end) & (seconds_of(rows.end) > one.start)
            own |= during & (rows.limit <= getattr(one.action, "watts", 0))
        own &= rows.verdict != NOT_SENT
        owners, verdicts = site_of(rows.start[own]), rows.verdict[own]
        latest = np.full(count, NO_DATA)
        latest[owners[verdicts != NO_DATA]] = verdicts[verdicts != NO_DATA]  # the last one stays
        held[owners], exceeded[owners[verdicts == EXCEEDED]] = True, True
        unseen[owners] |= latest[owners] == NO_DATA
        exceeding |= latest == EXCEEDED

    def names(chosen: Flags) -> list[str]:
        return [judged.devices[place].name for place in np.flatnonzero(chosen).tolist()]

    return Measured(
        within=names(held & ~exceeded & ~unseen),
        exceeded=names(exceeded),
        exceeding=names(exceeding),
        no_data=names(unseen & ~exceeded),
    )


def worst_first(site: SiteCompliance) -> tuple[object, ...]:
    return -site.excess_wh, -site.exceeded_s, not site.meter_reversed, -site.no_data_s, site.device


def _contradicted(db: Snapshot, judged: Judged, sites: Keys, sources: Keys) -> dict[int, list[str]]:
    answered = np.array([one.kind in ("dispatch", "backstop") for one in judged.sources], bool)
    pairs = zip(sites[answered[sources]].tolist(), sources[answered[sources]].tolist(), strict=True)
    broken = {(judged.devices[site].id, judged.sources[source]) for site, source in set(pairs)}
    ids, found = list({number for number, _ in broken}), dict[int, list[str]]()
    for kind, name, answer in (
        ("dispatch", targets.c.dispatch_id, targets.c.reply),
        ("backstop", backstop_replies.c.backstop_id, backstop_replies.c.status),
    ):
        named = {source.id: source for _, source in broken if source.kind == kind}
        device = name.table.c.device_id
        for some in batches(sorted(named)):
            query = select(device, name).where(name.in_(some), device.in_(ids), answer.in_(_OBEYED))
            for number, source_id in db.execute(query.order_by(name)):
                if (number, named[source_id]) in broken:
                    found.setdefault(number, []).append(label(named[source_id]))
    return found
