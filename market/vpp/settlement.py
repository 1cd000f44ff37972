"""Crediting each member with what it delivered, up to its set-points, and sharing the reward."""

import asyncio
from collections.abc import Mapping, Sequence
from datetime import timedelta
from decimal import Decimal

from msgspec import Struct
from msgspec.structs import replace

from gridcore.telemetry import usage
from gridcore.verification.metered import METERED_SHARE
from gridcore.vocabulary import Charge, Reading
from market.money import cost, split
from market.settlement.accounts import Account, Assessment, Line
from market.settlement.metering import REMOVED
from market.settlement.settler import Evidence, Rules
from market.vpp import tracking
from market.vpp.record import Activation, Commitment, within
from market.vpp.report import result_of
from market.vpp.settings import VppSettings


class MemberDelivery(Struct, frozen=True):
    wh: list[list[float]]  # by step, and by slice within it
    missing: str | None = None


def _delivery(
    one: Activation, duty: Commitment, readings: Sequence[Reading], control: timedelta
) -> MemberDelivery:
    if not duty.slices:
        return MemberDelivery([[] for _ in one.steps])
    start, end = duty.slices[0].start, duty.slices[-1].end
    # A load is measured where the revenue meter is. A generator or a store may sit behind it.
    revenue = [reading for reading in readings if reading.quantity == usage.REVENUE]
    if duty.kind == "load" and usage.mean_power(revenue, start, end, METERED_SHARE):
        readings = revenue
    wh = [
        tracking.delivered_wh(within(duty.slices, step.start, step.end), readings, control)
        for step in one.steps
    ]
    is_whole = usage.mean_power(readings, start, end, METERED_SHARE) and not tracking.is_silent(
        readings, end, control
    )
    return MemberDelivery(wh, None if is_whole else "its readings do not cover its set-points")


def _share(one: Activation, found: Mapping[str, MemberDelivery], reward: Decimal) -> None:
    earned, metered = [], [0.0] * len(one.steps)
    for name, duty in one.duties.items():
        credited = 0.0
        for index, given in enumerate(found[name].wh if name in found else ()):
            step = one.steps[index]
            metered[index] += sum(given)
            for asked, wh in zip(within(duty.slices, step.start, step.end), given, strict=True):
                low, high = sorted((0, asked.value * asked.hours))
                wh = min(max(wh, low), high)
                is_priced = one.service == "price"
                credited += max(wh, 0) if is_priced else abs(wh)
                earned.append((wh, Decimal(str(step.value))) if is_priced else (abs(wh), reward))
        duty.credited_wh = round(credited, 1)
    duties = list(one.duties.values())
    shares = split(max(cost(earned), Decimal(0)), [duty.credited_wh for duty in duties])
    for duty, share in zip(duties, shares, strict=True):
        duty.paid = share
    one.steps = [
        replace(step, metered=round(wh / step.hours, 1))
        for step, wh in zip(one.steps, metered, strict=True)
    ]


async def assess(evidence: Evidence[VppSettings], one: Activation) -> Assessment:
    control, _ = tracking.intervals(evidence.terms)

    async def read(names: list[str]) -> dict[str, MemberDelivery]:
        around = one.start - usage.FRESH_FOR, one.end + control + timedelta(seconds=1)
        meters = tracking.meters_of(await evidence.meters.readings(names, *around), one.reactive)
        return await asyncio.to_thread(
            lambda: {n: _delivery(one, one.duties[n], meters.get(n, ()), control) for n in names}
        )

    found = await evidence.meters.each(one.duties, MemberDelivery, read)
    _share(one, found, evidence.terms.reward)
    accounts = {
        name: Account.of(
            0 if one.reactive else duty.credited_wh,
            Line(Charge("rebate", -duty.paid, "reward"), duty.credited_wh),
        )
        for name, duty in one.duties.items()
        if duty.paid
    }
    lacking = {name: found[name].missing if name in found else REMOVED for name in one.duties}
    return Assessment(accounts, {name: why for name, why in lacking.items() if why}, result_of(one))


RULES = Rules(Activation, assess)
