"""A site's issued events, as programs and their lists.

Each device has programs of its own for them, one for each audience that it is in, because the
same dispatch is said differently to different devices.
"""

from __future__ import annotations

import re
from collections.abc import Awaitable, Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

from gridcore import vocabulary as words
from gridcore.control import audiences, sites, targets
from gridcore.devices import registry
from gridcore.errors import TielineError
from gridcore.store import StoreUnavailableError, Transaction, batches
from ieee2030_5 import model as m
from ieee2030_5.server import action_mapping, events, grid_settings, issued, issuing, values
from ieee2030_5.server.documents import RESPONSES
from ieee2030_5.server.issued import Issued, Record
from ieee2030_5.server.receivers import Sep2Receiver
from ieee2030_5.server.routing import ResolvedPath
from ieee2030_5.server.view import ServerContext, View

T = TypeVar("T")

_TOKEN = re.compile(r"([0-9]+)-\w+(-\w+)?")
_RECEIPT_AND_STATES = b"\x03"
_ATTEMPTS, _AT_ONCE = 3, 32


def issue(tx: Transaction, context: ServerContext, devices: Sequence[words.Device]) -> None:
    """Bring the events of these sites up to date with their timelines."""
    tx.lock(*(registry.device_key(device.id) for device in devices))
    found = sites.load(tx, context.core.adapters, devices, int(tx.time))
    for site in found:
        plan = issuing.plan(site, tx.time)
        if plan.record is not _stored(site):
            issued.save(tx, site.device.id, plan.record, plan.past)
    targets.record(tx, found)


def _stored(site: sites.Site) -> Record:
    assert isinstance(site.receiver, Sep2Receiver)
    return site.receiver.record


async def when_issued(context: ServerContext, read: Callable[[set[int]], Awaitable[T]]) -> T:
    """Run `read`, whose views note in a set each site that is owed events; issue those; read again.

    An event is so on the disk before a device sees it. If it cannot be, the old ones are served.
    """
    for attempt in range(1, _ATTEMPTS + 1):
        outdated: set[int] = set()
        try:
            result = await read(outdated)
        except TielineError:
            if attempt == _ATTEMPTS or not await _issue_for(context, outdated):
                raise
        else:
            if attempt == _ATTEMPTS or not await _issue_for(context, outdated):
                break
    return result


async def _issue_for(context: ServerContext, ids: Collection[int]) -> bool:
    def work(some: Sequence[int], tx: Transaction) -> None:
        issue(tx, context, registry.by_ids(tx, some))

    try:
        for some in batches(sorted(ids), _AT_ONCE):
            await context.core.store.write(partial(work, some), map(registry.device_key, some))
    except StoreUnavailableError:
        return False
    return bool(ids)


def load_records(view: View, devices: Sequence[words.Device]) -> None:
    """Have the view know the records of these sites, and note those that are owed events."""
    devices = [device for device in devices if not view.knows(("issued", device.id))]
    for some in batches(devices, _AT_ONCE):
        planned, owed = _planned(view, some)
        if owed and isinstance(view.db, Transaction):
            issue(view.db, view.context, some)
            planned, owed = _planned(view, some)
        view.outdated |= owed
        for site, plan in planned:
            view.depends.update(sites.change_keys(site.device), [issued.change_key(site.device.id)])
            view.passed(plan.until)
            view.once(("issued", site.device.id), partial(_stored, site))


def _planned(
    view: View, devices: Sequence[words.Device]
) -> tuple[list[tuple[sites.Site, issuing.Plan]], set[int]]:
    """Also returns the ids of those that are owed something."""
    found = sites.load(view.db, view.context.core.adapters, devices, view.now)
    planned = [(site, issuing.plan(site, view.db.time)) for site in found]
    owed = {site.device.id for site, plan in planned if plan.record is not _stored(site)}
    return planned, owed.union(row["device_id"] for row in targets.owed(view.db, found))


def record_of(view: View, device: words.Device) -> Record:
    load_records(view, [device])
    return view.once(("issued", device.id), lambda: issued.NOTHING)


class ProgramUse(NamedTuple):
    """A program that is listed for the sake of its events."""

    family: str
    audience: str
    label: str
    title: str | None
    until: int


def programs_used(device: words.Device, record: Record) -> list[ProgramUse]:
    own, found = audiences.own(device.id), dict[tuple[str, str, str], ProgramUse]()
    used = [(e.family, e.audience, e.label, e.title, e.end) for e in record.events]
    used += [("tp", *tariff) for tariff in record.tariffs]
    for family, audience, label, title, end in sorted(used, key=lambda one: -one[4]):
        if (key := (family, audience or own, label)) not in found:
            # A tariff outlasts its prices, as a PriceResponseCfg or a subscription may point to it.
            stays = events.KEPT if family == "tp" else events.LINGER
            found[key] = ProgramUse(*key, title, end + stays)
    return list(found.values())


class Outline(NamedTuple):
    """All that a site's answers show of its record, but for the lists of events."""

    record: Record  # without its events
    used: list[ProgramUse]  # and not standing


def show_outline(view: View, device_id: int, outline: Outline) -> None:
    """Have the view show this in place of the record, and depend on nothing for it."""
    view.once(("issued", device_id), lambda: outline.record)
    view.once(("used", device_id), lambda: outline.used)


def standing_audiences(device: words.Device) -> list[str]:
    """Those whose programs are listed even while they are empty."""
    groups = [group for group in device.groups if not group.is_tag]
    return audiences.of(device, groups)


class Program(NamedTuple):
    device: words.Device
    audience: str
    label: str = ""
    title: str | None = None

    @property
    def token(self) -> str:
        return f"{self.device.id}-{self.audience}" + (f"-{self.label}" if self.label else "")

    @property
    def is_own(self) -> bool:
        """The site's plain program: of its defaults, envelopes, backstops and all that is cut."""
        return (self.audience, self.label) == (audiences.own(self.device.id), "")

    def mrid(self, view: View, part: str) -> bytes:
        return view.context.mrid(self.device.enrolled, self.device.name, self.token, part)

    def fields(self, view: View, family: str) -> dict[str, Any]:
        """What programs of every family have. A named one outranks its audience's plain one."""
        name, primacy = audiences.describe(self.device, self.audience)
        if self.is_own and not view.passed(record_of(view, self.device).backstop_until):
            primacy = 0
        return {
            "href": f"/{family}/{self.token}",
            "mrid": self.mrid(view, family),
            "description": values.text(self.title or name),
            "primacy": max(0, primacy - bool(self.label)),
        }


def programs(view: View, device: words.Device, family: str) -> list[Program]:
    return view.once(("programs", device.id, family), lambda: _programs(view, device, family))


def _programs(view: View, device: words.Device, family: str) -> list[Program]:
    if device.kind == "aggregator":
        return []
    own, record = audiences.own(device.id), record_of(view, device)
    found: dict[tuple[str, str], str | None] = {}
    if view.settings.standing_programs and family in ("derp", "dr"):
        found = {(code, ""): None for code in standing_audiences(device)}
    elif family == "derp" and (record.default_updated or grid_settings.in_force(view, device)):
        found = {(own, ""): None}
    used = view.once(("used", device.id), lambda: programs_used(device, record))
    for one in used:
        if one.family == family and one[1:3] not in found and not view.passed(one.until):
            found[one.audience, one.label] = one.title
    return [Program(device, *key, title) for key, title in found.items()]


def program_at(view: View, path: ResolvedPath) -> Program | None:
    """The dispatch program that a path lies in. None for one that the operator published."""
    top = path.top
    found = _TOKEN.fullmatch(top.token)
    device = view.device(found[1]) if found else None
    if device is None:
        return None
    return next((p for p in programs(view, device, top.above.token) if p.token == top.token), None)


def events_in(view: View, program: Program, path: ResolvedPath) -> list[Any]:
    family, own = path.top.above.token, audiences.own(program.device.id)
    return [
        _model(view, program.device, event, path.href)
        for event in record_of(view, program.device).events
        if (event.family, event.audience or own, event.label) == (family, *program[1:3])
    ]


def _model(view: View, device: words.Device, event: Issued, parent: str) -> m.Event:
    category = action_mapping.category_of(event.resource).to_bytes(4)
    common: dict[str, Any] = {
        "href": f"{parent}/{event.stamp}-{event.number}",
        "mrid": issued.mrid_of(event, device.id, view.settings.pen),
        "description": event.resource and values.text(event.resource),
        "reply_to": RESPONSES,
        "response_required": _RECEIPT_AND_STATES,
        "creation_time": event.created,
        "interval": m.DateTimeInterval(start=event.start, duration=event.end - event.start),
        "event_status": events.status(events.SCHEDULED, event.created)
        if event.cancelled is None
        else events.status(events.CANCELLED, event.cancelled),
    }
    if event.randomize_start:
        common["randomize_start"] = event.randomize_start
    if event.family == "tp":
        return m.TimeTariffInterval(**common, tou_tier=2 if event.values.get("peak") else 1)
    if event.family == "dr":
        return m.EndDeviceControl(
            **common,
            **action_mapping.load_fields(event.values),
            device_category=category,
            dr_program_mandatory=bool(event.values.get("mandatory")),
            load_shift_forward=False,
        )
    control = m.DERControl(**common, der_control_base=action_mapping.der_modes(event.values))
    control.device_category = category if event.resource else None
    return control


def with_backstops(view: View, published: list[Any]) -> list[Any]:
    """Published events, with those cancelled that would beat a backstop at the caller's site."""
    if published and view.caller is not None and view.caller.kind == "device":
        overridden = record_of(view, view.caller).overridden
        for event in published:
            if event.href in overridden and not events.is_ended_early(event):
                at = overridden[event.href]
                event.event_status = events.status(events.CANCELLED, at, "an emergency backstop")
    return published
