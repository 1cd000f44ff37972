"""How jobs run with no common schedule, to compare against. Each gives task × slot."""

from collections.abc import Iterable, Sequence

import numpy as np

from market.history import Floats
from market.pricing.scheduling import Task
from market.pricing.trade import Tariff

_SWEEPS = 3


def in_order(tasks: Sequence[Task], orders: Iterable[np.ndarray], slots: int) -> Floats:
    """Each job runs at full power through the slots in its own order, until it is done."""
    jobs = np.zeros((len(tasks), slots))
    for row, task, order in zip(jobs, tasks, orders, strict=True):
        room = task.most[order]
        row[order] = np.clip(task.energy - (room.cumsum() - room), 0, room)
    return jobs


def cheapest(
    tasks: Sequence[Task], tariff: Tariff, random: np.random.Generator | None = None
) -> Floats:
    """Every job chases the price: in its earliest cheap slots, or in random ones."""
    slots = len(tariff.price)
    ties = (np.arange(slots) if random is None else random.random(slots) for _ in tasks)
    return in_order(tasks, (np.lexsort((tie, tariff.price)) for tie in ties), slots)


def best_responses(tasks: Sequence[Task], base: Floats, tariff: Tariff) -> Floats:
    """One job after another makes its best reply to the total, so no window leaves a home."""
    jobs, total = np.zeros((len(tasks), len(base))), base.copy()
    for _ in range(_SWEEPS):
        for row, task in zip(jobs, tasks, strict=True):
            total -= row
            slope = 2 * tariff.cost
            marginal = tariff.price + slope * total
            levels = np.sort([*marginal, *(marginal + slope * task.most)])
            drawn = np.clip((levels[:, None] - marginal) / slope, 0, task.most).sum(axis=1)
            row[:] = np.clip(
                (np.interp(task.energy, drawn, levels) - marginal) / slope, 0, task.most
            )
            total += row
    return jobs
