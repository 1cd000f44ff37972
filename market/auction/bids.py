"""Which bids are taken, from devices and from a file."""

import unicodedata
from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from pathlib import Path

from gridcore.fleet import StandingTerms
from gridcore.sheets import read_sheet
from gridcore.vocabulary import Job
from market.auction.clearing import Step
from market.auction.settings import AuctionSettings
from market.sheets import refuse_sums

_FURTHEST = timedelta(days=2)
_MOST_STEPS = 20
_FINEST_PRICE = Decimal("1e-8")
_LARGEST = 10**9  # kWh, or money for one
_ALIASES = {"name": "bidder", "agent": "bidder", "quantity": "kwh", "price_per_kwh": "price"}


def fault_alone(job: Job, settings: AuctionSettings, now: datetime) -> str | None:
    """Why a bid is refused, as far as that shows without the home's other steps."""
    if (job.price_per_kwh or 0) < 0 or job.energy_wh < 0:
        return "the bid is negative; the auction sells, so bid for energy at a price of 0 or more"
    if job.energy_wh < 1:
        return "the bid is for no energy; ask for 1 Wh or more"
    if job.energy_wh > 1000 * settings.most_kwh:
        return _oversized(settings)
    if settings.mode == "paper" and job.energy_wh % 1000:
        return "this auction takes bids in whole kWh"
    following = f"the next open slot starts at {settings.first_open(now):%FT%TZ}"
    if job.start - now > _FURTHEST:
        return f"the bid is more than two days early; {following}"
    if job.start - now <= timedelta(seconds=settings.lead_seconds):
        return f"the bid is late: a gate closes {settings.lead_seconds} s ahead; {following}"
    if settings.slot_of(job.start) != job.start or job.end - job.start != settings.slot:
        return f"a bid covers exactly one slot of {settings.slot_seconds} s; {following}"
    return None


def fault_among(job: Job, earlier: Sequence[Job], settings: AuctionSettings) -> str | None:
    """Why a step is refused beside the home's earlier ones for that slot."""
    terms = [(step.energy_wh, step.price_per_kwh, step.resource) for step in earlier]
    if (job.energy_wh, job.price_per_kwh, job.resource) in terms:
        return "it is a duplicate of an earlier bid, which stands"
    if any((job.price_per_kwh or 0) > (step.price_per_kwh or 0) for step in earlier):
        return "its price is above an earlier step's; withdraw that one, then bid from the top down"
    if sum(step.energy_wh for step in (job, *earlier)) > 1000 * settings.most_kwh:
        return _oversized(settings)
    if len(earlier) >= (most := 1 if settings.mode == "paper" else _MOST_STEPS):
        return f"it is one step too many; a bid has at most {most}"
    return None


def _oversized(settings: AuctionSettings) -> str:
    return f"the bid is oversized; a home may bid for {settings.most_kwh:g} kWh in a slot"


def step_of(job: Job, cap: Decimal) -> Step:
    """Nobody needs to pay more than the grid asks."""
    return Step(
        int(job.energy_wh), min(job.price_per_kwh or Decimal(0), cap).quantize(_FINEST_PRICE)
    )


def standing(terms: StandingTerms | None, cap: Decimal, settings: AuctionSettings) -> list[Step]:
    """The operator's bids for a home, cut to what the home itself would be allowed."""
    steps, left = [], round(1000 * settings.most_kwh)
    is_paper = settings.mode == "paper"
    for bid in sorted(terms.bids if terms else (), key=lambda bid: -bid.price_per_kwh):
        wh = min(bid.energy_wh, left)
        if wh := wh - wh % (1000 if is_paper else 1):
            steps.append(Step(wh, min(bid.price_per_kwh, cap).quantize(_FINEST_PRICE)))
            left -= wh
    return steps[:1] if is_paper else steps


def read_bids(path: Path, encoding: str | None = None) -> dict[str, list[Step]]:
    """A bidder's rows are its steps. A row of 0 kWh is a member who does not bid."""
    sheet = read_sheet(path, ("bidder", "kwh", "price"), aliases=_ALIASES, encoding=encoding)
    refuse_sums(sheet, "bidder")
    bids: dict[str, list[Step]] = {}
    for row in sheet.rows:
        if not (name := " ".join(row["bidder"].split())):  # a no-break space makes no new bidder
            raise sheet.fault(
                row, "the bidder has no name; give one, or remove a row of sums or units"
            )
        if any(unicodedata.category(letter) == "Cc" for letter in name):
            raise sheet.fault(row, f"the name {name!r} holds a control character; retype it")
        kwh, price = sheet.decimal(row, "kwh"), sheet.decimal(row, "price")
        if kwh < 0 or price < 0:
            raise sheet.fault(row, f"the bid of {name!r} is negative; give 0 or more")
        if max(kwh, price) > _LARGEST:
            raise sheet.fault(row, f"the bid of {name!r} is oversized; give at most {_LARGEST:,}")
        step, earlier = Step(round(kwh * 1000), round(price, 18)), bids.setdefault(name, [])
        if step in earlier:
            raise sheet.fault(row, f"a duplicate bid of {name!r}; remove it, or add up the kWh")
        if earlier and step.price > earlier[-1].price:
            raise sheet.fault(
                row,
                f"{name!r} bids again at a higher price; remove the duplicate, or list a bidder's "
                "steps from the highest price down",
            )
        earlier.append(step)
    if not bids:
        raise sheet.fault(None, "there are no bids; add a row for each bidder")
    return bids
