"""Devices and groups as an operator sees them."""

import contextlib
from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal

from msgspec import Meta, Struct
from sqlalchemy import ColumnElement, and_, func, or_, select

from gridcore.control import defaults, dispatches
from gridcore.devices import registry, reports
from gridcore.devices.reports import DeviceWarning
from gridcore.devices.tables import devices, groups, memberships, revocations
from gridcore.identity import IdentityError, parse_lfdi, sfdi_of
from gridcore.store import Snapshot
from gridcore.telemetry import readings
from gridcore.vocabulary import Capability, Limits
from tieline.services.certificates import CertificateView, certificate_view

QUIET_AFTER = timedelta(minutes=20)  # longer than the slowest default poll rate of either protocol


class DeviceFilter(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    search: Annotated[str, Meta(description="Part of a name, or a whole LFDI or fingerprint")] = ""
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


class DeviceDetail(DeviceView, frozen=True, kw_only=True):
    pin: int | None
    demand_watts: float | None
    capability: Capability | None
    defaults: Limits
    certificate: CertificateView | None
    events: list[str]
    warnings: list[DeviceWarning]


class GroupView(Struct, frozen=True):
    name: str
    primacy: int
    devices: int


def is_quiet(db: Snapshot) -> ColumnElement[bool]:
    return devices.c.last_seen < db.time - QUIET_AFTER.total_seconds()


def matching(db: Snapshot, wanted: DeviceFilter) -> ColumnElement[bool]:
    conditions = [registry.in_audience(db, wanted.group)]
    if text := wanted.search.strip():
        found = [
            devices.c.name.icontains(text, autoescape=True),
            devices.c.fingerprint == text.upper(),
        ]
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
    return [
        DeviceView(
            name=device.name,
            kind=device.kind,
            groups=[group.name for group in device.groups],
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
    )


def group_views(db: Snapshot) -> list[GroupView]:
    query = (
        select(groups.c.name, groups.c.primacy, func.count(memberships.c.device_id))
        .outerjoin(memberships)
        .group_by(groups.c.id)
        .order_by(groups.c.name)
    )
    return [GroupView(*row) for row in db.execute(query)]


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
