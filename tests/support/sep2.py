"""A raw IEEE 2030.5 client: XML text over CCM8, with nothing of our own client in it."""

import asyncio
import contextlib
import ssl
from dataclasses import dataclass
from typing import Any

import aiohttp
from aiohttp import web
from lxml import etree

from gridcore.clock import SimulatedClock
from ieee2030_5 import codec
from tests.support import xsd
from tests.support.headend import NOON, enroll, make_head_end

NS = "urn:ieee:std:2030.5:ns"
AUS = "https://csipaus.org/ns"
XML = "application/sep+xml"
T0 = int(NOON.timestamp())
CCM8 = "ECDHE-ECDSA-AES128-CCM8:@SECLEVEL=0"


def xml(root, /, attributes="", **children):
    """A message. A dict nests, a list repeats, and `aus_x` is CSIP-AUS's element x."""
    return f'<{root} xmlns="{NS}" xmlns:aus="{AUS}" {attributes}>{_inner(children)}</{root}>'


def _inner(value):
    if not isinstance(value, dict):
        return str(value).lower() if isinstance(value, bool) else str(value)
    parts = []
    for name, given in value.items():
        tag = name.replace("aus_", "aus:")
        for one in given if isinstance(given, list) else [given]:
            link = name.endswith("Link") or str(one).startswith("@")
            href = str(one).lstrip("@")
            parts.append(f'<{tag} href="{href}"/>' if link else f"<{tag}>{_inner(one)}</{tag}>")
    return "".join(parts)


def scaled(value, multiplier=0):
    return {"multiplier": multiplier, "value": value}


def mrid(number):
    return f"{number:024X}00007ED9"


def event(root, number, start, duration, created=T0, attributes='responseRequired="03"', **rest):
    """An event that starts `start` seconds after noon."""
    return xml(
        root,
        attributes,
        mRID=mrid(number),
        creationTime=created,
        EventStatus={"currentStatus": 0, "dateTime": created, "potentiallySuperseded": False},
        interval={"duration": duration, "start": T0 + start},
        **rest,
    )


class Node:
    """An element. `node["a/b"]` is a descendant's text and `node["a/@href"]` an attribute."""

    def __init__(self, element):
        self.element = element
        self.tag = etree.QName(element).localname

    def _find(self, path):
        steps = [s if s[0] == "@" else f"*[local-name()='{s}']" for s in path.split("/")]
        return self.element.xpath("/".join(steps))

    def __getitem__(self, path):
        found = self._find(path)
        return (str(found[0]) if "@" in path else found[0].text or "") if found else None

    def all(self, path):
        return [Node(element) for element in self._find(path)]

    @property
    def items(self):
        return [Node(element) for element in self.element.iterchildren("{*}*")]

    def links(self):
        return {e: e.get("href") for e in self.element.iter("{*}*") if e.tag.endswith("Link")}


@dataclass
class Answer:
    status: int
    headers: Any
    body: bytes

    @property
    def location(self):
        return self.headers["Location"]

    @property
    def node(self):
        return Node(etree.fromstring(self.body))


def tls_context(protocol, identity, ca):
    context = ssl.SSLContext(protocol)
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers(CCM8)
    context.verify_mode = ssl.CERT_REQUIRED
    context.load_verify_locations(ca)
    if identity is not None:
        context.load_cert_chain(identity.cert, identity.key)
    return context


class Raw:
    """One client. Every XML answer that it gets is checked against the official schema."""

    def __init__(self, head_end, identity=None, url=None, headers=()):
        self.identity = identity
        self.lfdi = identity and identity.lfdi.hex().upper()
        ca = head_end.folder.path / "pki" / "ca.pem"
        self.session = aiohttp.ClientSession(
            url or head_end.sep2_url,
            connector=aiohttp.TCPConnector(ssl=tls_context(ssl.PROTOCOL_TLS_CLIENT, identity, ca)),
            headers={"Accept": XML, **dict(headers)},
        )

    async def request(self, method, path, body=None, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        if body is not None:
            headers.setdefault("Content-Type", XML)
        async with self.session.request(
            method, path, data=body, headers=headers, allow_redirects=False
        ) as response:
            answer = Answer(response.status, response.headers, await response.read())
        if answer.body and response.content_type == XML:
            xsd.assert_valid_sep2(answer.body)
        return answer

    async def status(self, path):
        return (await self.request("GET", path)).status

    async def get(self, path, **headers):
        answer = await self.request("GET", path, **headers)
        assert answer.status == 200, (path, answer.status, answer.body)
        return answer.node

    async def items(self, path):
        return (await self.get(f"{path}?l=255")).items

    async def send(self, method, path, body, expect):
        answer = await self.request(method, path, body)
        assert answer.status == expect, (path, answer.status, answer.body)
        return answer

    async def put(self, path, body, expect=204):
        return await self.send("PUT", path, body, expect)

    async def post(self, path, body, expect=201):
        return await self.send("POST", path, body, expect)

    async def follow(self, *names, edev=None):
        """All that is reached from an EndDevice by these links, each without its `Link`."""
        nodes = [await self.get(edev or self.edev)]
        for name in names:
            hrefs = [href for node in nodes if (href := node[f"{name}Link/@href"])]
            nodes = []
            for href in hrefs:
                nodes += await self.items(href) if name.endswith("List") else [await self.get(href)]
        return nodes

    async def programs(self, *names, edev=None):
        return await self.follow("FunctionSetAssignmentsList", *names, edev=edev)

    async def der_controls(self, edev=None):
        return await self.programs("DERProgramList", "DERControlList", edev=edev)

    async def load_controls(self, edev=None):
        return await self.programs("DemandResponseProgramList", "EndDeviceControlList", edev=edev)

    async def rate(self, watts, edev=None):
        (der,) = await self.follow("DERList", edev=edev)
        settings = xml("DERSettings", setGradW=0, setMaxW=scaled(watts), updatedTime=T0)
        await self.put(der["DERSettingsLink/@href"], settings)

    async def mirror(self, *reading_types, number=1, role="03", lfdi=None, **more):
        """Make a mirror whose meter readings have the mRIDs `number` * 100, + 1, and so on."""
        meters = [
            {"mRID": mrid(number * 100 + index), "ReadingType": dict(sorted(kind.items()))}
            for index, kind in enumerate(reading_types)
        ]
        body = xml(
            "MirrorUsagePoint",
            mRID=mrid(number),
            **more,
            roleFlags=role,
            serviceCategoryKind=0,
            status=1,
            deviceLFDI=lfdi or self.lfdi,
            MirrorMeterReading=meters,
        )
        return (await self.post("/mup", body)).location

    async def meter(self, mirror, number, value, start=T0 - 300, duration=300, expect=204, **more):
        period = {"duration": duration, "start": start}
        reading = {**more, "timePeriod": period, "value": value}
        body = xml("MirrorMeterReading", mRID=mrid(number), Reading=reading)
        return await self.post(mirror, body, expect)

    async def respond(self, to, status, root="Response", expect=201, lfdi=None, at=T0, **more):
        who = {"createdDateTime": at, "endDeviceLFDI": lfdi or self.lfdi}
        body = xml(root, **who, status=status, subject=to["mRID"], **more)
        return await self.post(to["@replyTo"], body, expect)

    async def subscribe(self, resource, uri, limit=10, expect=201, encoding=0, **condition):
        body = xml(
            "Subscription",
            subscribedResource=resource,
            **condition,
            encoding=encoding,
            level="+S1",
            limit=limit,
            notificationURI=uri,
        )
        return await self.post(f"{self.edev}/sub", body, expect)


class Inbox:
    """A subscriber's listener, which demands a client certificate."""

    def __init__(self):
        self.received, self.requests, self.status = [], [], 201

    async def handle(self, request):
        body = await request.read()
        self.requests.append((request.path, request.headers["Content-Type"], body))
        if self.status < 300 and request.content_type == XML:
            self.received.append(body)
        return web.Response(status=self.status)

    def take(self):
        taken, self.received = self.received, []
        for body in taken:
            xsd.assert_valid_sep2(body)
        return [Node(etree.fromstring(body)) for body in taken]


class Bench:
    """A head-end on a simulated clock, with raw clients."""

    def __init__(self, head_end, stack):
        self.head_end, self._stack = head_end, stack
        self.clock, self.fleet = head_end.core.clock, head_end.fleet
        self.operator, self.sep2 = head_end.operator, head_end.sep2

    def client(self, identity=None, **options):
        client = Raw(self.head_end, identity, **options)
        self._stack.push_async_callback(client.session.close)
        return client

    async def join(self, name, kind="device", **details):
        client = self.client(await enroll(self.head_end, name, kind, **details))
        client.edev = await self.edev(name)
        return client

    async def managed(self, name, aggregator, number, **details):
        """Enrol a device behind an aggregator. Returns its EndDevice's path and its LFDI."""
        lfdi = bytes([number]) * 20
        await self.operator.enroll(name, lfdi=lfdi, aggregator=aggregator, **details)
        return await self.edev(name), lfdi.hex().upper()

    async def stranger(self, name="stranger"):
        """A client with a good certificate that is not enrolled."""
        identity = await enroll(self.head_end, name)
        await self.operator.remove(name)
        return self.client(identity)

    async def edev(self, name):
        return f"/edev/{(await self.fleet.device(name)).id}"

    async def publish(self, *messages, **where):
        hrefs = await self.sep2.publish(*(codec.read(m.encode()).model for m in messages), **where)
        return hrefs[0] if len(hrefs) == 1 else hrefs

    async def warnings(self, name):
        return [warning.message for warning in (await self.operator.device(name)).warnings]

    async def inbox(self, client):
        inbox = Inbox()
        runner = web.ServerRunner(web.Server(inbox.handle))
        await runner.setup()
        self._stack.push_async_callback(runner.cleanup)
        context = tls_context(ssl.PROTOCOL_TLS_SERVER, client.identity, client.identity.ca)
        await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=context).start()
        inbox.url = f"https://127.0.0.1:{runner.addresses[0][1]}"
        return inbox


@contextlib.asynccontextmanager
async def bench(folder, clock=None, **options):
    head_end = make_head_end(folder, clock or SimulatedClock(NOON), **options)
    async with head_end, contextlib.AsyncExitStack() as stack:
        yield Bench(head_end, stack)


async def eventually(check, seconds=60):
    """Wait in real time for an async check to give something true."""
    async with asyncio.timeout(seconds):
        while not (result := await check()):
            await asyncio.sleep(0.05)
    return result


def configured(**tables):
    """Give a test's `site` fixture these settings."""

    def mark(test):
        test.settings = tables
        return test

    return mark


async def report_nmi(client, nmi):
    body = f'<ConnectionPoint xmlns="{AUS}"><connectionPointId>{nmi}</connectionPointId>'
    answer = await client.request("PUT", f"{client.edev}/cp", body + "</ConnectionPoint>")
    assert answer.status in (201, 204), answer.body
