"""The three services as mixed-integer programs: the least error first, then the least cost."""

import time
from dataclasses import replace

import numpy as np

from market.history import Floats
from market.vpp import greedy
from market.vpp.model import (
    NEGLIGIBLE,
    Capacity,
    Correction,
    Flags,
    Goal,
    Plan,
    Pool,
    Prices,
    Status,
    plan_of,
    profits,
    var_ratio,
)
from market.vpp.program import Program, Term, Variables

_CHORDS = 12  # that stand in for the half circle of a kVA rating, from within
_THRIFT_NODES = 20  # the search for a cheaper plan of the same accuracy is kept short
_THRIFT_SIZE = 5000  # members × steps beyond which HiGHS would overrun the deadline for it
_JOINING = 1e-4  # a token cost, so that no member joins for nothing


class _Coalition(Program):
    """Who joins, and what each gives within its limits."""

    def __init__(self, pool: Pool, start: Plan) -> None:
        super().__init__()
        self.pool, self.free = pool, ~pool.fixed & ~pool.stores
        self.x = self.variables(0, 1, start.joined, integer=True)
        x, low, high = self.x[self.free, None], pool.low[self.free], pool.high[self.free]
        self.p = self.variables(np.minimum(low, 0), np.maximum(high, 0), start.p[self.free])
        self.at_most(0 * low, (1, self.p), (-high, x))
        self.at_most(0 * low, (-1, self.p), (low, x))
        self._add_storage(start)

    def _add_storage(self, start: Plan) -> None:
        pool, stores = self.pool, self.pool.stores
        low, high, p, loss = (
            pool.low[stores],
            pool.high[stores],
            start.p[stores],
            pool.loss[:, None],
        )
        self.taken = self.variables(0, -low, np.maximum(-p, 0))
        self.given = self.variables(0, high, np.maximum(p, 0))
        charging = self.variables(0, 1, p < 0, integer=True)
        self.at_most(0 * low, (1, self.taken), (low, charging))
        self.at_most(0 * low, (1, self.given), (high, charging), (-high, self.x[stores, None]))
        self.at_most(0 * low, (1, charging), (-1, self.x[stores, None]))
        first = self.variables(pool.stored, pool.stored, pool.stored)
        later = self.variables(pool.floor[:, None], pool.capacity[:, None], pool.charge(start.p))
        self.stored = np.column_stack([first, later])
        inward, outward = (1 - loss) * pool.hours, (1 + loss) * pool.hours
        flows: list[Term] = [(-inward, self.taken), (outward, self.given)]
        self.at_most(0 * low, (1, later), (-1, self.stored[:, :-1]), *flows, equal=True)
        wear = pool.cost[stores, None]
        self.costs: list[Term] = [
            (pool.risk + _JOINING + pool.fixed * pool.costs(pool.high), self.x),
            (pool.cost[self.free, None] * pool.hours, self.p),
            (wear * inward, self.taken),
            (wear * outward, self.given),
        ]

    def total(self, factor: Floats | float) -> list[Term]:
        """The coalition's kW in each step, times `factor`."""
        fixed = self.pool.fixed
        return [
            (factor * self.pool.high[fixed], self.x[fixed, None]),
            (factor, self.p),
            (factor, self.given),
            (-factor, self.taken),
        ]

    def own(self, member: int, factor: Floats | float, *, size: bool = False) -> list[Term]:
        """One member's kW times `factor`; with `size`, a lower bound on their magnitude."""
        pool = self.pool
        if pool.stores[member]:
            row = pool.stores[:member].sum()
            return [(factor, self.given[row]), (factor if size else -factor, self.taken[row])]
        if size:
            factor = factor * np.where(pool.high[member] > 0, 1, -1)
        if pool.fixed[member]:
            return [(factor * pool.high[member], self.x[member, None])]
        return [(factor, self.p[self.free[:member].sum()])]

    def plan(self, values: Floats, q: Floats | None = None) -> Plan:
        p = self.pool.high.copy()
        p[self.free], p[self.pool.stores] = values[self.p], values[self.given] - values[self.taken]
        return plan_of(self.pool, values[self.x] > 0.5, p, q)

    def least(
        self,
        missed: Variables,
        start: Floats,
        until: float,
        gap: float,
        floor: float,
        *,
        thrift: bool,
    ) -> tuple[Floats, float, Status]:
        """The values that miss least, the bound on that, and how the search ended."""
        hours = self.pool.hours
        improvable = float(start @ hours) > floor + gap + NEGLIGIBLE
        values, bound = self.minimise([(hours, missed)], until if improvable else 0, gap=gap)
        error, bound = float(values[missed] @ hours), max(bound, floor)
        if thrift and self.x.size * len(hours) <= _THRIFT_SIZE:
            self.at_most(np.array(error + 1e-9), (hours, missed))
            values, _ = self.minimise(self.costs, until, nodes=_THRIFT_NODES)
        if error - bound <= 10 * NEGLIGIBLE:
            return values, bound, "optimal"
        return values, bound, "within gap" if error - bound <= gap + NEGLIGIBLE else "deadline"


def _nobody(pool: Pool) -> Plan:
    return Plan(np.zeros(pool.shape[0], bool), 0 * pool.high, 0 * pool.high, "optimal")


def _unavoidable(pool: Pool, asked: Floats) -> float:
    """The kWh that are missed even if all join, and batteries keep every surplus for later."""
    over = (asked - np.maximum(pool.high[~pool.stores], 0).sum(axis=0)) * pool.hours
    spare = ((pool.stored - pool.floor) / (1 + pool.loss)).sum()
    kept = ((1 - pool.loss) / (1 + pool.loss)).max(initial=0) * -over[over < 0].sum()
    return max(float(over[over > 0].sum() - spare - kept), 0.0)


def _capacity(pool: Pool, asked: Floats, until: float, gap: float) -> Plan:
    whole, now = float(np.abs(asked) @ pool.hours), time.monotonic()
    floor = _unavoidable(pool, asked)
    start = greedy.search(pool, asked, now + (until - now) / 2, floor + gap * whole)
    model, off = _Coalition(pool, start), np.abs(start.p.sum(axis=0) - asked)
    missed = model.variables(0, np.inf, off)
    for sign in (1, -1):
        model.at_most(sign * asked, *model.total(sign), (-1, missed))
    # Coalitions of fixed members hardly ever tie, so cost has nothing to decide among them.
    thrift = not pool.fixed.all()
    values, bound, status = model.least(missed, off, until, gap * whole, floor, thrift=thrift)
    return replace(model.plan(values), status=status, bound=1 - bound / (whole or 1))


def best_alone(pool: Pool, per_kwh: Floats, until: float) -> Plan:
    """What each member would do for these prices. No member's profit depends on another's."""
    p = np.where(per_kwh > pool.cost[:, None], pool.high, pool.low)
    status: Status = "optimal"
    if pool.stores.any():
        stores = pool.only(pool.stores)
        model = _Coalition(stores, _nobody(stores))
        model.at_most(-stores.stored, (-1, model.stored[:, -1]))
        loss = [*model.costs, *model.total(-per_kwh * pool.hours)]
        values, bound = model.minimise(loss, until)
        p[pool.stores] = model.plan(values).p
        status = "optimal" if np.isfinite(bound) and time.monotonic() < until else "deadline"
    return replace(plan_of(pool, np.ones(len(p), bool), p), status=status)


def restricted_to(plan: Plan, joined: Flags) -> Plan:
    return replace(plan, joined=joined & plan.joined, p=plan.p * joined[:, None])


def _prices(pool: Pool, prices: Prices, until: float) -> Plan:
    alone = best_alone(pool, prices.per_kwh, until)
    gains = profits(pool, alone.joined, alone.p, prices.per_kwh)
    joined = gains > NEGLIGIBLE
    joined[np.argsort(-gains, kind="stable")[prices.most_members or len(gains) :]] = False
    return restricted_to(alone, joined)


def _idle_vars(pool: Pool, site: Correction) -> Plan:
    """A first plan: vars from the largest of the members that need give no watts for them."""
    idle = 0 * pool.high
    room = pool.var_limit(idle) * ((pool.low <= 0) & (pool.high >= 0)).all(axis=1, keepdims=True)
    order, q = np.argsort(-room.sum(axis=1), kind="stable"), idle.copy()
    before = room[order].cumsum(axis=0) - room[order]
    q[order] = np.clip(site.lacking(idle[0], idle[0]) - before, 0, room[order])
    return plan_of(pool, np.ones(len(q), bool), idle, q)


def _correction(pool: Pool, site: Correction, until: float) -> Plan:
    start, zero = _idle_vars(pool, site), 0 * pool.hours
    model, direction = _Coalition(pool, start), np.sign(site.kvar)
    by_factor = np.nan_to_num(pool.var_ratio, posinf=1e3)[:, None] * np.abs([pool.low, pool.high])
    most = np.where(np.isinf(pool.var), by_factor.max(axis=0), pool.var)
    most = np.minimum(most, pool.va[:, None])
    q = model.variables(0, most, start.q)
    model.at_most(0 * most, (1, q), (-most, model.x[:, None]))
    model.costs.append((_JOINING * pool.hours, q))
    for member in np.flatnonzero(np.isfinite(pool.var_ratio)).tolist():
        model.at_most(zero, (1, q[member]), *model.own(member, -pool.var_ratio[member], size=True))
    half = np.pi / _CHORDS / 2
    for member in np.flatnonzero(np.isfinite(pool.va)).tolist():
        for angle in half * np.arange(1, 2 * _CHORDS, 2):
            chord = zero + pool.va[member] * np.cos(half)
            model.at_most(chord, (np.sin(angle), q[member]), *model.own(member, np.cos(angle)))
    # The site keeps the direction of its kW and its kvar, which makes both magnitudes linear.
    kw, kvar = np.abs(site.kw), np.abs(site.kvar)
    lowers = np.where(site.kw < 0, -1.0, 1.0) * (-1 if site.gross else 1)
    lacking = site.lacking(zero, direction * start.q.sum(axis=0))
    missed, ratio = model.variables(0, np.inf, lacking), var_ratio(site.target)
    model.at_most(kvar, (1, q))
    model.at_most(kw, *model.total(lowers))
    model.at_most(ratio * kw - kvar, (-1, q), *model.total(ratio * lowers), (-1, missed))
    # Lacking fewer kvar is not enough: generation can lower the power factor at the same time.
    model.at_most(zero, (-kw, q), *model.total(kvar * lowers))
    values, _, status = model.least(missed, lacking, until, 0.0, 0.0, thrift=True)
    return replace(model.plan(values, values[q] * direction), status=status)


def solve(pool: Pool, goal: Goal, seconds: float = 60, gap: float = 0.0) -> Plan:
    """The best plan found within `seconds`, or the first whose accuracy is within `gap` of it."""
    began = time.monotonic()
    until = began + 0.9 * seconds  # HiGHS looks at its clock only now and then
    if not pool.members:
        plan = _nobody(pool)
    elif isinstance(goal, Capacity):
        plan = _capacity(pool, goal.kw, until, gap)
    elif isinstance(goal, Prices):
        plan = _prices(pool, goal, until)
    else:
        plan = _correction(pool, goal, until)
    return replace(plan, seconds=time.monotonic() - began)
