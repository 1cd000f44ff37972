"""ADMM for 100 to 1,000 one-asset facilities over 24 hours, beside the central solve."""

import argparse
import time

from market.flexibility import admm, central
from market.flexibility.cluster import open_executor
from tieline.simulation.markets.flexibility.examples import crowd


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=[100, 300, 1000])
    parser.add_argument("--workers", type=int, help="Dask workers; their CPU is not counted")
    given = parser.parse_args()
    print("facilities  rounds  seconds  CPU s  ms a round  CPU ms a round  central CPU s  gap")
    with open_executor(workers=given.workers) as executor:
        for size in given.sizes:
            case = crowd(size)
            wall, cpu = time.perf_counter(), time.process_time()
            cleared = admm.clear(case, executor=executor)
            wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
            reference = time.process_time()
            gap = abs(cleared.cost / central.solve(case).cost - 1)
            reference, rounds = time.process_time() - reference, len(cleared.rounds)
            print(
                f"{size:10}  {rounds:6}  {wall:7.1f}  {cpu:5.1f}  {1000 * wall / rounds:10.1f}  "
                f"{1000 * cpu / rounds:14.1f}  {reference:13.1f}  {gap:.5%}"
            )


if __name__ == "__main__":
    main()
