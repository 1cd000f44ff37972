"""openleadr's VEN against our VTN."""

import contextlib
from datetime import timedelta

import pytest

from gridcore.identity import fingerprint_of
from gridcore.vocabulary import ExportLimit, Shed
from tests.support.headend import enroll, make_head_end
from tests.support.openadr import eventually
from tests.support.openleadr_ven import openleadr_ven


@contextlib.asynccontextmanager
async def their_ven(head_end, identity, signed, heard):
    vtn = fingerprint_of(head_end.folder.openadr_credentials()[0].der)
    client = openleadr_ven(
        identity, vtn_fingerprint=vtn if signed else None, disable_signature=not signed
    )

    async def on_event(event):
        heard.append(event)
        return "optIn"

    client.add_handler("on_event", on_event)
    client.add_handler("on_update_event", on_event)
    client.add_report(
        callback=lambda: 1.5,
        resource_id="meter",
        measurement="power_real",
        scale="k",
        sampling_rate=timedelta(seconds=1),
    )
    await client.run()
    try:
        yield client
    finally:
        await client.stop()


@pytest.mark.rule("OADR-501")
@pytest.mark.parametrize("signed", [False, True])
async def test_register_report_event_modify_cancel_and_register_again(tmp_path, signed):
    async with make_head_end(tmp_path, openadr={"poll_rate": 1}) as head_end:
        options = {"signatures": "required" if signed else "optional"}
        identity = await enroll(head_end, "building", "ven", options=options)
        fleet, vtn, heard = head_end.fleet, head_end.openadr, []
        sent = await fleet.dispatch(Shed(2000), to="all", duration=timedelta(hours=1))

        async def replied(revision, status):
            return (revision, status) in [
                (r.revision, r.status) for r in await fleet.replies(sent.id)
            ]

        async def registration():
            return (await vtn.vens())[0].registration

        async with their_ven(head_end, identity, signed, heard):
            await eventually(replied, 0, "opted_in")
            assert heard[0]["event_signals"][0]["intervals"][0]["signal_payload"] == -2000
            reading = (await eventually(fleet.readings))[0]
            assert (reading.quantity, reading.value, reading.resource) == ("power", 1500, "meter")
            await fleet.modify(sent.id, ExportLimit(1500))
            await eventually(replied, 1, "opted_in")
            await fleet.cancel(sent.id)
            await eventually(replied, 2, "cancelled")
            assert heard[-1]["event_descriptor"]["event_status"] == "cancelled"

            first = await registration()
            await vtn.reregister("building")

            async def renewed():
                return (await registration()).at > first.at

            await eventually(renewed)
            assert (await registration()).id == first.id
