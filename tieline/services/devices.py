"""Devices and groups as an operator sees them."""

import contextlib
from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct
from sqlalchemy import ColumnElement, and_, func, or_, select

from gridcore.control import defaults, dispatches
from gridcore.devices import alarms, registry, reports
from gridcore.devices.alarms import is_quiet
from gridcore.devices.names import as_nmi
from gridcore.devices.reports import DeviceWarning
from gridcore.devices.tables import alarms as alarm_rows
from gridcore.devices.tables import ancestry, devices, groups, memberships, revocations
from gridcore.fleet import connection_points
from gridcore.identity import IdentityError, parse_lfdi, sfdi_of
from gridcore.store import Snapshot
from gridcore.telemetry import readings
from gridcore.vocabulary import Alarm, Capability, Limits
from tieline.services.certificates import CertificateView, certificate_view


class DeviceFilter(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    search: Annotated[str, Meta(description="Part of a name; an NMI, tag, LFDI or fingerprint")] = (
        ""
    )
    group: str = registry.ALL
    kind: Literal["device", "aggregator", "ven"] | None = None
    quiet: Annotated[bool, Meta(description="Only those heard from once, but not lately")] = False
    after: Annotated[str, Meta(description="The `next` of the page before")] = ""
    limit: Annotated[int, Meta(ge=1, le=1000)] = 100


class DeviceView(Struct, frozen=True, kw_only=True):
    name: str
    kind: str
    groups: list[str]
    lfdi: str | None
    sfdi: int | None
    fingerprint: str | None
    ven_id: str | None
    aggregator: str | None
    edition: str | None
    profile: str | None
    options: dict[str, str]
    enrolled: datetime
    last_seen: datetime | None
    revoked: bool
    inherited_groups: list[str] = []
    tags: dict[str, str] = {}
    nmi: str | None = None
    controller: bool = False
    reported_nmi: str | None = None
    nmi_conflict: str | None = None


class DeviceDetail(DeviceView, frozen=True, kw_only=True):
    pin: int | None
    demand_watts: float | None
    capability: Capability | None
    defaults: Limits
    certificate: CertificateView | None
    events: list[str]
    warnings: list[DeviceWarning]
    alarms: list[Alarm]  # the active ones


class GroupView(Struct, frozen=True):
    name: str
    primacy: int
    devices: int  # with those of the groups beneath it
    parent: str | None = None


def matching(db: Snapshot, wanted: DeviceFilter) -> ColumnElement[bool]:
    conditions = [registry.in_audience(db, wanted.group)]
    if text := wanted.search.strip():
        found = [
            devices.c.name.icontains(text, autoescape=True),
            devices.c.fingerprint == text.upper(),
        ]
        if nmi := as_nmi(text):
            found.append(devices.c.nmi == nmi)
        if (tag := registry.find_group(db, text)) and tag.is_tag:
            found.append(registry.beneath(tag.id))
        with contextlib.suppress(IdentityError):
            found.append(devices.c.lfdi == parse_lfdi(text))
        conditions.append(or_(*found))
    if wanted.kind:
        conditions.append(devices.c.kind == wanted.kind)
    if wanted.quiet:
        conditions.append(is_quiet(db))
    return and_(*conditions)


def device_page(db: Snapshot, wanted: DeviceFilter) -> tuple[list[DeviceView], str | None]:
    """By name, and the name after which the next page begins."""
    query = select(devices.c.id).where(matching(db, wanted), devices.c.name > wanted.after)
    ids = db.execute(query.order_by(devices.c.name).limit(wanted.limit + 1)).scalars().all()
    page = device_views(db, devices.c.id.in_(ids[: wanted.limit]))
    return page, page[-1].name if len(ids) > wanted.limit else None


def device_views(db: Snapshot, condition: ColumnElement[bool]) -> list[DeviceView]:
    """In the order of their names."""
    found = {device.id: device for device in registry.find(db, condition)}
    seen = select(devices.c.id, devices.c.last_seen).where(condition).order_by(devices.c.name)
    manager_ids = list({device.aggregator_id for device in found.values() if device.aggregator_id})
    managers = {device.id: device.name for device in registry.by_ids(db, manager_ids)}
    revoked = set(db.execute(select(revocations.c.credential)).scalars())
    reported = connection_points.reported_by(db, found)
    conflicts = connection_points.conflicts(
        db, [n for n, nmi in reported.items() if nmi != found[n].nmi]
    )
    return [
        DeviceView(
            name=device.name,
            kind=device.kind,
            groups=[group.name for group in device.direct_groups],
            lfdi=device.lfdi.hex().upper() if device.lfdi else None,
            sfdi=sfdi_of(device.lfdi) if device.lfdi else None,
            fingerprint=device.fingerprint,
            ven_id=device.ven_id,
            aggregator=managers.get(device.aggregator_id or 0),
            edition=device.edition,
            profile=device.profile,
            options=device.options,
            enrolled=device.enrolled,
            last_seen=last_seen and datetime.fromtimestamp(last_seen, UTC),
            revoked=registry.credential_of(device.lfdi, device.fingerprint) in revoked,
            inherited_groups=[group.name for group in device.groups if group.distance],
            tags=device.tags,
            nmi=device.nmi,
            controller=device.controller,
            reported_nmi=reported.get(device.id),
            nmi_conflict=conflicts.get(device.id),
        )
        for device, last_seen in ((found[row.id], row.last_seen) for row in db.execute(seen))
    ]


def device_detail(db: Snapshot, name: str) -> DeviceDetail:
    device = registry.named(db, name)
    own = devices.c.id == device.id
    (view,) = device_views(db, own)
    der = db.execute(select(devices.c.certificate).where(own)).scalar()
    return DeviceDetail(
        **{field: getattr(view, field) for field in view.__struct_fields__},
        pin=device.pin,
        demand_watts=readings.demand_where(db, own).get(device.id),
        capability=reports.capabilities_of(db, [device]).get(device.id),
        defaults=defaults.effective(db, [device])[device.id],
        certificate=certificate_view(der) if der else None,
        events=[one.id for one in dispatches.find(db, dispatches.sent_to(device), 10)],
        warnings=reports.warnings_of(db, device),
        alarms=alarms.find(db, own & alarm_rows.c.cleared.is_(None)),
    )


def group_views(db: Snapshot) -> list[GroupView]:
    """By name. Tags are left out."""
    parents = groups.alias()
    size = (
        select(func.count(memberships.c.device_id.distinct()))
        .join(ancestry, ancestry.c.group_id == memberships.c.group_id)
        .where(ancestry.c.ancestor_id == groups.c.id)
        .scalar_subquery()
    )
    query = (
        select(groups.c.name, groups.c.primacy, size, parents.c.name)
        .outerjoin_from(groups, parents, parents.c.id == groups.c.parent_id)
        .where(~groups.c.is_tag)
        .order_by(groups.c.name)
    )
    return [GroupView(*row) for row in db.execute(query)]


def as_tree(views: Sequence[GroupView]) -> list[tuple[int, GroupView]]:
    """Each group with its depth, and followed by those beneath it."""
    children = defaultdict(list)
    for view in reversed(views):
        children[view.parent].append(view)
    listed, waiting = [], [(0, view) for view in children[None]]
    while waiting:
        depth, view = waiting.pop()
        listed.append((depth, view))
        waiting += [(depth + 1, child) for child in children[view.name]]
    return listed


class FleetCounts(Struct, frozen=True):
    kinds: dict[str, int]
    quiet: int
    never_seen: int


def fleet_counts(db: Snapshot) -> FleetCounts:
    unheard = devices.c.last_seen.is_(None) & devices.c.aggregator_id.is_(None)
    query = select(
        devices.c.kind,
        func.count(),
        func.count().filter(is_quiet(db)),
        func.count().filter(unheard),
    )
    rows = db.execute(query.group_by(devices.c.kind)).all()
    return FleetCounts({r[0]: r[1] for r in rows}, sum(r[2] for r in rows), sum(r[3] for r in rows))
