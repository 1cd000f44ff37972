"""What a VEN is owed, and in what order. Polls and pushes both draw on it.

Only answers are stored. That something was sent is kept in memory, so that delivering costs no
write; after a restart whatever is unanswered goes out again, which rule 502 allows.
"""

import contextlib
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from sqlalchemy import bindparam, select

from gridcore.binding import Model
from gridcore.control import sites
from gridcore.control.adapter import Adapters
from gridcore.core import Core
from gridcore.devices import registry
from gridcore.store import Snapshot, StoreUnavailableError
from gridcore.store.batching import Batcher
from gridcore.store.cache import Cache, Cached
from gridcore.vocabulary import Device
from openadr import codec
from openadr import model as m
from openadr.events import Event, ranked
from openadr.terms import new_id
from openadr.vtn import events, issuing, records
from openadr.vtn.settings import VtnSettings
from openadr.vtn.tables import messages
from openadr.wire.events import write_event

_CAPACITY, _AT_ONCE = 250_000, 32
_BEFORE_EVENTS = ("oadrCancelPartyRegistration", "oadrRequestReregistration", "oadrRegisterReport")
_QUEUED = (
    select(messages.c.number, messages.c.name, messages.c.body)
    .where(messages.c.device_id == bindparam("device"))
    .order_by(messages.c.number)
)


@dataclass(slots=True)
class Mailbox:
    device: Device
    registration: records.Registration | None
    events: Sequence[events.HeldEvent]
    queued: Sequence[Any]
    is_owed: bool  # whether its events lag behind its timeline
    until: float  # when they next may
    quiet_until: float = 0.0  # known to hold nothing to send before then
    empty_poll: bytes | None = None  # the last poll that found nothing
    empty_answers: dict[str | None, bytes] = field(default_factory=dict)  # by compression


class OutboundMessage(NamedTuple):
    payload: Model
    keys: Sequence[Hashable]


def _load(adapters: Adapters, asking: list[Device], db: Snapshot) -> dict[int, Cached[Mailbox]]:
    known = {device.id: device for device in asking}
    enrolled = {
        one.id: one for one in registry.by_ids(db, list(known))
    }  # as this snapshot has them
    looks, boxes = issuing.look(db, adapters, list(enrolled.values())), {}
    for number, device in (known | enrolled).items():
        is_owed, until = looks.get(number, (False, math.inf))
        registration = records.registration_of(db, device)
        hears = registration and not (registration.report_only or registration.cancelling)
        held = events.current(db, device) if hears else ()
        queued = db.rows(_QUEUED, {"device": number}) or ()
        keys = (records.mail_key(number), records.ALL_MAIL, *sites.change_keys(device))
        box = Mailbox(known[number], registration, held, queued, is_owed, until)
        boxes[number] = Cached(box, keys, 0 if is_owed else until)
    return boxes


def _key(event: Event) -> Hashable:
    return event.id, event.modification


class Mailboxes:
    def __init__(self, core: Core, settings: VtnSettings) -> None:
        self._core = core
        self._clock = core.clock
        self._settings = settings
        self._boxes: Cache[int, Mailbox] = Cache(core.store, _CAPACITY)
        self._batches = Batcher(self._load_boxes, _AT_ONCE)
        self._sent: dict[int, dict[Hashable, tuple[float, int]]] = {}  # when, and how often

    def peek(self, device: Device) -> Mailbox | None:
        hit = self._boxes.peek(device.id)
        return hit.value if hit and hit.value.device is device else None

    async def _load_boxes(self, asking: list[Device]) -> list[Mailbox]:
        adapters = self._core.adapters
        boxes = await self._boxes.load_all(partial(_load, adapters, asking))
        if owed := [box.device for box in boxes.values() if box.is_owed]:
            ids = [device.id for device in owed]
            with contextlib.suppress(StoreUnavailableError):  # then they get the events they had
                await self._core.store.write(
                    lambda tx: issuing.issue(tx, adapters, registry.by_ids(tx, ids))
                )
                boxes |= await self._boxes.load_all(partial(_load, adapters, owed))
        return [boxes[device.id] for device in asking]

    async def box(self, device: Device) -> Mailbox:
        hit = self._boxes.peek(device.id)
        box = hit.value if hit else await self._batches.submit(device)
        if box.device is not device:  # it may have been amended while the box was loaded
            box.device, box.empty_poll = device, None
        return box

    def start_over(self, device: Device) -> None:
        self._sent.pop(device.id, None)

    def _due(self, box: Mailbox, key: Hashable, awaits_answer: bool = True) -> float:
        if (sent := self._sent.get(box.device.id, {}).get(key)) is None:
            return 0
        again = awaits_answer and sent[1] < self._settings.attempts
        return sent[0] + self._settings.resend_after if again else math.inf

    def next(self, box: Mailbox) -> OutboundMessage | None:
        """What to send now. If nothing, `quiet_until` says for how long."""
        now = self._clock.time()
        queued = [(self._due(box, row.number), row) for row in box.queued]
        news = min(
            (
                self._due(box, _key(held.event), held.event.response_required)
                for held in box.events
                if not held.answered and held.until > now
            ),
            default=math.inf,
        )
        ready = [row for due, row in queued if due <= now]
        urgent = [row for row in ready if row.name in _BEFORE_EVENTS]
        if news <= now and not urgent:
            return self.distribution(box)
        if ready:
            row = (urgent or ready)[0]
            return OutboundMessage(codec.read(row.body).model, [row.number])
        box.quiet_until = min([news, box.until, *(due for due, _ in queued)])
        return None

    def distribution(self, box: Mailbox, limit: int | None = None) -> OutboundMessage:
        now, time = self._clock.now(), self._clock.time()
        listed = ranked((held.event for held in box.events if held.until > time), now)[:limit]
        payload = m.OadrDistributeEvent(
            request_id=new_id("req"),
            vtn_id=self._settings.vtn_id,
            oadr_event=[write_event(event, now) for event in listed],
        )
        return OutboundMessage(payload, [_key(event) for event in listed])

    def sent(self, box: Mailbox, message: OutboundMessage) -> None:
        owed = {row.number for row in box.queued}
        owed |= {_key(held.event) for held in box.events if not held.answered}
        marks = {k: v for k, v in self._sent.pop(box.device.id, {}).items() if k in owed}
        for key in owed.intersection(message.keys):
            marks[key] = self._clock.time(), marks.get(key, (0, 0))[1] + 1
        if marks:
            self._sent[box.device.id] = marks
        box.quiet_until = 0
