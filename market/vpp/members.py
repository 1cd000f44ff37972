"""Members as their own messages describe them, and their set-points as instructions."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from gridcore.telemetry import usage
from gridcore.vocabulary import (
    Action,
    Capability,
    Instruction,
    Offer,
    ReactiveSetpoint,
    Reading,
    Schedule,
    Setpoint,
    Shed,
    Step,
)
from market.history import Floats
from market.vpp import hierarchy
from market.vpp.model import Member, Pool, Storage, generator, var_ratio
from market.vpp.record import Kind, Slice, Span
from market.vpp.settings import Service, Terms, VppSettings

_IDLE = 0.05  # of its rate, below which a battery is doing nothing


@dataclass(frozen=True)
class MemberReports:
    """All that one device has said."""

    capability: Capability
    offer: Offer | None
    forecasts: Sequence[Reading]
    demand: float | None

    @property
    def kind(self) -> Kind | None:
        said = self.capability
        if said.kind:
            return said.kind
        if said.capacity_wh and (said.max_discharge_watts or said.max_watts):
            return "storage"
        return "generator" if said.max_watts else "load" if self.offer else None

    def expected(self, steps: Sequence[Span], otherwise: float) -> Floats:
        """The W that it will draw in each step."""
        found = [usage.mean_power(self.forecasts, s.start, s.end, 0.5) for s in steps]
        return np.array([next(iter(one.values()), otherwise) for one in found])


@dataclass(frozen=True)
class Candidate:
    kind: Kind
    member: Member
    base: Floats  # the W from which its delivery counts


def _least(*limits: float | None) -> float:
    return min((limit / 1000 for limit in limits if limit is not None), default=math.inf)


def _generator(name: str, told: MemberReports, steps: Sequence[Span], plant: VppSettings) -> Member:
    said, terms = told.capability, plant.members.get(name, Terms())
    now = -said.available_watts if said.available_watts is not None else told.demand or 0.0
    forecast = np.clip(-told.expected(steps, now) / 1000, 0, _least(said.max_watts, said.max_va))
    return generator(
        name,
        forecast,
        np.array([step.hours for step in steps]),
        fixed=plant.fixed if terms.fixed is None else terms.fixed,
        uncertainty=plant.uncertainty,
        cost=plant.generation_cost,
        risk_cost=plant.risk_cost,
    )


def _storage(name: str, said: Capability, zero: Floats, plant: VppSettings) -> Member | None:
    rate = _least(said.max_discharge_watts, said.max_watts or None, said.max_va)
    if not said.capacity_wh or said.state_of_charge is None or math.isinf(rate):
        return None
    kwh, share = said.capacity_wh / 1000, min(max(said.state_of_charge, 0), 1)
    cells = Storage(kwh, kwh * share, kwh * plant.storage_floor, plant.storage_loss)
    low = zero - _least(said.max_charge_watts or 0, said.max_va)
    return Member(name=name, low=low, high=zero + rate, cost=plant.wear_cost, storage=cells)


def _for_vars(member: Member, told: MemberReports) -> Member:
    """Its watts stay as they are, and are part of what the site's meter shows."""
    said, kw = told.capability, abs(told.demand or 0) / 1000
    var = _least(said.max_var, said.available_var)
    if said.min_power_factor and (kw or math.isinf(var)):
        var = min(var, kw * var_ratio(said.min_power_factor))
    if said.max_va and not math.isinf(var):
        var = min(var, math.sqrt(max((said.max_va / 1000) ** 2 - kw**2, 0)))
    zero = 0 * member.low
    return replace(member, low=zero, high=zero, var=0.0 if math.isinf(var) else max(var, 0.0))


def candidate(
    name: str, told: MemberReports, service: Service, steps: Sequence[Span], plant: VppSettings
) -> Candidate | str:
    """The device as a member for these steps, or else why it is none."""
    said, kind, zero = told.capability, told.kind, np.zeros(len(steps))
    base, demand = zero, told.demand or 0.0
    member = Member(name=name, low=zero, high=zero)
    if kind is None:
        return "it has reported no limits"
    if said.online is False:
        return "it reports that it is offline"
    if service in ("power_factor", "vars"):
        member = _for_vars(member, told)
    elif kind == "generator":
        member = _generator(name, told, steps, plant)
        base = zero + min(demand, 0)  # only a rise in its output counts
        low, high = (np.maximum(kw + base / 1000, 0) for kw in (member.low, member.high))
        member = replace(member, low=low, high=high)
    elif kind == "storage":
        if (battery := _storage(name, said, zero, plant)) is None:
            return "it has not reported its capacity, its rate and its state of charge"
        if (abs(demand) if service == "shed" else -demand) > _IDLE * 1000 * battery.high[0]:
            return "it is in use"
        member = battery
    elif kind == "load":
        base = told.expected(steps, demand)
        member = replace(
            member, high=np.clip(base, 0, told.offer.watts if told.offer else 0) / 1000
        )
    else:
        most = np.nan_to_num(_least(said.available_watts, said.max_watts), posinf=0)
        low = zero - _least(said.max_charge_watts or 0)
        member = replace(member, low=low, high=zero + most, cost=plant.generation_cost)
    if not (member.high.any() or member.low.any() or member.var):
        return "it has nothing to offer"
    terms = plant.members.get(name, Terms())
    cost = member.cost if terms.cost is None else terms.cost
    return Candidate(kind, replace(member, cost=cost, technology=terms.technology or kind), base)


def as_one(for_watts: Pool, for_vars: Pool) -> Capability:
    """What the plant can hold throughout the pools' steps, as a single device would say it."""
    real, reactive = (hierarchy.as_member("", pool) for pool in (for_watts, for_vars))
    watts, var = (int(1000 * np.min(kw) + 1e-6) for kw in (real.high, reactive.var))
    return Capability(
        kind="virtual",
        max_watts=watts,
        available_watts=watts,
        max_charge_watts=int(-1000 * min(real.low.max(), 0)),
        max_var=var,
        available_var=var,
    )


def capped(member: Member, watts: float) -> Member:
    kw = watts / 1000
    low, high = np.clip(member.low, -kw, kw), np.clip(member.high, -kw, kw)
    return replace(member, low=low, high=high, var=np.minimum(member.var, kw))


def slices_of(steps: Sequence[Span], kw: Floats, base: Floats) -> list[Slice]:
    """In whole W, rounded towards zero, with equal neighbours joined."""
    slices: list[Slice] = []
    for step, value, own in zip(steps, np.trunc((1000 * kw).round(2)), base.round(), strict=True):
        start = step.start
        if slices and (slices[-1].end, slices[-1].value, slices[-1].base) == (start, value, own):
            start = slices.pop().start
        slices.append(Slice(start, step.end, float(value) + 0.0, float(own)))
    return slices


def instructions(
    slices: Sequence[Slice], *, reactive: bool, sheds: bool, by_level: bool
) -> Iterator[tuple[Instruction, datetime, datetime]]:
    """One for each unbroken run of slices, with its start and end."""

    def action(one: Slice) -> Action:
        if reactive:
            return ReactiveSetpoint(0.0 - one.value)
        if sheds:
            return Shed(one.value, one.base if by_level else None)
        return Setpoint(one.base - one.value)

    runs: list[list[Slice]] = []
    for one in slices:
        if not runs or runs[-1][-1].end != one.start:
            runs.append([])
        runs[-1].append(one)
    for run in runs:
        steps = tuple(Step(one.end - one.start, action(one)) for one in run)
        yield Schedule(steps) if steps[1:] else steps[0].action, run[0].start, run[-1].end
