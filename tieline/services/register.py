"""The register: one row for each site, streamed."""

import io
from collections.abc import AsyncIterator, Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any, get_args, get_type_hints

from msgspec import Meta, Struct
from msgspec.structs import astuple
from sqlalchemy import ColumnElement, func, or_, select

from gridcore.devices import alarms, registry, reports
from gridcore.devices.tables import ancestry, device_changes, devices, groups, memberships, removals
from gridcore.errors import import_extra
from gridcore.fleet import connection_points
from gridcore.sheets import write_csv
from gridcore.store import Snapshot, Store
from gridcore.telemetry.scans import in_steps
from gridcore.verification import commissionings
from gridcore.vocabulary import Capability, Device, InvalidValueError
from ieee2030_5.server.register import described
from tieline.services.exports import Format, json_list, stamp
from tieline.services.readings import Moment
from tieline.services.telemetry import save

__all__ = ["Register", "RegisterEntry"]

_AT_ONCE = 250


class RegisterEntry(Struct, frozen=True, kw_only=True):
    """A device and its site. What it has not reported is None, and lists are joined by `;`.

    `status` is "enrolled", "revoked" or "removed". `rated_` columns are from its nameplate, and
    `set_` columns its present settings.
    """

    name: str
    nmi: str | None = None
    reported_nmi: str | None = None
    controller: bool | None = None
    status: str
    protocol: str | None = None
    edition: str | None = None
    profile: str | None = None
    lfdi: str | None = None
    ven_id: str | None = None
    aggregator: str | None = None
    groups: str | None = None
    tags: str | None = None
    maker: str | None = None
    maker_pen: int | None = None
    model: str | None = None
    serial_number: str | None = None
    hardware: str | None = None
    firmware: str | None = None
    der_type: str | None = None
    rated_w: float | None = None
    rated_va: float | None = None
    rated_var: float | None = None
    rated_wh: float | None = None
    rated_charge_w: float | None = None
    rated_discharge_w: float | None = None
    set_w: float | None = None
    set_va: float | None = None
    set_var: float | None = None
    set_wh: float | None = None
    set_charge_w: float | None = None
    set_discharge_w: float | None = None
    set_ramp_percent_per_s: float | None = None
    modes_supported: str | None = None
    modes_enabled: str | None = None
    connected: bool | None = None
    operating_state: str | None = None
    alarms: str | None = None
    commissioning: str | None = None
    commissioned: datetime | None = None
    enrolled: datetime | None = None
    last_contact: datetime | None = None
    changed: datetime


class RegisterFilter(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    to: Annotated[str, Meta(description="A device, an NMI, a group or a tag")] = registry.ALL
    since: Annotated[Moment, Meta(description="Only what has changed since then")] | None = None


_MOVED = (
    select(func.max(groups.c.since))
    .join(ancestry, ancestry.c.ancestor_id == groups.c.id)
    .join(memberships, memberships.c.group_id == ancestry.c.group_id)
    .where(memberships.c.device_id == devices.c.id)
    .scalar_subquery()
)
_CHANGES = (devices.c.enrolled, device_changes.c.at, _MOVED)


def _moment(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(int(seconds), UTC)


def scan(
    db: Snapshot, wanted: RegisterFilter, after: int = 0
) -> Iterator[dict[int, RegisterEntry]]:
    """Some entries at a time, by rising id. Aggregators are no sites, and are left out."""
    chosen: list[ColumnElement[bool]] = [devices.c.kind != "aggregator"]
    if wanted.since is not None:
        chosen.append(or_(*(column >= wanted.since.timestamp() for column in _CHANGES)))
    if group := registry.find_group(db, wanted.to):  # asked of each device, not listed each step
        above = memberships.join(ancestry, ancestry.c.group_id == memberships.c.group_id)
        own = (memberships.c.device_id == devices.c.id) & (ancestry.c.ancestor_id == group.id)
        chosen.append(select(1).select_from(above).where(own).exists())
    else:
        chosen.append(registry.in_audience(db, wanted.to))
    query = select(devices.c.id, devices.c.last_seen, *_CHANGES).outerjoin(device_changes)
    query = query.where(*chosen).order_by(devices.c.id).limit(_AT_ONCE)
    # Removals take their place among the ids, so that one cursor serves for both.
    gone = select(removals).where(removals.c.until >= (wanted.since or db.now).timestamp())
    while True:
        rows = db.execute(query.where(devices.c.id > after)).all()
        entries = _entries(db, rows)
        last = rows[-1].id if len(rows) == _AT_ONCE else None
        if wanted.since is not None and wanted.to == registry.ALL:
            some = gone.where(removals.c.id > after, removals.c.id <= (last or 2**62))
            entries |= {row.id: _removed(row) for row in db.execute(some)}
        yield dict(sorted(entries.items()))
        if last is None:
            return
        after = last


def _removed(row: Any) -> RegisterEntry:
    changed = datetime.fromtimestamp(int(row.until), UTC)
    return RegisterEntry(name=row.name, nmi=row.nmi, status="removed", changed=changed)


def _entries(db: Snapshot, rows: Iterable[Any]) -> dict[int, RegisterEntry]:
    times = {number: rest for number, *rest in rows}
    ids = list(times)
    some = registry.by_ids(db, ids)
    manager_ids = list({device.aggregator_id for device in some if device.aggregator_id})
    heard = select(devices.c.id, devices.c.name, devices.c.last_seen)
    managers = {row.id: row for row in db.execute(heard.where(devices.c.id.in_(manager_ids)))}
    details, abilities = described(db, ids), reports.capabilities_of(db, some)
    reported, active = connection_points.reported_by(db, ids), alarms.active_codes(db, ids)
    revoked = registry.revoked_among(db, some)
    tested = commissionings.latest(db, ids)
    entries = {}
    for device in some:
        test = tested.get(device.id)
        last_seen, *changes = times[device.id]
        manager = managers.get(device.aggregator_id)
        able = abilities.get(device.id, Capability())
        entries[device.id] = RegisterEntry(
            **_identity(device),
            **(details.get(device.id) or _ratings(able)),
            reported_nmi=reported.get(device.id),
            status="revoked" if device.id in revoked else "enrolled",
            aggregator=manager.name if manager else None,
            connected=able.online,
            alarms=";".join(active.get(device.id, ())) or None,
            commissioning=test.result if test else None,
            commissioned=test.finished.replace(microsecond=0) if test and test.finished else None,
            last_contact=_moment(last_seen or (manager.last_seen if manager else None)),
            changed=datetime.fromtimestamp(int(max(at or 0 for at in changes)), UTC),
        )
    return entries


def _identity(device: Device) -> dict[str, Any]:
    nearest_first = sorted(device.groups, key=lambda group: (group.distance, group.name))
    return {
        **{name: getattr(device, name) for name in ("name", "nmi", "controller", "protocol")},
        **{name: getattr(device, name) for name in ("edition", "profile", "ven_id")},
        "lfdi": device.lfdi and device.lfdi.hex().upper(),
        "groups": ";".join(group.name for group in nearest_first if not group.is_tag) or None,
        "tags": ";".join(group.name for group in nearest_first if group.is_tag) or None,
        "enrolled": device.enrolled.replace(microsecond=0),
    }


def _ratings(able: Capability) -> dict[str, Any]:
    """Of a device whose protocol does not tell its nameplate from its settings."""
    return {
        "der_type": able.kind,
        "rated_w": able.max_watts,
        "rated_va": able.max_va,
        "rated_var": able.max_var,
        "rated_wh": able.capacity_wh,
        "rated_charge_w": able.max_charge_watts,
        "rated_discharge_w": able.max_discharge_watts,
    }


def _cell(value: object) -> object:
    match value:
        case bool():
            return "true" if value else "false"
        case float() if value.is_integer():
            return int(value)
        case datetime():
            return stamp(int(value.timestamp()))
    return value


def _csv(parts: Iterable[list[RegisterEntry]]) -> Iterator[bytes]:
    header: tuple[str, ...] | None = RegisterEntry.__struct_fields__
    for part in parts:
        rows = ([None if one is None else _cell(one) for one in astuple(entry)] for entry in part)
        write_csv(text := io.StringIO(), header, rows)
        header = None
        yield text.getvalue().encode()


def encoded(db: Snapshot, wanted: RegisterFilter, form: Format) -> Iterator[bytes]:
    parts = (list(entries.values()) for entries in scan(db, wanted))
    if form != "parquet":
        return json_list(parts) if form == "json" else _csv(parts)
    import_extra("pyarrow.parquet", "parquet")
    from tieline.services import parquet

    kinds = {name: (*get_args(t), t)[0] for name, t in get_type_hints(RegisterEntry).items()}
    return parquet.records((list(map(astuple, part)) for part in parts), kinds)


class Register:
    """What is known of each of a head-end's sites.

    Internal: `__init__`.
    """

    def __init__(self, store: Store) -> None:
        self._store = store

    async def entries(
        self, to: str = registry.ALL, since: datetime | None = None
    ) -> AsyncIterator[RegisterEntry]:
        """The sites of the device, NMI, group or tag `to`, in the order of their enrolment.

        With `since`, only those that have changed since then. Raises NotFoundError.
        """
        wanted = _filter(to, since)
        async for found in in_steps(self._store, lambda db: scan(db, wanted)):
            for entry in found.values():
                yield entry

    async def export(
        self, path: Path | str, to: str = registry.ALL, since: datetime | None = None
    ) -> None:
        """Write the `entries` of `to` and `since` to the file at `path`, whole or not at all.

        It is Parquet if its name ends in .parquet, and otherwise CSV.
        """
        form: Format = "parquet" if Path(path).suffix == ".parquet" else "csv"
        wanted = _filter(to, since)
        await save(path, in_steps(self._store, lambda db: encoded(db, wanted, form)))


def _filter(to: str, since: datetime | None) -> RegisterFilter:
    if since is not None and since.tzinfo is None:
        raise InvalidValueError("`since` needs a time zone")
    return RegisterFilter(to=to, since=since)
