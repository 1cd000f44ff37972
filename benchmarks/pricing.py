"""The day-ahead schedule for 100 and 1,000 homes, each with two jobs, PV and a battery."""

from functools import partial

from benchmarks.timing import timed
from market.pricing.scheduling import schedule
from tieline.simulation.loads import synthetic_homes
from tieline.simulation.markets.pricing.scenario import Scenario, Street


def main() -> None:
    scenario = Scenario()
    street = Street(scenario, synthetic_homes(1000, 1), None, 1)
    for homes in (100, 1000):
        day = street.day(street.days()[0], homes)
        tariff = day.tariff(scenario.pricing)
        _, cpu, wall = timed(partial(schedule, day.fixed, day.tasks, tariff, day.stores))
        print(f"{homes} homes: {wall:.3f} s, {cpu:.3f} s of CPU")


if __name__ == "__main__":
    main()
