"""One slot's auction as it is stored, and as the operator sees it."""

from datetime import datetime
from decimal import Decimal

from msgspec import Struct

from gridcore.results import Chart, Figure, Result, Series, Table
from gridcore.vocabulary import Bill
from market.auction import bills
from market.auction.sources import Sources

_SOURCES = ("own", "neighbours", "award", "grid")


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


def result_of(slot: Slot) -> Result:
    members = list(slot.members.values())
    payments, rebates = (sum(getattr(m, f) for m in members) for f in ("payment", "rebate"))
    energy = {
        "forecast": [m.forecast_wh for m in members],
        "use": [m.sources.use for m in members],
        "bid": [m.bid_wh for m in members],
        "own": [m.sources.own for m in members],
        "neighbours": [m.sources.neighbours for m in members],
        "award": [m.award_wh for m in members],
        "grid": [m.sources.grid for m in members],
    }
    rows = [
        [name, *(wh / 1000 for wh in each), m.payment, m.rebate, slot.bill(m, False).total]
        for (name, m), *each in zip(slot.members.items(), *energy.values(), strict=True)
    ]
    columns = ["home", *(f"{name}_kwh" for name in energy), "payment", "rebate", "bill"]
    chart = Chart(
        name="sources",
        title="Where the community's energy comes from",
        y_label="kWh",
        labels=list(_SOURCES),
        series=[Series("All homes", [sum(energy[name]) / 1000 for name in _SOURCES], "bar")],
    )
    return Result(
        title=f"Auction for {slot.start:%F %R} UTC",
        figures=[
            Figure("supply", slot.supply_wh / 1000, "kWh"),
            Figure("sold", sum(energy["award"]) / 1000, "kWh"),
            Figure("ask", float(slot.ask), "a kWh"),
            Figure("grid_price", float(slot.grid_price), "a kWh"),
            Figure("welfare", slot.welfare),
            Figure("payments", float(payments)),
            Figure("rebates", float(rebates)),
            Figure("remainder", float(payments - rebates - slot.asks)),
        ],
        tables=[Table("homes", columns, rows)],
        charts=[chart],
        notes=slot.notes,
    )
