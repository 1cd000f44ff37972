"""The fleet's side of the server: dispatches, defaults and messages, made ready to be read."""

from collections.abc import Sequence
from typing import Any

import msgspec
from sqlalchemy import bindparam, delete, func, insert, select, update

from gridcore import vocabulary as words
from gridcore.control import audiences, defaults, dispatches
from gridcore.control import tables as control_tables
from gridcore.control.adapter import Abilities, Unreached
from gridcore.devices import registry, reports
from gridcore.devices import tables as device_tables
from gridcore.store import Snapshot, Transaction, batches
from gridcore.telemetry import readings
from gridcore.vocabulary import Device, Dispatch, Group
from ieee2030_5.server import action_mapping, dispatch_events, documents, tables, values
from ieee2030_5.server.action_mapping import Form, Target
from ieee2030_5.server.errors import RequestError
from ieee2030_5.server.routing import Trust
from ieee2030_5.server.sets import billing, flow_reservation, messaging
from ieee2030_5.server.settings import PROTOCOL
from ieee2030_5.server.tables import default_limits, deliveries, issues
from ieee2030_5.server.view import ServerContext, View, is_withdrawn, trust_in

_LIMITED = (
    "its certificate is self-signed, which opens only prices and messages; "
    "`tieline programs access NAME full` opens the rest"
)
_NO_DEFAULT_IMPORT = "only CSIP-AUS has a default import limit; give the device that profile"
_NO_DEFAULT_RATING = "it has not reported its setMaxW; the export limit is sent once it has"

_PINNED = select(device_tables.devices.c.id).where(device_tables.devices.c.pinned)
_OF_DISPATCH = deliveries.c.stamp.in_(
    select(issues.c.stamp).where(issues.c.dispatch_id == bindparam("dispatch"))
)
_SOME = deliveries.c.device_id.in_(bindparam("ids", expanding=True))
_CANCEL = (
    update(deliveries)
    .where(_OF_DISPATCH, _SOME, deliveries.c.cancelled.is_(None))
    .values(cancelled=bindparam("at"))
)
_BASELINES = select(deliveries.c.device_id, deliveries.c.basis).where(
    _OF_DISPATCH, _SOME, deliveries.c.form == "load", deliveries.c.basis.is_not(None)
)


class Sep2Adapter:
    protocol = PROTOCOL

    def __init__(self, context: ServerContext) -> None:
        self._context = context

    def abilities(self, device: Device) -> Abilities:
        return Abilities(sheds_to_level=True)

    def check(self, db: Snapshot, dispatch: Dispatch, devices: Sequence[Device]) -> Unreached:
        chosen = self._forms(db, dispatch, devices)
        refused = {number: form for number, form in chosen.items() if isinstance(form, str)}
        return refused | _withdrawn(db, devices)

    def issue(self, tx: Transaction, dispatch: Dispatch, devices: Sequence[Device]) -> None:
        chosen = self._forms(tx, dispatch, devices)
        self.withdraw(tx, dispatch, devices)  # events are immutable, so a change is a new event
        newest = tx.execute(select(func.max(issues.c.stamp))).scalar() or 0
        # From the clock, so that a head-end that is set up afresh repeats no mRID.
        stamp = max(int(tx.time * 1000), newest + 1)
        group = registry.find_group(tx, dispatch.to)
        audience = (
            audiences.of_group(group.id)
            if group
            else audiences.ALL
            if dispatch.to == registry.ALL
            else None
        )
        title = dispatch.program or dispatch.resource
        issue = {
            "stamp": stamp,
            "dispatch_id": dispatch.id,
            "audience": audience,
            "label": values.token(dispatch.program, dispatch.resource) if title else "",
            "title": title,
            "start": dispatch.start.timestamp(),
            "until": dispatch.end.timestamp(),
            "body": msgspec.json.encode(dispatch),
        }
        tx.execute(insert(issues), issue)
        rows = [
            {"device_id": number, "stamp": stamp, "form": form.stored_name, "basis": form.basis}
            for number, form in chosen.items()
            if isinstance(form, Form)
        ]
        tx.upsert(deliveries, rows, replace=False)

    def withdraw(self, tx: Transaction, dispatch: Dispatch, devices: Sequence[Device]) -> None:
        ids = [device.id for device in devices]
        if tx.execute(select(issues.c.stamp).where(issues.c.dispatch_id == dispatch.id)).first():
            for some in batches(ids):
                tx.execute(_CANCEL, {"dispatch": dispatch.id, "ids": some, "at": tx.time})
        tx.touch(*map(dispatch_events.change_key, ids))

    def _forms(
        self, db: Snapshot, dispatch: Dispatch, devices: Sequence[Device]
    ) -> dict[int, Form | str]:
        plan = action_mapping.Plan(dispatch)
        uses_csip_aus = self._using_csip_aus(db, devices)
        targets = {
            device.id: Target(
                uses_csip_aus=device.id in uses_csip_aus,
                cuts_by_amount=device.options.get("target_reduction") == "amount",
            )
            for device in devices
        }
        if plan.kind in (words.ExportLimit, words.Setpoint):
            for number, capability in reports.capabilities_of(db, devices).items():
                targets[number].rating = capability.max_watts
                targets[number].charge_rating = capability.max_charge_watts
                targets[number].is_der = capability.kind != "load" and bool(capability.max_watts)
        if plan.kind is words.Setpoint:
            for some in batches([f"/edev/{number}/der/1/dercap" for number in targets]):
                for found in documents.where(db, tables.documents.c.href.in_(some)):
                    targets[int(found.audience[1:])].modes = values.bits(
                        found.model.modes_supported
                    )
        if plan.needs_demand:
            demands = readings.demand_of(db, devices)
            # A running shed has lowered the demand, so a modification keeps the first baseline.
            for ids in batches(list(targets)) if dispatch.revision else ():
                rows = db.execute(_BASELINES, {"dispatch": dispatch.id, "ids": ids})
                demands |= {row.device_id: row.basis for row in rows}
            for number, watts in demands.items():
                targets[number].demand = watts
        chosen = {number: plan.form_for(target) for number, target in targets.items()}
        if plan.kind is not words.Price:
            chosen |= dict.fromkeys(_limited(db, devices), _LIMITED)
        return chosen

    def _using_csip_aus(self, db: Snapshot, devices: Sequence[Device]) -> set[int]:
        """Those that are spoken to in CSIP-AUS, themselves or through their aggregator."""
        managers = registry.by_ids(db, list({d.aggregator_id for d in devices if d.aggregator_id}))
        profiles: dict[int | None, str | None] = {one.id: one.profile for one in managers}
        usual = self._context.settings.profile
        return {
            device.id
            for device in devices
            if (profiles.get(device.aggregator_id, device.profile) or usual).startswith("csip-aus")
        }

    def apply_defaults(self, tx: Transaction, devices: Sequence[Device]) -> Unreached:
        devices = [device for device in devices if device.kind == "device"]
        wanted, nothing = defaults.effective(tx, devices), words.Limits()
        known: dict[int, Any] = {
            row.device_id: row
            for ids in batches(list(wanted))
            for row in tx.execute(select(default_limits).where(default_limits.c.device_id.in_(ids)))
        }
        devices = [d for d in devices if wanted[d.id] != nothing or d.id in known]
        uses_csip_aus, rated = (
            self._using_csip_aus(tx, devices),
            reports.capabilities_of(tx, devices),
        )
        unreached = {n: _LIMITED for n in _limited(tx, devices) if wanted[n] != nothing}
        rows = []
        for device in devices:
            limits, old = wanted[device.id], known.get(device.id)
            new = dict.fromkeys(("export_watts", "import_watts", "export_percent"))
            rating = rated[device.id].max_watts if device.id in rated else None
            if device.id in uses_csip_aus:
                new |= {"export_watts": limits.export_watts, "import_watts": limits.import_watts}
            else:
                if limits.import_watts is not None:
                    unreached[device.id] = _NO_DEFAULT_IMPORT
                if limits.export_watts and not rating:
                    unreached[device.id] = _NO_DEFAULT_RATING
                elif limits.export_watts is not None:
                    new["export_percent"] = action_mapping.percent_of(limits.export_watts, rating)
            if any(value != getattr(old, name, None) for name, value in new.items()):
                version = (old.version + 1) % 2**16 if old else 1
                rows.append({"device_id": device.id, **new, "version": version, "updated": tx.time})
                tx.touch(dispatch_events.change_key(device.id))
        tx.upsert(default_limits, rows)
        return unreached | _withdrawn(tx, devices)

    def deliver(self, tx: Transaction, device: Device, message: words.Message) -> str | None:
        view = View(self._context, tx, Trust.MEMBER, device)
        if device.kind == "aggregator":
            return "an aggregator has no function sets of its own; send it to one of its devices"
        if not isinstance(message, words.Notice) and _limited(tx, [device]):
            return _LIMITED
        try:
            match message:
                case words.Grant():
                    flow_reservation.grant(view, device, message)
                case words.Bill():
                    billing.present_bill(view, device, message)
                case words.Notice():
                    messaging.show_notice(view, device, message)
        except RequestError as error:
            return str(error)
        return None

    def devices_changed(
        self, tx: Transaction, changes: Sequence[tuple[Device | None, Device | None]]
    ) -> None:
        for before, after in changes:
            if before and after is None:
                documents.remove(tx, tables.documents.c.device_id == before.id)
            elif before and after and before.profile != after.profile:
                self._follow_profile(tx, after)

    def remove_group(self, tx: Transaction, group: Group) -> None:
        audience = audiences.of_group(group.id)
        documents.remove(tx, tables.documents.c.audience == audience)
        tx.execute(delete(tables.rates).where(tables.rates.c.audience == audience))

    def _follow_profile(self, tx: Transaction, changed: Device) -> None:
        """Say the running limits again, as their form depends on the profile."""
        managed = registry.managed_by(tx, changed.id)
        self.apply_defaults(tx, managed)
        for device in managed or [changed]:
            running = dispatches.sent_to(device) & (control_tables.dispatches.c.until > tx.time)
            limits = [
                dispatch.id
                for dispatch in dispatches.find(tx, running)
                if action_mapping.Plan(dispatch).kind in (words.ExportLimit, words.ImportLimit)
                and not dispatch.cancelled
            ]
            dispatches.send_again(tx, self._context.core.adapters, device, limits)


def _withdrawn(db: Snapshot, devices: Sequence[Device]) -> Unreached:
    managers = registry.by_ids(db, list({d.aggregator_id for d in devices if d.aggregator_id}))
    names: dict[int | None, str] = {d.id: d.name for d in (*devices, *managers) if is_withdrawn(d)}
    return {
        device.id: f"the access of {name} is withdrawn; `tieline programs access` gives it back"
        for device in devices
        if (name := names.get(device.id) or names.get(device.aggregator_id))
    }


def _limited(db: Snapshot, devices: Sequence[Device]) -> list[int]:
    """Those whose certificate does not open the function sets that carry controls."""
    query = _PINNED
    if len(devices) < 1000:  # for more, reading the whole table is quicker
        query = query.where(device_tables.devices.c.id.in_([device.id for device in devices]))
    pinned = set(db.execute(query).scalars())
    return [d.id for d in devices if d.id in pinned and trust_in(d, True) < Trust.MEMBER]
