"""How payloads travel: simple HTTP, or XMPP."""

from typing import Protocol


class Link(Protocol):
    """The way to one peer."""

    async def post(self, service: str, body: bytes) -> bytes:
        """The answer, which may be empty. Raises TransportError."""

    async def close(self) -> None: ...
