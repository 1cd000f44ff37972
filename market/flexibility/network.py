"""The feeder in the LinDistFlow model: flows without losses, and squared voltages."""

from dataclasses import dataclass

import numpy as np

from market.flexibility.case import Case, Clearing, InfeasibleError
from market.flexibility.qp import Indices, Program, Term
from market.history import Floats

CANNOT_CARRY = "no schedule keeps to the feeder's limits and the request"


def fixed_load(case: Case) -> Floats:
    """kW and kvar by node and slot, shaped (2, nodes, slots)."""
    feeder, market = case.feeder, case.market
    load = np.zeros((2, len(feeder.nodes), market.slots))
    for node, power in feeder.loads.items():
        load[:, feeder.row(node)] += np.outer([power.real, power.imag], market.load_shape or 1.0)
    for one in market.loads:
        load[:, feeder.row(one.node)] += np.outer([1, one.kvar_per_kw], one.kw)
    return load


def available_kw(case: Case) -> Floats:
    return np.array([g.kw for g in case.market.generators], float).reshape(-1, case.market.slots)


class Sites:
    """Where the facilities are."""

    def __init__(self, case: Case) -> None:
        facilities = case.market.facilities
        self.rows = np.array([case.feeder.row(f.node) for f in facilities], np.intp)
        self._kvar_per_kw = np.array([f.kvar_per_kw for f in facilities])[:, None]
        self._shape = (2, len(case.feeder.nodes), case.market.slots)

    def load(self, kw: Floats) -> Floats:
        """Their kW and kvar by node."""
        total = np.zeros(self._shape)
        np.add.at(total[0], self.rows, kw)
        np.add.at(total[1], self.rows, self._kvar_per_kw * kw)
        return total

    def price(self, prices: Floats) -> Floats:
        """What each pays for a kWh, given the nodes' active and reactive prices."""
        return np.asarray(prices[0, self.rows] + self._kvar_per_kw * prices[1, self.rows])


@dataclass(frozen=True)
class Flows:
    """By node and slot. Row 0 of `kw` is the feeder's import."""

    load: Floats  # net kW and kvar
    kw: Floats
    kvar: Floats
    voltages: Floats


def flows(case: Case, kw: Floats, generated_kw: Floats) -> Flows:
    """Worked out from the schedules alone."""
    feeder, load = case.feeder, fixed_load(case) + Sites(case).load(kw)
    for generator, output in zip(case.market.generators, generated_kw, strict=True):
        load[0, feeder.row(generator.node)] -= output
    flow, squared = load.copy(), np.full(load.shape[1:], feeder.source_voltage**2)
    for row, parent, _ in reversed(feeder.descent):
        flow[:, parent] += flow[:, row]
    for row, parent, branch in feeder.descent:
        drop = 2 * (branch.r * flow[0, row] + branch.x * flow[1, row]) / feeder.base_kva
        squared[row] = squared[parent] - drop
    return Flows(load, flow[0], flow[1], np.sqrt(np.maximum(squared, 0)))


def flows_of(case: Case, clearing: Clearing) -> Flows:
    return flows(case, clearing.kw, clearing.generated_kw)


def operator_cost(case: Case, kw: Floats, generated_kw: Floats) -> float:
    """The import at the wholesale price, and the curtailment."""
    market, spilt = case.market, (available_kw(case) - generated_kw).sum()
    bought = flows(case, kw, generated_kw).kw[0] @ np.array(market.prices)
    return float(bought + market.curtailment_price * spilt) * market.hours


class NetworkModel:
    """Adds the operator's problem to a program. `balance` then joins the facilities to it."""

    def __init__(self, program: Program, case: Case) -> None:
        feeder, market = case.feeder, case.market
        self._program, self._case, self._load = program, case, fixed_load(case)
        shape = (len(feeder.nodes), market.slots)
        self._parents = parents = np.array([feeder.row(b.parent) for b in feeder.branches])
        self.places = np.arange(self._load.size).reshape(self._load.shape)
        available = available_kw(case)
        low, high = self._flow_limits(available)
        self._flow = np.array([program.variables(shape, low[k], high[k]) for k in (0, 1)])
        spillable = available * (np.arange(market.slots) >= case.past)
        self.spilt = program.variables((len(available), market.slots), 0, spillable)
        program.pay(self._flow[0, 0], market.prices)
        program.pay(self.spilt, market.curtailment_price)

        # The fall of the squared voltage, scaled to be of the same order as the flows.
        r, x, v_min, v_max = np.array([[b.r, b.x, b.v_min, b.v_max] for b in feeder.branches]).T
        unit = float(np.hypot(r, x).max()) or 1.0
        least, most = (
            np.repeat((feeder.source_voltage**2 - v**2)[:, None], market.slots, 1)
            * (feeder.base_kva / 2 / unit)
            for v in (v_max, v_min + market.voltage_margin)
        )
        least[:, : case.past], most[:, : case.past] = -np.inf, np.inf
        fall = program.variables((len(r), market.slots), least, most)
        rows, below = self.places[0, :-1], parents > 0
        program.equal(
            np.zeros(rows.shape),
            (rows, fall, 1),
            (rows[below], fall[parents[below] - 1], -1),
            (rows, self._flow[0, 1:], -r[:, None] / unit),
            (rows, self._flow[1, 1:], -x[:, None] / unit),
        )

    def _flow_limits(self, available: Floats) -> tuple[Floats, Floats]:
        case, load = self._case, self._load
        low, high = np.full(load.shape, -np.inf), np.full(load.shape, np.inf)
        for row, branch in enumerate(case.feeder.branches, 1):
            low[:, row] = case.feeder.base_kva * np.array([[branch.p_min], [branch.q_min]])
            high[:, row] = case.feeder.base_kva * np.array([[branch.p_max], [branch.q_max]])
        low[0, 0], high[0, 0] = np.transpose([*map(case.import_bounds, range(load.shape[2]))])
        low[..., : case.past], high[..., : case.past] = -np.inf, np.inf
        # No flow exceeds all that is connected, and a limit far beyond that upsets the solver.
        sizes = sum(f.size_kw * max(1, abs(f.kvar_per_kw)) for f in case.market.facilities)
        reach = 2 * (sizes + np.abs(load).sum(1).max() + available.sum(0).max()) + 1
        low, high = np.maximum(low, -reach), np.minimum(high, reach)
        if (low > high).any():
            raise InfeasibleError(f"infeasible: {CANNOT_CARRY}")
        return low, high

    def balance(self, *drawn: Term) -> Indices:
        """`drawn` has `places` for rows. The duals of the rows returned are the nodal prices."""
        case, places = self._case, self.places
        at = np.array([case.feeder.row(g.node) for g in case.market.generators], np.intp)
        supply = -self._load
        np.add.at(supply[0], at, available_kw(case))
        return self._program.equal(
            supply,
            (places, self._flow, -1),
            (places[:, self._parents], self._flow[:, 1:], 1),
            (places[0, at], self.spilt, 1),
            *drawn,
        )

    def generated_kw(self, values: Floats) -> Floats:
        available = available_kw(self._case)
        return np.clip(available - values[self.spilt], 0, available)
