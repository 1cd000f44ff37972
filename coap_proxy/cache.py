"""GET responses, kept for their Max-Age and then revalidated by ETag."""

import asyncio
from collections import OrderedDict
from dataclasses import dataclass

from aiocoap import Code, Message

from coap_proxy.connection import Connection, max_age
from coap_proxy.uri import Uri
from gridcore.clock import Clock

_Key = tuple[Uri, int | None, int]


@dataclass(frozen=True)
class _Entry:
    response: Message
    received: float
    lifetime: int


class Cache:
    """A bounded cache. Any write to a target outdates all of it: /on changes /power."""

    def __init__(self, clock: Clock, capacity: int) -> None:
        self._clock = clock
        self._capacity = capacity
        self._entries: OrderedDict[_Key, _Entry] = OrderedDict()
        self._pending: dict[_Key, asyncio.Task[_Entry]] = {}

    async def get(
        self, connection: Connection, uri: Uri, accept: int | None, revalidate: bool
    ) -> tuple[Message, int]:
        """The response, and the whole seconds for which it stays fresh."""
        key = (uri, accept, connection.writes)
        entry = self._entries.get(key)
        if entry and not revalidate:
            age = self._clock.time() - entry.received
            if 0 <= age < entry.lifetime:
                self._entries.move_to_end(key)
                return entry.response, int(entry.lifetime - age)
        if key not in self._pending:
            self._pending[key] = asyncio.create_task(self._fetch(connection, key, entry))
            self._pending[key].add_done_callback(lambda task: self._finished(key, task))
        # Identical requests share the exchange, which outlives a client that leaves.
        entry = await asyncio.shield(self._pending[key])
        return entry.response, entry.lifetime

    async def close(self) -> None:
        for task in self._pending.values():
            task.cancel()
        await asyncio.gather(*self._pending.values(), return_exceptions=True)

    def _finished(self, key: _Key, task: asyncio.Task[_Entry]) -> None:
        del self._pending[key]
        if not task.cancelled():
            task.exception()  # there may be no client left to hear of it

    async def _fetch(self, connection: Connection, key: _Key, stale: _Entry | None) -> _Entry:
        uri, accept, _ = key
        request = Message(code=Code.GET, uri_path=uri.path, uri_query=uri.query, accept=accept)
        if stale and stale.response.opt.etag:
            request.opt.etags = [stale.response.opt.etag]
        response = await connection.request(request)
        content = stale.response if stale and response.code == Code.VALID else response
        entry = _Entry(content, self._clock.time(), max_age(response))
        self._entries.pop(key, None)
        if content.code == Code.CONTENT:
            self._entries[key] = entry
            if len(self._entries) > self._capacity:
                self._entries.popitem(last=False)
        return entry
