"""The IEEE 2030.5 server."""

from aiohttp import web

from gridcore.core import Core
from gridcore.http import Site
from gridcore.tls import Peer
from ieee2030_5.server.settings import Sep2Settings


class Sep2Server:
    def __init__(self, core: Core, settings: Sep2Settings) -> None: ...

    async def start(self, site: Site) -> None: ...

    async def close(self) -> None: ...

    async def handle(self, request: web.BaseRequest, peer: Peer | None) -> web.StreamResponse:
        return web.Response(status=501)
