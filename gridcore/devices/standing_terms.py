"""What the operator declares for devices that cannot say what they offer or bid."""

import math
from collections.abc import Sequence
from decimal import Decimal

import msgspec
from msgspec import Struct
from msgspec.structs import asdict
from sqlalchemy import select

from gridcore.devices import reports
from gridcore.devices.lookups import Lookup
from gridcore.devices.tables import standing_terms as table
from gridcore.store import Snapshot, Transaction, batches
from gridcore.vocabulary import Capability, Device, InvalidValueError, Offer

_LARGEST = 10**9
_MOST_BIDS = 20
_STORED = Lookup(select(table.c.device_id, table.c.body), table.c.device_id)


class StandingBid(Struct, frozen=True, forbid_unknown_fields=True):
    """Energy to buy in each slot of an auction, at up to this price."""

    energy_wh: int
    price_per_kwh: Decimal

    def __post_init__(self) -> None:
        price = self.price_per_kwh
        if not (isinstance(price, Decimal) and price.is_finite() and 0 <= price <= _LARGEST):
            raise InvalidValueError(f"a standing bid's price is a Decimal of 0 or more: {price}")
        if not 1 <= self.energy_wh <= _LARGEST:
            raise InvalidValueError(f"a standing bid is for 1 to {_LARGEST:,} Wh")


class StandingTerms(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The load that a device can shed, its ratings, and its bids. Its own word outranks each."""

    shed_watts: float | None = None
    capability: Capability | None = None
    bids: tuple[StandingBid, ...] = ()

    def __post_init__(self) -> None:
        given = {"shed_watts": self.shed_watts} | asdict(self.capability or Capability())
        for name, value in given.items():
            most = 1 if name in ("state_of_charge", "min_power_factor") else _LARGEST
            if isinstance(value, int | float) and not (math.isfinite(value) and 0 <= value <= most):
                raise InvalidValueError(f"{name} is from 0 to {most:,}, not {value}")
        if len(self.bids) > _MOST_BIDS:
            raise InvalidValueError(f"a device has at most {_MOST_BIDS} standing bids")


_DECODER = msgspec.json.Decoder(StandingTerms)


def of(db: Snapshot, devices: Sequence[Device]) -> dict[int, StandingTerms]:
    found = _STORED(db, [device.id for device in devices])
    return {device_id: _DECODER.decode(body) for device_id, body in found}


def declare(tx: Transaction, devices: Sequence[Device], terms: StandingTerms) -> None:
    """In place of those that they had. Empty terms remove them."""
    ids = [device.id for device in devices]
    for some in batches(ids):
        tx.execute(table.delete().where(table.c.device_id.in_(some)))
    if ids and terms != StandingTerms():
        body = msgspec.json.encode(terms)
        tx.execute(table.insert(), [{"device_id": one, "body": body} for one in ids])


def offers_of(db: Snapshot, devices: Sequence[Device]) -> dict[int, Offer]:
    found, declared = reports.offers_of(db, devices), of(db, devices)
    for device in devices:
        if (terms := declared.get(device.id)) and terms.shed_watts is not None:
            found.setdefault(device.id, Offer(watts=terms.shed_watts, device=device.name))
    return found


def capabilities_of(db: Snapshot, devices: Sequence[Device]) -> dict[int, Capability]:
    found, declared = reports.capabilities_of(db, devices), of(db, devices)
    for device in devices:
        if (terms := declared.get(device.id)) and terms.capability:
            own = found.get(device.id, Capability())
            found[device.id] = reports.laid_over(terms.capability, own, device)
    return found
