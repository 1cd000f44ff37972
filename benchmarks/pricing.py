"""The day-ahead schedule for 100 and 1,000 homes, each with two jobs, PV and a battery."""

import time

from market.pricing.schedule import schedule
from tieline.simulation.loads import synthetic_homes
from tieline.simulation.markets.pricing_days import Scenario, Street


def main() -> None:
    scenario = Scenario()
    street = Street(scenario, synthetic_homes(1000, 1), None, 1)
    for homes in (100, 1000):
        day, runs = street.day(street.days()[0], homes), []
        for _ in range(3):
            wall, cpu = time.perf_counter(), time.process_time()
            schedule(day.fixed, day.tasks, day.tariff(scenario.pricing), day.stores)
            runs.append((time.process_time() - cpu, time.perf_counter() - wall))
        cpu, wall = min(runs)
        print(f"{homes} homes: {wall:.3f} s, {cpu:.3f} s of CPU")


if __name__ == "__main__":
    main()
