"""Many small writes of one kind, made as one, so that they share their statements."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


class Batcher(Generic[Item, Result]):
    """Gives `run` the items that have gathered while it was busy with the last ones.

    `run` returns a result for each. If it raises, each of them gets that error.
    """

    def __init__(self, run: Callable[[list[Item]], Awaitable[Sequence[Result]]], most: int) -> None:
        self._run, self._most = run, most
        self._waiting: list[tuple[Item, asyncio.Future[Result]]] = []
        self._running: asyncio.Task[None] | None = None

    def submit(self, item: Item) -> asyncio.Future[Result]:
        done: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._waiting.append((item, done))
        if self._running is None:
            self._running = asyncio.create_task(self._run_waiting(), name="batches")
        return done

    async def _run_waiting(self) -> None:
        try:
            while batch := self._waiting[: self._most]:
                del self._waiting[: self._most]
                try:
                    results = await self._run([item for item, _ in batch])
                    for (_, done), result in zip(batch, results, strict=True):
                        if not done.cancelled():
                            done.set_result(result)
                except Exception as error:
                    for _, done in batch:
                        if not done.done():
                            done.set_exception(error)
        finally:
            self._running = None
