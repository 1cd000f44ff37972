"""The client's conversation with its server: register, poll, subscribe and send."""

from __future__ import annotations

import asyncio
import logging
import math
from typing import Any

from gridcore.binding import MessageError
from gridcore.clients.errors import RegistrationError, TransportError
from gridcore.errors import TielineError
from ieee2030_5 import model as m
from ieee2030_5.client import registration
from ieee2030_5.client.agent import Agent
from ieee2030_5.client.connection import items_of
from ieee2030_5.client.poller import Poller
from ieee2030_5.client.programs import Survey, Surveyor
from ieee2030_5.client.session import Session
from ieee2030_5.client.state import Letter
from ieee2030_5.client.subscriptions import Subscriptions

log = logging.getLogger(__name__)

_FIRST_RETRY, _LAST_RETRY = 15.0, 300.0
_STALE = (400, 401, 403, 404, 410)  # may mean that the links we hold are no longer the server's


class Conversation:
    def __init__(self, session: Session, own: Agent) -> None:
        self.session, self.connection, self.own = session, session.connection, own
        self.managed: dict[bytes, Agent] = {}
        self.refused: list[Any] | None = None  # set it to a list to be told of refused messages
        self.tried = asyncio.Event()
        self.outage: TielineError | None = None
        self._turn = asyncio.Lock()
        self._poller = Poller(self.connection, session.clock)
        self._subscriptions = Subscriptions(session, self._poller)
        self._applying = {own.lfdi} if session.settings.register else set()
        self._device_rate = 900.0
        self._moves = self._failures = 0
        self._doubted: set[int] = set()

    async def start(self) -> None:
        session = self.session
        self.own.restore()
        for lfdi in session.state.load("managed") if session.settings.aggregator else ():
            self._managed(bytes.fromhex(lfdi))
        await self.connection.start()
        if session.settings.listen:
            await self._subscriptions.listen(*session.settings.listen)

    async def close(self) -> None:
        await self._subscriptions.close()
        await self.session.close()

    def everyone(self) -> list[Agent]:
        return [self.own, *self.managed.values()]

    def manage(self, lfdi: bytes, pin: int | None) -> None:
        self._managed(lfdi).pin = pin
        self._applying.add(lfdi)
        self._poller.expire(self.connection.url)
        self.session.talk.set()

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
            self._applying.discard(agent.lfdi)
            self._poller.expire()
            with self.session.state.durably():
                self.session.state.drop("managed", agent.lfdi.hex())
                agent.erase()
            agent.end_device = None
            agent.end_streams()

    async def run(self) -> None:
        session, clock = self.session, self.session.clock
        while True:
            session.talk.clear()
            quiet, retry = 0.0, True
            try:
                async with self._turn:
                    if self._due() <= clock.time():
                        await self._poll()
                    retry = not await self._deliver() or self.own.end_device is None
                self.outage = None
            except Exception as error:
                quiet = self._note_outage(error)
            self.tried.set()
            self._failures = self._failures + 1 if retry else 0
            now, due = clock.time(), self._due()
            if retry:
                pause = min(_LAST_RETRY, _FIRST_RETRY * 2 ** min(self._failures - 1, 8))
                poll = self._poller.next_tick() if self.outage or self.own.problem else due
                due = min(now + pause, poll)
                if quiet:  # the server asked for it, so nothing new may break it
                    await clock.sleep(max(quiet, due - now) if quiet < 0 else quiet)
                    continue
            await clock.wait(session.talk, due)

    def _due(self) -> float:
        return min(self._poller.due, self._subscriptions.due)

    def _note_outage(self, error: Exception) -> float:
        """How long the server wants to be left alone; below zero if it does not say."""
        if not isinstance(error, TielineError):
            log.error("the exchange with the server failed", exc_info=error)
            error = TielineError(f"the exchange with the server failed: {error!r}")
        elif self.outage is None:
            log.warning("%s; trying again", error)
        self.outage = error
        self._subscriptions.doubt()
        if isinstance(error, TransportError) and error.is_outage and error.status:
            return min(error.retry_after, 86_400) or -1
        return 0

    async def _poll(self) -> None:
        poller, session = self._poller, self.session
        poller.begin()
        entry = await poller.read(m.Link(href=self.connection.url), m.DeviceCapability)
        if (root := entry.model) is None:
            poller.expire()
            raise entry.error or TransportError(f"{self.connection.url} is empty")
        session.root = root
        listing = await poller.read(root.end_device_list_link, m.EndDeviceList)
        await self._keep_time(root.time_link)
        self._device_rate = listing.rate
        if listing.error:
            poller.expire(self.connection.url, self.connection.locate(root.end_device_list_link))
            raise listing.error
        listed = items_of(listing.model)
        if session.settings.aggregator:
            for one in listed:
                if one.lfdi and one.lfdi != self.own.lfdi:
                    self._managed(one.lfdi)
        by_lfdi = {one.lfdi: one for one in listed}
        waiting = iter(self.everyone())

        async def work() -> None:
            for device in waiting:
                own = by_lfdi.get(device.lfdi) or registration.find(listed, device.lfdi)
                await self._follow(device, own, listing.rate)

        workers = (work() for _ in range(min(session.settings.connections, 1 + len(self.managed))))
        for result in await asyncio.gather(*workers, return_exceptions=True):
            if isinstance(result, BaseException):
                raise result
        poller.finish()
        session.remember_server()
        if self.own.end_device:
            await self._subscriptions.maintain(self.own.end_device.subscription_list_link)
        else:
            poller.expire()
        if self.connection.moves != self._moves:
            self._rediscover()

    def _rediscover(self) -> None:
        """After a 301, once: a server may keep linking to what has moved."""
        if self._poller.may_rediscover():
            self._poller.expire()
            for device in self.everyone():
                device.courier.forget()
        self._moves = self.connection.moves

    async def _keep_time(self, link: m.Link | None) -> None:
        if link is not None:
            url, before = self.connection.locate(link), self.session.time.offset
            self._poller.times[url] = self.session.time
            await self._poller.read(link, m.Time)
            if self.session.time.offset != before:
                self.session.think.set()

    async def _follow(self, device: Agent, own: m.EndDevice | None, rate: float) -> None:
        poller, session = self._poller, self.session
        if own and device is self.own and session.settings.register:
            self._applying.add(self.own.lfdi)  # in case the server is reset
        try:
            own = own or await self._register(device)
            await registration.check(poller, own, device.pin)
        except RegistrationError as error:
            if str(error) != str(device.problem):
                log.warning("%s", error)
            device.end_device, device.problem = None, error
            device.courier.forget()
            if session.links().end_device_list_link:  # else the server shows us nothing at all
                device.learn(Survey())
            return
        device.end_device, device.problem = own, None
        if device is not self.own:
            self._applying.discard(device.lfdi)  # one that the operator removes stays removed
        elif session.settings.aggregator:
            return
        await poller.read(own.der_list_link, m.DERList, rate)
        surveyor = Surveyor(poller, session.settings.follow, session.time.offset)
        device.learn(await surveyor.survey(own, session.links(), rate))
        await self._read_post_rate(device, rate)

    async def _read_post_rate(self, device: Agent, rate: float) -> None:
        if not device.sampled:
            return
        link, own = self.session.links().mirror_usage_point_list_link, device.courier.mirrors
        link = link and m.Link(href=link.href)  # its count is from before the mirrors were made
        listing = await self._poller.read(link, m.MirrorUsagePointList, rate, tuple(own))
        self._poller.again(listing)
        mirrors = [one for one in items_of(listing.model) if one.mrid in own]
        if own and not mirrors:
            link = m.Link(href=next(iter(own.values())))
            mirrors = [(await self._poller.read(link, m.MirrorUsagePoint, rate)).model]
        rates = [one.post_rate for one in mirrors if one and one.post_rate]
        if rates and min(rates) != device.mirror_rate:
            device.mirror_rate = min(rates)
            self.session.think.set()

    async def _register(self, device: Agent) -> m.EndDevice:
        link, session = self.session.links().end_device_list_link, self.session
        unknown = f"the server does not list the LFDI {device.lfdi.hex().upper()}"
        if link is None or device.lfdi not in self._applying:
            raise RegistrationError(f"{unknown}; ask its operator to enrol it")
        asked = registration.application(device.lfdi, session.settings.category, session.now())
        try:
            location = await self.connection.send("POST", link, asked)
            own = await self.connection.get(location, m.EndDevice) if location else None
        except TransportError as error:
            if error.is_outage:
                raise
            if (error.status or 0) < 500:
                self._applying.discard(device.lfdi)
            raise RegistrationError(f"{unknown}, and {error}") from error
        self._applying.discard(device.lfdi)
        if own is None:
            raise RegistrationError(f"{unknown} yet")
        self._poller.expire()  # a member sees more links than an applicant
        return own

    async def _deliver(self) -> bool:
        """Send what waits, and say whether that was all. One kind's trouble holds up no other."""
        blocked: set[object] = set()
        for letter in self.session.state.letters():
            device = self.own if letter.lfdi == self.own.lfdi else self.managed.get(letter.lfdi)
            if device is None or device.end_device is None:
                continue
            model = letter.model()
            lane = letter.lfdi, letter.route, type(model)
            if lane not in blocked and not await self._send(device, letter, model):
                blocked.add(lane)
            if -math.inf < self._poller.due <= self.session.clock.time():
                await self._poll()  # a long backlog must not hold up the controls
        return not blocked

    async def _send(self, device: Agent, letter: Letter, model: Any) -> bool:
        assert device.end_device is not None
        try:
            if is_mirror := isinstance(model, m.MirrorUsagePoint):
                await self._read_post_rate(device, self._device_rate)
            await device.courier.deliver(
                model, letter.route, device.end_device, self.session.links()
            )
            if is_mirror:
                await self._read_post_rate(device, self._device_rate)
        except (TransportError, MessageError) as error:
            status = getattr(error, "status", 405)
            if isinstance(error, TransportError) and error.is_outage:
                raise
            if status == 408 or (status >= 500 and status != 501):
                log.warning("%s; trying again", error)
                return False
            stale = status in _STALE and (status != 400 or isinstance(model, m.MirrorUsagePoint))
            if stale and letter.number not in self._doubted:
                self._doubted.add(letter.number)
                device.courier.forget()
                self._poller.expire()
                await self._poll()
                return bool(device.end_device) and await self._send(device, letter, letter.model())
            log.warning("a %s is given up: %s", type(model).__name__, error)
            if self.refused is not None:
                self.refused.append(model)
                self.session.think.set()
        self._doubted.discard(letter.number)
        self.session.state.unqueue(letter.number)
        if self.connection.moves != self._moves:
            self._rediscover()
        return True
