"""Both sides of openleadr. docs/conformance-openadr.md gives the cause of each finding."""

import asyncio
import contextlib
from dataclasses import asdict
from datetime import UTC, datetime, timedelta

import pytest

from conformance import Done, Driver, DriverError
from gridcore.identity import Identity
from tests.support.conformance import run
from tests.support.environment import free_port, peer_module
from tests.support.openadr import issue_identity
from tests.support.openleadr_ven import openleadr_ven
from tests.support.pki import NAMES, shared_authority

openleadr = peer_module("openleadr")
pytestmark = [pytest.mark.long, pytest.mark.invalid_payloads, pytest.mark.timeout(600)]
SECOND = timedelta(seconds=1)
UNITS = {
    "ELECTRICITY_PRICE": openleadr.objects.Measurement(
        "currencyPerKWh", "currencyPerKWh", "USD", scale="none"
    ),
    "LOAD_DISPATCH": openleadr.enums.MEASUREMENTS.POWER_REAL,
}


def rules_broken(report):
    print(report.counts)  # with -s, this is where the table in the docs comes from
    for result in report.results:
        for finding in result.findings:
            print("##", result.case.id, finding.verdict, *finding.rules, finding.text)
        if result.verdict == "skipped":
            print("##", result.case.id, "skipped", result.detail)
    failures = (f for r in report.results for f in r.findings if f.verdict == "fail")
    return sorted({int(rule[5:]) for finding in failures for rule in finding.rules})


def as_it_takes(event):
    """What openleadr parses is not quite what it sends from."""
    period = event["active_period"]
    period["ramp_up_period"] = period.get("ramp_up")
    period["notification_period"] = period.get("notification")
    period["tolerance"] = period.get("tolerance", {}).get("tolerate")
    for signal in event["event_signals"]:
        start = period["dtstart"]
        for interval in signal["intervals"]:
            interval["dtstart"], start = start, start + interval["duration"]
        if unit := UNITS.get(signal["signal_name"]):
            signal["measurement"] = asdict(unit)
    return event


class TheirOperator(Driver):
    parallel = False

    def __init__(self, server):
        self.server = server

    async def perform(self, action, values):
        server = self.server
        if action.name == "cancel-event":
            server.cancel_event("ven-a", values["event"])
        elif action.name in ("publish-events", "modify-event"):
            _, parsed = openleadr.messaging.parse_message(values["file"].read_bytes())
            for event in map(as_it_takes, parsed["events"]):
                name = event["event_descriptor"]["event_id"]
                begun = event["active_period"]["dtstart"] < datetime.now(UTC)
                if begun and action.name == "modify-event":
                    raise DriverError("it has no call to edit with, so none that could refuse")
                held = server.events.setdefault("ven-a", [])
                held[:] = [e for e in held if e["event_descriptor"]["event_id"] != name]
                server.add_raw_event("ven-a", event, lambda ven_id, event_id, opt_type: None)
        else:
            raise DriverError("openleadr has no call for it")
        return Done()


async def test_their_vtn(tmp_path):
    identity, port = issue_identity(tmp_path), free_port()
    credential = shared_authority().openadr_server(NAMES)[0]
    (tmp_path / "vtn.pem").write_bytes(credential.chain_pem)
    (tmp_path / "vtn.key").write_bytes(credential.key_pem())
    known = {"ven_id": "ven-a", "fingerprint": identity.fingerprint, "registration_id": "reg-1"}
    server = openleadr.OpenADRServer(
        vtn_id="Theirs",
        http_port=port,
        http_cert=str(tmp_path / "vtn.pem"),
        http_key=str(tmp_path / "vtn.key"),
        http_ca_file=str(identity.ca),
        ven_lookup=lambda ven_id: known if ven_id == "ven-a" else None,
        verify_message_signatures=False,
        requested_poll_freq=SECOND,
        show_fingerprint=False,
    )

    def on_register_report(
        ven_id, resource_id, measurement, unit, scale, min_sampling_interval, max_sampling_interval
    ):
        return (lambda data: None), min_sampling_interval

    server.add_handler("on_create_party_registration", lambda registration_info: ("ven-a", "reg-1"))
    server.add_handler("on_register_report", on_register_report)
    await server.run()
    try:
        report = await run(
            "vtn",
            url=f"https://127.0.0.1:{port}",
            identities=[identity.folder],
            driver=TheirOperator(server),
            supports=dict.fromkeys(("push", "xmpp", "more-vens", "baselines"), False),
            settings={"skew": "0.2"},
            pace=0.05,
        )
    finally:
        await server.stop()
    assert rules_broken(report) == [
        *(3, 13, 25, 27, 33, 46, 53, 66, 67, 103, 105, 115),
        *(206, 207, 301, 324, 327, 336, 338, 401, 500, 517),
    ]


class TheirVen(Driver):
    async def perform(self, action, values):
        if not action.lasting:
            raise DriverError("this test does not steer its opts")
        identity = Identity.load(values["identity"])
        client = openleadr_ven(identity, values["url"])

        async def on_event(event):
            return "optIn"

        client.add_handler("on_event", on_event)
        client.add_handler("on_update_event", on_event)
        client.add_report(
            lambda: 1.5, resource_id="meter", measurement="power_real", sampling_rate=SECOND
        )
        client.add_report(
            lambda: 1, resource_id="meter", report_name="TELEMETRY_STATUS", sampling_rate=SECOND
        )
        await client.run()

        async def stop():
            with contextlib.suppress(Exception):  # it has stopped itself if it was sent away
                await asyncio.wait_for(client.stop(), 10)

        return Done(stop=stop)


async def test_their_ven():
    report = await run("ven", driver=TheirVen(), pace=0.2, jobs=32)
    assert rules_broken(report) == [21, 33, 48, 109, 306, 325, 328, 329, 331, 336, 340, 345, 512]
