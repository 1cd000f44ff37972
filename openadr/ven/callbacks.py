"""Calling the application, which may be slow."""

import asyncio
import inspect
from collections.abc import Callable
from typing import Any

from gridcore.errors import TielineError


class StalledError(TielineError):
    """An async function of the application's did not return in time, and was cancelled."""


async def called(
    name: str, seconds: float, function: Callable[..., Any], *arguments: object
) -> Any:
    """The result of a plain or an async function. Raises what it raises, or StalledError."""
    result = function(*arguments)
    if not inspect.isawaitable(result):
        return result
    try:
        async with asyncio.timeout(seconds) as limit:
            return await result
    except TimeoutError:
        if limit.expired():
            raise StalledError(f"{name} stalled: it did not return in {seconds:g} s") from None
        raise
