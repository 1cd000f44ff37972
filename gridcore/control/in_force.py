"""What is in force at a site, as operators and handlers read it."""

import math
from datetime import UTC, datetime, timedelta
from typing import Any

from msgspec import Struct
from msgspec.structs import replace

from gridcore.control import audiences, publications, sites
from gridcore.control.adapter import Adapters
from gridcore.control.claims import CAPPED, LIMITS, Source, level
from gridcore.control.timeline import Segment
from gridcore.devices import registry
from gridcore.devices.registry import ConflictError
from gridcore.store import Snapshot
from gridcore.vocabulary import Action, InvalidValueError

_LONGEST = timedelta(days=366)
_FIELDS = {
    **{mode: (f"{mode}_watts", "watts") for mode in (*LIMITS, "setpoint")},
    "connect": ("connect", "on"),
    "energize": ("energize", "on"),
    "ramp": ("ramp_seconds", "seconds"),
}


class Held(Struct, frozen=True):
    """An action in force that InForce has no field for, or that is for a part of the site."""

    action: Action
    source: Source
    resource: str | None = None
    program: str | None = None


class InForce(Struct, frozen=True, kw_only=True):
    """What holds at a site from `start`. A field is None where nothing holds.

    `end` is given when a period was asked for. `sources` says by mode ("export", "import",
    "generation", "load", "connect", "energize", "setpoint", "ramp" and so on) where each value
    comes from. `not_sent` names the modes whose value the device cannot be sent, with the reason.
    `other` has sheds, levels, prices, reactive power and what is for one resource. `warnings` tell
    of publications. The device may itself delay what holds by up to `spread_seconds`.
    """

    device: str
    start: datetime
    end: datetime | None = None
    export_watts: float | None = None
    import_watts: float | None = None
    generation_watts: float | None = None
    load_watts: float | None = None
    connect: bool | None = None
    energize: bool | None = None
    setpoint_watts: float | None = None
    ramp_seconds: float | None = None
    other: list[Held] = []
    sources: dict[str, Source] = {}
    not_sent: dict[str, str] = {}
    warnings: list[str] = []
    spread_seconds: float = 0


def at(db: Snapshot, adapters: Adapters, name: str, moment: datetime | None) -> InForce:
    start = _seconds(moment or db.now)
    return replace(_periods(db, adapters, name, start, start + 1)[0], end=None)


def between(
    db: Snapshot, adapters: Adapters, name: str, start: datetime | None, end: datetime
) -> list[InForce]:
    since, until = _seconds(start or db.now), _seconds(end)
    if not 0 < until - since <= _LONGEST.total_seconds():
        raise InvalidValueError("the period must end after it starts, and last at most a year")
    return _periods(db, adapters, name, since, until)


def _seconds(moment: datetime) -> int:
    if moment.tzinfo is None:
        raise InvalidValueError("the time needs a time zone")
    if not 1970 <= moment.year < 9000:
        raise InvalidValueError(f"the year {moment.year} is out of range; check the time")
    return math.floor(moment.timestamp())


def _periods(db: Snapshot, adapters: Adapters, name: str, start: int, end: int) -> list[InForce]:
    device = registry.named(db, name)
    if device.kind == "aggregator":
        raise ConflictError(f"{name!r} is an aggregator; name one of the devices that it manages")
    (site,) = sites.load(db, adapters, [device], start, end)
    periods: list[InForce] = []
    for segment in site.timeline(start, end):
        now = _described(site, segment)
        if periods and replace(periods[-1], start=now.start, end=now.end) == now:
            periods[-1] = replace(periods[-1], end=now.end)
        else:
            periods.append(now)
    return periods


def _described(site: sites.Site, segment: Segment) -> InForce:
    fields: dict[str, Any] = {}
    other, sources, not_sent = [], {}, {}
    for (mode, resource, program), setting in segment.settings.items():
        name = " ".join(filter(None, (mode, resource, program)))
        sources[name] = setting.source
        if refusal := (setting.claim.refusal or (setting.capped_by or setting.claim).refusal):
            not_sent[name] = refusal
        if name in _FIELDS:
            field, attribute = _FIELDS[name]
            fields[field] = getattr(setting.action, attribute)
        else:
            other.append(Held(setting.action, setting.source, resource, program))
    return InForce(
        device=site.device.name,
        start=datetime.fromtimestamp(segment.start, UTC),
        end=datetime.fromtimestamp(segment.end, UTC),
        **fields,
        other=other,
        sources=sources,
        not_sent=not_sent,
        warnings=_warnings(site, segment),
        spread_seconds=max((s.claim.spread for s in segment.settings.values()), default=0),
    )


def _warnings(site: sites.Site, segment: Segment) -> list[str]:
    warnings = [
        f"the publication {one.source.id} {one.what}, which is not taken into account here"
        for one in site.receiver.unread
        if one.start < segment.end
        and segment.start < one.end
        and one.audience in audiences.of(site.device)
    ]
    for claim in segment.claims:
        field = site.receiver.fields.get(claim.mode, claim.mode)
        holds = segment.settings.get((field, None, None)) if claim.mode in CAPPED else None
        if holds is None or holds.source.kind != "publication" or not claim.is_ceiling:
            continue
        if level(holds.action) > level(claim.action):
            what = "envelope" if claim.source.kind == "envelope" else "mandatory limit"
            warnings.append(
                f"the publication {holds.source.id} defeats the {what} {claim.source.id}"
            )
    if site.receiver.published and any(c.source.kind == "backstop" for c in segment.claims):
        lost = publications.cancelled_by_backstops(site.claims, site.receiver)
        warnings += [f"a backstop has cancelled the publication {source.id}" for source in lost]
    return list(dict.fromkeys(warnings))
