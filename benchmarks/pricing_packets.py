"""Packets for 50 reads of a sensor on loopback: CoAP, and HTTP with a new connection each time.

TCP segments are counted by the kernel, so this needs Linux.
"""

import asyncio
import socket
import struct
from urllib.parse import urlsplit

from aiohttp import web

from coap_proxy import ApplianceClient, ApplianceServer, ShiftableLoad, TargetSettings
from gridcore.clock import SystemClock

READS = 50
_SEGMENTS = struct.Struct("136xII")  # tcpi_segs_out and tcpi_segs_in of struct tcp_info


class CountingRelay(asyncio.DatagramProtocol):
    def __init__(self, server_port: int) -> None:
        self.packets = 0
        self._server = self._client = ("127.0.0.1", server_port)
        self.transport: asyncio.DatagramTransport

    def datagram_received(self, data: bytes, addr: tuple[str, int]) -> None:
        self.packets += 1
        if addr != self._server:
            self._client = addr
        self.transport.sendto(data, self._client if addr == self._server else self._server)


async def coap_packets() -> int:
    clock = SystemClock()
    async with ApplianceServer(ShiftableLoad(clock), port=0) as server:
        relay = CountingRelay(urlsplit(server.uri).port or 0)
        relay.transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
            lambda: relay, ("127.0.0.1", 0)
        )
        uri = f"coap://127.0.0.1:{relay.transport.get_extra_info('sockname')[1]}"
        async with ApplianceClient(TargetSettings(name="sensor", uri=uri), clock) as client:
            await client.read()  # the first also discovers its resources
            relay.packets = 0
            for _ in range(READS):
                await client.read()
        relay.transport.close()
    return relay.packets


def one_http_read(port: int) -> int:
    with socket.create_connection(("127.0.0.1", port)) as link:
        link.sendall(b"GET / HTTP/1.1\r\nHost: sensor\r\nConnection: close\r\n\r\n")
        while link.recv(4096):
            pass
        link.shutdown(socket.SHUT_WR)
        info = link.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _SEGMENTS.size)
    return int(sum(_SEGMENTS.unpack(info)))


async def http_packets() -> int:
    async def answer(_: web.BaseRequest) -> web.Response:
        return web.json_response({"power": 0})

    runner = web.ServerRunner(web.Server(answer))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    port = runner.addresses[0][1]
    counts = [await asyncio.to_thread(one_http_read, port) for _ in range(READS)]
    await runner.cleanup()
    return sum(counts)


if __name__ == "__main__":
    print(f"CoAP: {asyncio.run(coap_packets())} packets for {READS} reads")
    print(f"HTTP: {asyncio.run(http_packets())} packets for {READS} reads")
