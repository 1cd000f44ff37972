"""Subscriptions, aggregators, EXI, the commands and the example, against our own server."""

import asyncio
import contextlib
import json
import sys
from datetime import timedelta

import pytest

from gridcore.clock import SystemClock
from gridcore.errors import TielineError
from gridcore.vocabulary import ExportLimit, Level, Reading
from ieee2030_5 import model as m
from ieee2030_5.client import Client, FileLoad, RegistrationError
from ieee2030_5.values import amount
from tests.support import sep2
from tests.support.environment import ROOT
from tests.support.headend import NOON, enroll, tieline
from tests.support.sep2_content import firmware
from tieline.simulation.inverter import simulated_inverters

HOUR = timedelta(hours=1)


@contextlib.asynccontextmanager
async def connected(site, identity, **settings):
    async with Client.from_identity(identity.folder, clock=site.clock, **settings) as client:
        await site.clock.settle()
        await client.ready()
        yield client


@pytest.mark.rule("SUB-2", "SUB-8", "SUB-9", "SUB-13")
@pytest.mark.parametrize("encoding", ["xml", "exi"])
async def test_what_is_subscribed_to_is_not_polled(tmp_path, encoding, monkeypatch):
    async with sep2.bench(tmp_path) as site:
        identity = await enroll(site.head_end, "home", profile="csip-aus")
        async with connected(site, identity, listen=("127.0.0.1", 0), encoding=encoding) as device:
            await site.fleet.dispatch(ExportLimit(1500), to="home", duration=HOUR)

            async def limited():
                return device.current.effective.op_mod_exp_lim_w

            assert amount(await sep2.eventually(limited)) == 1500
            await site.clock.advance(1)
            asked, request = [], device._session.connection.request
            monkeypatch.setattr(
                device._session.connection, "request", lambda *a: asked.append(a) or request(*a)
            )
            await site.clock.advance(600)
            assert asked == []
            held = (await site.sep2.subscriptions("home"))[0]
            server, stranger = (
                site.client(identity, url=held.notification_uri[:-7]),
                site.client(url=held.notification_uri[:-7]),
            )
            for sender, about, status in (
                (server, held.subscribed_resource, 201),
                (server, "/elsewhere", 400),
                (stranger, held.subscribed_resource, 403),
            ):
                note = sep2.xml(
                    "Notification", subscribedResource=about, status=0, subscriptionURI="/s"
                )
                sender.session.connector._ssl.check_hostname = False
                await sender.post("/notify", note, status)


@pytest.mark.rule("AUS-3", "AUS-4")
async def test_a_csip_aus_server_takes_all_that_the_made_up_inverter_sends(tmp_path, caplog):
    async with sep2.bench(tmp_path) as site:
        identity = await enroll(site.head_end, "home", profile="csip-aus")
        async with connected(site, identity) as device, simulated_inverters(device, site.clock):
            await site.clock.advance(2)
            link = device.registration.connection_point_link
            point = await device.server.get(link, m.ConnectionPoint)
    assert len(point.connection_point_id) == 10
    assert "given up" not in caplog.text


@pytest.mark.rule("CSIP-2", "EDEV-2")
async def test_an_aggregator_acts_for_each_device(tmp_path):
    async with sep2.bench(tmp_path) as site:
        identity = await enroll(site.head_end, "hub", "aggregator")
        await site.managed("known", "hub", 1)
        async with connected(site, identity, aggregator=True) as hub:
            added = hub.manage(b"\2" * 20)
            await added.report([Reading(quantity="power", value=7, start=NOON)])
            await site.clock.settle()
            (reading,) = await site.fleet.readings()
            assert (await site.fleet.device(reading.device)).lfdi == added.lfdi
            sent = await site.fleet.dispatch(Level(1), to="known", duration=HOUR)
            await site.clock.advance(60)
            changes = hub.controls()
            both = [await anext(changes), await anext(changes)]
            assert {change.lfdi[0]: len(change.events) for change in both} == {1: 1, 2: 0}
            assert {reply.device for reply in await site.fleet.replies(sent.id)} == {"known"}


@pytest.mark.parametrize("in_band", ["open", "off"])
async def test_a_device_registers_itself_where_it_may(tmp_path, in_band):
    async with sep2.bench(tmp_path, sep2={"in_band": in_band}) as site:
        identity = (await site.stranger()).identity
        (identity.folder / "identity.json").write_text(json.dumps({"url": identity.url}))
        refused = pytest.raises(RegistrationError, match=identity.lfdi.hex().upper())
        with refused if in_band == "off" else contextlib.nullcontext():
            async with connected(site, identity):
                await site.clock.advance(120)
        assert len(await site.fleet.devices()) == (in_band == "open")


@pytest.mark.rule("DRLC-8")
async def test_availability_files_and_the_state_files_lock(tmp_path):
    async with sep2.bench(tmp_path) as site:
        identity, content = await enroll(site.head_end, "home"), bytes(range(256)) * 9
        await site.publish(firmware(), to="home", content=content)
        async with connected(site, identity) as device:
            offered = []
            for watts in (500, 600, 601):
                power = m.ActivePower(multiplier=0, value=watts)
                await device.offer_shed(m.LoadShedAvailability(sheddable_power=power))
                await site.clock.settle()
                offered.append((await site.fleet.offers())["home"].watts)
            assert offered == [500, 500, 601]
            (file,) = await device.server.items(device.server.links.file_list_link)
            await FileLoad(device, file, tmp_path / "f", chunk=1000).load(
                lambda _: asyncio.sleep(0, True)
            )
            assert (tmp_path / "f").read_bytes() == content
            with pytest.raises(TielineError, match="Stop any other client"):
                await Client(identity).start()


async def printed(wanted, *arguments):
    process = await asyncio.create_subprocess_exec(sys.executable, *arguments, stdout=-1)
    try:
        async with asyncio.timeout(90):
            while wanted not in (line := (await process.stdout.readline()).decode()):
                assert line, "it ended first"
        return line
    finally:
        process.terminate()
        await process.wait()


async def test_the_commands_and_the_example(tmp_path):
    async with sep2.bench(tmp_path, SystemClock(), sep2={"poll_rate": 1}) as site:
        identity = await enroll(site.head_end, "home")
        own = "--identity", str(identity.folder)
        example = printed("producing 1500 W", ROOT / "examples" / "device.py", identity.folder)
        running = asyncio.create_task(example)
        await sep2.eventually(site.fleet.capabilities)
        await site.fleet.dispatch(ExportLimit(1500), to="home", duration=HOUR)
        await running
        line, listed, missing = await asyncio.gather(
            printed("3000", "-m", "tieline", "sep2", "run", identity.url, "--json", *own),
            asyncio.to_thread(tieline, tmp_path, "sep2", "get", "/edev", *own),
            asyncio.to_thread(tieline, tmp_path, "sep2", "get", "/no", *own, check=False),
        )
    assert json.loads(line)["effective"] == {"op_mod_max_lim_w": 3000}
    assert identity.lfdi.hex().upper() in listed.stdout
    assert (missing.returncode, "got 404" in missing.stderr) == (1, True)
