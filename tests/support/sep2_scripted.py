"""A 2030.5 server made of XML text, with a URL layout of its own and nothing of ours in it."""

import asyncio
import contextlib
import inspect
import ssl

from aiohttp import web
from lxml import etree

from gridcore.clock import SimulatedClock
from gridcore.identity import Identity
from ieee2030_5.client import Client
from tests.support import xsd
from tests.support.headend import NOON
from tests.support.pki import NAMES, copy_pki
from tests.support.sep2 import NS, T0, XML, Node, event, mrid, tls_context, xml

ENTRY = "/api/v9/start"


def control(number, start, duration, **modes):
    asks = 'replyTo="/said" responseRequired="03"'
    return event("DERControl", number, start, duration, attributes=asks, DERControlBase=modes)


def watts(value, multiplier=0):
    return {"multiplier": multiplier, "value": value}


def export_limit(number, start, duration, value, status=0):
    """A CSIP-AUS control that starts `start` seconds after noon."""
    text = control(number, start, duration, aus_opModExpLimW=watts(value))
    return text.replace("<currentStatus>0<", f"<currentStatus>{status}<")


def default_limit(value):
    base = {"aus_opModExpLimW": watts(value)}
    return xml("DefaultDERControl", mRID=mrid(999), DERControlBase=base)


def program(number, primacy=1):
    links = {"DefaultDERControlLink": f"/p{number}.dflt", "DERControlListLink": f"/p?n={number}"}
    return xml("DERProgram", mRID=mrid(number), **links, primacy=primacy)


async def hang(request):
    """A page that never comes."""
    while request.transport and not request.transport.is_closing():
        await asyncio.sleep(0.02)
    return 504


class Scripted:
    """`pages` holds, by path, XML, a status, a function, or a list: (type, attributes, items)."""

    def __init__(self, folder):
        self.folder, self.clock, self.authority = (
            folder,
            SimulatedClock(NOON),
            copy_pki(folder / "pki"),
        )
        self.identity = self.issue("device")
        self.handler = self.handle  # a test may put faults before it
        self.gets, self.received, self.answers, self.ahead = [], [], {}, 0
        self.pages = {
            ENTRY: xml(
                "DeviceCapability",
                TimeLink="/clock",
                EndDeviceListLink="/who",
                MirrorUsagePointListLink="/meters",
            ),
            "/clock": lambda _: self.time(self.ahead),
            "/who": ("EndDevice", "", [self.end_device(bytes(20), 0), self.end_device()]),
            "/meters": ("MirrorUsagePoint", "", []),
            "/pin": xml("Registration", dateTimeRegistered=0, pIN=111115),
            "/gear": ("DER", "", [xml("DER", DERSettingsLink="/set", DERStatusLink="/state")]),
            "/groups": (
                "FunctionSetAssignments",
                'pollRate="300"',
                [self.group(1), self.group(2, DERProgramListLink="/ps")],
            ),
            "/ps": ("DERProgram", 'pollRate="60"', [program(1), program(2, primacy=2)]),
            **dict.fromkeys(("/p1.dflt", "/p2.dflt"), 204),
        }
        self.controls(1)
        self.controls(2)

    def issue(self, name):
        self.authority.issue_device(name).write(self.folder / name)
        (self.folder / name / "identity.json").write_text('{"pin": 111115}')
        return Identity.load(self.folder / name)

    def time(self, ahead):
        zeros = dict.fromkeys(("dstEndTime", "dstOffset", "dstStartTime"), 0)
        now = int(self.clock.time()) + ahead
        return xml("Time", 'pollRate="10"', currentTime=now, **zeros, quality=7, tzOffset=0)

    def end_device(self, lfdi=None, sfdi=None):
        return xml(
            "EndDevice",
            DERListLink="/gear",
            DeviceInformationLink="/about",
            FileStatusLink="/loading",
            lFDI=(lfdi or self.identity.lfdi).hex(),
            LogEventListLink="/log",
            sFDI=self.identity.sfdi if sfdi is None else sfdi,
            changedTime=T0,
            FunctionSetAssignmentsListLink="/groups",
            RegistrationLink="/pin",
        )

    def group(self, number, **links):
        return xml("FunctionSetAssignments", **links, mRID=mrid(number))

    def controls(self, number, *events):
        self.pages[f"/p{number}"] = "DERControl", "", events

    def sent(self, path):
        return [node for _, to, node in self.received if to == path]

    def said(self):
        """Each response's event, status and time since noon."""
        return [
            (int(r["subject"][:24], 16), int(r["status"]), int(r["createdDateTime"]) - T0)
            for r in self.sent("/said")
        ]

    def polls(self, path):
        return [at for at, got in self.gets if got == path]

    async def handle(self, request):
        path = request.path + request.query.get("n", "")
        if request.method != "GET":
            body = await request.read()
            xsd.assert_valid_sep2(body)
            self.received.append((request.method, path, Node(etree.fromstring(body))))
            status, headers = (self.answers.get(path) or [(201, {})]).pop(0)
            return web.Response(status=status, headers={"Location": "/meter.1"} | headers)
        self.gets.append((self.clock.time() - T0, path))
        page = self.pages.get(path, 404)
        page = page(request) if callable(page) else page
        page = await page if inspect.isawaitable(page) else page
        if isinstance(page, tuple):
            (kind, attributes, items), start = page, int(request.query.get("s", 0))
            some = items[start : start + min(int(request.query.get("l", 1)), 10)]
            counts = f'all="{len(items)}" results="{len(some)}"'
            page = f'<{kind}List xmlns="{NS}" {attributes} {counts}>{"".join(some)}</{kind}List>'
        if isinstance(page, str):
            return web.Response(body=page.encode(), content_type=XML)
        return web.Response(status=page) if isinstance(page, int) else page

    def present(self, names):
        """Show a certificate for these hosts from the next handshake on; None for a device's."""
        chosen = self.authority.sep2_server(names) if names else self.identity.credential
        (self.folder / "server.pem").write_bytes(chosen.key_pem() + chosen.chain_pem)
        self.tls.load_cert_chain(self.folder / "server.pem")

    @contextlib.asynccontextmanager
    async def client(self, **settings):
        options = {"url": self.url, "clock": self.clock} | settings
        async with Client.from_identity(self.identity.folder, **options) as one:
            await self.clock.settle()
            yield one

    def go_away(self):
        """Drop every connection from now on, until `come_back`."""

        async def drop(request):
            request.transport.abort()
            return web.Response()

        self.handler = drop

    def come_back(self):
        self.handler = self.handle

    def fail(self, path, *answers):
        """The next GETs of a path get these, each a status or a status with headers."""
        usual, waiting = self.pages[path], list(answers)

        def page(request):
            if not waiting:
                return usual(request) if callable(usual) else usual
            status, headers = one if isinstance(one := waiting.pop(0), tuple) else (one, {})
            return web.Response(status=status, headers=headers)

        self.pages[path] = page


@contextlib.asynccontextmanager
async def scripted(folder):
    """It offers CCM8 alone."""
    server = Scripted(folder)
    server.tls = tls_context(ssl.PROTOCOL_TLS_SERVER, None, server.identity.ca)
    server.present(NAMES)
    xsd.assert_valid_sep2(server.time(0).encode())  # loading it must not use up a request's time
    runner = web.ServerRunner(web.Server(lambda request: server.handler(request)))
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=server.tls).start()
    server.url = f"https://127.0.0.1:{runner.addresses[0][1]}{ENTRY}"
    try:
        yield server
    finally:
        await runner.cleanup()
