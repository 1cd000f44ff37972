"""py20305's inverter and openleadr's VEN are members of one plant, in real time."""

import asyncio
import time
from datetime import timedelta

from gridcore.clock import SystemClock
from gridcore.vocabulary import Setpoint
from market.requests import MarketRequested, Request
from tests.support import sep2
from tests.support.environment import peer_module
from tests.support.headend import enroll
from tests.support.openleadr_ven import openleadr_ven
from tests.support.sep2 import eventually

peer_module("py20305")

from py20305.client.csip_client import CsipClient  # noqa: E402
from py20305.client.tls import TlsConfig  # noqa: E402
from py20305.connectors.print_demo import PrintDemoConnector  # noqa: E402
from py20305.events.dispatch import NullDispatcher  # noqa: E402
from py20305.telemetry.coordinator import TelemetryCoordinator  # noqa: E402


class Battery(PrintDemoConnector):
    """The demonstration device, which is set to 10 kW, with some charge and at rest."""

    async def fetch_monitoring(self):
        return await super().fetch_monitoring() | {"W": 0}

    def reading_overrides(self):
        return None

    async def fetch_status(self):
        charge = {"dateTime": int(time.time()), "value": 8000}
        return await super().fetch_status() | {"stateOfChargeStatus": charge}


class Applied(NullDispatcher):
    watts = None

    async def apply_control(self, device_href, derc, *_, **__):
        base = derc.dercontrol_base
        if target := base.op_mod_target_w:
            self.watts = target.value * 10**target.multiplier.value
        else:
            self.watts = (base.op_mod_fixed_w or base.op_mod_max_lim_w).value  # of 10 kW


async def test_both_peers_deliver_and_one_takes_over_when_the_other_opts_out(tmp_path):
    tables = {"openadr": {"poll_rate": 1}, "sep2": {"post_rate": 1}, "market": {"vpp": {}}}
    async with sep2.bench(tmp_path, SystemClock(), **tables) as site:
        identity, heard = await enroll(site.head_end, "building", "ven"), []
        ven = openleadr_ven(identity)

        async def on_event(event):
            heard.append(event["event_signals"][0]["intervals"][0]["signal_payload"])
            return "optIn" if len(set(heard)) == 1 else "optOut"

        ven.add_handler("on_event", on_event)
        ven.add_handler("on_update_event", on_event)
        power = {"measurement": "power_real", "sampling_rate": timedelta(seconds=1)}
        ven.add_report(lambda: 5000, "meter", **power)
        ven.add_report(lambda: 2000, "meter", report_type="upRegulationCapacityAvailable", **power)

        identity = await enroll(site.head_end, "battery", edition="2023")
        tls = TlsConfig(identity.cert, identity.key, identity.ca, ciphers=sep2.CCM8)
        lfdi, applied, battery = identity.lfdi.hex(), Applied(), Battery()
        client = CsipClient(
            site.head_end.sep2_url,
            tls=tls,
            dispatcher=applied,
            registration_pins={lfdi: identity.pin},
        )
        await client.connect()
        telemetry = TelemetryCoordinator(
            client, lfdis=[lfdi], connector_resolver=lambda _: battery, post_rate_seconds=1
        )
        telemetry.setup()
        telemetry.start_device_telemetry()
        polling = asyncio.create_task(client.run())
        await ven.run()

        async def limits_known():
            said = (await site.fleet.capabilities()).get("battery")
            ready = said and said.state_of_charge and said.capacity_wh and said.available_watts
            return ready and await site.fleet.offers() and len(await site.fleet.demands()) == 2

        async def ask(watts):
            span = {"start": site.fleet.now(), "duration": timedelta(minutes=30)}
            request = Request(id="a1", instruction=Setpoint(-watts), **span)
            fact = MarketRequested("vpp:all", request)
            await site.head_end.core.store.write(lambda tx: tx.publish(fact))

        async def battery_gives(watts):
            await client.poll_now()
            return applied.watts == watts and heard

        try:
            await eventually(limits_known)
            await ask(6000)
            await eventually(lambda: battery_gives(4000))
            assert set(heard) == {-2000}
            await ask(1500)  # the VEN opts out of this second set-point
            await eventually(lambda: battery_gives(1500))
        finally:
            await ven.stop()
            await telemetry.shutdown()
            await client.shutdown()
            await polling
        (run,) = await site.fleet.books.runs()
        assert run.result.tables[2].rows == [["building", "it opted out"]]
        assert run.result.figure("shortfall") == 0
