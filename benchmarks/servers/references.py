"""The servers to compare with. Each runs in a process of its own, and prints its port."""

import asyncio
import logging
import socket
import ssl
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import uvloop
from aiohttp import web

from gridcore.tls import SEP2


async def bare(folder: Path) -> None:
    """aiohttp's low-level server, sending the bytes of a file with the same TLS settings."""
    body = (folder / "answer.xml").read_bytes()

    async def handle(request: web.BaseRequest) -> web.Response:
        return web.Response(body=body, headers={"Content-Type": "application/sep+xml"})

    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.maximum_version, tls.verify_mode = ssl.TLSVersion.TLSv1_2, ssl.CERT_REQUIRED
    tls.set_ciphers(SEP2.ciphers)
    tls.load_cert_chain(folder / "pki/server/sep2.pem")
    tls.load_verify_locations(folder / "pki/ca.pem")
    http = web.Server(handle, access_log=None)
    server = await asyncio.get_running_loop().create_server(http, "127.0.0.1", 0, ssl=tls)
    print(server.sockets[0].getsockname()[1], flush=True)
    await asyncio.Event().wait()


class _AlwaysNews(dict[str, bool]):
    def get(self, ven_id: str, default: Any = None) -> Any:
        return ven_id.startswith("news-")

    __getitem__ = get


async def openleadr(folder: Path) -> None:
    """Unsigned and in memory. A VEN named `news-N` is handed its event at every poll."""
    from openleadr import OpenADRServer

    logging.getLogger("openleadr").setLevel(logging.CRITICAL)  # it would log at every request

    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    credential = str(folder / "pki/server/openadr-ecc.pem")
    server = OpenADRServer(
        vtn_id="Reference",
        http_port=port,
        http_cert=credential,
        http_key=credential,
        http_ca_file=str(folder / "pki/ca.pem"),
        verify_message_signatures=False,
        show_fingerprint=False,
    )
    server.add_handler("on_update_report", lambda report: None)
    interval = {"dtstart": datetime.now(UTC), "duration": timedelta(hours=1), "signal_payload": 1}
    for number in range(1000):
        server.add_event(
            f"news-{number}",
            "simple",
            "level",
            [dict(interval)],
            callback=lambda ven_id, event_id, opt_type: None,
        )
    server.services["poll_service"].events_updated = _AlwaysNews()
    await server.run()
    print(port, flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run({"bare": bare, "openleadr": openleadr}[sys.argv[1]](Path(sys.argv[2])))
