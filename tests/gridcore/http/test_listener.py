import asyncio
import base64
import contextlib
import gzip
from urllib.parse import quote

import pytest
from aiohttp import web

from gridcore.errors import TielineError
from gridcore.http import Listener, ProxySettings, read_body
from gridcore.identity import lfdi_of
from gridcore.limits import ServerLimits
from gridcore.store import StoreUnavailableError
from tests.support.pki import shared_authority

GET = b"GET / HTTP/1.1\r\nHost: x\r\n\r\n"


@contextlib.asynccontextmanager
async def listening(proxy=None, **bounds):
    limits = ServerLimits(**bounds)

    async def application(request, peer):
        if request.path == "/away":
            raise StoreUnavailableError("secret path")
        size = len(await read_body(request, limits))
        return web.Response(text=f"{size} bytes from {peer and peer.lfdi.hex()}")

    listener = Listener(application, None, limits, proxy=proxy)
    await listener.bind("127.0.0.1", 0)
    await listener.serve()
    try:
        yield listener
    finally:
        await listener.close()


async def exchange(listener, request):
    reader, writer = await asyncio.open_connection("127.0.0.1", listener.port)
    writer.write(request.replace(b"Host: x\r\n", b"Host: x\r\nConnection: close\r\n"))
    answer = await asyncio.wait_for(reader.read(4096), 30)
    writer.close()
    return answer.decode()


def post(body, headers=b""):
    return b"POST / HTTP/1.1\r\nHost: x\r\n%bContent-Length: %d\r\n\r\n%b" % (
        headers,
        len(body),
        body,
    )


@pytest.mark.parametrize(
    ("request_bytes", "status"),
    [
        (post(b"x" * 1000), 200),
        (post(b"x" * 1001), 413),
        (post(gzip.compress(b"x" * 100_000), b"Content-Encoding: gzip\r\n"), 413),
        (post(b"not gzip", b"Content-Encoding: gzip\r\n"), 400),
        (post(b"x" * 10)[:-5], 408),
        (b"BREW / HTTP/1.1\r\nHost: x\r\n\r\n", 501),
        (b"GET / HTTP/1.1\r\n\r\n", 400),
    ],
    ids=["at the limit", "over it", "over it unzipped", "bad gzip", "slow", "method", "no host"],
)
async def test_a_request_out_of_bounds_gets_its_own_status(request_bytes, status):
    async with listening(body_bytes=1000, body_seconds=0.3) as listener:
        assert f" {status} " in (await exchange(listener, request_bytes)).splitlines()[0]


async def test_a_client_that_never_finishes_its_headers_is_dropped():
    async with listening(header_seconds=0.1) as listener:
        assert await exchange(listener, b"GET / HTTP/1.1\r\nHo") == ""


async def test_a_database_outage_is_a_503_that_gives_nothing_away():
    async with listening() as listener:
        answer = await exchange(listener, GET.replace(b"/ ", b"/away ", 1))
    assert " 503 " in answer
    assert "Retry-After: 5" in answer
    assert "secret" not in answer


async def test_a_client_over_its_rate_is_told_to_wait():
    async with listening(requests_per_second=0.01) as listener:
        answers = [(await exchange(listener, GET)).split()[1] for _ in range(2)]
    assert answers == ["200", "429"]


async def test_a_connection_past_the_limit_is_turned_away():
    async with listening(connections=1) as listener:
        reader, first = await asyncio.open_connection("127.0.0.1", listener.port)
        first.write(GET)
        assert b" 200 " in await reader.readline()
        assert " 503 " in await exchange(listener, GET)
        first.close()


@pytest.mark.parametrize("spelling", ["rfc9440", "escaped pem"])
@pytest.mark.parametrize(("proxies", "believed"), [("127.0.0.0/8", True), ("127.9.9.9", False)])
async def test_a_forwarded_certificate_counts_only_from_a_proxy(spelling, proxies, believed):
    issued = shared_authority().issue_device("behind-a-proxy")
    value = {
        "rfc9440": b":%b:" % base64.b64encode(issued.der),
        "escaped pem": quote(issued.credential.chain_pem).encode(),
    }[spelling]
    async with listening(ProxySettings(addresses=(proxies,))) as listener:
        answer = await exchange(listener, post(b"", b"Client-Cert: %b\r\n" % value))
    assert answer.endswith(f"from {lfdi_of(issued.der).hex() if believed else None}")


async def test_a_port_in_use_is_named():
    async with listening() as listener:
        with pytest.raises(TielineError, match=f"port {listener.port}: it is in use"):
            await Listener(None, None, ServerLimits()).bind("127.0.0.1", listener.port)
