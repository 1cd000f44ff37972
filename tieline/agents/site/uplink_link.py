"""A site behind an Uplink, as over OpenADR: orders down, and readings and ratings up."""

import math
from collections.abc import Sequence
from datetime import timedelta

from msgspec.structs import astuple

from gridcore import vocabulary as words
from gridcore.clock import Clock
from gridcore.uplink import Answer, Follower, Order, Uplink, restricts
from ieee2030_5.client.averaging import Averager
from tieline.agents.site.controls import controls_of_actions
from tieline.agents.site.hardware import InverterReading, MeterReading, Ratings
from tieline.agents.site.utility import Asked, samples_of

REPORTED_EVERY = 60
_EVENTS_FOLLOW_WITHIN = 5  # seconds after it has registered


def _ability_for(action: words.Action) -> str | None:
    match action:
        case words.Shed() | words.Level() | words.Price():
            return None
        case words.Connect(False):
            return "connect"
        case words.Setpoint(watts) if watts > 0:
            return "target"
        case words.ReactiveSetpoint():
            return "var"
        case words.PowerFactor():
            return "power_factor"
    return "limit"


class SiteFollower(Follower):
    """Until the hardware has answered, it accepts what any inverter might do."""

    def __init__(self) -> None:
        self.abilities = frozenset({"limit", "connect", "target", "var", "power_factor"})
        self.in_force: Sequence[Order] = ()
        self.defaults = words.Limits()

    def can_follow(self, order: Order) -> bool:
        steps = words.steps_of(order.instruction, order.start, order.duration or timedelta(0))
        return order.resource is None and all(_ability_for(a) in self.abilities for *_, a in steps)

    async def on_order(self, order: Order) -> Answer:
        return Answer(accept=order.cancelled or self.can_follow(order))

    async def on_change(self, in_force: Sequence[Order], defaults: words.Limits) -> None:
        self.in_force, self.defaults = in_force, defaults


class UplinkLink:
    def __init__(self, uplink: Uplink, follower: SiteFollower, clock: Clock) -> None:
        self._uplink, self._follower, self._clock = uplink, follower, clock
        self._averager = Averager(REPORTED_EVERY)
        self._offset = clock.time() - clock.monotonic()
        self._sure_from = math.inf
        self._ratings: Ratings | None = None
        self._described: words.Capability | None = None

    @property
    def connected(self) -> bool:
        return self._uplink.connected

    def asked(self, ratings: Ratings) -> Asked:
        now, actions, ceilings = self._clock.now(), [], []
        for order in filter(self._follower.can_follow, self._follower.in_force):
            if action := order.action_near(now):
                actions.append(action)
                ceilings += [action] * (order.ceiling and restricts(action))
        first = {type(action): action for action in reversed(actions)}
        held = sorted([*ceilings, *(one for one in first.values() if restricts(one))], key=astuple)
        controls = controls_of_actions([*held, *actions, *self._follower.defaults.actions()])
        if self.connected:
            self._sure_from = min(self._sure_from, self._clock.monotonic() + _EVENTS_FOLLOW_WITHIN)
        return Asked(controls, {}, self._clock.monotonic() >= self._sure_from)

    async def describe(self, ratings: Ratings) -> None:
        self._ratings, self._follower.abilities = ratings, ratings.abilities

    async def applied(self, refused: frozenset[str]) -> None:
        """An order that came before the hardware was known may have to be declined after all."""
        follower = self._follower
        for order in [order for order in follower.in_force if not follower.can_follow(order)]:
            follower.in_force = [other for other in follower.in_force if other is not order]
            await self._uplink.answer(order.id, Answer(accept=False))

    async def report(self, meter: MeterReading | None, der: InverterReading | None) -> None:
        now = self._clock.time()
        if abs(step := now - self._clock.monotonic() - self._offset) > 2:
            self._offset += step
            self._averager.shift(step)
        for resource, values in samples_of(meter, der).items():
            self._averager.add(now, resource, values)
        if readings := self._averager.close(now):
            await self._uplink.report(readings)
        if ratings := self._ratings:
            charge = der.state_of_charge if der else None
            capability = words.Capability(
                kind="storage" if ratings.charge_watts else "generator",
                max_watts=ratings.max_watts,
                max_charge_watts=ratings.charge_watts or None,
                max_discharge_watts=ratings.discharge_watts or None,
                max_var=ratings.max_var or None,
                max_va=ratings.max_va,
                capacity_wh=ratings.capacity_wh or None,
                state_of_charge=None if charge is None else round(charge, 2),
                online=bool(der and der.connected),
            )
            if capability != self._described:
                await self._uplink.describe(capability)
                self._described = capability
