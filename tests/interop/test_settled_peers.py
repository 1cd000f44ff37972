"""py20305 and openleadr take part in a program's event, and are paid by their meters."""

from datetime import timedelta
from decimal import Decimal

from gridcore.clock import SystemClock
from tests.interop.test_openleadr_ven import their_ven
from tests.interop.test_py20305 import answered, reported, running
from tests.support import sep2
from tests.support.headend import enroll
from tests.support.sep2 import eventually

DAY, LENGTH = timedelta(days=1), timedelta(seconds=12)
TERMS = {"rate": "300", "settle_seconds": 3}  # so that twelve seconds of 1 kW earn 1.00
PROGRAMS = [{"name": "cells", "signal": "discharge", **TERMS}, {"name": "loads", **TERMS}]


async def test_py20305_and_openleadr_are_paid_for_an_event(tmp_path):
    tables = {"sep2": {"post_rate": 1}, "openadr": {"poll_rate": 1}}
    async with sep2.bench(tmp_path, SystemClock(), market={"program": PROGRAMS}, **tables) as site:
        head_end, fleet, heard = site.head_end, site.fleet, []
        dr, today = head_end.demand_response, fleet.now().replace(microsecond=0)
        inverter, ven = await enroll(head_end, "inverter"), await enroll(head_end, "hall", "ven")
        await head_end.meters.load(  # 2 kW, up to an hour ago
            {
                "site": name,
                "start": today - (n * DAY + DAY / 24),
                "duration_s": 86_400,
                "wh": 48_000,
            }
            for name in ("inverter", "hall")
            for n in range(1, 22)
        )
        await dr.enroll("cells", ["inverter"], 1000, (today - DAY).date())
        await dr.enroll("loads", ["hall"], 1000, (today - DAY).date())
        async with (
            running(site, inverter, [inverter.lfdi.hex()]) as client,
            their_ven(head_end, ven, False, heard),
        ):
            await reported(site, "inverter")
            await eventually(lambda: fleet.readings("hall", quantity="power"))
            start = fleet.now().replace(microsecond=0) + timedelta(seconds=4)
            # The inverter's site has a revenue meter, and the hall goes by its VEN's 1.5 kW.
            await head_end.meters.load(
                [{"site": "inverter", "start": start, "duration_s": 60, "wh": 10}]
            )
            calls = [await dr.call(name, start, LENGTH) for name in ("cells", "loads")]
            for call, name, status in zip(
                calls, ("inverter", "hall"), ("started", "opted_in"), strict=True
            ):
                sent = await fleet.delivery(call.sent[name])
                await answered(site, sent, name, status, client.poll_now)

            async def both_paid():
                entries = await fleet.books.entries()
                return len(entries) == 2 and {one.device: one.amount for one in entries}

            paid = await eventually(both_paid)
        assert heard[0]["event_signals"][0]["intervals"][0]["signal_payload"] == -1000
        assert paid == {"inverter": Decimal("-1.00"), "hall": Decimal("-0.50")}
        assert {run.status for run in await fleet.books.runs()} == {"settled"}
