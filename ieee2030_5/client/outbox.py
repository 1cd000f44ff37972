"""Delivery of the stored messages. One kind's trouble holds up no other kind."""

import logging
import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from gridcore.binding import MessageError
from gridcore.clients.errors import TransportError
from ieee2030_5 import model as m
from ieee2030_5.client.agent import Agent
from ieee2030_5.client.pacing import Pacer, Part
from ieee2030_5.client.poller import Poller
from ieee2030_5.client.session import Session
from ieee2030_5.client.state import OutboundMessage

log = logging.getLogger(__name__)

_STALE = (400, 401, 403, 404, 410)  # may mean that the links we hold are no longer the server's
_REDISCOVERY_PERIOD = 60


@dataclass(slots=True)
class _Lane:
    """The messages of one type from one device to one place, which keep their order."""

    part: Part = field(default_factory=Part)
    done: int = 0  # the number of the last that was delivered or given up
    rechecked: int = 0  # messages up to this number have had their links read afresh


class Outbox:
    def __init__(self, session: Session, pacer: Pacer, poller: Poller) -> None:
        self.on_refusal: Callable[[Any], None] | None = None  # told of each message given up
        self._session, self._pacer, self._poller = session, pacer, poller
        self._lanes: dict[object, _Lane] = {}

    @property
    def due(self) -> float:
        """When a lane that has failed is tried again."""
        parts = (lane.part for lane in self._lanes.values() if lane.part.task is None)
        return min((part.not_before for part in parts), default=math.inf)

    async def deliver(
        self, agent_of: Callable[[bytes], Agent | None], between: Callable[[], Awaitable[None]]
    ) -> None:
        """Send what waits and may be tried, and call `between` after each message."""
        waiting: set[object] = set()
        for message in self._session.state.outbound():
            agent = agent_of(message.lfdi)
            if agent is None or agent.end_device is None or (key := message.lane()) in waiting:
                continue
            lane = self._lanes.setdefault(key, _Lane())
            if message.number > lane.done and self._pacer.may_try(lane.part):
                await self._pacer.attempt(lane.part, partial(self._send, agent, lane, message))
                await between()
            if message.number > lane.done:
                waiting.add(key)
                if not self._pacer.is_due(self._pacer.paused_until):
                    return
        self._lanes = {
            key: lane for key, lane in self._lanes.items() if key in waiting or lane.part.task
        }

    async def _send(self, agent: Agent, lane: _Lane, message: OutboundMessage) -> None:
        session, model, mirrors = self._session, message.model(), len(agent.publisher.mirrors)
        if (device := agent.end_device) is None:
            return
        try:
            await agent.publisher.deliver(model, message.route, device, session.links())
        except TransportError as error:
            if self._will_retry(agent, lane, message, model, error):
                return
            self._give_up(model, error)
        except MessageError as error:
            self._give_up(model, error)
        else:
            self._pacer.succeeded(lane.part)
        lane.part.backoff.reset()
        lane.done = message.number
        session.state.unqueue(message.number)
        link = session.links().mirror_usage_point_list_link
        if link and len(agent.publisher.mirrors) > mirrors:  # a new mirror has a post rate
            self._poller.expire(session.connection.locate(link))

    def _will_retry(
        self, agent: Agent, lane: _Lane, message: OutboundMessage, model: Any, error: TransportError
    ) -> bool:
        if self._pacer.failed(lane.part, error):
            return True
        status = error.status or 0
        # A success here is an answer that could not be read, to a GET on the way.
        if error.is_outage or status < 300 or status == 408 or (status >= 500 and status != 501):
            if not lane.part.backoff.failures and error is not self._pacer.outage:
                log.warning("%s; trying again", error)
            self._pacer.hold_back(lane.part)
            return True
        is_stale = status in _STALE and (status != 400 or isinstance(model, m.MirrorUsagePoint))
        if not is_stale or message.number <= lane.rechecked:
            return False
        if self._poller.rediscover(_REDISCOVERY_PERIOD):
            self._session.request_round()
        else:
            self._pacer.hold_back(lane.part)
        lane.rechecked = message.number
        agent.publisher.forget()
        return True

    def _give_up(self, model: Any, error: Exception) -> None:
        log.warning("a %s is given up: %s", type(model).__name__, error)
        if self.on_refusal:
            self.on_refusal(model)
