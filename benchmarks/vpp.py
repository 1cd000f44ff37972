"""A coalition from 1,000 members for 24 steps, with a deadline of 10 s."""

import time

from market.vpp import exact, genetic
from market.vpp.model import Capacity, accuracy
from tieline.simulation.markets.vpp import examples

MEMBERS, STEPS, SECONDS, GAP = 1000, 24, 10, 0.001


def main() -> None:
    smooth, noisy = (examples.forecasts(shape, MEMBERS, 1, STEPS) for shape in ("smooth", "noisy"))
    # 200 kW is the share of the pool that 10 kW is of 50 members.
    cases = [
        ("smooth", examples.generators(smooth), 200),
        ("noisy", examples.generators(noisy), 200),
        ("mixed", examples.mixed(noisy), 200),
        ("mixed", examples.mixed(noisy), 1400),
        ("noisy", examples.generators(noisy), 10),
    ]
    print("pool    kW    solver   accuracy  bound    members  wall s  CPU s  status")
    for name, pool, kw in cases:
        request = Capacity(examples.curve(kw, STEPS))
        for solver in ("exact", "genetic"):
            cpu = time.process_time()
            if solver == "exact":
                plan = exact.solve(pool, request, SECONDS, GAP)
            else:
                plan = genetic.solve(pool, request, SECONDS)
            cpu = time.process_time() - cpu
            reached = accuracy(request.kw, plan.p.sum(axis=0), pool.hours)
            bound = "" if plan.bound is None else f"{plan.bound:.2%}"
            print(
                f"{name:8}{kw:<6}{solver:9}{reached:<10.2%}{bound:9}{plan.joined.sum():<9}"
                f"{plan.seconds:<8.2f}{cpu:<7.2f}{plan.status}",
                flush=True,
            )


if __name__ == "__main__":
    main()
