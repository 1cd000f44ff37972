"""What IEEE 2030.5 can say to each device, from its profile, its ratings and its access."""

import math
from collections.abc import Collection, Hashable, Sequence
from functools import cached_property
from typing import cast

from sqlalchemy import select

from gridcore import vocabulary as words
from gridcore.control import audiences
from gridcore.control.adapter import Receiver
from gridcore.control.claims import CAPPED, Claim, Rank, level
from gridcore.control.pieces import owner_of
from gridcore.control.timeline import Key, Segment
from gridcore.devices import history, registry, reports
from gridcore.devices.lookups import Lookup
from gridcore.devices.tables import devices as enrolled
from gridcore.store import Snapshot, batches
from gridcore.telemetry import readings
from gridcore.vocabulary import Device
from ieee2030_5.server import (
    action_mapping,
    documents,
    issued,
    published_claims,
    reading_types,
    tables,
    values,
)
from ieee2030_5.server.action_mapping import Form, Target
from ieee2030_5.server.routing import Trust
from ieee2030_5.server.view import ServerContext, is_withdrawn, trust_in

LIMITED = (
    "its certificate is self-signed, which opens only prices and messages; "
    "`tieline programs access NAME full` opens the rest"
)
_PINNED = Lookup(select(enrolled.c.id).where(enrolled.c.pinned), enrolled.c.id)
_UNRATED = words.Capability()
_ONE_FIELD = {"generation": "export"}  # opModMaxLimW


def limited(db: Snapshot, devices: Sequence[Device]) -> set[int]:
    """Those whose certificate does not open the function sets that carry controls."""
    direct = {device.id: device for device in devices if device.aggregator_id is None}
    return {key for (key,) in _PINNED(db, direct) if trust_in(direct[key], True) < Trust.MEMBER}


class _Batch:
    """What is known of some devices. Each part is read for all of them, when one first needs it."""

    def __init__(self, db: Snapshot, devices: Sequence[Device], since: float) -> None:
        self.db, self.since, self._devices = db, since, devices
        self._ids = [device.id for device in devices]
        managers = list({device.aggregator_id for device in devices if device.aggregator_id})
        self.managers: dict[int | None, Device] = {d.id: d for d in registry.by_ids(db, managers)}

    @cached_property
    def limited(self) -> set[int]:
        return limited(self.db, self._devices)

    @cached_property
    def capabilities(self) -> dict[int, words.Capability]:
        return reports.capabilities_of(self.db, self._devices)

    @cached_property
    def modes(self) -> dict[int, int]:
        return {
            int(found.audience[1:]): values.bits(found.model.modes_supported)
            for some in batches([f"/edev/{number}/der/1/dercap" for number in self._ids])
            for found in documents.where(self.db, tables.documents.c.href.in_(some))
        }

    @cached_property
    def der_resources(self) -> dict[int, set[str]]:
        """A mirror's readings are filed under its description, and its role says what it is."""
        found: dict[int, set[str]] = {number: set() for number in self._ids}
        for some in batches(self._ids):
            for one in documents.under(self.db, "/mup", [*map(audiences.own, some)]):
                if reading_types.is_of_der(one.model) and one.model.description:
                    found[int(one.audience[1:])].add(one.model.description)
        return found

    @cached_property
    def demands(self) -> dict[int, float]:
        return readings.demand_of(self.db, self._devices)

    @cached_property
    def records(self) -> dict[int, issued.Record]:
        return issued.records_of(self.db, self._ids)

    @cached_property
    def rated_since(self) -> dict[int, float]:
        ratings = history.ratings_of(self.db, self._devices, self.since, math.inf)
        return {
            number: math.floor(next((since for since, _, watts in periods if watts), 0))
            for number, periods in ratings.items()
        }

    @cached_property
    def publications(self) -> dict[str, list[published_claims.Control]]:
        return published_claims.controls_for(self.db, self._devices, self.since)


class Sep2Receiver(Receiver):
    def __init__(self, context: ServerContext, batch: _Batch, device: Device) -> None:
        self._batch, self._device = batch, device
        self._forms: dict[Hashable, Form | str] = {}
        # A managed device is spoken to in its aggregator's edition and profile.
        client = self.client = batch.managers.get(device.aggregator_id, device)
        self.uses_csip_aus = (client.profile or context.settings.profile).startswith("csip-aus")
        self.resumes = (client.edition or context.settings.edition) == "2023"
        self.lead = context.core.envelope_horizon
        self.newest_rival = 0
        if not self.uses_csip_aus:
            self.fields = _ONE_FIELD
        if shut_out := next(filter(is_withdrawn, (device, client)), None):
            self.barred = (
                f"the access of {shut_out.name} is withdrawn; "
                "`tieline programs access` gives it back"
            )
        if batch.publications:
            self._read_publications()

    def _read_publications(self) -> None:
        device, found = self._device, self._batch.publications
        if device.id in self._batch.limited:
            return
        codes = {*audiences.of(device)}
        if self._batch.since < int(self._batch.db.time):  # it may have been in any group
            codes.update(code for code in found if code[0] == "g")
        controls = [control for code in codes for control in found.get(code, ())]
        rating = self._capability.max_watts if controls else None
        self.published, self.unread = published_claims.read(controls, self.uses_csip_aus, rating)
        if device.aggregator_id is not None:
            # Its aggregator reads one list for many sites, so nothing is cancelled there for this
            # one. A backstop wins at the best primacy by being the newer.
            self.best = -1
            best = [c for c in self.published if not (c.rank[0] or c.fallback)]
            self.newest_rival = max((-claim.rank[1] for claim in best), default=0)

    @property
    def record(self) -> issued.Record:
        return self._batch.records.get(self._device.id, issued.NOTHING)

    @property
    def _capability(self) -> words.Capability:
        return self._batch.capabilities.get(self._device.id, _UNRATED)

    def _baseline(self, claim: Claim) -> float | None:
        """A running shed has lowered the demand, so its later events keep the first baseline."""
        first = self.record.baselines.get(claim.source.id)
        if first is None and claim.end <= self._batch.db.time:
            return 0.0  # it is over, and will not be said again
        return self._batch.demands.get(self._device.id) if first is None else first

    def baselines(self, sent: Sequence[Claim], now: int) -> dict[str, float]:
        sheds = (claim for claim in sent if claim.mode == "shed" and claim.end > now)
        forms = {claim.source.id: self.form_of(claim) for claim in sheds}
        return {name: form.basis for name, form in forms.items() if form.basis is not None}

    def _choose(self, claim: Claim) -> Form | str:
        device, mode = self._device, claim.mode
        if mode != "price" and device.id in self._batch.limited:
            return LIMITED
        target = Target(self.uses_csip_aus, device.options.get("target_reduction") == "amount")
        if mode == "setpoint" or (mode in ("export", "generation") and not self.uses_csip_aus):
            capability = self._capability
            target.rating, target.charge_rating = capability.max_watts, capability.max_charge_watts
            target.is_der = capability.kind != "load" and bool(capability.max_watts)
        if mode == "setpoint":
            target.modes = self._batch.modes.get(device.id, 0)
        if mode == "shed" and not target.cuts_by_amount:
            target.demand = self._baseline(claim)
        return action_mapping.form_for(claim, target)

    def _form(self, claim: Claim) -> Form | str:
        is_zero = not getattr(claim.action, "watts", True)
        owner = (claim.source, claim.dispatch.revision) if claim.dispatch else claim.fallback
        if (key := (claim.mode, owner, is_zero)) not in self._forms:
            self._forms[key] = self._choose(claim)
        return self._forms[key]

    def form_of(self, claim: Claim) -> Form:
        form = self._form(claim)
        assert isinstance(form, Form)
        return form

    def lanes(self, segment: Segment) -> dict[Hashable, list[Key]]:
        """Each source has its own events, but under a ceiling all limits and switches are joined.

        Some clients cannot tell those modes apart, and would take an envelope's import limit to
        supersede a backstop's export limit. A field that is shared, as the ramp is, joins too.
        """
        settings = segment.settings
        forms = {
            key: self.form_of(setting.claim)
            for key, setting in settings.items()
            if key[0] != "ramp" and setting.claim.source.kind != "publication"
        }
        owners = {key: owner for key in forms if (owner := owner_of(segment, key)) is not None}
        controls = [key for key in owners if forms[key].family == "derp"]
        joined = {owners[key] for key in controls if forms[key].name == "percent"}
        if any(c.is_ceiling and not self._is_apart(c) for c in segment.claims):
            joined.update(owners[key] for key in controls if key[0] in CAPPED)
        if any(key[0] == "ramp" for key in settings):
            joined = {owners[key] for key in controls}
        # A device may take a limit for a part of it to supersede the site's, and never resume that.
        parts = frozenset(c.source for c in segment.claims if c.resource and c.mode in CAPPED)
        lanes: dict[Hashable, list[Key]] = {}
        for key, owner in owners.items():
            family, resource, apart = forms[key].family, key[1], cast(Hashable, key[2])
            if family == "derp":
                apart = (None if owner in joined else owner, None if resource else parts)
            lanes.setdefault((family, resource, apart), []).append(key)
        for keys in lanes.values():
            if any(forms[key].name == "percent" for key in keys):  # it displaces those defaults
                shares = (k for k, form in forms.items() if form.name == "percent")
                keys += [key for key in shares if key not in owners and key[1] == keys[0][1]]
            if forms[keys[0]].family == "derp":
                ramps = (("ramp", keys[0][1], None), ("ramp", None, None))
                keys += [key for key in ramps if key in settings][:1]
        return lanes

    def _is_apart(self, claim: Claim) -> bool:
        """Events that format 0001 issued side by side stay so, while nothing newer meets them."""
        if (dispatch := claim.dispatch) is None:
            return False
        issued_as = ((dispatch.id, dispatch.revision),)
        return any(event.apart and event.dispatches == issued_as for event in self.record.events)

    def refusal(self, claim: Claim) -> str | None:
        form = self._form(claim)
        return form if isinstance(form, str) else None

    def der_resources(self) -> Collection[str]:
        return {*super().der_resources(), *self._batch.der_resources[self._device.id]}

    def grid_settings_refusal(self) -> str | None:
        return LIMITED if self._device.id in self._batch.limited else None

    def awaited(self, claim: Claim) -> tuple[float, str]:
        if self._batch.since < int(self._batch.db.time):
            form = self.form_of(claim)
            if form.name == "percent" and level(claim.action):
                return self._batch.rated_since.get(self._device.id, 0), action_mapping.NO_RATING
        return super().awaited(claim)

    def wire_rank(self, claim: Claim, under_backstop: bool = False) -> Rank:
        if claim.fallback:  # every default is in the site's own program
            own = audiences.describe(self._device, audiences.own(self._device.id))[1]
            return 0 if under_backstop else own, math.inf
        age = -int(claim.dispatch.changed.timestamp()) if claim.dispatch else math.inf
        return claim.rank[0], age, math.inf


def receivers(
    context: ServerContext, db: Snapshot, devices: Sequence[Device], since: float
) -> dict[int, Receiver]:
    batch = _Batch(db, devices, since)
    return {device.id: Sep2Receiver(context, batch, device) for device in devices}
