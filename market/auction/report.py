"""A slot's auction as the operator sees it."""

from gridcore.results import Chart, Figure, Result, Series, Table
from market.auction.record import Slot

_SOURCES = ("own", "neighbours", "award", "grid")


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
