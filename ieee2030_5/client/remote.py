"""The server as a device maker uses it, for what the client does not do by itself."""

from typing import Any, TypeVar

from gridcore.binding import Model
from ieee2030_5 import model as m
from ieee2030_5.client.connection import items_of
from ieee2030_5.client.session import Session

M = TypeVar("M", bound=Model)


class RemoteServer:
    """Each request is made at once, and raises TransportError unless it succeeds.

    Internal: `__init__`.
    """

    def __init__(self, _session: Session) -> None:
        self._session, self._connection = _session, _session.connection

    @property
    def links(self) -> m.DeviceCapability:
        """The server's DeviceCapability. Raises TielineError until it has been read."""
        return self._session.links()

    @property
    def edition(self) -> str:
        """The edition in use: "2018" or "2023"."""
        return self._connection.edition

    def now(self) -> int:
        """The server's time, in seconds since 1970; a guess until it has been read."""
        return self._session.now()

    async def get(self, target: m.Link | str, expect: type[M]) -> M | None:
        """The resource at `target`, a link or URL, as an `expect`; None if the answer is empty.

        A list comes with all its pages. An item that cannot be read is logged and left out.
        """
        return await self._connection.get(target, expect)

    async def items(self, link: m.Link | None) -> list[Any]:
        """The items of a linked list; none if there is no link."""
        return items_of(await self._connection.read(link)) if link else []

    async def put(self, target: m.Link | str, resource: Model) -> None:
        """Put `resource` at `target`, a link or URL. Raises MessageError if it is not valid."""
        await self._connection.send("PUT", target, resource)

    async def post(self, target: m.Link | str, resource: Model) -> str | None:
        """Add `resource` to the list at `target`, and return the Location, if any.

        Raises MessageError if it is not valid.
        """
        return await self._connection.send("POST", target, resource)

    async def delete(self, target: m.Link | str) -> None:
        """Delete the resource at a link or URL."""
        await self._connection.delete(target)
