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
    Driver,
    Options,
    TielineDriver,
    run_suite,
    tls,
    write_reports,
)
from conformance.drivers import DriverError
from conformance.http import listening
from tieline.cli import cli


class InProcess(TielineDriver):
    """Tieline's own command lines, without the second that starting each process takes."""

    async def invoke(self, arguments, *, lasting):
        try:
            line = [*arguments, "--dir", str(self.folder)]
            await asyncio.to_thread(cli.main, line, standalone_mode=False)
        except click.ClickException as error:
            raise DriverError(error.format_message()) from error
        return Done()


class Idle(Driver):
    """Says that it has acted, and only notes what it was asked."""

    def __init__(self):
        self.asked = []

    async def perform(self, action, values):
        self.asked.append(action.name)
        return Done()


async def run(suite, *only, supports=None, settings=None, **options):
    stated = Capabilities("", supports or {}, settings or {})
    return await run_suite(suite, Options(only=only, capabilities=stated, **options))


def other_than(report, *verdicts):
    return {
        r.case.id: f"{r.verdict}: {r.detail}" for r in report.results if r.verdict not in verdicts
    }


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
        return status, headers, re.sub(pattern.encode(), replacement.encode(), body)

    return fault


def in_requests(pattern, replacement):
    async def fault(request, relay):
        body = re.sub(pattern.encode(), replacement.encode(), request.request.body)
        return await relay(body=body, target=re.sub(pattern, replacement, request.target))

    return fault


def status_becomes(old, new, method=None):
    async def fault(request, relay):
        status, headers, body = await relay()
        return new if status == old and method in (None, request.method) else status, headers, body

    return fault


def assert_caught(report, case, rule, verdict="fail"):
    result = report[case]
    broken = {one for f in result.findings if f.verdict == verdict for one in f.rules}
    assert (result.verdict, rule in broken) == (verdict, True), (result.detail, broken)
    assert "could not follow" not in result.detail
    with tempfile.TemporaryDirectory() as folder:
        write_reports(report, Path(folder))
        page = html.parse(Path(folder, "report.html"))
    assert rule in "".join(page.xpath(f"//*[@id='{case}']/p[@class='finding']//text()"))
