"""What OpenADR can say to each VEN, and what the operator has published for it."""

import math
from collections.abc import Collection, Hashable, Sequence
from datetime import timedelta
from typing import Any

from sqlalchemy import bindparam, select

from gridcore.control import audiences
from gridcore.control.adapter import Receiver, Unread
from gridcore.control.claims import Claim, Rank, Source, claim, during
from gridcore.core import Core
from gridcore.devices.lookups import Lookup
from gridcore.store import Snapshot
from gridcore.vocabulary import Action, Device, Dispatch, Instruction, steps_of
from openadr.errors import ApplicationError
from openadr.events import Event
from openadr.mapping.instructions import event_of, orders_of
from openadr.vtn import events, publishing, tables
from openadr.vtn.settings import VtnSettings
from openadr.wire import profile_a

_NO_DEFAULTS = "OpenADR has no limit that holds between events; send it a long dispatch instead"
_NOT_MARKED = (
    "a VEN may take a limit for an order to draw that much; if this one understands limits, say so "
    "with `tieline devices set NAME limits=understood`"
)
_OPEN_ENDED = timedelta(days=36_600)
_PUBLISHED = Lookup(
    select(tables.events.c.body, tables.holders)
    .join(tables.holders)
    .where(tables.events.c.origin == "operator", tables.events.c.until > bindparam("since")),
    tables.holders.c.device_id,
)


class _Batch:
    def __init__(self, core: Core, settings: VtnSettings, db: Snapshot) -> None:
        self.core, self.context, self._now = core, settings.market_contexts[0], db.now
        self._objections: dict[Hashable, tuple[str | None, str | None]] = {}

    def event_of(self, instruction: Instruction, **terms: Any) -> Event:
        now = self._now.replace(microsecond=0)
        usual: dict[str, Any] = {
            "id": "trial",
            "to": "",
            "start": now,
            "duration": timedelta(hours=1),
            "created": now,
            "changed": now,
        }
        dispatch = Dispatch(instruction=instruction, **usual | terms)
        return event_of(dispatch, self.context, self.core.currency)

    def objections(self, claim: Claim) -> tuple[str | None, str | None]:
        """Why the schema would refuse it, and why a 2.0a VEN would."""
        key = (claim.source, claim.dispatch.revision) if claim.dispatch else claim.mode
        if key not in self._objections:
            event = (
                event_of(claim.dispatch, self.context, self.core.currency)
                if claim.dispatch
                else self.event_of(claim.action)
            )
            unwritable = publishing.unwritable(event, event.start) if claim.dispatch else None
            self._objections[key] = unwritable, profile_a.objection(event)
        return self._objections[key]


class VenReceiver(Receiver):
    best = 1

    def __init__(self, batch: _Batch, device: Device, only_reports: bool) -> None:
        self.batch, self._device, self._only_reports = batch, device, only_reports
        self._uncut: Collection[str] = ()
        self.lead = batch.core.envelope_horizon

    def refusal(self, claim: Claim) -> str | None:
        if claim.fallback:
            return _NO_DEFAULTS
        unwritable, not_in_2_0a = self.batch.objections(claim)
        if unwritable or (not_in_2_0a and self._device.edition == "2.0a"):
            return unwritable or not_in_2_0a
        if self._only_reports:
            return events.REPORT_ONLY
        is_marked = self._device.options.get("limits") == "understood"
        return _NOT_MARKED if claim.source.kind == "envelope" and not is_marked else None

    def left_to_device(self, claims: Sequence[Claim]) -> Collection[str]:
        """A VEN breaks a tie by the start, which is known only for a dispatch that is never cut."""
        sources: dict[str, set[Source]] = {}
        for one in claims:
            if one.source.kind != "publication" and one.refusal is None and one.start < one.end:
                sources.setdefault(one.mode, set()).add(one.source)
        self._uncut = {
            mode for mode, own in sources.items() if [one.kind for one in own] == ["dispatch"]
        }
        return self._uncut

    def wire_rank(self, claim: Claim, under_backstop: bool = False) -> Rank:
        if (dispatch := claim.dispatch) is None:
            return math.inf if claim.fallback else 1, math.inf
        start = dispatch.start.timestamp() if claim.mode in self._uncut else math.inf
        return 1 if dispatch.mandatory else math.inf, start, dispatch.id


def _steps(event: Event) -> list[tuple[float, float, Action]] | None:
    """None unless it is for the whole site, and the vocabulary has words for it."""
    try:
        orders = [] if event.test else orders_of(event, None)
    except ApplicationError:
        return None
    if any(order.resource is not None for order in orders):
        return None
    return [
        (int(start.timestamp()), int((start + length).timestamp()), action)
        for order in orders
        for start, length, action in steps_of(
            order.instruction, order.start, order.duration or _OPEN_ENDED
        )
    ]


def _read(row: Any, receiver: VenReceiver) -> None:
    event, audience = events.decode(row.body), audiences.own(row.device_id)
    source, start = Source("publication", event.id), int(event.start.timestamp())
    known, until = int(row.given_at or start), math.inf
    if event.cancelled:
        until = int((event.modified or event.start).timestamp())
    if row.withdrawn and row.source != events.OVERRIDDEN:
        until = min(until, int(row.withdrawn_at or 0))
    if (steps := _steps(event)) is None:
        end = min(until, event.end.timestamp() if event.end else math.inf)
        what = "is for a part of the site, or has a signal of its own"
        receiver.unread = [*receiver.unread, Unread(source, audience, start, end, what)]
        return
    more: dict[str, Any] = {"audience": audience, "spread": event.start_after.total_seconds()}
    more["rank"] = (event.priority or math.inf, start, event.id)
    claims = (claim(source, action, begin, end, known, **more) for begin, end, action in steps)
    receiver.published = [*receiver.published, *(during(c, known, until) for c in claims)]


def receivers(
    core: Core, settings: VtnSettings, db: Snapshot, devices: Sequence[Device], since: float
) -> dict[int, Receiver]:
    batch, deaf = _Batch(core, settings, db), events.only_reporting(db, devices)
    found = {device.id: VenReceiver(batch, device, device.id in deaf) for device in devices}
    for row in _PUBLISHED(db, found, since=since):
        _read(row, found[row.device_id])
    return {**found}
