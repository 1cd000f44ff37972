"""Help for the OpenADR tests."""

import asyncio
import contextlib
import inspect
import re
from email.utils import formatdate

import aiohttp
from aiohttp import web
from lxml import etree

from gridcore.clock import SimulatedClock
from gridcore.identity import Identity, write_identity
from gridcore.tls import ServerTls, openadr_client_context
from gridcore.uplink import Answer, Follower
from openadr.ven import Ven, VenSettings, VenUplink
from tests.support.environment import shared
from tests.support.headend import NOON, enroll, make_head_end
from tests.support.pki import NAMES, shared_authority
from tests.support.xsd import assert_valid_openadr


async def eventually(condition, *arguments):
    """The first true result of a plain or async function, waited for in real time."""
    async with asyncio.timeout(60):
        while True:
            result = condition(*arguments)
            if result := await result if inspect.isawaitable(result) else result:
                return result
            await asyncio.sleep(0.05)


# What follows speaks OpenADR from the rules alone, with none of our models.

NAMESPACES = {
    "o": "http://openadr.org/oadr-2.0b/2012/07",
    "ei": "http://docs.oasis-open.org/ns/energyinterop/201110",
    "p": "http://docs.oasis-open.org/ns/energyinterop/201110/payloads",
    "emix": "http://docs.oasis-open.org/ns/emix/2011/06",
    "pw": "http://docs.oasis-open.org/ns/emix/2011/06/power",
    "sc": "http://docs.oasis-open.org/ns/emix/2011/06/siscale",
    "x": "urn:ietf:params:xml:ns:icalendar-2.0",
    "s": "urn:ietf:params:xml:ns:icalendar-2.0:stream",
}
PROFILE_A = "http://openadr.org/oadr-2.0a/2012/07"
DECLARED = " ".join(f'xmlns:{prefix}="{uri}"' for prefix, uri in NAMESPACES.items())
MARKET = "http://market.example/peak"
XML = {"Content-Type": "application/xml"}


def tag(name, *content):
    return f"<{name}>{''.join(map(str, content))}</{name}>"


def optional(name, value):
    return "" if value is None else tag(name, value)


def payload(name, *content):
    inner = f'<o:{name} ei:schemaVersion="2.0b">{"".join(content)}</o:{name}>'
    return f"<o:oadrPayload {DECLARED}>{tag('o:oadrSignedObject', inner)}</o:oadrPayload>"


def sample(name):
    return shared(f"samples/openadr/{name}.xml").read_text()


def request_id(value="req-1"):
    return tag("p:requestID", value)


def ven_id(value="ven-a"):
    return optional("ei:venID", value)


def outcome(echo="", code=200):
    return tag("ei:eiResponse", tag("ei:responseCode", code), request_id(echo))


def span(name, text):
    return "" if text is None else tag(name, tag("x:duration", text))


def moment(time):
    return "" if time is None else tag("x:dtstart", tag("x:date-time", f"2030-06-03T{time}:00Z"))


def period(start, length, more=""):
    return tag("x:properties", moment(start), span("x:duration", length), more)


def number(value):
    return tag("ei:payloadFloat", tag("ei:value", value))


def qualified(event, modification=0):
    parts = tag("ei:eventID", event), tag("ei:modificationNumber", modification)
    return tag("ei:qualifiedEventID", *parts)


def registration(ven="ven-a", known_as=None, push=None, transport="simpleHttp", only=False):
    return payload(
        "oadrCreatePartyRegistration",
        request_id(),
        optional("ei:registrationID", known_as),
        ven_id(ven),
        tag("o:oadrProfileName", "2.0b"),
        tag("o:oadrTransportName", transport),
        optional("o:oadrTransportAddress", push),
        tag("o:oadrReportOnly", int(only)),
        tag("o:oadrXmlSignature", "false"),
        tag("o:oadrHttpPullModel", int(push is None)) * (transport != "xmpp"),
    )


def event_request(limit=None, ven="ven-a"):
    inner = tag("p:eiRequestEvent", request_id(), ven_id(ven), optional("p:replyLimit", limit))
    return payload("oadrRequestEvent", inner)


def event_answer(*entries, code=200):
    """Each entry is an event's ID, its modification number and an opt type."""
    responses = [
        tag(
            "ei:eventResponse",
            tag("ei:responseCode", 200),
            request_id(),
            qualified(event, modification),
            tag("ei:optType", opt),
        )
        for event, modification, opt in entries
    ]
    listed = tag("ei:eventResponses", *responses) if entries else ""
    return payload("oadrCreatedEvent", tag("p:eiCreatedEvent", outcome("", code), listed, ven_id()))


def report_request(name, specifier, points, every="PT0S", back="PT0S", start=None, length="PT0S"):
    return tag(
        "o:oadrReportRequest",
        tag("ei:reportRequestID", name),
        tag(
            "ei:reportSpecifier",
            tag("ei:reportSpecifierID", specifier),
            span("x:granularity", every),
            span("ei:reportBackDuration", back),
            tag("ei:reportInterval", period(start, length)) if start else "",
            *(
                tag(
                    "ei:specifierPayload",
                    tag("ei:rID", p),
                    tag("ei:readingType", "x-notApplicable"),
                )
                for p in points
            ),
        ),
    )


def report_cancellation(*names, follow=False):
    named = [tag("ei:reportRequestID", name) for name in names]
    last = tag("p:reportToFollow", int(follow))
    return payload("oadrCancelReport", request_id("req-c"), *named, last, ven_id())


def as_2_0a(text):
    bare = re.search("<o:oadrSignedObject>(.*)</o:oadrSignedObject>", text)[1]
    return bare.replace('ei:schemaVersion="2.0b"', DECLARED.replace(NAMESPACES["o"], PROFILE_A))


class Said:
    """A message, read by the local names of its elements. A 2.0b one must be valid."""

    def __init__(self, body, status=200, headers=None):
        self.body, self.status, self.headers, self.name = body, status, headers, None
        if status == 200 and body:
            self.root = inner = etree.fromstring(body)
            if etree.QName(inner).namespace != PROFILE_A:
                assert_valid_openadr(body)
                inner = inner[-1][0]
                assert inner.get(f"{{{NAMESPACES['ei']}}}schemaVersion") == "2.0b"
            assert b"schemaLocation" not in body
            self.name = etree.QName(inner).localname

    def all(self, path):
        found = self.root.iterfind(".//" + "/".join("{*}" + step for step in path.split("/")))
        return ["".join(element.itertext()) for element in found]

    def parts(self, name):
        """Each element of this name, to be read like a message."""
        for element in self.root.iterfind(".//{*}" + name):
            part = Said(b"")
            part.root = element
            yield part

    def __getitem__(self, path):
        return next(iter(self.all(path)), None)

    @property
    def code(self):
        return int(self["eiResponse/responseCode"])


def service_for(text):
    name = re.search(r"oadr(?!Payload|Signed)[A-Z]\w+", text)[0]
    services = {"Poll": "OadrPoll", "Event": "EiEvent", "Report": "EiReport", "Opt": "EiOpt"}
    return next((s for end, s in services.items() if name.endswith(end)), "EiRegisterParty")


async def post(url, tls, text, headers=XML, method="POST"):
    connector = aiohttp.TCPConnector(ssl=tls)
    async with (
        aiohttp.ClientSession(connector=connector) as session,
        session.request(method, url, data=text.encode(), headers=headers) as answer,
    ):
        return Said(await answer.read(), answer.status, answer.headers)


class RawVen:
    def __init__(self, head_end, identity, clock):
        self.head_end, self.identity, self.clock = head_end, identity, clock
        self.fleet, self.openadr = head_end.fleet, head_end.openadr
        self.tls = openadr_client_context(identity)

    async def send(self, text, **options):
        base = self.identity.url.removesuffix("/2.0b" if PROFILE_A in text else "")
        return await post(f"{base}/{service_for(text)}", self.tls, text, **options)

    async def poll(self):
        return await self.send(payload("oadrPoll", ven_id(self.identity.ven_id)))

    async def join(self):
        registered = await self.send(registration(self.identity.ven_id))
        self.metadata = await self.poll()
        echo = outcome(self.metadata["requestID"])
        await self.send(payload("oadrRegisteredReport", echo, ven_id(self.identity.ven_id)))
        return registered

    async def another(self, name, **details):
        identity = await enroll(self.head_end, name, "ven", **details)
        return RawVen(self.head_end, identity, self.clock)


@contextlib.asynccontextmanager
async def raw_ven(folder, *handlers, server=(), **settings):
    """ven-a, enrolled at a VTN whose clock stands at noon."""
    clock = SimulatedClock(NOON)
    settings = {"vtn_id": "VTN-A", "market_contexts": [MARKET], **settings}
    tables = {"openadr": settings, "server": dict(server)}
    async with make_head_end(folder, clock, handlers, **tables) as head_end:
        yield RawVen(head_end, await enroll(head_end, "ven-a", "ven"), clock)


@contextlib.asynccontextmanager
async def raw_server(credentials, respond, around=lambda handle: handle):
    """Mutual TLS on loopback. `respond(request, said)` returns XML text or a response."""
    tls, faults = ServerTls.openadr(credentials, shared_authority().roots()), []

    async def handle(request):
        try:
            answer = respond(request, Said(await request.read()))
        except Exception as error:
            faults.append(error)
            raise
        if isinstance(answer, str):
            return web.Response(body=answer.encode(), headers=XML)
        return answer

    server = web.Server(around(handle))
    loop = asyncio.get_running_loop()
    listening = await loop.create_server(server, "127.0.0.1", 0, ssl=tls.context)
    try:
        yield f"https://127.0.0.1:{listening.sockets[0].getsockname()[1]}"
    finally:
        listening.close()
        server.pre_shutdown()
        await server.shutdown(1)
    assert not faults


def issue_identity(folder, name="ven-a", key_type="ecc"):
    authority = shared_authority()
    credential = authority.issue_ven(name, key_type).credential
    write_identity(folder / name, credential, authority.roots(), {"name": name, "ven_id": name})
    return Identity.load(folder / name)


class RawVtn:
    """Answers by script: `mail` goes out one to a poll, and `answers` override by name, once."""

    def __init__(self):
        self.heard, self.times, self.mail, self.answers, self.events = [], [], [], {}, []
        self.clock = self.device_clock = SimulatedClock(NOON)

    def respond(self, request, said):
        assert request.path == f"/OpenADR2/Simple/2.0b/{service_for(said.name)}"
        assert request.headers["Content-Type"] == "application/xml" and request.headers["Host"]
        assert request.content_length and "Transfer-Encoding" not in request.headers
        assert said["venID"]
        self.heard.append(said)
        self.times.append(self.clock.time() - NOON.timestamp())
        if self.answers.get(said.name):
            return self.answers[said.name].pop(0)
        if said.name == "oadrPoll" and self.mail:
            return self.mail.pop(0)
        if said.name == "oadrCreatePartyRegistration":
            transport = tag("o:oadrTransport", tag("o:oadrTransportName", "simpleHttp"))
            profile = tag("o:oadrProfileName", "2.0b"), tag("o:oadrTransports", transport)
            return payload(
                "oadrCreatedPartyRegistration",
                outcome(said["requestID"]),
                tag("ei:registrationID", "reg-1") + ven_id() + tag("ei:vtnID", "VTN-A"),
                tag("o:oadrProfiles", tag("o:oadrProfile", *profile)),
                span("o:oadrRequestedOadrPollFreq", "PT1M"),
            )
        return payload("oadrResponse", outcome())

    def named(self, name):
        return [said for said in self.heard if said.name == name]

    async def tell(self, *messages):
        """Hand these over at the next poll, and return all but the polls that follow."""
        self.mail += messages
        return await self.during(60)

    async def during(self, seconds):
        before = len(self.heard)
        await self.clock.advance(seconds)
        return [said for said in self.heard[before:] if said.name != "oadrPoll"]

    @contextlib.asynccontextmanager
    async def serving(self, folder, on_event=None, read_power=None, points=(), **settings):
        async with raw_server(shared_authority().openadr_server(NAMES), self.respond) as url:
            self.ven = Ven(
                issue_identity(folder),
                on_event or self.events.append,
                read_power,
                url=url,
                state=":memory:",
                clock=self.device_clock,
                settings=VenSettings(**settings),
            )
            for point, read in points:
                self.ven.add_point(point, read)
            async with self.ven:
                await self.clock.settle()
                yield self


class Site(Follower):
    """Keeps what it is told. It declines the orders whose instruction is of a `declined` type."""

    def __init__(self, clock, declined=()):
        self.clock, self.declined = clock, declined
        self.orders, self.in_force, self.messages = [], [], []

    async def on_order(self, order):
        self.orders.append(order)
        return Answer(accept=not isinstance(order.instruction, self.declined))

    async def on_change(self, in_force, defaults):
        self.in_force = list(in_force)

    async def on_message(self, message):
        self.messages.append(message)

    @property
    def actions(self):
        """What it does now, by its own clock."""
        return [action for o in self.in_force if (action := o.action_at(self.clock.now()))]


class ListingVtn(RawVtn):
    """Answers oadrRequestEvent with `listed`, gives its own time as the Date, and can be away."""

    def __init__(self, has_date=True):
        super().__init__()
        self.listed, self.is_away, self.has_date = None, False, has_date

    def respond(self, request, said):
        if self.is_away:
            return web.Response(status=503)
        is_scripted = self.answers.get(said.name)
        answer = super().respond(request, said)
        if said.name == "oadrRequestEvent" and self.listed and not is_scripted:
            answer = self.listed
        if isinstance(answer, str):
            date = formatdate(self.clock.time(), usegmt=True) if self.has_date else ""
            return web.Response(body=answer.encode(), headers={**XML, "Date": date})
        return answer

    async def publish(self, listed):
        self.listed = listed
        return await self.tell(listed)

    @contextlib.asynccontextmanager
    async def listening(self, folder, **options):
        self.identity = issue_identity(folder)
        credentials = shared_authority().openadr_server(NAMES)
        async with raw_server(credentials, self.respond, **options) as self.url:
            yield self

    @contextlib.asynccontextmanager
    async def site(self, clock=None, declined=(), **settings):
        """A VenUplink, whose state outlasts it."""
        site = Site(clock := clock or self.clock, declined)
        chosen = VenSettings(**settings)
        async with VenUplink(self.identity, site, clock, url=self.url, settings=chosen) as uplink:
            site.uplink = uplink
            await self.clock.settle()
            yield site
