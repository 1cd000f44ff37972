"""Late, missing and corrected readings, and two mechanisms on one home. Sums are by hand."""

from decimal import Decimal

import numpy as np
import pytest

from gridcore.facts import JobReceived
from gridcore.vocabulary import Job, Price, Reading
from market.flexibility.delivery import delivered
from market.flexibility.record import Position
from tests.market.settlement.street import DAY, HOUR, MINUTE, TDR, missing, street_of
from tests.support.headend import NOON

EVENT, MIDNIGHT = NOON + HOUR, NOON + 12 * HOUR
FLAT = {"group": "street", "peak_price": 0.1, "off_peak_price": 0.1}
AUCTION = {"group": "street", "supply_kwh": 1, "grid_prices": ["1"], "slot_seconds": 6 * 3600}


async def test_tdr_fines_nobody_for_late_readings_and_pays_when_they_come(tmp_path):
    market = {"tdr": {**TDR, "penalty": "1", "final_days": 1}}
    async with street_of(tmp_path, ["a", "b", "never"], market=market) as street:
        name = await street.negotiate(["a", "b", "never"], EVENT, HOUR)
        await street.until(EVENT + 2 * HOUR)
        run = await street.run(name)
        assert (run.status, run.settlement) == ("settled", "provisional")
        assert (missing(run), await street.entries()) == (["a", "b", "never"], {})
        await street.restart(market={"tdr": {**TDR, "reward": "9"}})  # the run keeps its terms
        await street.until(EVENT + 7 * HOUR)
        await street.meter(EVENT, 1, a=1000, b=1600)
        await street.wait()
        first = {
            ("a", "reward adjustment 1"): "-0.50",
            ("b", "reward adjustment 1"): "-0.20",
            ("b", "penalty adjustment 1"): "0.60",
        }
        assert await street.entries() == first
        await street.head_end.operator.remove("a")  # its readings go, and its pay does not
        await street.meter(EVENT, 1, b=1000)
        await street.wait()
        second = {("b", "reward adjustment 2"): "-0.30", ("b", "penalty adjustment 2"): "-0.60"}
        assert await street.entries() == first | second
        await street.wait(DAY)
        await street.meter(EVENT, 1, b=2000)
        await street.wait()
        run = await street.run(name)
        assert (run.settlement, missing(run)) == ("final", ["never"])
        assert await street.balances() == {"a": -0.5, "b": -0.5}


async def test_six_homes_that_say_yes_and_change_nothing_are_not_paid(tmp_path):
    used = dict(zip("abcdef", (1400, 2600, 1700, 2300, 1900, 2100), strict=True))
    async with street_of(tmp_path, [*used], market={"tdr": TDR}) as street:
        name = await street.negotiate(used, EVENT, HOUR)
        await street.until(EVENT + HOUR)
        await street.meter(EVENT, 1, **used)
        await street.wait(HOUR)
        figure = (await street.run(name)).result.figure
        assert (figure("compliance"), figure("promised")) == (1, 6)
        assert figure("metered_compliance") == figure("delivered") == figure("paid") == 0


async def test_tdr_goes_by_like_days_or_else_by_any_day_or_else_by_the_demand(tmp_path):
    homes = ["old", "young", "new"]
    async with street_of(tmp_path, homes, market={"tdr": TDR}) as street:
        for back in range(1, 10):  # from a Monday
            await street.meter(EVENT - back * DAY, 1, old=9000 if back % 7 in (1, 2) else 1900)
        await street.meter(EVENT - DAY, 1, young=1700)
        await street.negotiate(homes, EVENT, HOUR)
        await street.until(EVENT + HOUR)
        await street.meter(EVENT, 1, **dict.fromkeys(homes, 1500))
        await street.wait(HOUR)
        credited = {e.device: e.energy_wh for e in await street.fleet.books.entries()}
        assert credited == {"old": 400, "young": 200, "new": 500}


async def test_a_run_follows_the_events_that_the_operator_cancels(tmp_path):
    async with street_of(tmp_path, "abc", market={"tdr": {**TDR, "penalty": "1"}}) as street:
        name = await street.negotiate("abc", EVENT, 2 * HOUR)
        events = [one.dispatch for one in await street.head_end.operator.events(None)]
        assert {(one.mechanism, one.run) for one in events} == {("tdr:all", name)}
        live = {one.to: one.id for one in events if not one.cancelled}
        await street.fleet.cancel(live["a"])
        await street.until(EVENT + HOUR)
        assert (await street.run(name)).result.figure("committed") == 2
        await street.fleet.cancel(live["b"])
        await street.wait(HOUR)
        await street.meter(EVENT, 1, a=2000, b=1000, c=1000)
        await street.meter(EVENT + HOUR, 1, a=2000, b=2000, c=1000)
        await street.wait(HOUR)
        assert await street.balances() == {"b": -0.5, "c": -1}


async def test_pricing_bills_late_readings_and_a_register_and_adjusts_an_estimate(tmp_path):
    async with street_of(
        tmp_path, ["late", "register", "guess"], market={"pricing": FLAT}
    ) as street:
        await street.wait()
        await street.until(MIDNIGHT)
        evening = {"quantity": "power", "start": NOON + 6 * HOUR, "duration": HOUR}
        await street.report("guess", Reading(value=9000, quality="estimated", **evening))

        def register(*hours):
            return [
                Reading(quantity="energy_total", value=500 * h, start=NOON + h * HOUR)
                for h in hours
            ]

        await street.report("register", *register(-2, 2, 6, 10))
        await street.wait(HOUR)
        assert await street.balances() == {"guess": 0.9, "register": 0.5}
        assert missing(await street.run("2030-06-03")) == ["guess", "late", "register"]
        await street.wait(HOUR)
        await street.report("register", *register(14))
        await street.wait()
        assert (await street.balances())["register"] == 0.6
        await street.until(MIDNIGHT + 6 * HOUR)
        await street.report(
            "late", Reading(quantity="energy", value=12_000, start=NOON, duration=12 * HOUR)
        )
        await street.report("guess", Reading(value=1000, **evening))
        await street.wait()
        assert await street.balances() == {"guess": 0.1, "register": 0.6, "late": 1.2}
        assert (await street.entries())["guess", "bought adjustment 2"] == "-0.80"
        assert missing(await street.run("2030-06-03")) == ["guess"]


async def evening_with_an_award(street):
    """The slot is from 18:00. `bidder` wins 1 kWh at the ask of 0.70. Each home uses 2 kWh."""
    start = NOON + 6 * HOUR
    await street.wait()
    await street.until(start - 70 * MINUTE)
    terms = {"start": start, "end": MIDNIGHT, "price_per_kwh": Decimal("0.9")}
    await street.publish(
        JobReceived(Job(id="1", device="bidder", energy_wh=1000, watts=1000, **terms), claimed=True)
    )
    await street.until(start - 59 * MINUTE)
    await street.until(start)
    held = (await street.fleet.in_force("plain")).other
    await street.until(MIDNIGHT)
    for home in ("bidder", "plain"):
        await street.report(
            home, Reading(quantity="energy", value=2000, start=start, duration=6 * HOUR)
        )
    await street.wait(HOUR)
    await street.wait()
    return [one.action.per_kwh for one in held if isinstance(one.action, Price)]


@pytest.mark.parametrize(
    ("market", "shown", "plain", "bidder"),
    [
        ({"auction": AUCTION}, ["1"], 2, 0.7 + 1),
        ({"auction": AUCTION, "pricing": FLAT}, ["0.1"], 0.2, 0.7 + 0.1),
        ({"auction": {**AUCTION, "incentives_only": True}}, ["1"], None, 0.7 - 1),
        ({"pricing": [FLAT, {**FLAT, "group": "all"}]}, None, 0.2, 0.2),
        ({"pricing": {**FLAT, "incentives_only": True}}, ["0.1"], None, None),
    ],
    ids=["auction", "both", "auction-incentives", "two-pricings", "pricing-incentives"],
)
async def test_each_kwh_is_billed_once_at_the_price_shown(tmp_path, market, shown, plain, bidder):
    async with street_of(tmp_path, ["bidder", "plain"], market=market) as street:
        prices = await evening_with_an_award(street)
        assert shown is None or prices == [*map(Decimal, shown)]
        paid = await street.balances()
        assert (paid.get("plain"), paid.get("bidder")) == pytest.approx((plain, bidder))
        auctioned = [e for e in await street.fleet.books.entries() if "auction" in e.mechanism]
        assert sum(entry.amount for entry in auctioned) == 0


async def test_an_auction_and_a_plan_follow_a_cancellation(tmp_path, database_url):
    tables = {"market": {"auction": AUCTION, "pricing": FLAT}, "server": {"database": database_url}}
    async with street_of(tmp_path, ["bidder", "plain"], **tables) as street:
        await street.wait()
        await street.until(NOON + 280 * MINUTE)
        events = [one.dispatch for one in await street.head_end.operator.events(None)]
        plan, call = (next(e for e in events if e.to == to) for to in ("plain", "street"))
        for event in (plan, call):
            await street.fleet.cancel(event.id)
        await street.wait()
        assert (await street.run(call.run)).status == "cancelled"
        assert "cancelled the prices of plain" in (await street.run(plan.run)).result.notes[-1]
        await evening_with_an_award(street)
        assert await street.balances() == {"bidder": 0.2, "plain": 0.2}
        await street.meter(NOON + 6 * HOUR, 6, plain=500)  # the revenue meter outranks the device
        await street.wait()
        assert await street.balances() == {"bidder": 0.2, "plain": 0.3}


@pytest.mark.parametrize(
    ("is_ceiling", "drawn", "astray"), [(True, 5, 0), (True, 12, 2), (False, 5, 5), (True, -1, 1)]
)
def test_a_load_may_stay_below_a_ceiling(is_ceiling, drawn, astray):
    position = Position(kw=[10], prices=[0.1], size_kw=10, held=[True])
    found = delivered(position, np.array([drawn], float), [is_ceiling], [1000 * drawn], 1, 0)
    assert (found.astray_kwh, found.cost) == (astray, Decimal(drawn) / 10)
