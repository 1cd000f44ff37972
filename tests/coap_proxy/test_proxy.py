import asyncio
import contextlib
import hashlib
import re
import socket
import ssl
import subprocess

import aiohttp
import pytest
from aiocoap import Code, Context, Message
from aiocoap.message import UndecidedRemote
from aiocoap.resource import Resource
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from coap_proxy import (
    ApplianceServer,
    HttpTargetSettings,
    Meter,
    Proxy,
    ProxySettings,
    TargetSettings,
    Thermostat,
    TlsSettings,
    decode_senml,
)
from coap_proxy.serving import listen
from gridcore.clock import SimulatedClock
from tests.support.environment import peer_program


@pytest.fixture
def clock():
    return SimulatedClock(2e9)


@pytest.fixture
def silent():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sink:
        sink.bind(("127.0.0.1", 0))
        sink.setblocking(False)
        yield sink, f"coap://127.0.0.1:{sink.getsockname()[1]}"


@contextlib.asynccontextmanager
async def proxied(clock, *targets, **settings):
    async with (
        Proxy(ProxySettings(port=0, targets=targets, **settings), clock) as proxy,
        aiohttp.ClientSession(
            proxy.url, headers={"Authorization": f"Bearer {proxy.token}"}
        ) as http,
    ):
        yield proxy, http


async def test_methods_statuses_and_formats(clock):
    async with (
        ApplianceServer(Thermostat(clock)) as room,
        proxied(clock, TargetSettings("room", room.uri)) as (proxy, http),
    ):
        url = f"/hc/{room.uri}/setpoint"
        tag = (await http.get(url)).headers["ETag"]
        assert (await http.get(url, headers={"If-None-Match": tag})).status == 304
        assert (await http.put(url, data="18", headers={"If-Match": tag})).status == 204
        assert (await http.put(url, data="17", headers={"If-Match": tag})).status == 412
        reply = await http.get(url, headers={"Accept": "application/senml+cbor"})
        assert decode_senml(await reply.read(), 112, 0)[0].value == 18
        await proxy.appliance("room").set_setpoint(19)
        assert (await (await http.get(url)).json())[0]["v"] == 19
        assert (await http.delete(url)).status == 204
        assert await (await http.get(url, headers={"Accept": "text/plain"})).text() == "21.0"
        assert await (await http.head(url)).read() == b""
        assert (await http.put(url, data="nan")).status == 400
        assert (await http.put(url, data="1" * 5000)).status == 413
        assert (await http.put(url, data="1", headers={"Content-Type": "image/png"})).status == 415
        assert (await http.post(url)).reason == "CoAP server returned 4.05"
        assert (await http.options(url)).status == 501
        assert (await http.get(url, headers={"Authorization": "Bearer wrong"})).status == 401
        assert (await http.get("/targets/room/nothing")).status == 404
        assert (await http.get("/hc/room/power")).status == 400


async def test_discovery_lists_only_what_is_allowed(clock):
    async with (
        ApplianceServer(Thermostat(clock)) as room,
        proxied(clock, TargetSettings("room", room.uri, paths=("/power",))) as (_, http),
    ):
        links = await (await http.get("/targets/room/.well-known/core")).text()
        assert re.findall("<(.*?)>", links) == ["/power", "/.well-known/core"]


async def test_an_unconfigured_target_gets_no_packet(clock, silent):
    sink, uri = silent
    async with proxied(clock) as (_, http):
        for headers in ({}, {"Accept": "text/event-stream"}):
            assert (await http.get(f"/hc/{uri}/power", headers=headers)).status == 403
    with pytest.raises(BlockingIOError):
        sink.recv(99)


async def test_a_silent_appliance_gives_504_and_missing_data(clock, silent):
    async with proxied(clock, TargetSettings("mute", silent[1], timeout=0.2)) as (proxy, http):
        assert (await http.get("/targets/mute/power")).status == 504
        state = await proxy.appliance("mute").read()
        assert (state.missing, state.power) == (True, None)
        async with contextlib.aclosing(proxy.appliance("mute").observe()) as states:
            assert (await anext(states)).missing


async def test_a_silent_appliance_delays_no_other(clock, silent):
    mute = TargetSettings("mute", silent[1], timeout=600)
    async with (
        ApplianceServer(Meter(clock)) as meter,
        proxied(clock, mute, TargetSettings("meter", meter.uri), max_pending=1) as (_, http),
    ):
        stuck = asyncio.ensure_future(http.get("/targets/mute/power"))
        await asyncio.get_running_loop().sock_recv(silent[0], 99)
        assert (await http.get("/targets/meter/power")).status == 200
        assert (await http.get("/targets/mute/state")).status == 503
        assert not stuck.done()
        stuck.cancel()


class Document(Resource):
    def __init__(self):
        super().__init__()
        self.seen = []

    async def render_get(self, request):
        self.seen.append(tuple(request.opt.etags))
        if request.opt.etags:
            return Message(code=Code.VALID, etag=b"1", max_age=30)
        return Message(payload=b"x" * int(request.opt.uri_path[0]), etag=b"1", max_age=30)


async def test_cache_revalidation_and_size_bound(clock):
    document = Document()
    context, port = await listen(document, "127.0.0.1", 0)
    async with proxied(clock, TargetSettings("d", f"coap://127.0.0.1:{port}"), max_body=4000) as (
        _,
        http,
    ):
        await asyncio.gather(*(http.get("/targets/d/3000") for _ in range(5)))
        await clock.advance(10)
        assert (await http.get("/targets/d/3000")).headers["Cache-Control"] == "private, max-age=20"
        assert document.seen == [()]
        await clock.advance(20)
        assert await (await http.get("/targets/d/3000")).read() == b"x" * 3000
        assert document.seen == [(), (b"1",)]
        assert (await http.get("/targets/d/5000")).status == 502
        assert (await http.put("/targets/d/1", data=b"x" * 4001)).status == 413
    await context.shutdown()


async def test_observe_as_server_sent_events(clock):
    async with (
        ApplianceServer(Thermostat(clock)) as room,
        proxied(clock, TargetSettings("room", room.uri)) as (_, http),
    ):
        accept = {"Accept": "text/event-stream, application/senml+cbor"}
        async with http.get("/targets/room/on", headers=accept) as stream:
            assert b'"vb":true' in await stream.content.readuntil(b"\n\n")
            await http.put("/targets/room/on", data="off")
            assert b'"vb":false' in await stream.content.readuntil(b"\n\n")


async def test_only_a_listed_client_certificate_replaces_the_token(tmp_path):
    cert, key = str(tmp_path / "cert.pem"), str(tmp_path / "key.pem")
    options = "req -x509 -newkey ed25519 -nodes -subj /CN=a -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [peer_program("openssl"), *options.split(), "-out", cert, "-keyout", key], check=True
    )
    listed = hashlib.sha256(
        ssl.PEM_cert_to_DER_cert((tmp_path / "cert.pem").read_text())
    ).hexdigest()
    client = ssl.create_default_context(cafile=cert)
    client.load_cert_chain(cert, key)
    for fingerprint, status in ((listed, 200), ("0" * 64, 401)):
        settings = ProxySettings(port=0, tls=TlsSettings(cert, key, cert, (fingerprint,)))
        async with Proxy(settings) as proxy, aiohttp.ClientSession() as http:
            assert (await http.get(f"{proxy.url}/targets", ssl=client)).status == status


async def test_coap_to_http(clock):
    seen = []

    async def origin(request):
        seen.append(request.path)
        if request.method == "POST":
            return web.Response(status=201, headers={"Location": f"/a/{len(await request.read())}"})
        if request.path == "/a/price":
            return web.json_response(31, headers={"ETag": '"v1"', "Cache-Control": "max-age=9"})
        return web.Response(status=int(request.path[3:]), headers={"Location": "/private"})

    with socket.create_server(("127.0.0.1", 0)) as mute:
        slow = HttpTargetSettings("slow", f"http://127.0.0.1:{mute.getsockname()[1]}", timeout=0.2)
        async with RawTestServer(origin) as server:
            base = f"http://127.0.0.1:{server.port}"
            target = HttpTargetSettings("web", base, ("/a/*",), ("GET", "POST", "DELETE"))
            async with proxied(clock, coap_port=0, http_targets=(target, slow)) as (proxy, _):
                client = await Context.create_client_context(transports=["udp6"])

                async def ask(uri, code=Code.GET, **options):
                    message = Message(code=code, proxy_uri=uri, **options)
                    message.remote = UndecidedRemote("coap", f"127.0.0.1:{proxy.coap_port}")
                    return await client.request(message).response

                price = await ask(f"{base}/a/price")
                assert (price.payload, price.opt.content_format, price.opt.max_age) == (
                    b"31",
                    50,
                    9,
                )
                assert (await ask(f"{base}/a/price", etags=[price.opt.etag])).code == Code.VALID
                created = await ask(f"{base}/a/new", Code.POST, payload=b"x" * 3000)
                assert (created.code, created.opt.location_path) == (Code.CREATED, ("a", "3000"))
                assert (await ask(f"{base}/a/404")).code == Code.NOT_FOUND
                assert (await ask(f"{base}/a/404", Code.DELETE)).code == Code.DELETED
                assert (await ask(f"{base}/a/302")).code == Code.BAD_GATEWAY
                assert (await ask(f"{base}/private")).code == Code.PROXYING_NOT_SUPPORTED
                assert (await ask(slow.uri)).code == Code.GATEWAY_TIMEOUT
                assert "/private" not in seen
                await client.shutdown()
