"""Real packets and bytes: polling over HTTP and CoAP, and upstream with and without a fog node.

Run: unshare -rn sh -c 'ip link set lo up && python -m benchmarks.fog_traffic'
In a network namespace of its own, loopback's counters hold nothing but this traffic.
"""

import asyncio
import contextlib
import sys
import tempfile
from collections.abc import AsyncIterator
from datetime import UTC, datetime, timedelta
from pathlib import Path

import aiohttp
from aiohttp import web

from coap_proxy import ApplianceClient, ApplianceServer, Meter, Record, TargetSettings, encode_senml
from gridcore.clock import SimulatedClock, SystemClock
from gridcore.tls import OPENADR, SEP2
from gridcore.uplink import Follower
from gridcore.vocabulary import Reading
from tieline.agents.uplinks import ProtocolName
from tieline.simulation.neighbourhood import Neighbourhood

READS, HOMES, APPLIANCES = 50, 20, 10
PERIOD, PERIODS = timedelta(seconds=15), 40
ETHERNET = 14  # what a capture would add to each packet


def _loopback() -> tuple[int, int]:
    fields = Path("/proc/net/dev").read_text().partition("lo:")[2].split()
    return int(fields[1]), int(fields[0])


@contextlib.asynccontextmanager
async def counted(label: str) -> AsyncIterator[None]:
    await asyncio.sleep(0.3)
    before = _loopback()
    yield
    await asyncio.sleep(0.3)
    packets, size = (after - earlier for after, earlier in zip(_loopback(), before, strict=True))
    print(f"  {label:<34}{packets:6} packets {size + ETHERNET * packets:9} bytes")


async def polling() -> None:
    print(f"{READS} reads of one SenML value (the paper: 502 packets over HTTP, 102 over CoAP)")

    async def power(request: web.BaseRequest) -> web.Response:
        body = encode_senml([Record("power", 300.0, "W")])
        return web.Response(body=body, content_type="application/senml+json")

    server = await asyncio.get_running_loop().create_server(web.Server(power), "127.0.0.1", 0)
    url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/power"
    for label, anew in (("HTTP, a connection for each", True), ("HTTP, one kept open", False)):
        connector = aiohttp.TCPConnector(force_close=anew)
        async with counted(label), aiohttp.ClientSession(connector=connector) as session:
            for _ in range(READS):
                assert b"300" in await (await session.get(url)).read()
    server.close()
    async with (
        ApplianceServer(Meter(SystemClock()), port=0) as meter,
        ApplianceClient(TargetSettings("meter", meter.uri)) as client,
        counted("CoAP, confirmable"),
    ):
        for _ in range(READS):
            assert (await client.read("/power")).power == 300


class Wire:
    """Passes connections on to a port, and counts their TLS bytes."""

    def __init__(self, port: int) -> None:
        self.port, self.size = port, 0

    async def relay(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.port)
        await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))

    async def _copy(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError), contextlib.closing(writer):
            while data := await reader.read(65_536):
                self.size += len(data)
                writer.write(data)


async def upstream(folder: Path, protocol: ProtocolName, through_fog: bool) -> float:
    """Bits a second on the utility's link, both ways, once every client has joined."""
    clock, wire = SimulatedClock(datetime(2030, 6, 3, tzinfo=UTC)), Wire(0)
    listening = await asyncio.start_server(wire.relay, "127.0.0.1", 0)
    public = {f"{protocol}_url": f"https://127.0.0.1:{listening.sockets[0].getsockname()[1]}"}
    async with contextlib.AsyncExitStack() as stack:
        stack.callback(listening.close)
        utility = street = await stack.enter_async_context(
            Neighbourhood(folder / "utility", clock, poll=PERIOD, server=public)
        )
        wire.port = utility.head_end.listeners[
            (OPENADR if protocol == "openadr" else SEP2).name
        ].port
        if through_fog:
            node = (await utility.enroll({"node": protocol}, "nodes"))["node"]
            above = {"identity": str(node.folder), "interval": PERIOD.seconds}
            street = await stack.enter_async_context(
                Neighbourhood(folder / "fog", clock, poll=PERIOD, upstream=above)
            )
        homes = {f"home-{number}": Follower() for number in range(HOMES)}
        await street.connect(
            homes, group="street", sampling=PERIOD, protocols=dict.fromkeys(homes, protocol)
        )
        parts = ["", *(f"appliance-{number}" for number in range(APPLIANCES))]
        for period in range(-4, PERIODS):
            wire.size = wire.size if period > 0 else 0
            await clock.advance(PERIOD)
            ended = {"quantity": "power", "start": clock.now() - PERIOD, "duration": PERIOD}
            for uplink in street.uplinks.values():
                await uplink.report(
                    [Reading(value=250 + period, resource=part, **ended) for part in parts]
                )
        await clock.settle()
        assert await utility.head_end.fleet.demand() > 250 * HOMES
        return 8 * wire.size / (PERIODS * PERIOD.seconds)


async def main() -> None:
    if _loopback()[0]:
        sys.exit(__doc__)
    await polling()
    print(f"The utility's link: {HOMES} homes of {APPLIANCES} appliances, every {PERIOD.seconds} s")
    protocols: tuple[ProtocolName, ...] = ("openadr", "sep2")
    for protocol in protocols:
        with tempfile.TemporaryDirectory(prefix="tieline-bench-") as folder:
            direct, fog = [
                await upstream(Path(folder, str(way)), protocol, way) for way in (False, True)
            ]
        print(f"  {protocol:<8}{direct:8.0f} b/s without the node, {fog:6.0f} with it")


if __name__ == "__main__":
    asyncio.run(main())
