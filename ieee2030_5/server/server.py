"""Puts the server's parts together on a head-end's core."""

from contextlib import AsyncExitStack
from functools import partial
from urllib.parse import urlsplit

from aiohttp import web

from gridcore.core import Core
from gridcore.http import Application, Listener, Site
from gridcore.identity import lfdi_of, sfdi_of
from gridcore.tls import Peer
from ieee2030_5.server import upkeep
from ieee2030_5.server.adapter import Sep2Adapter
from ieee2030_5.server.application import Sep2Application
from ieee2030_5.server.notifier import Notifier
from ieee2030_5.server.operator import Sep2Operator
from ieee2030_5.server.routing import Router
from ieee2030_5.server.sets import RESOURCES
from ieee2030_5.server.sets.subscription import CHANNEL, FAN_OUT, fan_out, wake_watchers
from ieee2030_5.server.settings import Sep2Settings
from ieee2030_5.server.site_states import SiteStates
from ieee2030_5.server.view import ServerContext


class Sep2Server:
    """Until `start` it only reads and writes the store, which is how the command line uses it."""

    def __init__(self, core: Core, settings: Sep2Settings) -> None:
        self._context = context = ServerContext(core, settings, Router(RESOURCES))
        states = SiteStates(context)
        self._notifier = Notifier(context, states)
        self._plain: Listener | None = None
        self._advertising = AsyncExitStack()
        self.operator = Sep2Operator(context)
        self.plain = Sep2Application(context, states)
        core.adapters.add(Sep2Adapter(context))
        core.store.before_commit(wake_watchers)
        core.shared_outbox.register(CHANNEL, self._notifier.send)
        core.shared_outbox.register(FAN_OUT, partial(fan_out, core.store))
        core.shared_outbox.register(upkeep.CHANNEL, partial(upkeep.run, core.store))

    @property
    def handle(self) -> Application:
        return self.plain.handle

    @property
    def http_port(self) -> int | None:
        """The port of the plain-HTTP listener, if there is one."""
        return self._plain.port if self._plain else None

    async def start(self, site: Site) -> None:
        context, core = self._context, self._context.core
        context.url, context.lfdi = site.url, lfdi_of(site.credentials[0].der)
        context.started = core.clock.time()
        chores = upkeep.DOCUMENTS, upkeep.READING_SETS
        await core.store.write(lambda tx: tx.enqueue(upkeep.CHANNEL, chores), locks=())
        if context.settings.http_port is not None:
            answer = self._redirect if context.settings.http_redirect else self.handle
            self._plain = Listener(answer, None, core.limits)
            await self._plain.bind(site.host, context.settings.http_port, shared=site.shared)
            await self._plain.serve()
        self._notifier.start(site)
        if context.settings.advertise:
            from ieee2030_5.discovery import SUBTYPES, advertise

            announcement = advertise(
                context.settings.advertise,
                sfdi_of(context.lfdi),
                https_port=urlsplit(site.url).port or 443,
                http_port=self.http_port,
                edition=context.settings.edition,
                paths={name: f"/{name}" for name in SUBTYPES},
            )
            await self._advertising.enter_async_context(announcement)

    def renew(self, site: Site) -> None:
        """Go by another certificate, and other roots, from now on."""
        self._context.lfdi = lfdi_of(site.credentials[0].der)
        self._notifier.renew(site)

    async def close(self) -> None:
        await self._advertising.aclose()
        if self._plain is not None:
            await self._plain.close()
        await self._notifier.close()

    async def _redirect(self, request: web.BaseRequest, _peer: Peer | None) -> web.Response:
        target = self._context.url + request.rel_url.raw_path_qs
        return web.Response(status=301, headers={"Location": target})
