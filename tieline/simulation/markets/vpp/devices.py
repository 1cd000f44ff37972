"""Simulated members of a plant, which know it only through their uplinks."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from statistics import fmean

from gridcore.clock import Clock
from gridcore.uplink import Follower, Order, Uplink
from gridcore.vocabulary import (
    Action,
    Bill,
    Capability,
    ImportLimit,
    Limits,
    Message,
    Offer,
    ReactiveSetpoint,
    Reading,
    Setpoint,
    Shed,
)

_SAMPLES = 20  # in each metered period
_FLEXIBLE = 0.3  # of a load


@dataclass
class Prosumer(Follower):
    """`watts` is a generator's forecast or a load's usual draw, in steps from `start`."""

    clock: Clock
    capability: Capability
    start: datetime
    step: timedelta
    watts: Sequence[float]
    luck: Sequence[float] = (1.0,)  # its real power, as a share of the forecast or set-point
    fixed: bool = False
    running: bool = False  # whether a generator runs without being asked
    heard: list[tuple[datetime, Sequence[Order]]] = field(default_factory=list)
    bills: list[Bill] = field(default_factory=list)

    async def on_change(self, in_force: Sequence[Order], defaults: Limits) -> None:
        self.heard.append((self.clock.now(), in_force))

    async def on_message(self, message: Message) -> None:
        if isinstance(message, Bill):
            self.bills.append(message)

    def action_at(self, moment: datetime) -> Action | None:
        orders = next((orders for at, orders in reversed(self.heard) if at <= moment), ())
        return next(filter(None, (order.action_at(moment) for order in orders)), None)

    async def introduce(self, uplink: Uplink) -> None:
        kind = self.capability.kind
        await uplink.describe(self.capability)
        if kind == "load":
            await uplink.offer(Offer(watts=round(_FLEXIBLE * min(self.watts))))
        if kind != "storage":
            forecasts = [
                Reading(
                    quantity="power",
                    value=watts if kind == "load" else -watts,
                    start=self.start + number * self.step,
                    duration=self.step,
                    quality="forecast",
                )
                for number, watts in enumerate(self.watts)
            ]
            await uplink.report(forecasts)

    def draws(self, moment: datetime) -> float:
        number, action = max(0, (moment - self.start) // self.step), self.action_at(moment)
        usual = self.watts[min(number, len(self.watts) - 1)]
        luck = self.luck[number % len(self.luck)]
        usual *= luck
        if self.capability.kind == "load":
            if isinstance(action, Shed):
                return usual - action.watts
            return min(usual, action.watts) if isinstance(action, ImportLimit) else usual
        asked = action.watts if isinstance(action, Setpoint) else None
        if self.capability.kind == "storage":
            return (asked or 0.0) * min(luck, 1)
        if asked is None:
            return -usual * self.running
        return -usual if self.fixed else max(asked, -usual)

    async def meter(self, uplink: Uplink, period: timedelta) -> None:
        """Report the period that ends now."""
        start = self.clock.now() - period
        moments = [start + period * (n + 0.5) / _SAMPLES for n in range(_SAMPLES)]
        values = {"power": fmean(map(self.draws, moments))}
        if self.capability.max_var or self.capability.min_power_factor:
            asked = map(self.action_at, moments)
            var = [one.var if isinstance(one, ReactiveSetpoint) else 0 for one in asked]
            values["reactive_power"] = fmean(var)
        await uplink.report(
            [Reading(quantity=q, value=v, start=start, duration=period) for q, v in values.items()]
        )


def battery(kwh: float = 10, kw: float = 5, charge: float = 0.5) -> Capability:
    return Capability(
        kind="storage",
        max_watts=1000 * kw,
        max_charge_watts=1000 * kw,
        max_discharge_watts=1000 * kw,
        capacity_wh=1000 * kwh,
        state_of_charge=charge,
    )
