"""The whole market as one program: the reference for ADMM."""

from dataclasses import replace

import msgspec
import numpy as np

from market.flexibility.case import Case, Clearing
from market.flexibility.models import FacilityModel
from market.flexibility.network import CANNOT_CARRY, NetworkModel, Sites
from market.flexibility.qp import Program, Term


def solve(case: Case, *, relaxed: bool = False) -> Clearing:
    """`relaxed` lets batteries charge and discharge at once, which gives a lower bound."""
    market, program, sites = case.market, Program(), Sites(case)
    network = NetworkModel(program, case)
    models = [FacilityModel(program, facility, market.slots) for facility in market.facilities]
    drawn: list[Term] = [
        (network.places[:, row, model.slots], model.kw, [[1.0], [model.facility.kvar_per_kw]])
        for row, model in zip(sites.rows, models, strict=True)
    ]
    balance = network.balance(*drawn)
    solver = program.solver(CANNOT_CARRY, *program.objective())
    values = solver.solve()
    if not relaxed and any(model.burns(values) for model in models):
        fixed = tuple(model.with_directions(values) for model in models)
        return solve(replace(case, market=msgspec.structs.replace(market, facilities=fixed)))
    prices, asset_kw = solver.duals[balance], [model.asset_kw(values) for model in models]
    return Clearing(
        kw=np.array([kw.sum(0) for kw in asset_kw]).reshape(-1, market.slots),
        generated_kw=network.generated_kw(values),
        prices=prices[0],
        reactive_prices=prices[1],
        facility_prices=sites.price(prices),
        cost=program.cost(values) * market.hours,
        facilities=market.facilities,
        asset_kw=asset_kw,
        rounds=[],
    )
