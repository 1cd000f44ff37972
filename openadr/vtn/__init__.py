"""The OpenADR 2.0b VTN."""

from aiohttp import web

from gridcore.core import Core
from gridcore.http import Site
from gridcore.tls import Peer
from openadr.vtn.settings import VtnSettings


class Vtn:
    def __init__(self, core: Core, settings: VtnSettings) -> None: ...

    async def start(self, site: Site) -> None: ...

    async def close(self) -> None: ...

    async def handle(self, request: web.BaseRequest, peer: Peer | None) -> web.StreamResponse:
        return web.Response(status=501)
