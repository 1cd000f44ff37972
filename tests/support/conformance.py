"""Running the conformance suites against our own server and client, in this process."""

import asyncio
import contextlib
import re
import tempfile
from pathlib import Path

import click
from lxml import html

from conformance import (
    Capabilities,
    Done,
    Options,
    TielineDriver,
    load_suite,
    run_suite,
    tls,
    write_reports,
)
from conformance.drivers import DriverError
from conformance.http import listening
from gridcore.clock import SimulatedClock
from gridcore.identity import Identity
from ieee2030_5.client import Client
from tests.support.headend import NOON
from tieline.cli import cli, sep2
from tieline.simulation.inverter import simulated_inverters

ALL_OF_A_CLIENT = dict.fromkeys(
    ("aggregator", "csip-aus", "in-band-delete", "load-control", "messaging", "subscription"), True
)


class InProcess(TielineDriver):
    """Tieline's own command lines, without the second that starting each process takes."""

    async def invoke(self, arguments, *, lasting):
        try:
            line = [*arguments, "--dir", str(self.folder)]
            await asyncio.to_thread(cli.main, line, standalone_mode=False)
        except click.ClickException as error:
            raise DriverError(error.format_message()) from error
        return Done()


async def run(suite, *only, supports=None, settings=None, **options):
    stated = Capabilities("", supports or {}, settings or {})
    return await run_suite(load_suite(suite), Options(only=only, capabilities=stated, **options))


def other_than(report, *verdicts):
    return {
        r.case.id: f"{r.verdict}: {r.detail}" for r in report.results if r.verdict not in verdicts
    }


class OurClient(TielineDriver):
    """What the `tieline sep2 run` command line asks for, in this process and on the run's clock.

    `between` may put itself between the client and the runner, and gives the URL to use.
    """

    def __init__(self, clock, between=None):
        super().__init__(Path())
        self.clock, self.between = clock, between
        self.clients = []

    async def perform(self, action, values):
        if action.name != "delete-device":  # which only the library can
            return await super().perform(action, values)
        lfdi = bytes.fromhex(values["lfdi"])
        client = next(client for client in self.clients if lfdi in client.devices)
        await client.connection.delete(client.devices[lfdi].end_device.href)
        return Done()

    async def invoke(self, arguments, *, lasting):
        given = sep2.run.make_context("run", arguments[2:]).params
        stack, lines = contextlib.AsyncExitStack(), []
        url, folder = given["url"], given["folder"]
        if self.between:
            url = await stack.enter_async_context(self.between(url, Identity.load(folder)))
        chosen = {name: given[name] for name in ("aggregator", "listen")}
        client = Client.from_identity(folder, url=url, clock=self.clock, **chosen)
        self.clients.append(await stack.enter_async_context(client))
        if given["simulate"]:
            await stack.enter_async_context(simulated_inverters(client))

        async def print_changes():
            async for change in client.controls():
                lines.append(sep2._line(change, given["as_json"]))

        stack.callback(asyncio.create_task(print_changes()).cancel)
        return Done(lines, stack.aclose)


async def run_client(*only, between=None, clock=None, **options):
    """The client suite against our client, on simulated time."""
    clock = clock or SimulatedClock(NOON)
    options = {"driver": OurClient(clock, between), "supports": ALL_OF_A_CLIENT, **options}
    running = asyncio.ensure_future(run("sep2-client", *only, clock=clock, **options))
    while not running.done():
        await clock.advance(1)
    return running.result()


@contextlib.asynccontextmanager
async def faulty(url, credential, upstream, fault, suites=tls.ANY_SUITE, roots=None):
    """Relays to `url` through `fault(request, relay)`, and gives the URL that stands for it.

    `upstream` gives the HttpClient that speaks for a caller's certificate.
    """
    origin = url.removesuffix("/dcap")

    async def answer(exchange):
        async def relay(**changed):
            sent = exchange.request
            request = {"method": exchange.method, "target": exchange.target, "body": sent.body}
            request["headers"] = _without_framing(sent.headers)
            request["caller"] = exchange.certificate
            method, target, body, headers, caller = (request | changed).values()
            got = await upstream(caller).request(method, origin + target, headers, body)
            return got.status or 502, _without_framing(got.theirs.headers), got.theirs.body

        return await fault(exchange, relay)

    context = tls.server_context([credential], roots, suites)
    async with listening(answer, context, "127.0.0.1") as listener:
        yield listener.url + "/dcap"


def _without_framing(headers):
    return {k: v for k, v in headers if k.lower() not in ("content-length", "host", "connection")}


async def sound(request, relay):
    return await relay()


def in_answers(pattern, replacement):
    async def fault(request, relay):
        status, headers, body = await relay()
        return status, headers, re.sub(pattern, replacement, body.decode()).encode()

    return fault


def in_requests(pattern, replacement):
    async def fault(request, relay):
        body = re.sub(pattern, replacement, request.request.body.decode()).encode()
        return await relay(body=body, target=re.sub(pattern, replacement, request.target))

    return fault


def status_becomes(old, new, method=None):
    async def fault(request, relay):
        status, headers, body = await relay()
        return new if status == old and method in (None, request.method) else status, headers, body

    return fault


def assert_caught(report, case, rule):
    result = report[case]
    broken = {one for f in result.findings if f.verdict == "fail" for one in f.rules}
    assert (result.verdict, rule in broken) == ("fail", True), (result.detail, broken)
    assert "could not follow" not in result.detail
    with tempfile.TemporaryDirectory() as folder:
        write_reports(report, Path(folder))
        page = html.parse(Path(folder, "report.html"))
    assert rule in "".join(page.xpath(f"//*[@id='{case}']/p[@class='finding']//text()"))
