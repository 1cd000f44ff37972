"""A verdict for each metered interval in which a limit held. No I/O."""

from typing import NamedTuple

import numpy as np

from gridcore.verification.compliance.axis import Flags, Floats, Keys, merged, place_of, site_of
from gridcore.verification.compliance.limits import Steps
from gridcore.verification.compliance.metering import Intervals
from gridcore.verification.compliance.results import EXCEEDED, NO_DATA, NOT_SENT, WITHIN, Allowance

_LEAST_UNRATED_WATTS = 10_000


class Rows(NamedTuple):
    """`measured` is in the limit's direction, and `verdict` a place in VERDICTS."""

    start: Keys
    end: Keys
    limit: Floats
    measured: Floats
    excess: Floats
    source: Keys
    verdict: Keys


class _Spans:
    """Integrates values that step at `edges` over some periods."""

    def __init__(self, edges: Keys, start: Keys, end: Keys) -> None:
        self.first, self.last = place_of(edges, start), place_of(edges, end - 1)
        self.seconds = end - start
        # Most periods lie within one step, and need no sum.
        self._cut = np.flatnonzero(self.last > self.first)
        self._from, self._to = self.first[self._cut], self.last[self._cut]
        self._lead, self._tail = (
            start[self._cut] - edges[self._from],
            end[self._cut] - edges[self._to],
        )
        self._lengths = np.diff(edges, prepend=edges[0])

    def mean(self, values: Floats) -> Floats:
        means = values[self.first].astype(float)
        if len(self._cut):
            sums = np.cumsum(np.roll(values, 1) * self._lengths)
            areas = sums[self._to] - sums[self._from]
            areas = areas + values[self._to] * self._tail - values[self._from] * self._lead
            means[self._cut] = areas / self.seconds[self._cut]
        return means

    def lowest(self, values: Floats) -> Keys:
        """The place of each period's lowest step, or the first of equals."""
        best, open_, ahead = self.first.copy(), self._cut, 1
        while len(open_):
            step = self.first[open_] + ahead
            lower = values[step] < values[best[open_]]
            best[open_[lower]] = step[lower]
            open_, ahead = open_[step < self.last[open_]], ahead + 1
        return best


def _mean_limit(spans: _Spans, watts: Floats, free: Floats) -> Floats:
    """Infinite watts are no limit, and count as what the site could do without one."""
    is_held = watts < np.inf
    mean: Floats = spans.mean(np.where(is_held, watts, 0)) + (1 - spans.mean(is_held)) * free
    return mean


def _relaxed(steps: Steps, watts: Floats, seconds: float) -> tuple[Keys, Floats]:
    """The edges and watts of the limit, with each fall put off for as long as a site may take."""
    drops = np.flatnonzero(watts[1:] < watts[:-1]) + 1
    delay = seconds + steps.ramp[drops] + np.maximum(steps.spread[drops], steps.spread[drops - 1])
    begins, earlier = steps.edges[drops], watts[drops - 1]
    ends = begins + np.ceil(delay).astype(np.int64)
    edges = merged(steps.edges, ends)
    relaxed, drop = watts[place_of(steps.edges, edges)], place_of(begins, edges)
    open_, longest = np.flatnonzero(drop >= 0), delay.max(initial=0)
    drop = drop[open_]
    while len(open_):
        near = (drop >= 0) & (edges[open_] - begins[drop] < longest)
        open_, drop = open_[near], drop[near]
        lingers = edges[open_] < ends[drop]
        relaxed[open_[lingers]] = np.maximum(relaxed[open_[lingers]], earlier[drop[lingers]])
        drop = drop - 1
    return edges, relaxed


def _beyond(
    steps: Steps, watts: Floats, metered: Intervals, free: Floats, allowance: Allowance
) -> Flags:
    """Whether each is over the limit `watts` even with the time that the site is allowed."""
    # Only the steps of these intervals' sites are worth relaxing.
    own = np.isin(site_of(steps.edges), site_of(metered.start), kind="table")
    steps = Steps(*(column[own] for column in steps))
    edges, relaxed = _relaxed(
        steps, np.where(steps.not_sent, np.inf, watts[own]), allowance.seconds
    )
    allowed = _mean_limit(_Spans(edges, metered.start, metered.measured_until), relaxed, free)
    return metered.watts > allowed + allowance.watts + 1e-6


def judge(
    steps: Steps,
    metered: Intervals,
    ratings: Floats,
    allowance: Allowance,
    must_reach: Flags | None = None,
) -> Rows:
    """`metered` is in the limit's direction, and `ratings` are each site's most, or NaN.

    With `must_reach` the steps are set-points, which those sites may not miss on the upper side
    either, and none on the lower.
    """
    is_held = steps.watts == steps.watts
    spans = _Spans(steps.edges, metered.start, metered.measured_until)
    held = spans.mean(is_held)
    if not held.all():
        metered, held = metered.where(held > 0), held[held > 0]
        spans = _Spans(steps.edges, metered.start, metered.measured_until)
    rating = ratings[site_of(metered.start)]
    unrated = np.maximum(2 * metered.peak, _LEAST_UNRATED_WATTS)
    free = np.where(rating > 0, np.maximum(rating, metered.peak), unrated)
    upper = np.where(is_held, steps.watts, np.inf)
    verdict = np.where(np.isnan(metered.watts), NO_DATA, WITHIN)
    if steps.not_sent.any():
        verdict[spans.mean(steps.not_sent) > 0] = NOT_SENT

    sides = [(1, upper, True if must_reach is None else must_reach[site_of(metered.start)])]
    if must_reach is not None:
        sides.append((-1, np.where(is_held, -steps.watts, np.inf), True))
    # A set-point is shown as its mean while it held, as the rest of the time has no direction.
    shown = spans.mean(np.nan_to_num(steps.watts)) / held if must_reach is not None else None
    excess = np.zeros(len(verdict))
    for sign, watts, applies in sides:
        limit, signed = (
            _mean_limit(spans, watts, free),
            metered._replace(watts=sign * metered.watts),
        )
        shown = limit if shown is None else shown
        over = np.flatnonzero(
            (verdict == WITHIN) & applies & (signed.watts > limit + allowance.watts)
        )
        if len(over):
            over = over[_beyond(steps, watts, signed.where(over), free[over], allowance)]
            verdict[over], excess[over] = EXCEEDED, signed.watts[over] - limit[over]
    assert shown is not None
    source = steps.source[spans.lowest(upper)]
    return Rows(metered.start, metered.end, shown, metered.watts, excess, source, verdict)
