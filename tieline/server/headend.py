"""One head-end: its store, its two protocol servers, its handlers and its ports."""

import asyncio
import contextlib
import logging
import ssl
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from zoneinfo import ZoneInfo

from gridcore.clock import Clock, SystemClock
from gridcore.core import Core
from gridcore.fleet import Fleet
from gridcore.http import Application, Listener, Site
from gridcore.identity import Identity
from gridcore.lifetime import Running
from gridcore.tls import OPENADR, SEP2, Profile, ServerTls
from gridcore.tls.contexts import load_credential
from gridcore.vocabulary import Kind
from ieee2030_5.server import Sep2Operator
from ieee2030_5.server.server import Sep2Server
from openadr.vtn import VtnOperator
from openadr.vtn.server import Vtn
from tieline.agents.fog.link import UpstreamLink
from tieline.config import Config, is_loopback
from tieline.server.plugins import configured_handlers
from tieline.server.upkeep import Upkeep
from tieline.services import (
    access,
    audit,  # noqa: F401  (audit declares a table)
)
from tieline.services.context import Services
from tieline.services.monitor import Monitor
from tieline.services.operator import Operator
from tieline.storage import database
from tieline.storage.folder import DataFolder, LastStart

log = logging.getLogger(__name__)


class HeadEnd(Running):
    """Owns everything of one head-end, so several can run in one process.

    `async with HeadEnd(config) as head_end:` serves until the block ends. `open` alone gives the
    data without the ports, which is how the command line works beside a running server. `fleet`
    speaks to all devices; `sep2` and `openadr` hold what only one protocol has.

    Internal: `core`, `folder`, `operator`, `monitor`, `listeners`, `link`, `services`.
    """

    def __init__(self, config: Config, clock: Clock | None = None) -> None:
        self.config: Config = config
        self.folder = DataFolder(config)
        settings, server = config.settings, config.settings.server
        callback_targets = server.callback_targets
        if callback_targets is None:
            callback_targets = ("loopback",) if is_loopback(server.host) else ("public",)
        self.core = Core(
            self.folder.database(),
            clock or SystemClock(),
            limits=settings.limits,
            zone=ZoneInfo(server.timezone),
            currency=server.currency,
            callback_targets=callback_targets,
            has_upstream=settings.upstream is not None,
        )
        self._sep2 = Sep2Server(self.core, settings.sep2)
        self._vtn = Vtn(self.core, settings.openadr)
        self.sep2: Sep2Operator = self._sep2.operator
        self.openadr: VtnOperator = self._vtn.operator
        self.operator = Operator(self.core, self.folder)
        self.link = (
            UpstreamLink(self.core, settings.upstream, config.folder) if settings.upstream else None
        )
        self.sep2_url: str = ""  # the three are known once it has started
        self.openadr_url: str = ""
        self.console_url: str = ""
        if self.link:
            self.core.leadership.while_leading(self.link.start, self.link.close)
        self.monitor = Monitor(self.core)
        self.services = Services(
            config=config,
            folder=self.folder,
            core=self.core,
            operator=self.operator,
            sep2=self.sep2,
            openadr=self.openadr,
            monitor=self.monitor,
            link=self.link,
        )
        self.listeners = self.services.listeners
        self._opened = False
        self._tls: dict[str, ServerTls] = {}  # by profile
        self._shares_ports = server.workers > 1
        self._running = contextlib.AsyncExitStack()

    @property
    def fleet(self) -> Fleet:
        return self.core.fleet

    def add_handler(self, handler: object) -> None:
        """Add a function marked with `@on`, or a module or object with some, before starting."""
        self.core.bus.add(handler)

    async def enroll(
        self,
        name: str,
        kind: Kind = "device",
        *,
        out: Path | str,
        groups: Sequence[str] | str = (),
        edition: str | None = None,
        profile: str | None = None,
    ) -> Identity:
        """Admit a client, and issue it an identity in the folder `out`."""
        groups = (groups,) if isinstance(groups, str) else tuple(groups)
        details = {"groups": groups, "edition": edition, "profile": profile}
        await self.operator.enroll(name, kind=kind, out=Path(out), **details)
        return Identity.load(out)

    async def open(self) -> None:
        """Create what the data folder lacks, and bring its database up to date."""
        if not self._opened:
            self.folder.check_whole()
            self.folder.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            await database.prepare(self.core.store)  # first, as it refuses a newer version's
            await asyncio.to_thread(self.folder.complete)
            self._opened = True

    async def start(self) -> None:
        await self.open()
        server = self.config.settings.server
        if not self._shares_ports:  # else the workers' supervisor holds the folder
            self._running.enter_context(self.folder.exclusive())
        for handler in configured_handlers(self.config):
            self.add_handler(handler)
        sep2_site, vtn_site = await self._load_sites()
        roots, refused = sep2_site.roots, self.monitor.refused
        if not self.config.settings.proxy.plain_http:
            self._tls = {
                SEP2.name: ServerTls.sep2(sep2_site.credentials[0], roots, refused),
                OPENADR.name: ServerTls.openadr(vtn_site.credentials, roots, refused),
            }
        sep2 = await self._bind(self._sep2.handle, server.sep2_port, SEP2)
        vtn = await self._bind(self._vtn.handle, server.openadr_port, OPENADR)
        console = await self._bind_console()
        self.sep2_url = (server.sep2_url or self.folder.url("https", sep2.port)).rstrip("/")
        self.openadr_url = (server.openadr_url or self.folder.url("https", vtn.port)).rstrip("/")
        self.folder.remember(
            LastStart(
                database=self.folder.named_database(),
                sep2_url=self.sep2_url,
                openadr_url=self.openadr_url,
                console_url=self.console_url,
            )
        )
        await self.core.store.follow()
        upkeep = Upkeep(self.core, self.folder, self._tls, self._renew_certificates)
        self._running.push_async_callback(upkeep.close)
        await upkeep.start()
        self._running.push_async_callback(self.monitor.close)
        await self.monitor.start()
        await self._sep2.start(replace(sep2_site, url=self.sep2_url))
        self._running.push_async_callback(self._sep2.close)
        await self._vtn.start(replace(vtn_site, url=self.openadr_url))
        self._running.push_async_callback(self._vtn.close)
        self._running.push_async_callback(self.core.stop)
        await self.core.start()
        for listener in (sep2, vtn, console):
            self._running.push_async_callback(listener.close)
            await listener.serve()
        self.services.ready = True

    async def close(self) -> None:
        """Finish the requests under way, then stop."""
        self.services.ready = False
        try:
            await self._running.aclose()
        finally:
            await self.core.store.close()

    async def _bind(self, application: Application, port: int, profile: Profile) -> Listener:
        settings = self.config.settings
        listener = self.listeners[profile.name] = Listener(
            application,
            self._tls.get(profile.name),
            settings.limits,
            proxy=settings.proxy,
            profile=profile,
            observer=self.monitor,
        )
        await listener.bind(settings.server.host, port, shared=self._shares_ports)
        self._running.push_async_callback(listener.close)
        return listener

    async def _bind_console(self) -> Listener:
        # Commands that serve nothing need not load it.
        from tieline.server.operator_port import OperatorPort, console_tls

        settings, server = self.config.settings, self.config.settings.server
        secret = self.folder.token_file.read_text().strip()
        await self.core.store.write(lambda tx: access.adopt_first(tx, secret))
        console, tls = OperatorPort(self.services), console_tls(self.folder)
        listener = self.listeners["console"] = Listener(console.handle, tls, settings.limits)
        await listener.bind(server.console_host, server.console_port, shared=self._shares_ports)
        self._running.push_async_callback(listener.close)
        name = server.console_host if is_loopback(server.console_host) else None
        own_url = self.folder.url("https" if tls else "http", listener.port, name)
        self.console_url = self.services.console_url = (server.console_url or own_url).rstrip("/")
        return listener

    async def _load_sites(self) -> tuple[Site, Site]:
        folder, host = self.folder, self.config.settings.server.host

        def load() -> tuple[Site, Site]:
            roots = folder.authority.anchors()
            return (
                Site(self.sep2_url, host, [folder.sep2_credential()], roots, self._shares_ports),
                Site(self.openadr_url, host, folder.openadr_credentials(), roots),
            )

        return await asyncio.to_thread(load)

    async def _renew_certificates(self) -> None:
        """Show new connections what the files hold now. Open ones go on as they are."""
        sep2, vtn = await self._load_sites()
        for profile, site in ((SEP2, sep2), (OPENADR, vtn)):
            if tls := self._tls.get(profile.name):
                tls.reload(site.credentials)
                tls.trust(site.roots)
        if isinstance(console := self.listeners["console"].tls, ssl.SSLContext):
            load_credential(console, self.folder.console_credential())
        self._sep2.renew(sep2)
        self._vtn.renew(vtn)
        log.info("the certificates are loaded anew")
