"""The faulty proxy does what the weather tests count on."""

import aiohttp
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from gridcore.clock import SimulatedClock
from tests.support.headend import NOON
from tests.support.weather import HANG, Weather


async def test_each_fault_spoils_one_exchange():
    served = []

    async def serve(request):
        served.append(await request.read())
        return web.Response(body=b"<n>%02d</n>" % len(served))

    async def post(url):
        try:
            limit = aiohttp.ClientTimeout(0.2 if weather.faults[0] == HANG else 60)
            async with session.post(url, data=b"hello", timeout=limit) as got:
                return got.headers.get("Retry-After") or await got.read() or got.status
        except (aiohttp.ClientError, TimeoutError):
            return None

    script = [
        *((None, b"<n>01</n>"), ("drop-request", None), ("drop-answer", None)),
        *(("repeat", b"<n>01</n>"), ("duplicate", b"<n>05</n>"), ("delay", None)),
        *((None, b"<n>06</n>"), ("truncate", b"<n>0"), ("mangle", b"<n>09</xn>")),
        *(("404", 404), ("429", "20"), ("429-date", "Mon, 03 Jun 2030 12:00:20 GMT")),
        *(("slow", b"<n>10</n>"), (HANG, None)),
    ]
    weather = Weather(SimulatedClock(NOON))
    weather.faults += [fault for fault, _ in script]
    async with (
        RawTestServer(serve) as server,
        weather.proxy(str(server.make_url("/a")), None, False) as url,
        aiohttp.ClientSession() as session,
    ):
        got = [await post(url.replace("https", "http")) for _ in script]
    assert got == [answer for _, answer in script] and served == [b"hello"] * 10
    assert [each.fault for each in weather.log if each.intact] == [None, "duplicate", "slow"]
