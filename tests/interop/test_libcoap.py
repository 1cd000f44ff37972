"""libcoap's server behind the proxy, and its client against the appliances and the proxy."""

import asyncio
import json
import socket
import subprocess

import aiohttp
import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from coap_proxy import (
    ApplianceServer,
    Battery,
    EvCharger,
    HttpTargetSettings,
    Meter,
    Proxy,
    ProxySettings,
    ShiftableLoad,
    TargetSettings,
    Thermostat,
)
from gridcore.clock import SimulatedClock
from tests.support.environment import free_port, peer_program


async def coap_client(*arguments):
    process = await asyncio.create_subprocess_exec(
        peer_program("coap-client-notls"),
        "-B",
        "30",
        *arguments,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
    )
    return (await process.communicate())[0].decode().strip()


@pytest.fixture
async def http():
    port = free_port(socket.SOCK_DGRAM)
    server = subprocess.Popen(
        [peer_program("coap-server-notls"), "-A", "127.0.0.1", "-p", str(port), "-d", "5"]
    )
    settings = ProxySettings(port=0, targets=(TargetSettings("peer", f"coap://127.0.0.1:{port}"),))
    try:
        async with (
            Proxy(settings) as proxy,
            aiohttp.ClientSession(
                f"{proxy.url}/targets/peer/", headers={"Authorization": f"Bearer {proxy.token}"}
            ) as session,
        ):
            async with asyncio.timeout(60):
                while (await session.get("time")).status != 200:
                    await asyncio.sleep(0.05)
            yield session
    finally:
        server.kill()
        server.wait()


async def test_a_resource_is_created_read_in_blocks_and_deleted(http):
    body = json.dumps(list(range(2000)))
    assert (
        await http.put("made", data=body, headers={"Content-Type": "application/json"})
    ).status == 201
    reply = await http.get("made")
    assert (reply.content_type, await reply.text()) == ("application/json", body)
    assert "</made>" in await (await http.get(".well-known/core")).text()
    assert (await http.delete("made")).status == 204
    assert (await http.get("made")).status == 404


async def test_a_separate_response_is_awaited(http):
    assert await (await http.get("async?1")).text() == "done"


async def test_its_clock_is_observed(http):
    async with http.get("time?ticks", headers={"Accept": "text/event-stream"}) as stream:
        ticks = set()
        while len(ticks) < 2:
            ticks.add(int((await stream.content.readuntil(b"\n\n")).split()[-1]))
        assert min(ticks) > 1e9


@pytest.mark.parametrize("model", [Meter, Thermostat, ShiftableLoad, EvCharger, Battery])
async def test_its_client_discovers_and_reads_each_appliance(model):
    async with ApplianceServer(model(SimulatedClock(0))) as server:
        links = await coap_client(f"{server.uri}/.well-known/core?rt=tieline.{model.kind}")
        assert links.startswith("</state>")
        pack = json.loads(await coap_client("-b", "16", f"{server.uri}/state"))
        assert pack[0] == {"n": "power", "u": "W", "v": server.appliance.read()["power"]}


async def test_its_client_commands_and_observes():
    load = ShiftableLoad(SimulatedClock(0))
    async with ApplianceServer(load) as server:
        observer = await asyncio.create_subprocess_exec(
            peer_program("coap-client-notls"),
            "-s",
            "60",
            "-w",
            "-A",
            "0",
            f"{server.uri}/power",
            stdout=subprocess.PIPE,
        )
        try:
            await observer.stdout.readuntil(b"0.0")
            job = '[{"n":"job_energy","u":"Wh","v":900}]'
            assert (
                await coap_client(
                    "-m", "put", "-t", "110", "-b", "16", "-e", job, f"{server.uri}/job"
                )
                == ""
            )
            await observer.stdout.readuntil(b"2000.0")
        finally:
            observer.kill()
            await observer.wait()
        assert load.read()["job_energy"] == 900
        assert "4.00" in await coap_client("-m", "put", "-e", "lots", f"{server.uri}/limit")


async def test_its_client_reaches_http_through_the_proxy():
    async def origin(request):
        return web.Response(text=request.path_qs * 300)

    async with RawTestServer(origin) as server:
        target = HttpTargetSettings("web", f"http://127.0.0.1:{server.port}", paths=("/price",))
        async with Proxy(ProxySettings(port=0, coap_port=0, http_targets=(target,))) as proxy:
            via = ("-P", f"coap://127.0.0.1:{proxy.coap_port}")
            assert await coap_client(*via, f"{target.uri}/price?h=1") == "/price?h=1" * 300
            assert "5.05" in await coap_client(*via, f"{target.uri}/other")
