"""The client suite against py20305, in real time. docs/conformance-sep2-client.md has the why."""

import asyncio
import contextlib
import json
import sys

import pytest

from conformance import Done, Driver, write_reports
from conformance.drivers import DriverError
from gridcore.identity import Identity
from tests.support.conformance import other_than, run
from tests.support.environment import free_port, peer_module

peer_module("py20305")

from py20305.cli import _register_if_needed  # noqa: E402
from py20305.client.csip_client import CsipClient  # noqa: E402
from py20305.client.tls import TlsConfig  # noqa: E402
from py20305.connectors.base import ReadingOverride  # noqa: E402
from py20305.connectors.print_demo import PrintDemoConnector  # noqa: E402
from py20305.events.dispatch import NullDispatcher  # noqa: E402
from py20305.subscription.manager import SubscriptionManager  # noqa: E402
from py20305.subscription.notification_server import NotificationServer  # noqa: E402
from py20305.telemetry import DeviceRole, DeviceRoleConfig, TelemetryCoordinator  # noqa: E402

CLAIMS = (
    "aggregator",
    "csip-aus",
    "edition-2023",
    "in-band-registration",
    "pricing",
    "subscription",
)
SITE_METER = "5" * 40
FAULTS = {
    *("BASIC-001", "ERR-001", "ERR-002", "vanished"),
    *("AGG-001", "CORE-019", "MAINT-001", "MAINT-003"),
    *("pin-check-digit", "own-identifiers", "requests", "absolute-reply", "not-subscribable"),
    *("prices", "envelope-modes", "modes-responded", "default-response", "new-mode"),
}
WARNINGS = {"AGG-007", "AGG-008", "error-body", "resumes"}
SKIPPED = {"BASIC-027", "typed-resource"}


class Inverter(PrintDemoConnector):
    ramp = 0

    def reading_overrides(self):  # the demonstration calls its power a maximum
        return {**super().reading_overrides(), "W": ReadingOverride(data_qualifier=2)}

    async def fetch_configuration(self):
        return {**await super().fetch_configuration(), "GradW": self.ramp}


class Printing(NullDispatcher):
    """Prints the limit and the prices that py20305 gives each device, as the runner reads it."""

    def __init__(self, lines):
        self.lines, self.client, self.inverter = lines, None, Inverter()

    def _print(self, href, limit):
        lfdi = self.client.state.end_devices[href].lfdi.hex()
        self.lines.append(json.dumps({"lfdi": lfdi, "effective": {"op_mod_max_lim_w": limit}}))

    async def apply_control(self, device_href, control, *_, **__):
        if limit := control.dercontrol_base.op_mod_max_lim_w:
            self._print(device_href, limit.value)

    async def apply_default_control(self, device_href, default, *_, **__):
        await self.apply_control(device_href, default)
        self.inverter.ramp = default.set_grad_w or self.inverter.ramp

    async def clear_control(self, device_href, **_):
        self._print(device_href, None)

    async def relay_schedule_notification(self, lfdis, notification):
        if notification.stream == "price":
            told = notification.payload
            scale = 10 ** told["price_power_of_ten_multiplier"]
            prices = {block["start_value"]: block["price"] * scale for block in told["prices"]}
            self.lines += [
                json.dumps({"lfdi": one, "events": [{"prices": prices}]}) for one in lfdis
            ]


class Py20305(Driver):
    name = "py20305"

    async def perform(self, action, values):
        if action.name == "read-limit":  # asked only of a device that was never given a limit
            return Done(["none"])
        if action.name != "start":
            raise DriverError("py20305 has no way to do this")
        lines = []
        running = asyncio.create_task(self._run(values, lines))

        async def stop():
            running.cancel()
            await asyncio.gather(running, return_exceptions=True)

        return Done(lines, stop)

    async def _run(self, values, lines):
        identity = Identity.load(values["identity"])
        tls = TlsConfig(identity.cert, identity.key, identity.ca)
        older = values["edition"] == "2018"
        client = CsipClient(
            values["url"].removesuffix("/dcap"),
            tls=tls,
            dispatcher=Printing(lines),
            server_2018_compat=older,
            pricing_enabled=True,
            registration_pins={identity.lfdi.hex(): identity.pin},
        )
        client.dispatcher.client = client
        if values["subscribe"] == "yes":
            listener = NotificationServer("127.0.0.1", free_port(), tls, client_cert_mode="enforce")
            uri = listener.build_notification_uri("127.0.0.1")
            manager = SubscriptionManager(client.http, uri, server_2018_compat=older)
            client.attach_subscriptions(manager, listener)
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(client.shutdown)
            await client.connect()
            await _register_if_needed(client, identity.lfdi.hex())
            if values["report"] == "yes":
                lfdis = [device.lfdi.hex() for device in client.state.end_devices.values()]
                telemetry = TelemetryCoordinator(
                    client,
                    lfdis=lfdis + [SITE_METER] * (values["profile"] == "csip-aus"),
                    roles={SITE_METER: DeviceRoleConfig(DeviceRole.SITE_METER)},
                    site_lfdi=identity.lfdi.hex(),
                    connector_resolver=lambda _: client.dispatcher.inverter,
                    der_settings_poll_rate_seconds=10,
                    post_rate_seconds=10,
                )
                stack.push_async_callback(telemetry.shutdown)
                telemetry.setup()
                telemetry.start_device_telemetry()
            await client.run()


@pytest.mark.long
@pytest.mark.timeout(900)
async def test_the_client_suite_finds_what_the_manual_says(tmp_path):
    supports = dict.fromkeys(CLAIMS, True)
    report = await run("sep2-client", driver=Py20305(), supports=supports, jobs=150)
    write_reports(report, tmp_path)
    failed = other_than(report, "pass", "warning", "not applicable", "skipped")
    assert set(failed) == FAULTS | ({"COMM-004"} if sys.version_info < (3, 13) else set()), failed
    for verdict, cases in (("warning", WARNINGS), ("skipped", SKIPPED)):
        assert {result.id for result in report.results if result.verdict == verdict} == cases
