"""Our own VTN and VEN as targets of the conformance suites, whole or broken on purpose."""

import asyncio
import contextlib
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

from lxml import etree

from conformance import Done, tls
from conformance.exchange import Message
from conformance.http import HttpClient, listening
from conformance.openadr.consuming import POINT
from conformance.openadr.documents import Doc, payload_in
from conformance.suites import load_suite
from gridcore.identity import Identity
from openadr.reports import Request
from openadr.ven import Ven, VenSettings
from tests.support.conformance import InProcess
from tests.support.pki import NAMES, shared_authority
from tieline.cli import ven as ven_command

QUICK = {"pace": 0.2, "timeout": 30}
VTN_FEATURES = dict.fromkeys(("signatures", "sends-reports", "starved-points"), True)
VEN_FEATURES = dict.fromkeys(load_suite("ven").features.keys() - {"profile-a"}, True)


class OurVen(InProcess):
    """Starts what `tieline ven run` would, in this process, perhaps behind a `fault`."""

    def __init__(self, fault=None):
        super().__init__(Path())
        self.fault = fault
        self.vens, self.starved = {}, set()

    async def perform(self, action, values):
        """What only a program that uses the library can have its VEN do."""
        url = values["url"]
        if action.name == "request-report":
            every, now = timedelta(seconds=values["seconds"]), datetime.now(UTC)
            asked = {"granularity": every, "report_back": every, "start": now}
            self.vens[url].request_report(
                Request(offering=values["report"], points=(POINT,), **asked)
            )
        elif action.name == "cancel-report":
            self.vens[url].cancel_report(values["request"])
        elif action.name == "starve-point":
            self.starved.add(url)
        else:
            return await super().perform(action, values)
        return Done()

    async def invoke(self, arguments, *, lasting):
        if not lasting:
            await asyncio.to_thread(ven_command.opt.main, arguments[2:], standalone_mode=False)
            return Done()
        given = ven_command.run.make_context("run", arguments[2:]).params
        identity, url, state, power, every = map(
            given.pop, ("identity", "url", "state", "power", "every")
        )
        settings = {k: v for k, v in given.items() if k not in ("opt_out", "as_json", "verbose")}
        stack, runner = contextlib.AsyncExitStack(), url
        if self.fault:
            own = Identity.load(identity)
            url = await stack.enter_async_context(proxy(url, own, self.fault))
            identity = shutil.copytree(identity, state.with_suffix(""))
            (identity / "ca.pem").write_bytes(shared_authority().roots() + own.roots)
        settings = VenSettings(**settings, timeout=30, ping=20)
        ven = self.vens[runner] = Ven(
            identity,
            lambda _: True,
            lambda: None if runner in self.starved else power,
            url=url,
            state=":memory:",
            every=every,
            settings=settings,
        )
        await stack.enter_async_context(ven)
        return Done(stop=stack.aclose)


@contextlib.asynccontextmanager
async def proxy(url, identity, fault):
    """Stands between a VEN and a VTN. `fault` is shown each payload, and may edit it."""
    origin = "/".join(url.split("/")[:3])

    def bent(body):
        message = Message("", [], body)
        if not (doc := payload_in(message)):
            return body
        fault(doc)
        return etree.tostring(message.xml)

    async def forward(exchange):
        kind = {"Content-Type": exchange.request.header("Content-Type")}
        body = bent(exchange.request.body)
        got = await client.request(exchange.method, origin + exchange.target, kind, body)
        return got.status or 503, {"Content-Type": "application/xml"}, bent(got.theirs.body)

    context = tls.server_context(shared_authority().openadr_server(NAMES), None)
    async with (
        HttpClient(tls.client_context(identity.credential), 30) as client,
        listening(forward, context, "127.0.0.1") as listener,
    ):
        yield listener.url


def edit(payload, path, change, when=bool):
    """A fault: in each such payload, what is at `path` gets a new text, or with None goes."""

    def fault(doc: Doc):
        for found in doc.all(path) if doc.name == payload and when(doc) else ():
            new = change(found.text) if callable(change) else change
            if new is None:
                found.element.getparent().remove(found.element)
            else:
                found.element.text = new

    return fault


async def side_by_side(*runs):
    """The runs mostly wait, so they share the time."""
    async with asyncio.TaskGroup() as group:
        for one in runs:
            group.create_task(one)


class OurVtn(InProcess):
    async def perform(self, action, values):
        if action.name == "starve-point":  # a VEN that has had no bill has nothing to be sent
            return Done()
        return await super().perform(action, values)
