"""Many small writes of one kind, made as one, so that they share their statements."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, TypeVar

from gridcore.store.errors import StoreUnavailableError

Item = TypeVar("Item")
Result = TypeVar("Result")

# A batch costs as much as a dozen of its items, so once items overlap they are left to gather.
_SPACING = 0.01
PATIENCE = 0.1  # of a batch's write, as one locked device would hold up all the others


class Batcher(Generic[Item, Result]):
    """Gives `run` the items that have gathered while it was busy with the last ones.

    `run` returns a result for each. If it raises, they are run one by one, so that only the item
    at fault gets the error.
    """

    def __init__(self, run: Callable[[list[Item]], Awaitable[Sequence[Result]]], most: int) -> None:
        self._run, self._most = run, most
        self._waiting: list[tuple[Item, asyncio.Future[Result]]] = []
        self._next_start = 0.0
        self._running: asyncio.Task[None] | None = None

    def submit(self, item: Item) -> asyncio.Future[Result]:
        done: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._waiting.append((item, done))
        if self._running is None:
            self._running = asyncio.create_task(self._run_waiting(), name="batches")
        return done

    async def _run_waiting(self) -> None:
        try:
            while self._waiting:
                pause = self._next_start - time.monotonic()
                if pause > 0 and len(self._waiting) < self._most // 2:
                    await asyncio.sleep(pause)
                batch, self._waiting = self._waiting[: self._most], self._waiting[self._most :]
                self._next_start = time.monotonic() + _SPACING * (len(batch) > 1)
                if batch := [one for one in batch if not one[1].cancelled()]:
                    await self._settle(batch)
        finally:
            self._running = None

    async def _settle(self, batch: list[tuple[Item, asyncio.Future[Result]]]) -> None:
        try:
            results = await self._run([item for item, _ in batch])
        except Exception as error:
            for one in batch:
                if len(batch) > 1 and not isinstance(error, StoreUnavailableError):
                    await self._settle([one])
                elif not one[1].cancelled():
                    one[1].set_exception(error)
            return
        for (_, done), result in zip(batch, results, strict=True):
            if not done.cancelled():
                done.set_result(result)
