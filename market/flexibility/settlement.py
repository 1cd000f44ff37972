"""A day's schedules against the meters."""

from datetime import datetime, timedelta
from itertools import groupby

import numpy as np
from msgspec import Struct

from gridcore.fleet import Fleet
from gridcore.fleet.billed_energy import EnergyClaim
from gridcore.vocabulary import Charge
from market.flexibility import report
from market.flexibility.delivery import delivered
from market.flexibility.record import Day
from market.flexibility.settings import ClearingSettings
from market.money import cost
from market.settlement.accounts import Account, Assessment, Line
from market.settlement.metering import gaps
from market.settlement.settler import Evidence, Rules

_HOUR = timedelta(hours=1)


class SiteDay(Struct, frozen=True):
    wh: list[float | None]
    is_ceiling: list[bool]  # the slots in which it was free, or bound, to draw less than planned


def _slots(day: Day) -> list[tuple[datetime, datetime]]:
    return [(day.slot_start(slot), day.slot_start(slot + 1)) for slot in range(day.slots)]


async def _ceilings(fleet: Fleet, day: Day, name: str) -> list[bool]:
    """A set-point reaches some loads as a level to stay below, and a limit may clamp any."""
    told = (await fleet.capabilities(name)).get(name)
    is_load = not (told and told.kind in ("generator", "storage"))
    if is_load and fleet.abilities(await fleet.device(name)).sheds_to_level:
        return [True] * day.slots
    periods = await fleet.timeline(name, start=day.start, until=day.end)
    return [
        any(
            limit is not None and limit < 1000 * kw
            for period in periods
            if period.start < end and start < (period.end or end)
            for limit in (period.import_watts, period.load_watts)
        )
        for (start, end), kw in zip(_slots(day), day.positions[name].kw, strict=True)
    ]


def _claims(mechanism: str, day: Day) -> list[EnergyClaim]:
    claims = []
    for name, position in day.positions.items():
        for is_held, run in groupby(range(day.slots), position.held.__getitem__):
            if is_held and position.prices and (slots := list(run)):
                period = day.slot_start(slots[0]), day.slot_start(slots[-1] + 1)
                claims.append(EnergyClaim(mechanism, name, *period))
    return claims


async def assess(evidence: Evidence[ClearingSettings], day: Day) -> Assessment:
    terms, step = evidence.terms, day.slot_start(1) - day.start
    held = {name: position for name, position in day.positions.items() if any(position.held)}

    async def read(names: list[str]) -> dict[str, SiteDay]:
        used = await evidence.meters.use(names, day.start, step, day.slots)
        return {n: SiteDay(used[n], await _ceilings(evidence.fleet, day, n)) for n in names}

    sites = await evidence.meters.each(held, SiteDay, read)
    elsewhere = await evidence.billed_elsewhere(day.start, day.end)
    found, metered, accounts, rows = {}, {}, {}, {}
    for name, position in held.items():
        site = sites.get(name, SiteDay([None] * day.slots, [False] * day.slots))
        rows[name] = [wh for wh, counts in zip(site.wh, position.held, strict=True) if counts]
        metered[name] = np.array(site.wh, float) / 1000 / (step / _HOUR)
        used = [  # a slot with no readings counts as scheduled
            elsewhere.left(name, *slot, 1000 * kw * (step / _HOUR) if wh is None else wh)
            for slot, kw, wh in zip(_slots(day), position.kw, site.wh, strict=True)
        ]
        billed = [0.0] * day.slots if terms.incentives_only else used
        one = found[name] = delivered(
            position, metered[name], site.is_ceiling, billed, step / _HOUR, terms.tolerance
        )
        penalty = cost([(1000 * one.astray_kwh, terms.penalty)])
        account = Account.of(
            round(1000 * one.used_kwh),
            Line(Charge("consumption", one.cost, "energy"), round(np.dot(billed, position.held))),
            Line(Charge("auxiliary", penalty, "penalty"), 1000 * one.astray_kwh),
        )
        if account.lines:
            accounts[name] = account
    return Assessment(
        accounts,
        gaps(rows, "slots"),
        report.delivery_result(day, found, metered),
        [] if terms.incentives_only else _claims(evidence.mechanism, day),
        aliases=[r.id for r in day.requests.values() if not r.from_upstream and r.end <= day.end],
    )


RULES = Rules(Day, assess, bills_energy=True)
