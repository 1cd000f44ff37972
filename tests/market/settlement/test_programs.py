"""Programs, the operator's own events, the tariff, and the ledger's files."""

import csv
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal

import aiohttp
import pytest

from gridcore.control import replies
from gridcore.errors import TielineError
from gridcore.facts import OptScheduleChanged
from gridcore.vocabulary import Level, Reply, Shed
from tests.market.settlement.street import DAY, HOUR, missing, street_of
from tests.support.headend import NOON

FIVE, TODAY = NOON + 5 * HOUR, NOON.date()  # a Monday
EVENING = {
    "name": "evening",
    "hours": ["16:00:00", "21:00:00"],
    "days": "working",
    "notice_seconds": 7200,
    "most_events": 2,
    "per": "week",
    "rate": "0.50",
}


async def history(street, homes):
    await street.meter(NOON - 15 * DAY, 15 * 24, **dict.fromkeys(homes, 2000))


async def test_a_call_honours_dates_and_opt_outs_and_pays_up_to_the_nomination(tmp_path):
    homes = ["full", "half", "declines", "away", "busy", "later", "late", "silent"]
    async with street_of(tmp_path, homes, market={"program": [EVENING]}) as street:
        dr = street.dr
        await history(street, homes)
        await dr.enroll("evening", ["street"], 1000)
        await dr.leave("evening", ["later"])
        await dr.enroll("evening", ["later"], 1000, TODAY + DAY)
        await dr.opt_out("evening", ["away"], TODAY)
        windows = ((FIVE + HOUR, None),)
        await street.publish(
            OptScheduleChanged(device="busy", id="1", available=False, windows=windows)
        )
        call = await dr.call("evening", FIVE, 2 * HOUR)
        assert call.left_out.keys() == {"away", "busy"} and "later" not in call.sent
        event = (await street.fleet.delivery(call.sent["full"])).dispatch
        assert (event.instruction, event.program, event.run) == (
            Shed(1000, 2000),
            "evening",
            call.id,
        )
        await dr.opt_out("evening", ["late"], TODAY)
        no = Reply(dispatch=call.sent["declines"], device="", status="opted_out", at=NOON)
        home = await street.fleet.device("declines")
        await street.fleet.write(lambda tx: replies.record(tx, home, no))
        await street.until(FIVE + 2 * HOUR)
        await street.meter(FIVE, 2, full=0, half=1500, declines=0, away=0, busy=0, later=0, late=0)
        await street.wait(HOUR)
        assert await street.entries() == {("full", "reward"): "-1.00", ("half", "reward"): "-0.50"}
        run = await street.run(call.id)
        assert (missing(run), run.result.figure("credited")) == (["silent"], 3)


async def test_a_call_outside_the_terms_is_refused_and_a_cancelled_one_does_not_count(tmp_path):
    market = {"program": [EVENING, {"name": "other"}]}
    async with street_of(tmp_path, ["a"], NOON + 4 * HOUR, market=market) as street:
        dr = street.dr
        await history(street, "a")
        with pytest.raises(TielineError, match="no site is enrolled"):
            await dr.call("evening", FIVE + DAY, HOUR)
        for name in ("evening", "other"):
            await dr.enroll(name, ["a"], 1000)
        first = await dr.call("evening", FIVE + DAY, HOUR)
        await dr.call("evening", FIVE + 2 * DAY, HOUR)
        for name, start, hours, reason in (
            ("Evenng", FIVE + DAY, 1, "did you mean 'evening'"),
            ("evening", FIVE, 1, "2 h of notice"),
            ("evening", FIVE + 7 * DAY, 5, "from 16:00 to 21:00"),
            ("evening", FIVE + 5 * DAY, 1, "working days"),
            ("evening", FIVE + DAY, 2, "already"),
            ("evening", FIVE + 3 * DAY, 1, "its 2 event"),
            ("other", FIVE + DAY, 1, "evening has called it"),
        ):
            with pytest.raises(TielineError, match=reason):
                await dr.call(name, start, hours * HOUR)
        await dr.call("evening", FIVE + 7 * DAY, HOUR)
        await dr.cancel(first.id)
        await dr.call("evening", FIVE + 3 * DAY, HOUR)
        await street.wait()
        assert (await street.run(first.id)).status == "cancelled"
        assert (await dr.program("evening")).events == 2
        parts = await dr.enroll("evening", ["a"], 500, date(2030, 7, 1), date(2030, 7, 31))
        assert [(one.watts, str(one.first), str(one.last)) for one in parts] == [
            (1000, "2030-06-03", "2030-06-30"),
            (500, "2030-07-01", "2030-07-31"),
            (1000, "2030-08-01", "None"),
        ]


async def test_an_operators_event_is_measured_paid_and_stated_through_the_api(tmp_path):
    market = {"events": {"net": True}, "program": [EVENING]}
    async with street_of(tmp_path, "abcd", market=market) as street:
        await history(street, "abcd")
        token = street.head_end.folder.token_file.read_text().strip()
        headers = {"Authorization": f"Bearer {token}"}
        async with aiohttp.ClientSession(street.head_end.console_url, headers=headers) as session:

            async def api(path, body=None, status=200):
                method = "GET" if body is None else "POST"
                async with session.request(method, f"/api/v1{path}", json=body) as answer:
                    assert answer.status == status, await answer.text()
                    return await (answer.text() if ".csv" in path else answer.json())

            asked = {"instruction": {"type": "level", "level": 2}, "to": "street"}
            asked |= {"start": FIVE.isoformat(), "duration": "PT1H", "program": "evning"}
            sent = await api("/dispatches", asked, 201)
            assert "did you mean 'evening'" in sent["warnings"][0]
            event = f"/dispatches/{sent['dispatch']['id']}"
            await street.until(FIVE + HOUR)
            await street.meter(FIVE, 1, a=1000, b=1500, c=2500)
            found = await api(f"{event}/performance?net=false")
            assert (found["baseline_wh"], found["actual_wh"], found["missing"]) == (
                6000,
                5000,
                ["d"],
            )
            assert [site["credited_wh"] for site in found["sites"]] == [1000, 500, 0, 0]
            await api(f"{event}/performance?method=guess", status=422)
            await api(f"{event}/settlement", {}, 422)
            await api(f"{event}/settlement", {"rate": "1"}, 202)
            await api(f"{event}/settlement", {"rate": "1"}, 409)
            await street.wait(HOUR)
            assert await street.entries() == {("a", "reward"): "-0.67", ("b", "reward"): "-0.33"}
            await street.wait(2 * DAY)
            await street.meter(FIVE, 1, c=2000)
            await street.wait()
            rows = list(csv.DictReader((await api("/market/ledger.csv")).splitlines()))
            assert [row["amount"] for row in rows] == ["-0.67", "-0.33", "-0.33", "-0.17"]
            assert {row["start"] for row in rows} == {"2030-06-03T17:00:00Z"}
            june = await api("/devices/a/statement")
            assert (june["due"], june["provisional"]) == ("-1.00", [found["id"]])
            july = await api("/devices/a/statement?month=2030-07")
            assert (july["opening"], july["due"], july["entries"]) == ("-1.00", "0.00", [])
            await api("/devices/nobody/statement", status=404)
            await api("/market/ledger.csv?month=June", status=422)
        never = await street.fleet.dispatch(Level(1), to="a", start=FIVE + 9 * DAY, duration=HOUR)
        await street.fleet.cancel(never.id)
        with pytest.raises(TielineError, match="before it began"):
            await street.dr.performance(never.id)


@pytest.mark.parametrize(
    ("midnight", "hours"),
    [(datetime(2030, 10, 5, 14, tzinfo=UTC), 23), (datetime(2030, 4, 6, 13, tzinfo=UTC), 25)],
    ids=["spring", "autumn"],
)
async def test_a_tariff_repeats_by_the_local_clock(tmp_path, midnight, hours):
    """Sydney's clocks change at 02:00 or 03:00 on those Sundays."""
    periods = [
        {"hours": ["16:00:00", "21:00:00"], "price": "0.5", "days": "working", "peak": True},
        {"hours": ["22:00:00", "07:00:00"], "price": "0.1"},
    ]
    tariff = {"name": "tou", "group": "street", "price": "0.25", "periods": periods}
    tables = {"market": {"tariff": [tariff]}, "server": {"timezone": "Australia/Sydney"}}
    async with street_of(tmp_path, "a", midnight - 2 * DAY, **tables) as street:

        async def prices(start, end):
            found = await street.fleet.timeline("a", start=start, until=end)
            return [((p.end - p.start) / HOUR, str(p.other[0].action.per_kwh)) for p in found]

        await street.wait()
        await street.until(midnight - DAY)
        await street.restart()
        await street.until(midnight)
        monday = midnight + timedelta(hours=hours)
        assert await prices(midnight, monday) == [(hours - 17, "0.1"), (15, "0.25"), (2, "0.1")]
        working = [(7, "0.1"), (9, "0.25"), (5, "0.5"), (1, "0.25"), (2, "0.1")]
        assert await prices(monday, monday + DAY) == working
        assert len(await street.head_end.operator.events(None)) == 4
        await street.restart(market={"tariff": [{**tariff, "price": "0.3"}]})
        (held,) = (await street.fleet.in_force("a", monday + 8 * HOUR)).other
        assert held.action.per_kwh == Decimal("0.3")
