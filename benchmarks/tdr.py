"""One round of the negotiation for 10,000 homes: allocation, fuzzy answers, lock-in and scores."""

import time

import numpy as np

from market.tdr.fuzzy import Controller
from market.tdr.negotiation import close_round, open_talks
from market.tdr.scores import cluster

HOMES = 10_000


def main() -> None:
    random, controller = np.random.default_rng(1), Controller("good")
    available, curves = random.uniform(800, 1600, HOMES), random.lognormal(6, 1, (HOMES, 48))
    wall, cpu = time.perf_counter(), time.process_time()
    weights, _ = cluster(curves)
    talks = open_talks(available.sum(), available, available + 2000, weights=weights)
    talks = close_round(talks, controller.answer(talks.asking, talks.available, 2000))
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"{HOMES} homes, with k-means: {wall:.3f} s, {cpu:.3f} s of CPU")
    print(f"{sum(talks.locked)} homes locked in")


if __name__ == "__main__":
    main()
