"""What a facility is made of. Powers are in kW, energies in kWh, and slots count from 1."""

import math
from typing import Annotated

from msgspec import Meta, Struct

Amount = Annotated[float, Meta(ge=0, le=1e9)]
Positive = Annotated[float, Meta(gt=0, le=1e9)]
Signed = Annotated[float, Meta(ge=-1e9, le=1e9)]
Share = Annotated[float, Meta(gt=0, le=1)]
Name = Annotated[str, Meta(min_length=1)]  # also that of its device
Slot = Annotated[int, Meta(ge=1)]


class _Asset(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True, tag_field="kind"):
    max_kw: Positive


class Curtailable(_Asset, frozen=True, kw_only=True, tag="curtailable"):
    wanted_kw: tuple[Amount, ...]
    discomfort: Amount  # for each hour, times the square of the kW that it goes without


class Ramped(_Asset, frozen=True, kw_only=True, tag="ramped"):
    wanted_kw: tuple[Amount, ...]
    discomfort: Amount
    up_kw: Amount  # in an hour
    down_kw: Amount


class Shiftable(_Asset, frozen=True, kw_only=True, tag="shiftable"):
    kwh: Positive
    arrival: Slot
    due: Slot
    departure: Slot
    impatience: Annotated[float, Meta(ge=1, le=2)]  # raised to the hours past `due`


class Flexible(_Asset, frozen=True, kw_only=True, tag="flexible"):
    least_kwh: Amount
    wanted_kwh: Amount
    arrival: Slot
    departure: Slot
    value: Amount  # of each kWh


class Storage(_Asset, frozen=True, kw_only=True, tag="storage"):
    kwh: Positive
    stored_kwh: Amount  # as the day begins, and at least as it ends
    efficiency: Share = 0.95  # each way
    cycles: Amount = 2.0
    charging: tuple[bool, ...] = ()  # each slot's direction, once that is fixed


class Thermostatic(_Asset, frozen=True, kw_only=True, tag="thermostatic"):
    """Temperatures are in any one scale."""

    outdoor: tuple[Signed, ...]
    lowest: Signed
    highest: Signed
    wanted: Signed
    initial: Signed
    leak: Share  # of the difference from outdoors, in an hour
    degrees_per_kw: Signed  # in an hour; negative cools
    discomfort: Amount


class Vehicle(_Asset, frozen=True, kw_only=True, tag="ev"):
    kwh: Positive  # into the battery
    arrival: Slot
    efficiency: Share = 0.9
    delay_cost: Amount = 1.0  # for each hour

    def earliest_finish(self, hours: float) -> int:
        slots = self.kwh / (self.efficiency * self.max_kw * hours)
        return self.arrival + math.ceil(slots - 1e-9) - 1


Asset = Curtailable | Ramped | Shiftable | Flexible | Storage | Thermostatic | Vehicle


def kind_of(asset: Asset) -> str:
    return str(asset.__struct_config__.tag)


class Facility(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    name: Name
    node: str | int
    assets: Annotated[tuple[Asset, ...], Meta(min_length=1)]
    kvar_per_kw: Annotated[float, Meta(ge=-10, le=10)] = 0.33
    past_kw: tuple[Signed, ...] = ()  # the slots that can no longer change
    day_hours: Positive = 24  # as its market's

    @property
    def size_kw(self) -> float:
        return sum(asset.max_kw for asset in self.assets)
