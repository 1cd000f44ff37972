"""The seven asset models as constraints and costs.

Costs are divided by the slot's length, so that a price for each kWh multiplies kW.
"""

from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from market.flexibility import assets
from market.flexibility.assets import Asset, Facility
from market.flexibility.qp import Indices, Program
from market.history import Floats

_PAST_WITHIN_KW = 0.002  # a past slot was rounded to the watt
_BURNS_KW = 0.005


@dataclass(frozen=True)
class _Power:
    slots: Indices  # outside them it draws nothing
    kw: Indices
    discharge: Indices | None = None


class FacilityModel:
    """Adds a facility to a program. `kw` are the variables of its power in `slots`."""

    def __init__(self, program: Program, facility: Facility, slots: int) -> None:
        self.facility = facility
        self._count = slots
        self.hours = facility.day_hours / slots
        self._parts = parts = [_add(program, one, slots, self.hours) for one in facility.assets]
        self.slots, self.kw = parts[0].slots, parts[0].kw
        if len(parts) > 1:
            self.slots, self.kw = np.arange(slots), program.variables(slots)
            terms = [(part.slots, part.kw, 1) for part in parts]
            program.equal(np.zeros(slots), (self.slots, self.kw, -1), *terms)
        if (over := self.slots < len(facility.past_kw)).any():
            past = np.array(facility.past_kw)[self.slots[over]]
            program.bound(self.kw[over], past - _PAST_WITHIN_KW, past + _PAST_WITHIN_KW)

    def asset_kw(self, values: Floats) -> Floats:
        kw = np.zeros((len(self._parts), self._count))
        for row, part in zip(kw, self._parts, strict=True):
            row[part.slots] = values[part.kw]
        return kw

    def burns(self, values: Floats) -> bool:
        """Whether a battery charges and discharges at once, as the relaxed model allows."""
        for part in self._parts:
            if part.discharge is not None:
                out = values[part.discharge]
                if np.minimum(out, values[part.kw] + out).max() > _BURNS_KW:
                    return True
        return False

    def with_directions(self, values: Floats) -> Facility:
        """Each battery may only move the way that its store moved in each slot."""
        fixed, past = list(self.facility.assets), len(self.facility.past_kw)
        for index, (asset, part) in enumerate(zip(fixed, self._parts, strict=True)):
            if isinstance(asset, assets.Storage) and part.discharge is not None:
                net, out = values[part.kw], values[part.discharge]
                gain = asset.efficiency * (net + out) - out / asset.efficiency
                gain[:past] = net[:past]
                fixed[index] = replace(asset, charging=tuple((gain >= 0).tolist()))
        return replace(self.facility, assets=tuple(fixed))


def _add(program: Program, asset: Asset, count: int, hours: float) -> _Power:
    slots = np.arange(getattr(asset, "arrival", 1) - 1, getattr(asset, "departure", count))
    if isinstance(asset, assets.Storage):
        return _storage(program, asset, slots, hours)
    kw = program.variables(len(slots), 0, asset.max_kw)
    match asset:
        case assets.Curtailable():
            program.pull(kw, asset.discomfort, asset.wanted_kw)
        case assets.Ramped():
            program.pull(kw, asset.discomfort, asset.wanted_kw)
            for sign, most in ((1, asset.up_kw), (-1, asset.down_kw)):
                steps = ((slots[:-1], kw[1:], sign), (slots[:-1], kw[:-1], -sign))
                program.at_most(np.full(count - 1, most * hours), *steps)
        case assets.Shiftable():
            program.equal(asset.kwh, (0, kw, hours))
            late = (slots + 1 - asset.due) * hours
            program.pay(kw, np.where(late > 0, asset.impatience**late, 0) / asset.kwh)
        case assets.Flexible():
            program.at_most([asset.wanted_kwh, -asset.least_kwh], (0, kw, hours), (1, kw, -hours))
            program.pay(kw, -asset.value, asset.value * asset.wanted_kwh / hours)
        case assets.Thermostatic():
            _room(program, asset, slots, kw, hours)
        case assets.Vehicle():
            # The delay of each kWh, where the paper's delay of the last one would need binaries.
            program.equal(asset.kwh, (0, kw, asset.efficiency * hours))
            late = np.maximum(0, slots + 1 - asset.earliest_finish(hours)) * hours
            program.pay(kw, asset.delay_cost * late * asset.efficiency / asset.kwh)
    return _Power(slots, kw)


def _room(
    program: Program, room: assets.Thermostatic, slots: Indices, kw: Indices, hours: float
) -> None:
    leak = 1 - (1 - room.leak) ** hours
    indoor = program.variables(len(slots), room.lowest - room.wanted, room.highest - room.wanted)
    given = leak * (np.array(room.outdoor) - room.wanted)
    given[0] += (1 - leak) * (room.initial - room.wanted)
    effect = room.degrees_per_kw * leak / room.leak
    program.equal(
        given, (slots, indoor, 1), (slots[1:], indoor[:-1], leak - 1), (slots, kw, -effect)
    )
    program.pull(indoor, room.discomfort)


def _storage(program: Program, battery: assets.Storage, slots: Indices, hours: float) -> _Power:
    count, each_way = len(slots), battery.efficiency
    kw = program.variables(count)  # the charge is this plus the discharge
    if battery.charging:
        charging = np.array(battery.charging)
        out = program.variables(count, 0, np.where(charging, 0, battery.max_kw))
        program.bound(kw[charging], 0, battery.max_kw)
        rows = np.arange(np.count_nonzero(~charging))
        program.equal(np.zeros(len(rows)), (rows, kw[~charging], 1), (rows, out[~charging], 1))
    else:
        out = program.variables(count, 0)
        program.at_most(np.zeros(count), (slots, kw, -1), (slots, out, -1))
        program.at_most(np.full(count, battery.max_kw), (slots, kw, 1), (slots, out, 2))
    stored = program.variables(count, (slots == count - 1) * battery.stored_kwh, battery.kwh)
    program.equal(
        (slots == 0) * battery.stored_kwh,
        (slots, stored, 1),
        (slots[1:], stored[:-1], -1),
        (slots, kw, -each_way * hours),
        (slots, out, (1 / each_way - each_way) * hours),
    )
    program.at_most(battery.cycles * battery.kwh, (0, out, hours))
    return _Power(slots, kw, out)
