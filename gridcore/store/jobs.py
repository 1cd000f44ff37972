"""A read or a write that waits for a database thread."""

import asyncio
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from gridcore.store.transaction import Transaction

PATIENCE = 120.0


@dataclass(slots=True, eq=False)
class Job:
    work: Callable[[Any], Any]
    done: asyncio.Future[Any]
    locks: frozenset[str] | None = None  # of a write; None is the lock on everything
    commit_callbacks: tuple[Callable[[Transaction], None], ...] = ()
    patience: float = PATIENCE  # for locks, in seconds
    result: Any = None
    error: Exception | None = None
    again: bool = False  # it has been undone for want of a lock
    waited: float = 0.0


def settle(group: Iterable[Job]) -> None:
    for job in group:
        if job.done.cancelled():
            continue
        if job.error is None:
            job.done.set_result(job.result)
        else:
            job.done.set_exception(job.error)
