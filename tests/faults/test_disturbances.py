import asyncio
import ssl
from datetime import UTC, datetime, timedelta

import pytest

from certs import templates
from gridcore.bus import on
from gridcore.clock import SimulatedClock
from gridcore.facts import ReadingReceived
from gridcore.pem import pem_of
from gridcore.telemetry import recording, retention
from gridcore.vocabulary import Level, Reading
from tests.support.headend import NOON, enroll, make_head_end, serving
from tests.support.openadr import eventually
from tests.support.pki import shared_authority
from tests.support.sep2 import Raw, tls_context, xml
from tieline.services.certificates import expiring

MINUTE, HOUR, DAY = timedelta(minutes=1), timedelta(hours=1), timedelta(days=1)


async def test_the_whole_fleet_reconnects_at_once(fleet):
    await fleet.enroll()
    with serving(fleet.folder, *fleet.arguments):
        await fleet.open_mirrors()
        polls = [
            d.request("GET", "/edev", Connection="close")
            for d in fleet.devices.values()
            for _ in range(75)
        ]
        answers = await asyncio.gather(*polls, *map(fleet.post, fleet.devices))
    assert {answer.status for answer in answers[:600]} == {200}
    assert len(fleet.acknowledged) == 8
    await fleet.assert_stored()


async def test_a_handler_that_raises_or_never_returns_holds_up_no_device(fleet):
    handled = []

    @on(ReadingReceived)
    async def hangs(fact, fleet):
        await asyncio.Event().wait()

    @on(ReadingReceived)
    async def raises(fact, fleet):
        raise RuntimeError("always")

    @on(ReadingReceived)
    async def works(fact, fleet):
        handled.append(fact)

    await fleet.enroll()
    server = {"sep2_port": fleet.port}
    async with make_head_end(fleet.folder, handlers=[hangs, raises, works], server=server):
        await fleet.open_mirrors()
        assert all([await fleet.post(name) for name in fleet.devices])
        await eventually(lambda: len(handled) == 8 * 12)
    await fleet.assert_stored()


async def test_a_handler_that_never_returns_is_given_up_on(tmp_path):
    @on(ReadingReceived)
    async def hangs(fact, fleet):
        await asyncio.Event().wait()

    clock = SimulatedClock(NOON)
    async with make_head_end(
        tmp_path, clock, [hangs], limits={"handler_seconds": 0.01}
    ) as head_end:
        await head_end.core.store.write(
            lambda tx: tx.publish(ReadingReceived(Reading(quantity="power", value=1, start=NOON)))
        )
        await clock.advance(MINUTE)
        assert [fact.error for fact in await head_end.operator.parked_facts()] == [
            "it did not return within 0.01 s"
        ]


async def test_a_notification_target_that_hangs_delays_no_other(tmp_path):
    async with make_head_end(tmp_path) as head_end:
        heard, devices, servers = {"hanging": [], "answering": []}, [], []
        for name, bodies in heard.items():
            identity = await enroll(head_end, name)

            async def listen(reader, writer, name=name, bodies=bodies):
                bodies.append(await reader.readuntil(b"</Notification>"))
                if name == "answering":
                    writer.write(
                        b"HTTP/1.1 201 Created\r\nConnection: close\r\nContent-Length: 0\r\n\r\n"
                    )
                await reader.read()
                writer.close()

            tls = tls_context(ssl.PROTOCOL_TLS_SERVER, identity, identity.ca)
            servers.append(await asyncio.start_server(listen, "127.0.0.1", 0, ssl=tls))
            devices.append(device := Raw(head_end, identity))
            (own,) = await device.items("/edev")
            uri = f"https://127.0.0.1:{servers[-1].sockets[0].getsockname()[1]}/"
            asked = xml(
                "Subscription",
                subscribedResource=own["FunctionSetAssignmentsListLink/@href"],
                encoding=0,
                level="+S1",
                limit=9,
                notificationURI=uri,
            )
            await device.post(own["SubscriptionListLink/@href"], asked)
        for count, group in enumerate(("north", "south", "east"), 1):
            await head_end.operator.add_group(group)
            await head_end.operator.move(list(heard), to=[group])
            await eventually(
                lambda count=count: len(heard["answering"]) == count and heard["hanging"]
            )
        for device, server in zip(devices, servers, strict=True):
            assert await device.status("/tm") == 200
            await device.session.close()
            server.close()


@pytest.mark.parametrize("step", [3 * HOUR, -3 * HOUR])
async def test_after_the_head_ends_clock_steps_devices_are_served_by_the_new_time(tmp_path, step):
    clock = SimulatedClock(NOON)
    async with make_head_end(tmp_path, clock) as head_end:
        device = Raw(head_end, await enroll(head_end, "home"))
        (own,) = await device.items("/edev")

        async def statuses():
            controls = await device.programs(
                "DemandResponseProgramList", "EndDeviceControlList", edev=own["@href"]
            )
            return [control["EventStatus/currentStatus"] for control in controls]

        await head_end.fleet.dispatch(Level(1), to="home", start=NOON - HOUR, duration=2 * HOUR)
        await clock.advance(MINUTE)
        assert await statuses() == ["1"]
        await device.get("/tm")
        clock.jump(step)
        await clock.advance(1)
        assert int((await device.get("/tm"))["currentTime"]) == clock.time()
        sent = await head_end.fleet.dispatch(Level(2), to="home", duration=MINUTE)
        assert sent.reached == ["home"]
        assert (await statuses())[0] == "1"
        assert len(await statuses()) == (1 if step > timedelta(0) else 2)
        await device.session.close()


async def test_the_servers_certificate_is_replaced_without_a_restart(tmp_path):
    def issue(name):
        credential = shared_authority().issue_device(name).credential
        (tmp_path / "own.pem").write_bytes(credential.chain_pem + credential.key_pem())
        return credential.der

    first = issue("first")
    async with make_head_end(tmp_path, tls={"sep2": {"cert": "own.pem"}}) as head_end:
        identity = await enroll(head_end, "home")

        async def shows(der):
            context = tls_context(ssl.PROTOCOL_TLS_CLIENT, identity, identity.ca)
            context.check_hostname = False
            _, writer = await asyncio.open_connection(
                "127.0.0.1", head_end.listeners["IEEE 2030.5"].port, ssl=context
            )
            writer.close()
            return writer.get_extra_info("ssl_object").getpeercert(True) == der

        assert await shows(first)
        await eventually(shows, issue("second"))


async def test_certificates_about_to_expire_are_reported(tmp_path):
    soon = datetime.now(UTC) + 10 * DAY
    own = templates.openadr_node("localhost", "ecc", soon, []).sign(None)
    (tmp_path / "own.pem").write_bytes(own.chain_pem + own.key_pem())
    client = pem_of(templates.openadr_node("shop", "ecc", soon, []).sign(None).chain)
    async with make_head_end(tmp_path, tls={"openadr": [{"cert": "own.pem"}]}) as head_end:
        await head_end.operator.enroll("shop", kind="ven", cert=client)
        await enroll(head_end, "fine", "ven")
        found = await head_end.operator.read(lambda db: expiring(db, head_end.folder))
    assert [sentence.split(";")[0] for sentence in found] == [
        f"The server's OpenADR certificate ends on {soon:%F}",
        f"The certificate of shop ends on {soon:%F}",
    ]


async def test_old_readings_are_rolled_up_with_their_energy_and_then_deleted(
    tmp_path, database_url
):
    clock = SimulatedClock(NOON)
    async with make_head_end(tmp_path, clock, server={"database": database_url}) as head_end:
        await enroll(head_end, "home")
        device, store, fleet = (
            await head_end.fleet.device("home"),
            head_end.core.store,
            head_end.fleet,
        )
        sent = [
            Reading(
                quantity=quantity,
                value=value,
                start=NOON - days * DAY + 20 * n * MINUTE,
                duration=20 * MINUTE,
            )
            for days in (100, 40, 39, 1)
            for quantity in ("power", "energy", "energy_total")
            for n, value in enumerate((100, 200, 600))
        ]
        await store.write(lambda tx: recording.record(tx, device, sent))
        for _ in range(2):
            await retention.apply(
                store, retention.Retention(roll_up_after_days=30, delete_after_days=90)
            )
            old = await fleet.readings(end=NOON - 30 * DAY)
            assert [(r.quantity, r.value, r.duration) for r in old] == [
                ("energy", 900, HOUR),
                ("power", 300, HOUR),
                ("energy_total", 600, 20 * MINUTE),
            ] * 2
            assert len(await fleet.readings(start=NOON - 30 * DAY)) == 9
