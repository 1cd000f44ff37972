"""The loop that keeps a client in step with its server: register, poll, subscribe and send."""

from __future__ import annotations

import asyncio
import logging
import math

from gridcore.clients.errors import RegistrationError
from gridcore.errors import TielineError
from ieee2030_5 import model as m
from ieee2030_5.client import registration
from ieee2030_5.client.agent import Agent
from ieee2030_5.client.connection import items_of
from ieee2030_5.client.outbox import Outbox
from ieee2030_5.client.pacing import Pacer, new_backoff
from ieee2030_5.client.poller import DEFAULT_RATE, NOT_YET, Poller, Watched
from ieee2030_5.client.programs import RESERVATIONS, ProgramReader, ProgramSnapshot
from ieee2030_5.client.session import Session
from ieee2030_5.client.subscriptions import Subscriptions

log = logging.getLogger(__name__)


class Synchronizer:
    """A round follows all links from the root, with the last good answer for any that fails."""

    def __init__(self, session: Session, own: Agent) -> None:
        self.session, self.connection, self.own = session, session.connection, own
        self.managed: dict[bytes, Agent] = {}
        self.tried = asyncio.Event()  # the first round has come to something
        self._turn = asyncio.Lock()
        self._pacer = pacer = Pacer(session)
        self._poller = poller = Poller(session, pacer)
        self.outbox = Outbox(session, pacer, poller)
        self._subscriptions = Subscriptions(session, pacer, poller)
        self._registrar = registration.Registrar(session, pacer, poller)
        if session.settings.register:
            self._registrar.applying.add(own.lfdi)
        self._entry_error: TielineError | None = None  # of the root, or of its list of devices
        self._has_programs = self._was_out = False
        self._moves = 0
        self._next_poll = math.inf
        self._unlisted, self._look_again = new_backoff(), math.inf

    @property
    def outage(self) -> TielineError | None:
        """Why the server as a whole cannot be followed."""
        return self._pacer.outage or self._entry_error

    @property
    def connected(self) -> bool:
        return bool(self.own.end_device and not self.outage and not self._pacer.unanswered)

    async def start(self) -> None:
        session = self.session
        self.own.restore()
        for lfdi in session.state.load("managed") if session.settings.aggregator else ():
            self._managed(bytes.fromhex(lfdi))
        await self.connection.start()
        if session.settings.listen:
            await self._subscriptions.listen(*session.settings.listen)
        session.request_round()

    async def close(self) -> None:
        await self._pacer.close()
        await self._subscriptions.close()
        await self.session.close()

    def everyone(self) -> list[Agent]:
        return [self.own, *self.managed.values()]

    def _agent_of(self, lfdi: bytes) -> Agent | None:
        return self.own if lfdi == self.own.lfdi else self.managed.get(lfdi)

    def manage(self, lfdi: bytes, pin: int | None) -> None:
        self._managed(lfdi).pin = pin
        self._registrar.applying.add(lfdi)
        self.session.request_round()

    def _managed(self, lfdi: bytes) -> Agent:
        if lfdi not in self.managed:
            self.managed[lfdi] = Agent(self.session, lfdi)
            self.session.state.put("managed", lfdi.hex(), True)
        return self.managed[lfdi]

    async def release(self, agent: Agent) -> None:
        async with self._turn:  # or a round under way would take it up again from its list
            if agent.end_device and agent.end_device.href:
                await self.connection.delete(agent.end_device.href)
            self.managed.pop(agent.lfdi, None)
            self._registrar.applying.discard(agent.lfdi)
            self._poller.discard(m.EndDeviceList)
            self._poller.expire()
            with self.session.state.durably():
                self.session.state.drop("managed", agent.lfdi.hex())
                agent.erase()
            agent.end_device = None
            agent.end_streams()
        self.session.request_round()

    async def run(self) -> None:
        session, clock, crashes = self.session, self.session.clock, new_backoff()
        while True:
            session.wake_sync.clear()
            try:
                async with self._turn:
                    await self._synchronize()
            except Exception as error:  # such as a full disk
                log.exception("the exchange with the server failed")
                self._entry_error = TielineError(f"the exchange with the server failed: {error!r}")
                self.tried.set()
                await clock.sleep(crashes.failed())
                session.request_round()
                continue
            crashes.reset()
            due = max(min(self._round_due(), self.outbox.due), self._pacer.paused_until)
            wait = None if due == math.inf else max(0.0, due - clock.monotonic())
            await clock.wait_for(session.wake_sync, wait)

    def _round_due(self) -> float:
        return min(self._poller.due, self._subscriptions.due, self._registrar.due, self._look_again)

    async def _synchronize(self) -> None:
        pacer = self._pacer
        if self.session.round_wanted or pacer.is_due(max(self._round_due(), pacer.paused_until)):
            await self._round()
        if pacer.is_due(pacer.paused_until):
            await self.outbox.deliver(self._agent_of, self._between_messages)
        if self.connection.moves != self._moves:
            self._follow_move()
        if self._was_out != bool(self.outage):
            self._was_out = not self._was_out
            self._subscriptions.doubt()
        self.session.remember()
        is_informed = self.own.end_device and (self._has_programs or not pacer.busy)
        if self.outage or self.own.problem or is_informed:
            self.tried.set()

    async def _between_messages(self) -> None:
        """A long backlog must not hold up the controls."""
        if self.session.round_wanted or self._pacer.is_due(self._next_poll):
            await self._round()

    def _follow_move(self) -> None:
        """After a 301, once: a server may keep linking to what has moved."""
        if self._poller.rediscover():
            for agent in self.everyone():
                agent.publisher.forget()
        self._moves = self.connection.moves

    async def _round(self) -> None:
        poller, session = self._poller, self.session
        session.round_wanted = False
        if self._pacer.is_due(self._look_again):
            self._look_again = math.inf
            poller.expire()
        self._subscriptions.take_notifications()
        self._registrar.due = math.inf
        poller.begin()
        await self._follow_links()
        poller.finish()
        own = self.own.end_device
        await self._subscriptions.maintain(own.subscription_list_link if own else None)
        self._next_poll = poller.next_tick()
        if not self.own.problem:
            self._unlisted.reset()
        elif self._look_again == math.inf:
            now = session.clock.monotonic()
            self._look_again = min(now + self._unlisted.failed(), self._next_poll)

    async def _follow_links(self) -> None:
        poller, session = self._poller, self.session
        entry = await poller.read(m.Link(href=self.connection.url), m.DeviceCapability)
        self._entry_error = None if entry.error is NOT_YET else entry.error
        if (root := entry.model) is None:
            return
        session.root = root
        listing = await poller.read(root.end_device_list_link, m.EndDeviceList)
        if listing.error is not NOT_YET and not listing.is_partial:
            self._entry_error = self._entry_error or listing.error
        await self._keep_time(root.time_link)
        listed = items_of(listing.model)
        if session.settings.aggregator:
            for one in listed:
                if one.lfdi and one.lfdi != self.own.lfdi:
                    self._managed(one.lfdi)
        by_lfdi = {one.lfdi: one for one in listed}
        waiting = iter(self.everyone())

        async def work() -> None:
            for agent in waiting:
                own = by_lfdi.get(agent.lfdi) or registration.find(listed, agent.lfdi)
                try:
                    await self._follow(agent, own, listing)
                except Exception:
                    log.exception("the programs of %s cannot be followed", agent.lfdi.hex())

        workers = min(session.settings.connections, 1 + len(self.managed))
        await asyncio.gather(*(work() for _ in range(workers)))
        await self._read_post_rates(root.mirror_usage_point_list_link, listing.rate)

    async def _keep_time(self, link: m.Link | None) -> None:
        poller, clock = self._poller, self.session.time
        if link is None and poller.time_url in poller.watched:  # an assignment's stands in
            link = m.Link(href=poller.time_url or "")
        poller.time_url = poller.url_of(link)
        time = await poller.read(link, m.Time)
        if not (clock.known or clock.tells_no_time) and poller.failed_for(time) >= DEFAULT_RATE:
            log.warning("the server's Time cannot be read, so the device's clock is used")
            clock.tells_no_time = True
            self.session.wake_schedule.set()

    async def _follow(self, agent: Agent, own: m.EndDevice | None, listing: Watched) -> None:
        session, registrar = self.session, self._registrar
        if own and agent is self.own and session.settings.register:
            registrar.applying.add(agent.lfdi)  # in case the server is reset
        try:
            if own is None:
                await registrar.register(agent.lfdi, listing)
                return
            if not await registrar.check(own, agent.pin):
                return
        except RegistrationError as error:
            self._note_problem(agent, error)
            return
        if agent.end_device and agent.end_device.post_rate != own.post_rate:
            # The mirrors' rate comes first, and their list may not be due for a long time.
            mirrors = self._poller.url_of(session.links().mirror_usage_point_list_link)
            self._poller.expire(mirrors or "", *agent.publisher.mirrors.values())
        agent.end_device, agent.problem = own, None
        if agent is not self.own:
            registrar.applying.discard(agent.lfdi)  # one that the operator removes stays removed
        elif session.settings.aggregator:
            return
        reader = ProgramReader(self._poller, session.settings.follow)
        snapshot = await reader.read(own, session.links(), listing.rate)
        if self._poller.time_url is None and snapshot.whole and not session.time.tells_no_time:
            session.time.tells_no_time = True
            session.wake_schedule.set()
        agent.learn(snapshot)
        self._has_programs |= bool(snapshot.programs.keys() - snapshot.unread - {RESERVATIONS})
        await self._poller.read(own.der_list_link, m.DERList, version="once")

    def _note_problem(self, agent: Agent, error: RegistrationError) -> None:
        if str(error) != str(agent.problem):
            log.warning("%s", error)
        agent.end_device, agent.problem = None, error
        agent.publisher.forget()
        # An answer that cannot be read, or that shows nothing at all, lifts no control.
        is_proven = not isinstance(error, registration.UnprovenError)
        if is_proven and self.session.links().end_device_list_link:
            agent.learn(ProgramSnapshot())

    async def _read_post_rates(self, link: m.Link | None, rate: float) -> None:
        sampling = [
            agent for agent in self.everyone() if agent.reporter.sampled and agent.end_device
        ]
        if not sampling or link is None:
            return
        uncounted = m.Link(href=link.href)  # its count is from before the mirrors were made
        listing = await self._poller.read(uncounted, m.MirrorUsagePointList, rate)
        listed = {one.mrid: one for one in items_of(listing.model)}
        for agent in sampling:
            own = agent.publisher.mirrors
            mirrors = [listed[mrid] for mrid in own if mrid in listed]
            if own and not mirrors:
                first = m.Link(href=next(iter(own.values())))
                mirrors = [(await self._poller.read(first, m.MirrorUsagePoint, rate)).model]
            rates = [one.post_rate for one in mirrors if one and one.post_rate]
            if rates and min(rates) != agent.mirror_rate:
                agent.mirror_rate = min(rates)
                self.session.wake_schedule.set()
