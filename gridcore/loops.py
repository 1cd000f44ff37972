"""Background loops that outlive their own faults."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

log = logging.getLogger(__name__)

_FIRST_PAUSE, _LONGEST_PAUSE = 0.25, 30.0


async def keep_running(
    name: str,
    loop: Callable[[], Awaitable[object]],
    sleep: Callable[[float], Awaitable[object]] = asyncio.sleep,
) -> None:
    """Run `loop` until it returns. Whatever it raises is logged, and it starts again.

    A task that died unseen would leave the process up, and its work undone.
    """
    pause, timer = _FIRST_PAUSE, asyncio.get_running_loop()
    while True:
        began = timer.time()
        try:
            await loop()
            return
        except Exception:
            log.exception("the background loop %r failed, and starts again", name)
        pause = _FIRST_PAUSE if timer.time() - began > _LONGEST_PAUSE else pause
        await sleep(pause)
        pause = min(2 * pause, _LONGEST_PAUSE)


def start_loop(name: str, loop: Callable[[], Awaitable[object]]) -> asyncio.Task[None]:
    """For a loop on the machine's time. One on a Clock's is `clock.spawn(keep_running(...))`."""
    return asyncio.create_task(keep_running(name, loop), name=name)
