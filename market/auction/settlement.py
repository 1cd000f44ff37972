"""A slot's awards and metered use, as bills."""

import asyncio
from decimal import Decimal

from gridcore.fleet.billed_energy import EnergyClaim
from gridcore.vocabulary import Charge
from market import history
from market.auction import bills, meters
from market.auction.record import Member, Slot
from market.auction.report import result_of
from market.auction.settings import AuctionSettings
from market.auction.sources import cover
from market.settlement.accounts import Account, Assessment, Line
from market.settlement.settler import Evidence, Rules

_Parts = tuple[int, int, int]  # as in meters.Metered


def claims_of(mechanism: str, terms: AuctionSettings, slot: Slot) -> list[EnergyClaim]:
    if terms.incentives_only:
        return []
    return [
        EnergyClaim(mechanism, home, slot.start, slot.end, member.award_wh)
        for home, member in slot.members.items()
    ]


async def _metered(evidence: Evidence[AuctionSettings], slot: Slot) -> dict[str, _Parts | None]:
    """The site's meter gives the net, and the home's own readings its generator and store."""
    source, length = evidence.meters, slot.end - slot.start

    async def read(names: list[str]) -> dict[str, _Parts | None]:
        used = await source.use(names, slot.start, length, 1)
        found = await source.readings(names, slot.start - history.MARGIN, slot.end + history.MARGIN)
        parts = await asyncio.to_thread(meters.parts_of, found, evidence.terms, slot.start, used)
        return {name: parts[0].get(name) for name in names}

    return await source.each(slot.members, _Parts | None, read)  # type: ignore[arg-type]


def _account(slot: Slot, member: Member, incentives_only: bool) -> Account:
    sources = member.sources
    energy = {
        "neighbours": sources.neighbours - sources.given,
        "auction": member.award_wh,
        "grid": sources.grid,
    }
    lines = [Line(c, energy.get(c.description, 0)) for c in slot.bill(member, final=True).charges]
    if incentives_only:  # the utility bills all that came through the meter, at the grid's price
        local = sources.use - sources.own - sources.grid
        credit = Charge("rebate", bills.cost(-local, slot.grid_price), "grid credit")
        lines = [
            *(line for line in lines if line.charge.description != "grid"),
            Line(credit, -local),
        ]
    return Account.of(sources.use, *lines)


def _receipts(slot: Slot, homes: list[Account]) -> dict[str, Account]:
    """The seller, the grid and the operator have entries too, so a slot's sum to zero."""
    grid = [
        line for one in homes for line in one.lines if line.charge.description.startswith("grid")
    ]
    to_grid = sum((line.charge.amount for line in grid), Decimal(0))
    taken = sum((account.total for account in homes), Decimal(0))
    return {
        party: Account.of(0, Line(Charge("auxiliary", -amount, "receipts"), -supplied))
        for party, amount, supplied in (
            ("(seller)", slot.asks, sum(member.award_wh for member in slot.members.values())),
            ("(grid)", to_grid, sum(line.energy_wh for line in grid)),
            ("(operator)", taken - slot.asks - to_grid, 0),
        )
    }


async def assess(evidence: Evidence[AuctionSettings], slot: Slot) -> Assessment:
    terms, metered = evidence.terms, await _metered(evidence, slot)
    elsewhere, rows, shared = await evidence.billed_elsewhere(slot.start, slot.end), [], []
    for home in slot.members:
        use, made, drawn = metered.get(home) or (0, 0, 0)
        share = elsewhere.share_left(home, slot.start, slot.end)
        use -= min(drawn, 0)  # charging the store is use
        left = round(elsewhere.left(home, slot.start, slot.end, use))
        rows.append((left, round(made * share), round(max(drawn, 0) * share)))
        shared += [home] * (share < 1)
    if silent := [home for home in slot.members if metered.get(home) is None]:
        slot.notes.append(f"Billed for the auction alone, as unmetered: {', '.join(silent)}.")
    if shared:
        slot.notes.append(f"Another mechanism bills the use beyond the award: {', '.join(shared)}.")
    used, generated, stored = zip(*rows, strict=True)
    awards = [member.award_wh for member in slot.members.values()]
    covered, accounts = cover(used, generated, stored, terms.cluster_size, awards), {}
    for (home, member), sources in zip(slot.members.items(), covered, strict=True):
        member.sources = sources
        accounts[home] = _account(slot, member, terms.incentives_only)
    return Assessment(
        accounts | _receipts(slot, list(accounts.values())),
        dict.fromkeys(silent, "it has no readings for the slot"),
        result_of(slot),
        claims_of(evidence.mechanism, terms, slot),
    )


RULES = Rules(Slot, assess, bills_energy=True)
