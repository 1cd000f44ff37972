"""The port on which a client takes its server's notifications or pushes."""

import asyncio
import ssl
from collections.abc import Awaitable, Callable

from aiohttp import web

from gridcore.errors import TielineError

Handler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]


class Inbox:
    def __init__(self) -> None:
        self._open: tuple[asyncio.Server, web.Server] | None = None

    async def open(self, handle: Handler, tls: ssl.SSLContext, host: str, port: int) -> str:
        """Listen, and return the origin, such as https://192.0.2.7:8445."""
        server = web.Server(handle, access_log=None)
        try:
            socket = await asyncio.get_running_loop().create_server(server, host, port, ssl=tls)
        except OSError as error:
            raise TielineError(
                f"cannot listen on {host} port {port}: {error.strerror}. "
                "Give an address of this machine, and a free port."
            ) from error
        self._open = socket, server
        named = f"[{host}]" if ":" in host else host
        return f"https://{named}:{socket.sockets[0].getsockname()[1]}"

    async def close(self) -> None:
        if self._open is not None:
            (socket, server), self._open = self._open, None
            socket.close()
            server.pre_shutdown()
            await server.shutdown(1)
