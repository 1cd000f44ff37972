"""Our VEN against openleadr's VTN."""

from datetime import UTC, datetime, timedelta

import pytest

from openadr.ven import Ven, VenSettings
from tests.support.environment import free_port, peer_module
from tests.support.openadr import eventually, issue_identity
from tests.support.pki import NAMES, shared_authority

openleadr = peer_module("openleadr")
SECOND = timedelta(seconds=1)


@pytest.mark.parametrize(("signed", "key_type"), [(False, "ecc"), (True, "ecc"), (True, "rsa")])
async def test_register_report_event_modify_cancel_and_register_again(tmp_path, signed, key_type):
    identity, port = issue_identity(tmp_path, key_type=key_type), free_port()
    credential = shared_authority().openadr_server(NAMES)[key_type == "rsa"]
    cert, key = str(tmp_path / "vtn.pem"), str(tmp_path / "vtn.key")
    (tmp_path / "vtn.pem").write_bytes(credential.chain_pem)
    (tmp_path / "vtn.key").write_bytes(credential.key_pem())
    known = {"ven_id": "ven-a", "fingerprint": identity.fingerprint, "registration_id": "reg-1"}
    server = openleadr.OpenADRServer(
        vtn_id="Theirs",
        http_port=port,
        http_cert=cert,
        http_key=key,
        http_ca_file=str(identity.ca),
        cert=cert if signed else None,
        key=key if signed else None,
        ven_lookup=lambda ven_id: known,
        verify_message_signatures=signed,
        requested_poll_freq=SECOND,
        show_fingerprint=False,
    )
    registrations, values, answers, heard = [], [], [], []

    def on_registration(registration_info):
        registrations.append(registration_info)
        return "ven-a", "reg-1"

    def on_register_report(
        ven_id, resource_id, measurement, unit, scale, min_sampling_interval, max_sampling_interval
    ):
        return (lambda data: values.extend(value for _, value in data)), min_sampling_interval

    def on_answer(ven_id, event_id, opt_type):
        answers.append(opt_type)

    server.add_handler("on_create_party_registration", on_registration)
    server.add_handler("on_register_report", on_register_report)
    await server.run()
    settings = VenSettings(sign=signed, poll=0.1)
    url = f"https://127.0.0.1:{port}"
    ven = Ven(identity, heard.append, lambda: 1234.5, url=url, every=SECOND, settings=settings)
    try:
        async with ven:
            await eventually(lambda: 1234.5 in values)
            start = datetime.now(UTC) + 600 * SECOND
            event_id = server.add_event(
                "ven-a",
                "simple",
                "level",
                [{"dtstart": start, "duration": 600 * SECOND, "signal_payload": 1}],
                callback=on_answer,
            )
            assert await eventually(lambda: answers) == ["optIn"]
            (event,) = server.events["ven-a"]
            event.event_descriptor.modification_number += 1
            event.event_signals[0].intervals[0]["signal_payload"] = 2
            server.events_updated["ven-a"] = True
            await eventually(lambda: len(heard) == 2)
            server.cancel_event("ven-a", event_id)
            await eventually(lambda: len(heard) == 3)
            assert [(e.modification, e.status, e.signals[0].intervals[0].value) for e in heard] == [
                *((0, "far", 1), (1, "far", 2), (2, "cancelled", 2))
            ]
            await eventually(lambda: not server.events["ven-a"])
            ven.reregister()
            await eventually(lambda: len(registrations) == 2)
            assert registrations[1]["registration_id"] == "reg-1"
            values.clear()
            await eventually(lambda: 1234.5 in values)
    finally:
        await server.stop()
