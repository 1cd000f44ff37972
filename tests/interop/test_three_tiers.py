"""Utility, fog node, gateway and appliances, each a process of its own."""

import asyncio
import contextlib
import re
import subprocess
import sys
from urllib.parse import urlsplit

import aiohttp
import pytest

from coap_proxy import ApplianceClient
from gridcore.identity import Identity
from gridcore.tls import ServerTls, openadr_client_context, sep2_client_context
from tests.support.headend import serving
from tests.support.openadr import eventually
from tests.support.pki import NAMES, shared_authority
from tieline.agents.gateway import load_gateway_settings

QUICK = {"TIELINE_SEP2__POLL_RATE": "1", "TIELINE_OPENADR__POLL_RATE": "1"}
HOMES = {"lindqvist": 2341, "okonkwo": 1217}  # what each one's washer draws, in W
BASE_LOAD = 300

APPLIANCES = """
import asyncio, sys
from pathlib import Path
from coap_proxy import Meter, ShiftableLoad
from gridcore.clock import SystemClock
from gridcore.files import replace_file
from tieline.simulation.appliances import gateway_file, serving

async def main(folder, watts):
    washer = ShiftableLoad(SystemClock(), max_power=float(watts), job_energy=1e6)
    async with serving({"meter": Meter(SystemClock(), [washer]), "washer": washer}) as uris:
        text = "poll_seconds = 1\\n" + gateway_file(".", uris)
        replace_file(Path(folder, "gateway.toml"), text.encode())
        await asyncio.Event().wait()

asyncio.run(main(*sys.argv[1:]))
"""


@contextlib.contextmanager
def process(*arguments):
    with subprocess.Popen([sys.executable, *map(str, arguments)]) as running:
        try:
            yield
        finally:
            running.terminate()


@contextlib.asynccontextmanager
async def api_of(server, folder):
    headers = {"Authorization": "Bearer " + (folder / "operator-token").read_text().strip()}
    async with aiohttp.ClientSession(
        server.urls["console_url"], headers=headers, raise_for_status=True
    ) as client:

        async def call(path, body=None):
            return await (
                await client.request("POST" if body else "GET", "/api/v1" + path, json=body)
            ).json()

        yield call


async def enroll(api, name, kind, folder):
    folder.mkdir()
    for file, content in (await api("/devices", {"name": name, "kind": kind}))["identity"].items():
        (folder / file).write_text(content)
    return Identity.load(folder)


@contextlib.asynccontextmanager
async def capturing(identity, kind):
    """Stands in the node's link with both ends' own keys, and keeps all that passes upwards."""
    authority, captured, target = shared_authority(), bytearray(), urlsplit(identity.url)
    if kind == "ven":
        below, above = (
            ServerTls.openadr(authority.openadr_server(NAMES), identity.roots),
            openadr_client_context(identity),
        )
    else:
        below, above = (
            ServerTls.sep2(authority.sep2_server(NAMES), identity.roots),
            sep2_client_context(identity),
        )

    async def copy(reader, writer, into):
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(65_536):
                into.extend(data)
                writer.write(data)

    async def relay(reader, writer):
        up_reader, up_writer = await asyncio.open_connection(
            target.hostname, target.port, ssl=above
        )
        await asyncio.gather(
            copy(reader, up_writer, captured), copy(up_reader, writer, bytearray())
        )

    server = await asyncio.start_server(relay, "127.0.0.1", 0, ssl=below.context)
    with contextlib.closing(server):
        yield f"https://127.0.0.1:{server.sockets[0].getsockname()[1]}{target.path}", captured


@pytest.mark.parametrize("below", ["device", "ven"])
@pytest.mark.parametrize("above", ["device", "ven"])
async def test_a_dispatch_at_the_top_switches_an_appliance_and_the_total_comes_back(
    tmp_path, above, below
):
    async with contextlib.AsyncExitStack() as stack:
        enter, enter_async = stack.enter_context, stack.enter_async_context
        utility = await enter_async(
            api_of(enter(serving(tmp_path / "utility", **QUICK)), tmp_path / "utility")
        )
        node = await enroll(utility, "node", above, tmp_path / "node")
        url, captured = await enter_async(capturing(node, above))
        upstream = {"IDENTITY": str(node.folder), "URL": url, "INTERVAL": "2"}
        environment = {f"TIELINE_UPSTREAM__{key}": value for key, value in upstream.items()}
        fog = await enter_async(
            api_of(enter(serving(tmp_path / "fog", **QUICK, **environment)), tmp_path / "fog")
        )
        homes = [await enroll(fog, name, below, tmp_path / name) for name in HOMES]
        for home in homes:
            enter(process("-c", APPLIANCES, home.folder, HOMES[home.name]))
        for home in homes:
            await eventually((home.folder / "gateway.toml").exists)
            enter(process("-m", "tieline", "gateway", home.folder / "gateway.toml"))
        settings = load_gateway_settings(homes[0].folder / "gateway.toml")
        washer = await enter_async(ApplianceClient(settings.appliances[1]))

        async def total_is(watts):
            readings = (await utility("/readings?device=node"))["items"]
            assert not any(reading.get("resource") for reading in readings)
            return bool(readings) and readings[-1]["value"] == watts

        running = sum(HOMES.values()) + 2 * BASE_LOAD
        await eventually(total_is, running)
        level = {"to": "node", "duration": "PT1H", "instruction": {"type": "level", "level": 2}}
        event = (await utility("/dispatches", level))["dispatch"]["id"]
        await eventually(total_is, 2 * BASE_LOAD)
        assert (await washer.read()).on is False
        assert (await utility(f"/dispatches/{event}"))["replies"].keys() & {"opted_in", "started"}
        await utility(f"/dispatches/{event}/cancel", {"why": "done"})
        await eventually(total_is, running)
        assert (await washer.read()).on is True
        at_node = {reading.get("resource") for reading in (await fog("/readings"))["items"]}
        assert "washer" in at_node

    text = captured.decode().lower()
    values = {float(value) for value in re.findall(r"value>(-?[\d.]+)<", text)}
    assert values & {running, running * 10, running * 100, running * 1000}, (
        "the capture missed the totals"
    )
    for home in homes:
        for private in (
            home.name,
            home.lfdi.hex(),
            str(home.sfdi),
            home.fingerprint.lower(),
            "washer",
        ):
            assert private not in text
        for watts in (HOMES[home.name], HOMES[home.name] + BASE_LOAD):
            assert not values & {watts * scale for scale in (1, 10, 100, 1000)}
