"""What the auctioneer stores.

run/ID: a Slot. bid/ID/HOME: its steps, as Jobs. closed: the last slot whose gate has closed.
metered/START: each home's Wh used, generated and taken from its store. begun: true.
weights: by home, the experts' weights for its use and for its generation.
"""

from datetime import datetime
from decimal import Decimal

from msgspec import Struct

from gridcore.vocabulary import Bill
from market.auction import bills
from market.auction.sources import Sources


class Member(Struct, kw_only=True):
    sources: Sources  # forecast, and metered once the slot is settled
    forecast_wh: int = 0
    spread_wh: tuple[int, int] = (0, 0)  # the least and the most use that an expert expects
    advice: list[list[float]] = []  # on its use, and on its generation
    bid_wh: int = 0
    award_wh: int = 0
    payment: Decimal = Decimal(0)
    rebate: Decimal = Decimal(0)


class Slot(Struct, kw_only=True):
    start: datetime
    end: datetime
    grid_price: Decimal
    ask: Decimal
    neighbour_share: Decimal
    supply_wh: int = 0
    members: dict[str, Member] = {}
    price_event: str | None = None  # the ask until the gate closes, and then the grid's price
    cleared: bool = False
    asks: Decimal = Decimal(0)
    welfare: float = 0.0
    notes: list[str] = []

    @property
    def id(self) -> str:
        return slot_id(self.start)

    def bill(self, member: Member, final: bool) -> Bill:
        lines = bills.charges(
            member.sources, member.payment, member.rebate, self.grid_price, self.neighbour_share
        )
        period = {"start": self.start, "end": self.end}
        return Bill(
            program="auction", energy_wh=member.sources.use, charges=lines, final=final, **period
        )

    def outlook(self, member: Member) -> str:
        total, sources = self.bill(member, False).total, member.sources
        least, most = (wh - sources.use for wh in member.spread_wh)
        low = total - bills.cost(min(-least, sources.grid), self.grid_price)
        high = total + bills.cost(max(0, most - sources.unused), self.grid_price)
        return (
            f"From {self.start:%R} UTC you may use {sources.use / 1000:.2f} kWh, and won "
            f"{member.award_wh / 1000:.2f}. Expect to pay {total:.2f} ({low:.2f} to {high:.2f}); "
            f"from the grid alone it would be {bills.cost(sources.use, self.grid_price):.2f}."
        )


def slot_id(start: datetime) -> str:
    return f"{start:%Y%m%dT%H%MZ}"
