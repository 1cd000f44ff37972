"""June 2013 at the real homes, from 17:00 to 20:00."""

from collections import Counter
from datetime import datetime
from decimal import Decimal

import pytest

from gridcore.clock import SimulatedClock
from market.settlement import credits
from tests.market.settlement.street import DAY, HOUR, MINUTE, TDR, missing, street_of
from tests.support.headend import make_head_end
from tests.support.real_homes import half_hours
from tests.support.telemetry import admit

JUNE = datetime.fromisoformat("2013-06-01T00:00+10:00")
SYDNEY = {"timezone": "Australia/Sydney", "holidays": "AU-NSW"}
MARKET = {
    "program": [{"name": "evening", "group": "enrolled", "rate": "0.50"}],
    "tdr": {
        **TDR,
        "group": "street",
        "penalty": "1",
        "net": False,
        "method": "10-in-10",
        "history_days": 0,
    },
}


async def settled_ledger(folder, rows, homes, days, is_perfect):
    """Each group has a home that is late, one that is corrected, and one that misses an event."""
    groups = {"enrolled": homes[::2], "street": homes[1::2]}
    late, corrected, lost = homes[:2], homes[2:4], homes[4:6]
    evenings = [JUNE + n * DAY + 17 * HOUR for n in range(days) if n % 7 in (0, 3, 5)]
    post = []  # when each row arrives
    for row in rows:
        site, start = row["site"], row["start"]
        event = next((at for at in evenings if at <= start < at + 3 * HOUR), None)
        if event:  # those that lose data cut more than they promised, and the others 400 W
            row = row | {"wh": row["wh"] - (5000 if site in lost else 200)}
        if is_perfect or start < JUNE:
            post.append((start, row))
        elif site in corrected and event:
            guess = row | {"wh": 4500, "quality": "estimated"}
            post += [(start, guess), (start + 3 * DAY, row)]
        elif not (site in lost and event == evenings[1]):
            post.append((start + 2 * DAY * (site in late), row))
    async with street_of(folder, groups, JUNE, market=MARKET, server=SYDNEY) as street:

        async def deliver():
            now = street.clock.now()
            if due := [row for at, row in post if at < now]:
                await street.head_end.meters.load(
                    {(r["site"], r["start"]): r for r in due}.values()
                )
            post[:] = [one for one in post if one[0] >= now]

        await deliver()
        await street.dr.enroll("evening", ["enrolled"], 500)
        names = {}
        for start in evenings:
            call = await street.dr.call("evening", start, 3 * HOUR)
            event = await street.negotiate(groups["street"], start, 3 * HOUR, each=500)
            names |= {call.id: start, event: start}
            await street.until(start + 3 * HOUR + MINUTE)
            await deliver()
            await street.wait(HOUR)
            if start == evenings[1] and not is_perfect:
                await street.restart()
        await street.wait(4 * DAY)
        await deliver()
        await street.wait(4 * DAY)
        runs, entries = await street.fleet.books.runs(), await street.fleet.books.entries()
    assert [run.settlement for run in runs] == ["final"] * 2 * len(evenings)
    sums = Counter()
    for entry in entries:
        sums[entry.device, names[entry.run], entry.kind.split()[0]] += entry.amount
    named = {(site, names[run.run]) for run in runs for site in missing(run)}
    assert named == (set() if is_perfect else {(site, evenings[1]) for site in lost})
    assert any("adjustment" in entry.kind for entry in entries) != is_perfect
    return {key: amount for key, amount in sums.items() if amount}, named


@pytest.mark.parametrize(
    ("count", "days"),
    [(8, 7), pytest.param(50, 30, marks=[pytest.mark.long, pytest.mark.timeout(1500)])],
    ids=["week", "month"],
)
async def test_the_final_ledger_is_that_of_perfect_data(tmp_path, count, days):
    homes = [f"home_{n:03}" for n in range(1, count + 1)]
    rows = [
        row
        for row in half_hours("2013-05-01", f"{JUNE + days * DAY:%F}")
        if row["site"] in homes and 17 <= row["start"].hour < 20
    ]
    perfect, _ = await settled_ledger(tmp_path / "perfect", rows, homes, days, is_perfect=True)
    real, named = await settled_ledger(tmp_path / "real", rows, homes, days, is_perfect=False)
    assert {key[0] for key in perfect} == set(homes)
    assert {key[2] for key in perfect} == {"reward", "penalty"}
    assert sum(amount for key, amount in perfect.items() if key[:2] in named) < Decimal(-1)
    assert real == {key: amount for key, amount in perfect.items() if key[:2] not in named}


async def test_netting_pays_little_for_noise_and_credits_most_of_a_real_cut(tmp_path):
    """The figures of docs/settlement.md. The cut is a quarter of each home's use."""
    rows = [r for r in half_hours("2013-04-15", "2013-07-01") if 13 <= r["start"].hour < 20]
    clock, kwh = SimulatedClock(JUNE + 31 * DAY), Counter()
    async with make_head_end(tmp_path, clock, server=SYDNEY) as head_end:
        await admit(head_end, *sorted({row["site"] for row in rows}))
        await head_end.meters.load(rows)
        for day in range(30):
            period = JUNE + day * DAY + 17 * HOUR, 3 * HOUR
            for name, terms in (("plain", {}), ("adjusted", {"adjust": 0.2, "together": True})):
                sites = (await head_end.fleet.baseline("all", *period, **terms)).sites
                for share in (0, 0.25):
                    cuts = [s.baseline_wh - (1 - share) * s.actual_wh for s in sites]
                    for way in (credits.alone, credits.netted):
                        kwh[name, way.__name__, share] += sum(way(cuts, [1e9] * 50)) / 30_000
            kwh["cut"] += sum(site.actual_wh for site in sites) / 4 / 30_000
    assert kwh["plain", "alone", 0] == pytest.approx(25.3, abs=0.05)
    assert kwh["plain", "netted", 0] < kwh["adjusted", "netted", 0] < 4
    credited = [kwh["cut"], kwh["plain", "netted", 0.25], kwh["adjusted", "netted", 0.25]]
    assert credited == pytest.approx([30.0, 19.7, 26.3], abs=0.05)
