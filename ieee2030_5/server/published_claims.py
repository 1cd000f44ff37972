"""The operator's own controls, read as far as the timeline has words for them."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from sqlalchemy import select

from gridcore import vocabulary as words
from gridcore.control import audiences
from gridcore.control.adapter import Unread
from gridcore.control.claims import Claim, Source, claim, during
from gridcore.devices.lookups import Lookup
from gridcore.store import Snapshot, batches
from ieee2030_5 import model as m
from ieee2030_5.server import documents, events, tables, values

_ROWS = tables.documents.c
_ROOTS = ("/derp", "/dr")
_ANY = Lookup(select(_ROWS.href).limit(1), _ROWS.parent)
_AUSTRALIAN = {
    "op_mod_exp_lim_w": words.ExportLimit,
    "op_mod_imp_lim_w": words.ImportLimit,
    "op_mod_gen_lim_w": words.GenerationLimit,
    "op_mod_load_lim_w": words.LoadLimit,
}


class Control(NamedTuple):
    """An event or a default control, with the primacy of its program."""

    model: Any
    audience: str
    primacy: int


def controls_for(
    db: Snapshot, devices: Sequence[words.Device], since: float
) -> dict[str, list[Control]]:
    """By audience. For a time that is past, those of every group, as sites may have moved."""
    if not _ANY(db, _ROOTS):
        return {}
    codes = list({code for device in devices for code in audiences.of(device)})
    top = _ROWS.parent.in_(_ROOTS)
    conditions = [top & _ROWS.audience.in_(some) for some in batches(codes)]
    conditions += [top & _ROWS.device_id.is_(None)] * (since < int(db.time))
    programs = {one.href: one for where in conditions for one in documents.where(db, where)}
    found: dict[str, list[Control]] = {}
    unfinished = _ROWS.until.is_(None) | (_ROWS.until > since + events.KEPT)
    for href, program in programs.items():
        primacy = program.model.primacy
        if href.endswith(f"/{program.audience}"):  # a group's own program follows its primacy
            primacy = audiences.primacy_for(db, program.audience)
        lists = _ROWS.parent.in_([f"{href}/{name}" for name in ("derc", "dderc", "edc")])
        for one in documents.where(db, lists & unfinished):
            found.setdefault(one.audience, []).append(Control(one.model, one.audience, primacy))
    return found


def _action(name: str, value: Any, uses_csip_aus: bool, rating: float | None) -> Any:
    """None for a mode that cannot be read."""
    if getattr(value, "disabled", False):
        return None
    if name in _AUSTRALIAN:
        watts = values.amount(value) or 0.0
        return _AUSTRALIAN[name](watts) if watts >= 0 else None
    if name == "op_mod_connect":
        return words.Connect(value)
    if name == "op_mod_energize":
        return words.Energize(value)
    if name == "op_mod_target_w":
        return words.Setpoint(0.0 - (values.amount(value) or 0.0))
    if name == "op_mod_max_lim_w" and not uses_csip_aus:
        share = getattr(value, "value", value) / 10_000
        return words.ExportLimit(share * (rating or 0)) if rating or not share else None
    return None


def _modes(model: Any, uses_csip_aus: bool) -> Iterator[tuple[str, Any]]:
    """Those that the device is served."""
    for field in dataclasses.fields(base := model.der_control_base):
        value = getattr(base, field.name)
        is_served = uses_csip_aus or field.name not in _AUSTRALIAN
        if value is not None and field.name.startswith("op_mod") and is_served:
            yield field.name, value


def read(
    controls: Sequence[Control], uses_csip_aus: bool, rating: float | None
) -> tuple[list[Claim], list[Unread]]:
    claims, unread = [], []
    period: tuple[float, float]
    for model, audience, primacy in controls:
        source, more = Source("publication", model.href), dict[str, Any](audience=audience)
        if isinstance(model, m.Event):
            status, start = model.event_status, model.interval.start
            period = (start, start + model.interval.duration)
            ended = events.is_ended_early(model)
            known = min(model.creation_time, status.date_time) if ended else status.date_time
            withdrawn = status.date_time if ended else math.inf
            more["rank"] = primacy, -model.creation_time, -int.from_bytes(model.mrid)
            more["spread"] = events.latest_end(model) - period[1]
        else:
            known, withdrawn = model.updated_time or 0, math.inf
            period = (known, math.inf)
            more |= {"rank": (primacy,), "fallback": True}
        first, last = period
        held = max(first, known), min(last, withdrawn)
        category = values.bits(getattr(model, "device_category", None))
        if isinstance(model, m.EndDeviceControl):
            unread.append(Unread(source, audience, *held, "is a load control"))
        elif category and category & events.EVERY_CATEGORY != events.EVERY_CATEGORY:
            unread.append(Unread(source, audience, *held, "is for some categories of device"))
        else:
            for name, value in _modes(model, uses_csip_aus):
                if (action := _action(name, value, uses_csip_aus, rating)) is None:
                    unread.append(Unread(source, audience, *held, f"sets {name}"))
                else:
                    claims.append(
                        during(claim(source, action, first, last, known, **more), known, withdrawn)
                    )
    return claims, unread
