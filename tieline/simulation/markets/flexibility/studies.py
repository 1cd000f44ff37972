"""ADMM against the central solve and the AC power flow, on the pure functions."""

import dataclasses
import time
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
from msgspec.structs import replace

from gridcore.results import Figure, Result, Table
from market.flexibility import ac, central, network, report
from market.flexibility.assets import Facility
from market.flexibility.case import Case, Clearing
from market.flexibility.clearing import clear_and_check
from market.flexibility.facilities import Agent, Executor, price_takers
from market.flexibility.settings import ClearingSettings
from tieline.simulation.markets.flexibility import examples
from tieline.simulation.markets.flexibility.scenario import MIDNIGHT, Scenario

_ASKED_SHARE = 0.1  # of the facilities' draw, by which the example's utility lowers the peak
# Million instructions for a facility of each kind, from the paper's Table 3.
_PAPER_WORK = (19_369, 874_284, 9_028, 9_026, 15_895, 196_891, 120_714)


@dataclass(frozen=True)
class Comparison:
    case: Case
    clearing: Clearing
    optimum: Clearing
    check: ac.AcCheck

    @classmethod
    def of(
        cls, case: Case, settings: ClearingSettings | None = None, executor: Executor | None = None
    ) -> "Comparison":
        case, clearing, check = clear_and_check(case, settings, executor)
        return cls(case, clearing, central.solve(case), check)

    @property
    def gap(self) -> float:
        """Either way: within its tolerance, ADMM may lean on a limit and seem cheaper."""
        return abs(self.clearing.cost - self.optimum.cost) / max(abs(self.optimum.cost), 1e-6)

    @property
    def price_gap(self) -> float:
        return float(np.abs(self.clearing.prices - self.optimum.prices).max())

    def usual_limit_kw(self, scenario: Scenario) -> float:
        """A limit that bites a little."""
        slot = timedelta(hours=self.case.market.hours)
        first, last = ((moment - MIDNIGHT) / slot for moment in scenario.window)
        asked = slice(int(first), int(np.ceil(last)))
        imports = network.flows_of(self.case, self.clearing).kw[0]
        return max(0, round((imports - _ASKED_SHARE * self.clearing.kw.sum(0))[asked].max()))

    def result(self) -> Result:
        case, market = self.case, self.case.market
        alone = price_takers(market.facilities, market.prices)
        unasked = network.flows(case, alone, network.available_kw(case)).kw[0]
        times = [MIDNIGHT + timedelta(hours=slot * market.hours) for slot in range(market.slots)]
        title = (
            f"Flexibility market: {len(market.facilities)} facilities "
            f"with {sum(len(facility.assets) for facility in market.facilities)} assets "
            f"on {len(case.feeder.nodes)} nodes"
        )
        shown = report.clearing_result(title, case, self.clearing, self.check, unasked, times)
        figures = [
            Figure("optimality_gap", self.gap, note="a fraction of the central optimum"),
            Figure("central_cost", round(self.optimum.cost, 2)),
            Figure("price_gap", round(self.price_gap, 5), "per kWh", note="from the central duals"),
        ]
        return replace(shown, figures=[*figures, *shown.figures])


def standard_cases(seed: int) -> dict[str, Case]:
    """Where a voltage binds, a margin for the losses saves a second clearing."""
    small, large = examples.feeder15(), examples.feeder33()

    def with_margin(case: Case, pu: float) -> Case:
        return dataclasses.replace(case, market=replace(case.market, voltage_margin=pu))

    weak = examples.example(small.scaled(limits=10, impedances=2.5), seed)
    tight = examples.example(examples.with_lowest_voltage(large, 0.938), seed, load=0.6)
    return {
        "15 nodes, free": examples.example(small.scaled(limits=10), seed),
        "15 nodes, congested": examples.example(small, seed),
        "15 nodes, export": examples.example(small, seed, assets_each=5, renewables=6),
        "15 nodes, voltage": with_margin(weak, 0.005),
        "33 buses, free": examples.example(large, seed, load=0.6),
        "33 buses, voltage": with_margin(tight, 0.002),
    }


def solve_ms(kind: str, assets: int, seed: int, repeats: int = 20) -> float:
    """CPU time of one facility's answer in a round."""
    random = np.random.default_rng(seed)
    made = tuple(examples.draw_asset(kind, random) for _ in range(assets))
    agent, kw = Agent(Facility(name=kind, node=1, assets=made), 24, 0.5), np.zeros(24)
    began = time.thread_time()
    for price in random.uniform(0.1, 0.3, (repeats, 24)):
        kw = agent.schedule(price, kw)
    return 1000 * (time.thread_time() - began) / repeats


def run(scenario: Scenario, seed: int) -> Result:
    settings = scenario.flexibility
    compared = {name: Comparison.of(case, settings) for name, case in standard_cases(seed).items()}
    columns = ["case", "central_cost", "rounds", "gap_percent", "price_gap", "highest_price"]
    columns += ["lowest_voltage_ac", "voltage_error", "ac_violation"]
    rows = [
        [
            name,
            round(one.optimum.cost, 2),
            len(one.clearing.rounds),
            round(100 * one.gap, 4),
            *np.round([one.price_gap, one.clearing.prices.max()], 4).tolist(),
            *np.round([one.check.voltages.min(), one.check.error, one.check.violation], 4).tolist(),
        ]
        for name, one in compared.items()
    ]
    ms = {kind: [solve_ms(kind, n, seed) for n in (1, 10)] for kind in examples.KINDS}
    usual = ms["curtailable"][1]
    work = [
        [
            kind,
            round(one, 2),
            round(ten, 2),
            round(ten / usual, 1),
            round(paper / _PAPER_WORK[0], 1),
        ]
        for (kind, (one, ten)), paper in zip(ms.items(), _PAPER_WORK, strict=True)
    ]
    figures = [
        Figure(
            "worst_optimality_gap", max(one.gap for one in compared.values()), note="of the cases"
        ),
        Figure(
            "ramped_over_curtailable",
            round(ms["ramped"][1] / usual, 1),
            paper=round(_PAPER_WORK[1] / _PAPER_WORK[0], 1),
            note="work of a solve; it depends on the solver",
        ),
    ]
    tables = [
        Table("cases", columns, rows),
        Table("solves", ["kind", "ms_1_asset", "ms_10_assets", "relative", "paper_relative"], work),
    ]
    note = (
        "The paper gives no cost, price or count of rounds, so the central solve is the reference. "
        "Its Table 3 counts another solver's instructions. Here a ramp only adds two sparse rows "
        "a slot, and storage, with three variables a slot, takes the longest."
    )
    return Result(figures=figures, tables=tables, notes=[note])
