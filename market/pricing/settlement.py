"""A day's metered energy at the announced prices."""

from datetime import datetime
from decimal import Decimal

from gridcore.fleet.billed_energy import EnergyClaim
from gridcore.vocabulary import Charge
from market.money import cost
from market.pricing.predictor import HOUR
from market.pricing.record import BillingDay, Hour
from market.pricing.report import bills_result
from market.pricing.settings import PricingSettings
from market.settlement.accounts import Account, Assessment, Line
from market.settlement.metering import gaps
from market.settlement.settler import Evidence, Rules


def claims_of(
    mechanism: str, terms: PricingSettings, homes: list[str], hours: list[datetime]
) -> list[EnergyClaim]:
    """For hours that follow each other."""
    if terms.incentives_only:
        return []
    return [EnergyClaim(mechanism, home, hours[0], hours[-1] + HOUR) for home in homes]


def _account(used: list[tuple[float, Hour]], terms: PricingSettings) -> Account:
    def price(local: float, utility: float | None) -> Decimal:
        """An incentive is what the local price differs by from that of the utility's own bill."""
        if not terms.incentives_only:
            return Decimal(str(local))
        return Decimal(str(local)) - Decimal(str(local if utility is None else utility))

    bought = [(wh, price(hour.buy, hour.grid)) for wh, hour in used if wh > 0]
    sold = [
        (wh, price(hour.sell, hour.grid and min(terms.floor_price, hour.grid)))
        for wh, hour in used
        if wh < 0
    ]
    if terms.incentives_only:
        both = bought + sold
        lines = [(Charge("rebate", cost(both), "incentive"), both)]
    else:
        lines = [
            (Charge("consumption", cost(bought), "bought"), bought),
            (Charge("rebate", cost(sold), "sold"), sold),
        ]
    return Account.of(
        round(sum(wh for wh, _ in used)),
        *(Line(charge, round(sum(wh for wh, _ in hours))) for charge, hours in lines),
    )


async def assess(evidence: Evidence[PricingSettings], day: BillingDay) -> Assessment:
    """An hour that had no announced price is not billed."""
    meters, terms, priced = evidence.meters, evidence.terms, sorted(day.hours)
    count = (day.end - day.start) // HOUR
    rows = await meters.each(
        day.homes, list[float | None], lambda names: meters.use(names, day.start, HOUR, count)
    )
    elsewhere, accounts = await evidence.billed_elsewhere(day.start, day.end), {}
    rows = {home: [row[(at - day.start) // HOUR] for at in priced] for home, row in rows.items()}
    for home, row in rows.items():
        used = [
            (left, day.hours[at])
            for at, wh in zip(priced, row, strict=True)
            if wh and (left := elsewhere.left(home, at, at + HOUR, wh))
        ]
        if used:
            accounts[home] = _account(used, terms)
    claims = claims_of(evidence.mechanism, terms, day.homes, priced)
    return Assessment(accounts, gaps(rows, "hours"), bills_result(day.id, accounts), claims)


RULES = Rules(BillingDay, assess, bills_energy=True)
