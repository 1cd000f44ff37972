"""One head-end: its store, its protocol servers, its handlers and its ports."""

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
from gridcore.http import Listener, Site
from gridcore.identity import Identity
from gridcore.lifetime import Running
from gridcore.protocols import ProtocolPlugin
from gridcore.tls import ServerTls
from gridcore.tls.contexts import load_credential
from gridcore.vocabulary import Kind
from ieee2030_5.server import Sep2Operator
from openadr.vtn import VtnOperator
from tieline.agents.fog.link import UpstreamLink
from tieline.config import Config, is_loopback
from tieline.config.protocols import PROTOCOLS
from tieline.server.plugins import configured_handlers
from tieline.server.upkeep import Upkeep
from tieline.services import (
    access,
    audit,  # noqa: F401  (audit declares a table)
)
from tieline.services.alarms import Alarms
from tieline.services.commissioning.service import CommissioningRunner, Commissionings
from tieline.services.compliance import Compliance
from tieline.services.context import Services
from tieline.services.defaults import DefaultsService
from tieline.services.demand_response import DemandResponse
from tieline.services.envelopes import Envelopes
from tieline.services.grid_settings import GridSettingsService
from tieline.services.ledger import Ledger
from tieline.services.market_inputs import MarketInputs
from tieline.services.meters import Meters
from tieline.services.monitor import Monitor
from tieline.services.operator import Operator
from tieline.services.register import Register
from tieline.services.telemetry import Telemetry
from tieline.storage import database
from tieline.storage.folder import DataFolder

log = logging.getLogger(__name__)


class HeadEnd(Running):
    """Owns everything of one head-end, so several can run in one process.

    `async with HeadEnd(config) as head_end:` serves until the block ends. `open` alone gives the
    data without the ports, which is how the command line works beside a running server. `fleet`
    speaks to all devices; `sep2` and `openadr` hold what only one protocol has; `telemetry`
    streams and exports readings; `envelopes` loads each site's own limits; `defaults`,
    `grid_settings`, `compliance`, `alarms` and `register` are what the commands of those names do;
    `commissionings` tests new devices, and `meters` imports revenue-meter data.
    `demand_response` runs programs, and `ledger` gives statements and exports.
    `market_inputs` takes prices, forecasts and standing terms.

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
            holidays=server.holidays,
            callback_targets=callback_targets,
            has_upstream=settings.upstream is not None,
            envelope_horizon=settings.envelopes.horizon_seconds,
        )
        self._servers = {
            name: plugin.server(self.core, getattr(settings, name))
            for name, plugin in PROTOCOLS.items()
        }
        self._urls: dict[str, str] = {}  # by protocol, as are the servers and their TLS
        self._tls: dict[str, ServerTls] = {}
        self.sep2: Sep2Operator = self._servers["sep2"].operator
        self.openadr: VtnOperator = self._servers["openadr"].operator
        self.operator = Operator(self.core, self.folder)
        self.telemetry: Telemetry = Telemetry(self.core.store)
        self.envelopes: Envelopes = Envelopes(self.core, settings.envelopes, self.folder.path)
        self.grid_settings: GridSettingsService = GridSettingsService(self.core)
        self.meters: Meters = Meters(self.core)
        self.demand_response: DemandResponse = DemandResponse(self.core, settings.market)
        self.ledger: Ledger = Ledger(self.core)
        self.market_inputs: MarketInputs = MarketInputs(self.core)
        self.alarms: Alarms = Alarms(self.core.store)
        self.register: Register = Register(self.core.store)
        self.defaults: DefaultsService = DefaultsService(self.core)
        self.commissionings: Commissionings = Commissionings(self.core)
        runner = CommissioningRunner(self.core)
        self.core.leadership.while_leading(runner.start, runner.close)
        self.compliance: Compliance = Compliance(self.core, settings.compliance)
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
            envelopes=self.envelopes,
            grid_settings=self.grid_settings,
            alarms=self.alarms,
            meters=self.meters,
            demand_response=self.demand_response,
            ledger=self.ledger,
            market_inputs=self.market_inputs,
            defaults=self.defaults,
            commissionings=self.commissionings,
            compliance=self.compliance,
            monitor=self.monitor,
            link=self.link,
        )
        self.listeners = self.services.listeners
        self._opened = False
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
        """Admit a client called `name`, and return the identity issued to it in the folder `out`.

        `kind` is "device", "aggregator" or "ven", and `groups` are those that it joins. `edition`
        is that of its standard, such as "2023" or "2.0a", and `profile` an IEEE 2030.5 one such as
        "csip-aus"; both default to the head-end's. Raises TielineError if the name is taken, or
        these do not fit its kind.
        """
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
        """Open the data, bind the ports and start the handlers. The URLs are then known.

        Raises TielineError if another head-end serves this folder, or a port cannot be bound.
        """
        await self.open()
        if not self._shares_ports:  # else the workers' supervisor holds the folder
            self._running.enter_context(self.folder.exclusive())
        for handler in configured_handlers(self.config):
            self.add_handler(handler)
        sites = await self._load_sites()
        for name, site in sites.items():
            await self._bind(PROTOCOLS[name], site)
        await self._bind_console()
        self.sep2_url, self.openadr_url = self._urls["sep2"], self._urls["openadr"]
        self.folder.remember(
            {
                "database": self.folder.named_database(),
                **{f"{name}_url": url for name, url in self._urls.items()},
                "console_url": self.console_url,
            }
        )
        await self.core.store.follow()
        upkeep = Upkeep(self.core, self.folder, self._tls, self._renew_certificates)
        self._running.push_async_callback(upkeep.close)
        await upkeep.start()
        self._running.push_async_callback(self.monitor.close)
        await self.monitor.start()
        for name, site in sites.items():
            await self._servers[name].start(replace(site, url=self._urls[name]))
            self._running.push_async_callback(self._servers[name].close)
        self._running.push_async_callback(self.core.stop)
        await self.core.start()
        for listener in self.listeners.values():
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

    async def _bind(self, plugin: ProtocolPlugin, site: Site) -> None:
        settings, name = self.config.settings, plugin.name
        if not settings.proxy.plain_http:
            refused = self.monitor.refused
            self._tls[name] = ServerTls(plugin.tls, site.credentials, site.roots, refused)
        listener = self.listeners[plugin.title] = Listener(
            self._servers[name].handle,
            self._tls.get(name),
            settings.limits,
            proxy=settings.proxy,
            profile=plugin.tls,
            observer=self.monitor,
            plain=getattr(self._servers[name], "plain", None),
        )
        await listener.bind(site.host, settings.port_of(name) or 0, shared=site.shared)
        self._running.push_async_callback(listener.close)
        url = settings.url_of(name) or self.folder.url("https", listener.port)
        self._urls[name] = url.rstrip("/")

    async def _bind_console(self) -> None:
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

    async def _load_sites(self) -> dict[str, Site]:
        folder, settings = self.folder, self.config.settings

        def load() -> dict[str, Site]:
            roots, host = folder.authority.anchors(), settings.server.host
            return {
                plugin.name: Site(
                    self._urls.get(plugin.name, ""),
                    host,
                    folder.credentials(plugin.tls),
                    roots,
                    self._shares_ports,
                )
                for plugin in settings.served()
            }

        return await asyncio.to_thread(load)

    async def _renew_certificates(self) -> None:
        """Show new connections what the files hold now. Open ones go on as they are."""
        sites = await self._load_sites()
        for name, tls in self._tls.items():
            tls.reload(sites[name].credentials)
            tls.trust(sites[name].roots)
        if isinstance(console := self.listeners["console"].tls, ssl.SSLContext):
            load_credential(console, self.folder.console_credential())
        for name, site in sites.items():
            self._servers[name].renew(site)
        log.info("the certificates are loaded anew")
