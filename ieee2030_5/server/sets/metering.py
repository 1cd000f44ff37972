"""Metering, and the mirrors through which devices fill it. Mirror /mup/N is usage point /upt/N."""

from __future__ import annotations

import random
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from gridcore.control import audiences
from gridcore.telemetry import recording
from gridcore.telemetry.samples import Sample
from gridcore.vocabulary import Device
from ieee2030_5 import model as m
from ieee2030_5.server import availability, documents, reading_sets, reading_types
from ieee2030_5.server.documents import Document
from ieee2030_5.server.errors import NO_ROOM, RequestError
from ieee2030_5.server.reading_types import SeriesMeaning
from ieee2030_5.server.resources import Resource
from ieee2030_5.server.routing import ResolvedPath, Trust, WriteResult
from ieee2030_5.server.sets.programs import assigned_list
from ieee2030_5.server.view import View
from ieee2030_5.server.writing import operator_list, require_room, save, slot_for

_METER = "/upt/*/mr/*"
_COUNTS_PER_LIMIT = 50


def _usage_point(mirror_href: str) -> str:
    return "/upt" + mirror_href.removeprefix("/mup")


def _meter_href(mirror_href: str, mrid: bytes) -> str:
    return f"{_usage_point(mirror_href)}/mr/{mrid.hex() or 0}"


def _owner(view: View, path: ResolvedPath) -> Device:
    device = view.device(view.audience_of(path)[1:])
    assert device is not None
    return device


def _declare(
    view: View,
    path: ResolvedPath,
    device: Device,
    mirror: m.MirrorUsagePoint,
    meters: Sequence[m.MirrorMeterReading],
) -> None:
    """Store a mirror with these meter readings added or changed, and copy it to its usage point."""
    audience, point = audiences.own(device.id), f"/upt/{path.token}"
    known = {meter.mrid: meter for meter in mirror.mirror_meter_reading}
    before = _demand_series(view, audience)
    names = ("mrid", "description", "version", "role_flags", "service_category_kind", "status")
    copy = m.UsagePoint(**{name: getattr(mirror, name) for name in names}, device_lfdi=device.lfdi)
    copies = [Document(point, "/upt", audience, copy)]
    for meter in meters:
        old, href = known.get(meter.mrid), _meter_href(path.href, meter.mrid)
        kind = meter.reading_type or (old and old.reading_type)
        if not kind:
            raise RequestError(
                f"the MirrorMeterReading {meter.mrid.hex().upper()} is new; give its ReadingType"
            )
        if old is None and view.extension:
            _refuse_taken(view, audience, meter.mrid)
        description = meter.description or (old.description if old else None)
        own: dict[str, Any] = {
            "mrid": meter.mrid,
            "description": description,
            "version": meter.version,
        }
        known[meter.mrid] = m.MirrorMeterReading(**own, reading_type=replace(kind, href=None))
        reading = m.MeterReading(**own, reading_type_link=m.ReadingTypeLink(href=f"{href}/rt"))
        copies.append(Document(href, f"{point}/mr", audience, reading, meter.mrid.hex()))
        copies.append(Document(f"{href}/rt", f"{href}/rt", audience, kind))
    if len(known) > (most := view.context.core.limits.objects_per_device):
        raise RequestError(f"a mirror holds at most {most} meter readings", reason=NO_ROOM)
    mirror.mirror_meter_reading = list(known.values())
    save(view, path, audience, mirror)
    documents.put(view.tx, *copies)
    recording.retire(view.tx, device, before - _demand_series(view, audience))


def _meanings(view: View, audience: str, mirror: m.MirrorUsagePoint) -> dict[bytes, SeriesMeaning]:
    may_be_netted = view.edition == "2023" and not reading_types.part_of(mirror)  # 2018 has no net
    stored = view.stored_in("/mup", audience) if may_be_netted else []
    return reading_types.meanings_of(
        mirror, view.edition, [x for x in stored if not reading_types.part_of(x)]
    )


def _demand_series(view: View, audience: str) -> set[tuple[str, str, str]]:
    """One that a new ReadingType ends must stop counting, or it is added to its successor."""
    return {
        (meaning.quantity, meaning.resource, meaning.channel)
        for mirror in view.stored_in("/mup", audience)
        for meaning in _meanings(view, audience, mirror).values()
    }


def _refuse_taken(view: View, audience: str, mrid: bytes) -> None:
    view.tx.lock(f"sep2:mrid:{mrid.hex()}")
    for found in documents.with_key(view.db, mrid.hex()):
        if isinstance(found.model, m.MeterReading) and found.audience != audience:
            raise RequestError(f"CSIP-AUS wants mRIDs unique, and {mrid.hex().upper()} is in use")


class PostedReadings(NamedTuple):
    view: View
    href: str  # of the mirror
    device: Device
    mirror: m.MirrorUsagePoint
    meters: Sequence[m.MirrorMeterReading]
    result: WriteResult = WriteResult()


def record(posts: Sequence[PostedReadings]) -> None:
    """Store the readings of posts that are in one transaction."""
    received, latest = [], []
    for view, mirror_href, device, mirror, meters, _ in posts:
        audience, until = audiences.own(device.id), view.now + view.settings.reading_seconds
        meaning = _meanings(view, audience, mirror)
        most, samples = view.context.core.limits.objects_per_device, list[Sample]()
        for meter in meters:
            samples += reading_types.samples_of(meter, meaning[meter.mrid], view.now)
            href = _meter_href(mirror_href, meter.mrid)
            if sets := meter.mirror_reading_set:
                reading_sets.put(view.tx, device.id, f"{href}/rs", sets, until)
                # Counting at every post is slow, so a list may pass its limit by a few in 100.
                if random.random() * most < _COUNTS_PER_LIMIT * len(sets):
                    reading_sets.trim(view.tx, device.id, f"{href}/rs", most)
            if meter.reading is not None:
                latest.append(Document(f"{href}/r", f"{href}/r", audience, meter.reading))
        received.append((view, device, samples))
    if posts:
        tx = posts[0].view.tx
        documents.put(tx, *latest, refiled=False)
        recording.record_posts(tx, [(device, samples) for _, device, samples in received])
        availability.follow_readings(received)


def _overwrite(
    view: View, path: ResolvedPath, device: Device, mirror: m.MirrorUsagePoint, old: Any
) -> None:
    meters, mirror.mirror_meter_reading = (
        mirror.mirror_meter_reading,
        old.mirror_meter_reading if old else [],
    )
    _declare(view, path, device, mirror, meters)
    record([PostedReadings(view, path.href, device, mirror, meters)])


def _create(view: View, path: ResolvedPath, mirror: m.MirrorUsagePoint) -> WriteResult:
    device = view.acting_for(mirror.device_lfdi)
    audience = audiences.own(device.id)
    slot, old = slot_for(view, path, audience, mirror, counter="UsagePointList")
    if old is None:
        require_room(view, path.href, audience)
    _overwrite(view, slot, device, mirror, old and old.model)
    return WriteResult(204 if old else 201, slot.href)


def _replace(view: View, path: ResolvedPath, mirror: m.MirrorUsagePoint) -> WriteResult:
    old, device = view.find(path), _owner(view, path)
    if mirror.mrid != old.mrid or mirror.device_lfdi != device.lfdi:
        raise RequestError("a mirror keeps its mRID and deviceLFDI; post a new one for others")
    _overwrite(view, path, device, mirror, old)
    return WriteResult()


def _posted(
    view: View, href: str, device: Device, mirror: m.MirrorUsagePoint, posted: Any
) -> tuple[PostedReadings, list[m.MirrorMeterReading]]:
    """Also returns those of its meter readings that the mirror has yet to declare."""
    single = isinstance(posted, m.MirrorMeterReading)
    meters = [posted] if single else posted.mirror_meter_reading
    known = {meter.mrid: meter.reading_type for meter in mirror.mirror_meter_reading}
    news = [x for x in meters if x.mrid not in known or x.reading_type not in (None, known[x.mrid])]
    location = _meter_href(href, posted.mrid) if single else f"{_usage_point(href)}/mr"
    return PostedReadings(view, href, device, mirror, meters, WriteResult(204, location)), news


def to_known_meters(
    view: View, href: str, device: Device, mirror: m.MirrorUsagePoint, posted: Any
) -> PostedReadings | None:
    """The post, ready for `record`, unless it changes the mirror."""
    post, news = _posted(view, href, device, mirror, posted)
    return None if news else post


def _post_readings(view: View, path: ResolvedPath, posted: Any) -> WriteResult:
    post, news = _posted(view, path.href, _owner(view, path), view.find(path), posted)
    if news:
        _declare(view, path, post.device, post.mirror, news)
    record([post])
    return post.result


def delete_mirror(view: View, path: ResolvedPath, _model: None = None) -> WriteResult:
    """The readings that it brought stay in the fleet's history."""
    device, audience = _owner(view, path), view.audience_of(path)
    before = _demand_series(view, audience)
    meters = view.stored(path).mirror_meter_reading
    reading_sets.remove(
        view.tx, device.id, (f"{_meter_href(path.href, x.mrid)}/rs" for x in meters)
    )
    for href in (path.href, f"/upt/{path.token}"):
        documents.remove(view.tx, documents.subtree(href, audience))
    recording.retire(view.tx, device, before - _demand_series(view, audience))
    return WriteResult()


def _first_level(view: View, path: ResolvedPath, mirror: m.MirrorUsagePoint) -> None:
    if not view.extension:  # CSIP-AUS clients check the ReadingTypes here
        mirror.mirror_meter_reading = []
    device = _owner(view, path)
    mirror.device_lfdi = device.lfdi or mirror.device_lfdi
    mirror.post_rate = view.post_rate(device)
    mirror.usage_point_link = m.UsagePointLink(href=f"/upt/{path.token}")


def _as_set(stored: m.MirrorReadingSet) -> m.ReadingSet:
    names = ("href", "mrid", "description", "version", "time_period")
    return m.ReadingSet(**{name: getattr(stored, name) for name in names})


def _mirrored_by(view: View, listing: ResolvedPath) -> int | None:
    """The device whose sets a list holds. A usage point that the operator published has none."""
    view.depends.add(documents.change_key(listing.href))
    return audiences.device_in(view.audience_of(listing.top))


def _sets(view: View, path: ResolvedPath) -> list[m.ReadingSet]:
    device_id = _mirrored_by(view, path)
    listed = reading_sets.listed(view.db, device_id, path.href) if device_id else []
    return [_as_set(one) for one, until in listed if not view.passed(until)]


def _stored_set(view: View, path: ResolvedPath) -> m.MirrorReadingSet | None:
    device_id = _mirrored_by(view, path.above)
    if device_id is None or not re.fullmatch("0|([0-9a-f]{2})+", path.token):
        return None
    mrid = b"" if path.token == "0" else bytes.fromhex(path.token)
    found = reading_sets.get(view.db, device_id, path.above.href, mrid)
    return found[0] if found and not view.passed(found[1]) else None


def _set(view: View, path: ResolvedPath) -> m.ReadingSet | None:
    stored = _stored_set(view, path)
    return _as_set(stored) if stored else None


def _readings(view: View, path: ResolvedPath) -> list[m.Reading]:
    one_set = _stored_set(view, path.above)
    stored = one_set.reading if one_set else []
    return [replace(one, href=f"{path.href}/{number}") for number, one in enumerate(stored, 1)]


def _meter_type(view: View, path: ResolvedPath) -> m.ReadingType:
    kind: m.ReadingType = view.stored(path) or m.ReadingType()
    return kind


RESOURCES = (
    Resource(
        "MirrorUsagePointList",
        "/mup",
        trust=Trust.APPLICANT,
        shown=lambda view, _: view.trust is not Trust.SELF_SIGNED,
        order="mrid-",
        post=_create,
    ),
    Resource(
        "MirrorUsagePoint",
        "/mup/*",
        finish=_first_level,
        put=_replace,
        post=_post_readings,
        takes=("MirrorMeterReading", "MirrorMeterReadingList"),
        delete=delete_mirror,
    ),
    *operator_list("UsagePoint", "/upt", "mrid-", 1),
    assigned_list("UsagePoint", "upt", "mrid-", subscribable=1),
    *operator_list("MeterReading", "/upt/*/mr", "mrid-", 1),
    Resource("ReadingType", f"{_METER}/rt", load=_meter_type, published=True),
    Resource("Reading", f"{_METER}/r", link="if present", subscribable=3, published=True),
    Resource(
        "ReadingSetList",
        f"{_METER}/rs",
        load=_sets,
        order="time_period.start- mrid-",
        subscribable=1,
    ),
    Resource("ReadingSet", f"{_METER}/rs/*", load=_set),
    Resource(
        "ReadingList",
        f"{_METER}/rs/*/r",
        load=_readings,
        order="local_id+ consumption_block+ tou_tier+",
        subscribable=1,
    ),
    Resource("Reading", f"{_METER}/rs/*/r/*", subscribable=3),
)
