"""Timing for the mechanisms' benchmarks."""

import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def timed(work: Callable[[], T]) -> tuple[T, float, float]:
    """The answer, and the best of three in CPU time and on the clock."""
    cpu, wall = [], []
    for _ in range(3):
        began = time.process_time(), time.perf_counter()
        answer = work()
        cpu.append(time.process_time() - began[0])
        wall.append(time.perf_counter() - began[1])
    return answer, min(cpu), min(wall)
