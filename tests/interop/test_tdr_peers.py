"""Devices that know nothing of the mechanism negotiate: openleadr's VEN, and raw 2030.5 XML."""

import time
from datetime import timedelta

from gridcore.clock import SystemClock
from tests.support.headend import enroll
from tests.support.openleadr_ven import openleadr_ven
from tests.support.sep2 import bench, eventually, scaled, xml
from tests.support.sep2_content import WATTS

TDR = {"limit_watts": 4500, "check_seconds": 1, "round_seconds": 10, "assumed_share": 0.5}


async def test_an_openleadr_ven_and_a_scripted_device_share_a_cut(tmp_path):
    tables = {"openadr": {"poll_rate": 1}, "market": {"tdr": TDR}}
    async with bench(tmp_path, SystemClock(), **tables) as site:
        identity, heard = await enroll(site.head_end, "building", "ven"), []
        ven = openleadr_ven(identity)

        async def on_event(event):
            heard.append(event["event_signals"][0]["intervals"][0]["signal_payload"])
            return "optIn"

        async def demand_known():
            return await site.fleet.demands()

        async def committed():
            return [run for run in await site.fleet.books.runs() if run.status == "committed"]

        async def commitment_heard():
            sent = [one.dispatch for one in await site.operator.events(None)]
            (own,) = [one for one in sent if one.to == "building" and not one.cancelled]
            return await site.fleet.replies(own.id)

        ven.add_handler("on_event", on_event)
        ven.add_handler("on_update_event", on_event)
        second = timedelta(seconds=1)
        ven.add_report(lambda: 3000, "meter", measurement="power_real", sampling_rate=second)
        await ven.run()
        try:
            await eventually(demand_known)
            heater = await site.join("heater")
            (edev,) = await heater.follow()
            offer = xml("LoadShedAvailability", sheddablePower=scaled(1500))
            await heater.post(edev["LoadShedAvailabilityListLink/@href"], offer)
            await heater.meter(await heater.mirror(WATTS), 100, 3500, start=int(time.time()) - 300)
            (request,) = await eventually(heater.load_controls)
            assert request["drProgramMandatory"] == "false"
            assert request["TargetReduction/value"] == "2500"
            await heater.respond(request, 1, "DrResponse", at=int(time.time()))
            (run,) = await eventually(committed)
            await eventually(commitment_heard)
        finally:
            await ven.stop()
        assert run.result.figure("compliance") == 1
        assert heard[0] == heard[-1] == -1000
        controls = await heater.load_controls()
        (final,) = [one for one in controls if one["EventStatus/currentStatus"] != "2"]
        assert (final["drProgramMandatory"], final["TargetReduction/value"]) == ("true", "2500")
