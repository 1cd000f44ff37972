"""What starts and closes, as an `async with` block."""

from abc import ABC, abstractmethod
from typing import Self


class Running(ABC):
    """`close` also undoes a `start` that failed halfway."""

    @abstractmethod
    async def start(self) -> None: ...

    @abstractmethod
    async def close(self) -> None: ...

    async def __aenter__(self) -> Self:
        try:
            await self.start()
        except BaseException:
            await self.close()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()
