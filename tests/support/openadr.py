"""Help for the OpenADR tests."""

import asyncio
import inspect


async def eventually(condition, *arguments):
    """The first true result of a plain or async function, waited for in real time."""
    async with asyncio.timeout(60):
        while True:
            result = condition(*arguments)
            if result := await result if inspect.isawaitable(result) else result:
                return result
            await asyncio.sleep(0.05)
