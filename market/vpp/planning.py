"""From requests to an activation's parts, and from those to a plan."""

from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

from gridcore.vocabulary import (
    Action,
    ImportLimit,
    PowerFactor,
    Price,
    ReactiveSetpoint,
    Setpoint,
    Shed,
    steps_of,
)
from market.requests import Request
from market.vpp import solving
from market.vpp.model import Capacity, Correction, Goal, Member, Plan, Prices
from market.vpp.record import Activation, Outcome, Part, within
from market.vpp.settings import Service, VppSettings

_LONGEST = timedelta(days=1)  # an endless run of orders is still settled day by day
_MOST_STEPS = 48  # into which long orders are cut


def _meaning(action: Action) -> tuple[Service, float] | None:
    match action:
        case Setpoint(watts):
            return "capacity", 0.0 - watts
        case Shed(watts) | ImportLimit(watts):
            return "shed", watts
        case Price(per_kwh):
            return "price", float(per_kwh)
        case PowerFactor(factor):
            return "power_factor", factor
        case ReactiveSetpoint(var):
            return "vars", 0.0 - var
    return None


def parts_of(request: Request) -> tuple[Service | None, list[Part]]:
    """No service if it is not for a plant."""
    service, parts = None, []
    if request.instruction is not None:
        first = request.start.replace(microsecond=0)
        for start, length, action in steps_of(request.instruction, first, request.duration):
            if meaning := _meaning(action):
                service, is_limit = meaning[0], isinstance(action, ImportLimit)
                parts.append(Part(start, start + length, meaning[1], request.id, is_limit))
    return service, parts


def continues(activation: Activation, parts: Sequence[Part]) -> bool:
    """Whether the parts adjoin the activation's, or take the place of cancelled ones."""
    start, end, own = parts[0].start, parts[-1].end, activation.parts
    near = timedelta(seconds=2)  # a device's idea of the time is that far off at most
    touches = not own or bool(within(own, start - near, end + near))
    return touches and not within(own, start, end) and not within(own, None, start - _LONGEST)


def steps_ahead(activation: Activation, now: datetime, control: timedelta) -> list[Part]:
    parts, steps = within(activation.parts, now, None), []
    length = control * -(
        -sum((p.end - p.start for p in parts), timedelta()) // (control * _MOST_STEPS)
    )
    for part in activation.parts:
        first = max(0, (now - part.start) // length)
        for number in range(first, -(-(part.end - part.start) // length)):
            start = part.start + number * length
            steps += within([part], max(start, now), start + length)
    return steps


def goal_of(activation: Activation, steps: Sequence[Part], plant: VppSettings) -> Goal:
    values, demand = np.array([step.value for step in steps]), sum(activation.demands.values())
    if activation.service == "price":
        return Prices(values, plant.most_members)
    if activation.service == "vars":
        return Correction(0 * values, values / 1000)
    if activation.service == "power_factor":
        watts, var = activation.site or (0, 0)
        return Correction(0 * values + watts / 1000, 0 * values + var / 1000, float(values.max()))
    limits = [step.is_limit for step in steps]
    return Capacity(np.where(limits, np.maximum(demand - values, 0), values) / 1000)


def solve(
    members: Sequence[Member],
    steps: Sequence[Part],
    goal: Goal,
    plant: VppSettings,
    seconds: float,
) -> tuple[Plan, list[Outcome]]:
    hours = np.array([step.hours for step in steps])
    plan = solving.solve(members, hours, goal, mode=plant.mode, seconds=seconds, gap=plant.gap)
    if isinstance(goal, Correction):
        asked = 1000 * np.sign(goal.kvar) * goal.lacking(0 * hours, 0 * hours)
        asked, planned = asked.round(), plan.q.sum(axis=0)
    else:
        asked = goal.per_kwh if isinstance(goal, Prices) else (1000 * goal.kw).round()
        planned = plan.p.sum(axis=0)
    rows = zip(steps, asked.tolist(), (1000 * planned).round().tolist(), strict=True)
    return plan, [Outcome(step.start, step.end, value, watts) for step, value, watts in rows]
