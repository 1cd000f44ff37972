"""A device's dispatches as programs and events, made from the stored issues when they are read.

Each device has programs of its own for them, one for each audience that it is in, because the
same dispatch is said differently to different devices.
"""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import bindparam, func, select

from gridcore import vocabulary as words
from gridcore.control import audiences
from gridcore.devices import reports
from gridcore.store import Snapshot
from ieee2030_5 import model as m
from ieee2030_5.server import action_mapping, events, values
from ieee2030_5.server.action_mapping import Form
from ieee2030_5.server.documents import RESPONSES
from ieee2030_5.server.routing import ResolvedPath
from ieee2030_5.server.tables import default_limits, deliveries, issues
from ieee2030_5.server.view import View

_DISPATCH = msgspec.json.Decoder(words.Dispatch)
_TOKEN = re.compile(r"([0-9]+)-\w+(-\w+)?")
_RECEIPT_AND_STATES = b"\x03"

_OWN = select(issues, deliveries.c.form, deliveries.c.basis, deliveries.c.cancelled).where(
    deliveries.c.stamp == issues.c.stamp, deliveries.c.device_id == bindparam("device")
)
_SINCE = _OWN.where(issues.c.until > bindparam("since"))
_STAMPED = _OWN.where(issues.c.stamp == bindparam("stamp"))
_KINDS = (issues.c.audience, issues.c.label, issues.c.title, deliveries.c.form)
_SUMMARY = _OWN.with_only_columns(*_KINDS, func.max(issues.c.until)).group_by(*_KINDS)
_LIMITS = select(default_limits).where(default_limits.c.device_id == bindparam("device"))


def change_key(device_id: int) -> str:
    return f"sep2:dispatched:{device_id}"


class Program(NamedTuple):
    device: words.Device
    audience: str
    label: str = ""
    title: str | None = None

    @property
    def token(self) -> str:
        return f"{self.device.id}-{self.audience}" + (f"-{self.label}" if self.label else "")

    def mrid(self, view: View, part: str) -> bytes:
        return view.context.mrid(self.device.enrolled, self.device.name, self.token, part)

    def fields(self, view: View, family: str) -> dict[str, Any]:
        """What programs of every family have. A named one outranks its audience's plain one."""
        name, primacy = audiences.describe(self.device, self.audience)
        return {
            "href": f"/{family}/{self.token}",
            "mrid": self.mrid(view, family),
            "description": values.text(self.title or name),
            "primacy": max(0, primacy - bool(self.label)),
        }


class Step(NamedTuple):
    """One event of a dispatch, as one device was sent it."""

    dispatch: words.Dispatch
    number: int
    form: Form


def limits_of(view: View, device: words.Device) -> Any:
    view.depends.add(change_key(device.id))
    return view.once(
        ("limits", device.id), lambda: view.db.execute(_LIMITS, {"device": device.id}).first()
    )


def programs(view: View, device: words.Device, family: str) -> list[Program]:
    if device.kind == "aggregator":
        return []
    view.depends.add(change_key(device.id))
    own = audiences.own(device.id)
    found: dict[tuple[str, str], str | None] = {}
    if view.settings.standing_programs and family in ("derp", "dr"):
        tags = {audiences.of_group(group.id) for group in device.groups if group.is_tag}
        found = {(code, ""): None for code in audiences.of(device) if code not in tags}
    elif family == "derp" and limits_of(view, device):
        found = {(own, ""): None}
    summary = view.once(
        ("summary", device.id), lambda: view.db.execute(_SUMMARY, {"device": device.id}).all()
    )
    # A tariff outlasts its prices, as a PriceResponseCfg or a subscription may point to it.
    stays = events.KEPT if family == "tp" else events.LINGER
    for audience, label, title, form, until in summary:
        key = (audience or own, label)
        if (
            Form.from_stored(form).family == family
            and key not in found
            and not view.passed(until + stays)
        ):
            found[key] = title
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
    """The events of a program that have not ended, and those that may have superseded them."""
    family, own = path.top.above.token, audiences.own(program.device.id)

    def since(moment: float) -> list[Any]:
        return [
            row
            for row in view.db.execute(_SINCE, {"device": program.device.id, "since": moment})
            if (row.audience or own, row.label) == (program.audience, program.label)
            and Form.from_stored(row.form).family == family
        ]

    recently = view.now - events.LINGER
    rows = since(recently)
    if (first := min((row.start for row in rows), default=recently)) < recently:
        rows = since(first)
    return [event for row in rows for event in _events(view, program.device, row, path.href)]


def _events(view: View, device: words.Device, row: Any, parent: str) -> list[m.Event]:
    dispatch, form = _DISPATCH.decode(row.body), Form.from_stored(row.form, row.basis)
    created = int(dispatch.changed.timestamp())
    category = action_mapping.category_of(dispatch.resource).to_bytes(4)
    # Of two events made in one second the greater mRID wins, so the stamp comes first.
    head = row.stamp.to_bytes(6) + device.id.to_bytes(4)
    made: list[m.Event] = []
    for number, (start, duration, action) in enumerate(dispatch.steps()):
        interval = m.DateTimeInterval(
            start=int(start.timestamp()), duration=int(duration.total_seconds())
        )
        cut_short = row.cancelled is not None and row.cancelled < interval.start + interval.duration
        common: dict[str, Any] = {
            "href": f"{parent}/{row.stamp}-{number}",
            "mrid": head + number.to_bytes(2) + view.settings.pen.to_bytes(4),
            "description": dispatch.resource and values.text(dispatch.resource),
            "reply_to": RESPONSES,
            "response_required": _RECEIPT_AND_STATES,
            "creation_time": created,
            "interval": interval,
            "event_status": events.status(events.CANCELLED, int(row.cancelled))
            if cut_short
            else events.status(events.SCHEDULED, created),
        }
        if isinstance(action, words.Price):
            made.append(m.TimeTariffInterval(**common, tou_tier=2 if action.peak else 1))
        elif form.family == "derp":
            control = m.DERControl(
                **common, der_control_base=action_mapping.der_modes(action, form)
            )
            control.device_category = category if dispatch.resource else None
            made.append(control)
        else:
            made.append(
                m.EndDeviceControl(
                    **common,
                    **action_mapping.load_fields(action, form),
                    device_category=category,
                    dr_program_mandatory=dispatch.mandatory,
                    load_shift_forward=False,
                )
            )
    return made


def step_of(db: Snapshot, device: words.Device, mrid: bytes) -> Step | None:
    """What an event's mRID stands for, if this device was sent it."""
    if len(mrid) != 16 or int.from_bytes(mrid[6:10]) != device.id:
        return None
    row = db.execute(_STAMPED, {"device": device.id, "stamp": int.from_bytes(mrid[:6])}).first()
    if row is None:
        return None
    step = Step(
        _DISPATCH.decode(row.body),
        int.from_bytes(mrid[10:12]),
        Form.from_stored(row.form, row.basis),
    )
    return step if step.number < len(step.dispatch.steps()) else None


def shares_of_old_ratings(db: Snapshot, device: words.Device) -> list[str]:
    """The unfinished dispatches that went out as a share of a rating that has since changed."""
    now = reports.capabilities_of(db, [device]).get(device.id, words.Capability())
    charge_rating = now.max_charge_watts or now.max_watts
    return [
        row.dispatch_id
        for row in db.execute(_SINCE, {"device": device.id, "since": db.time})
        if row.cancelled is None
        and (form := Form.from_stored(row.form, row.basis)).name in ("percent", "fixed")
        and form.basis
        and (form.basis != now.max_watts or form.charge_basis not in (None, charge_rating))
    ]
