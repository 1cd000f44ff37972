"""Sites' timelines as arrays of steps, one for each kind of limit. No I/O.

A day of envelopes is too many claims to resolve for each site. So a site is resolved once without
its envelopes, and once under a single envelope that is too high to matter. Where a row sets a
limit, the lower of that and the second holds; elsewhere the first does.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gridcore.control import envelopes, timeline
from gridcore.control.adapter import Receiver
from gridcore.control.claims import LIMITS, SWITCHES, Claim, Source, level
from gridcore.control.sites import Site
from gridcore.control.timeline import Segment
from gridcore.verification.compliance.axis import Flags, Floats, Keys, key_of, merged, place_of

KINDS = (*LIMITS, "setpoint", *SWITCHES)

RECORD = np.dtype(envelopes.RECORD_FIELDS)

_PROBE_WATTS = 1e15
_NO_ROW = np.array([(0, 0, 0, 0, *[np.nan] * 6)], RECORD).tobytes()


class Steps(NamedTuple):
    """From each of `edges` to the next: the limit, which is NaN where none holds.

    `source` is a place among the Sources. `ramp` is the time that a site may take to get there,
    and `spread` the time by which it may itself delay the step's start and end.
    """

    edges: Keys
    watts: Floats
    source: Keys
    not_sent: Flags
    ramp: Floats
    spread: Floats


class Sources(dict[Source, int]):
    """Numbers the sources in the order in which they are asked for."""

    def __missing__(self, source: Source) -> int:
        self[source] = len(self)
        return self[source]


def probe_for(rows: Any, start: int, end: int) -> list[envelopes.Row]:
    """The envelope that stands in for a site's packed rows, with each limit that they set."""
    if not len(rows):
        return []
    is_set = (not np.isnan(rows[f"{kind}_w"]).all() for kind in LIMITS)
    export, import_, generation, load = (_PROBE_WATTS if given else None for given in is_set)
    return [envelopes.Row(start, end, start, "", export, import_, generation, load, None)]


def takes_probe(site: Site, rows: Any, period: tuple[int, int]) -> bool:
    """Whether `steps_of` can tell the timeline of a site that was loaded with its probe."""
    if site.receiver.published or site.receiver.barred:
        return False
    refused = [claim for claim in site.claims if claim.refusal]
    if refused and len(rows):
        if any(claim.mode == "setpoint" for claim in site.claims):
            return False
        # What cannot be sent as a share of a rating can still be sent as nothing.
        if any(c.source.kind == "envelope" and 0 in rows[f"{c.mode}_w"] for c in refused):
            return False
    # A randomized dispatch is delayed otherwise if it meets a row, as it is sure to meet the probe.
    meets: dict[Source, bool] = {}
    for claim in site.claims:
        if claim.dispatch and claim.dispatch.randomize and not meets.get(claim.source):
            spread = claim.dispatch.randomize.total_seconds()
            if claim.start - spread < period[1] and period[0] < claim.end + spread:
                first, last = max(claim.start, period[0]), min(claim.end, period[1])
                near = rows[(rows["start"] < last) & (rows["end"] > first) & (first < last)]
                meets[claim.source] = any((near[f"{kind}_w"] >= 0).any() for kind in LIMITS)
    return all(meets.values())


class _Resolved(NamedTuple):
    """The starts and ramps of a timeline's segments, and by kind the values of those with one."""

    starts: list[int]
    ramps: list[float]  # infinitely negative under a backstop, which takes none
    held: dict[str, list[tuple[int, float, int, bool, float]]]


class _Table:
    """The segments of some sites, in the order of their keys."""

    def __init__(self, sources: Sources, period: tuple[int, int]) -> None:
        self._sources, self._period = sources, period
        self._known: dict[Hashable, _Resolved] = {}
        self.keys: list[int] = [-1]
        self.ramps: list[float] = [0]
        self._held: dict[str, list[tuple[int, float, int, bool, float]]] = {k: [] for k in KINDS}
        self._offsets: dict[str, list[int]] = {kind: [] for kind in KINDS}

    def add(self, place: int, claims: list[Claim], rules: Receiver) -> None:
        """Sites that were told the same are resolved once."""
        start, end = self._period
        alike: Hashable = (
            place
            if rules.published
            else tuple(
                (
                    c.source,
                    c.action,
                    max(c.start, start),
                    min(c.end, end),
                    c.rank,
                    c.refusal,
                    c.spread,
                    id(c.dispatch),
                )
                for c in claims
            )
        )
        if (resolved := self._known.get(alike)) is None:
            resolved = self._known[alike] = self._resolved(
                timeline.resolve(claims, rules, start, end)
            )
        for kind, held in resolved.held.items():
            self._held[kind] += held
            self._offsets[kind] += [len(self.keys)] * len(held)
        self.keys += [key_of(place, second) for second in resolved.starts]
        self.ramps += resolved.ramps

    def _resolved(self, segments: Sequence[Segment]) -> _Resolved:
        held = defaultdict(list)
        for number, segment in enumerate(segments):
            for (mode, resource, _), setting in segment.settings.items():
                if resource is None and mode in KINDS:
                    watts, claim = level(setting.action), setting.claim
                    if not (mode in SWITCHES and watts):
                        refused = bool(claim.refusal or (setting.capped_by or claim).refusal)
                        source = self._sources[setting.source]
                        held[mode].append((number, watts, source, refused, claim.spread))
        starts = [*(int(segment.start) for segment in segments), self._period[1]]
        return _Resolved(starts, [*map(_ramp_of, segments), 0], held)

    def has(self, kind: str) -> bool:
        return bool(self._held[kind])

    def columns(self, kind: str, places: Keys) -> list[Any]:
        """The watts, source, refusal and spread of the segments at these places."""
        found = np.zeros((4, len(self.keys)))
        found[0] = np.nan
        if self._held[kind]:
            held = np.array(self._held[kind]).T
            found[:, held[0].astype(int) + self._offsets[kind]] = held[1:]
        watts, source, refused, spread = found
        return [one[places] for one in (watts, source.astype(np.int64), refused > 0, spread)]


def _ramp_of(segment: Segment) -> float:
    """The longest that the site was given, as it may follow any of them."""
    longest = 0.0
    for claim in segment.claims:
        if claim.source.kind == "backstop":
            return -np.inf
        longest = max(longest, getattr(claim.action, "seconds", 0))
    return longest


def steps_of(
    sites: Sequence[Site],
    probed: Mapping[int, Any],
    run_names: Callable[[list[int]], Mapping[int, str]],
    period: tuple[int, int],
    sources: Sources,
) -> dict[str, Steps]:
    """By kind. `probed` has, by their place, the packed rows of the sites loaded with a probe."""
    plain, under = _Table(sources, period), _Table(sources, period)
    for place, site in enumerate(sites):
        claims = site.claims
        if place in probed:
            under.add(place, claims, site.receiver)
            claims = [claim for claim in claims if claim.source.kind != "envelope"]
        plain.add(place, claims, site.receiver)
    rows = np.frombuffer(b"".join([_NO_ROW, *(own.base for own in probed.values())]), RECORD)
    owners = np.repeat([-1, *probed], [1, *map(len, probed.values())])
    starts, ends = (
        key_of(owners, rows[n].clip(*period).astype(np.int64)) for n in ("start", "end")
    )
    plain_keys, under_keys = np.array(plain.keys), np.array(under.keys)
    edges = merged(plain_keys, under_keys, starts[1:], ends[1:])
    in_plain, in_under = place_of(plain_keys, edges), place_of(under_keys, edges)
    in_rows = place_of(starts, edges)
    in_rows[edges >= ends[in_rows]] = 0
    runs, run_places = np.unique(rows["run"], return_inverse=True)
    names = run_names(runs.tolist())
    row_sources = np.array([sources[Source("envelope", names[run])] for run in runs.tolist()])[
        run_places
    ][in_rows]
    ramps = np.array(plain.ramps)[in_plain]
    ramps = np.where(ramps < 0, 0, np.fmax(ramps, rows["ramp_s"][in_rows]))
    probe_refused = _refused_probes(sites, probed)

    found = {}
    for kind in KINDS:
        if not (plain.has(kind) or under.has(kind)):
            continue
        columns = plain.columns(kind, in_plain)
        if kind in LIMITS and under.has(kind):
            cells, ceiling = rows[f"{kind}_w"][in_rows], under.columns(kind, in_under)
            is_set, is_lower = cells >= 0, cells < ceiling[0]  # at a tie the other is the source
            own: list[Any] = [cells, row_sources, _within(probe_refused[kind], edges), 0.0]
            columns = [
                np.where(is_lower, row, np.where(is_set, other, unset))
                for row, other, unset in zip(own, ceiling, columns, strict=True)
            ]
        watts, source, not_sent, spread = columns
        for cap in ("import", "load", "export", "generation") if kind == "setpoint" else ():
            cells = rows[f"{cap}_w"][in_rows]
            sign = 1 if cap in ("import", "load") else -1
            is_lower = cells < sign * watts
            watts = np.where(is_lower, sign * cells + 0.0, watts)
            source = np.where(is_lower, row_sources, source)
        found[kind] = Steps(edges, watts, source, not_sent, ramps, spread)
    return found


def _refused_probes(sites: Sequence[Site], probed: Mapping[int, Any]) -> dict[str, list[int]]:
    """By kind, the keys at which a refusal of envelopes begins and ends, in turn."""
    found: dict[str, list[int]] = {kind: [] for kind in LIMITS}
    for place in probed:
        for claim in sites[place].claims:
            if claim.refusal and claim.source.kind == "envelope" and claim.start < claim.end:
                found[claim.mode] += key_of(place, int(claim.start)), key_of(place, int(claim.end))
    return found


def _within(bounds: list[int], keys: Keys) -> Any:
    return np.searchsorted(bounds, keys, "right") % 2 == 1 if bounds else False
