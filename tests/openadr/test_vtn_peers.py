"""The VTN with VENs that bend the rules, as deployed ones do, or that send too much."""

import asyncio
import random
import re
from datetime import timedelta

import pytest
from click.testing import CliRunner

from gridcore.errors import TielineError
from gridcore.vocabulary import Level
from openadr import Event, Interval, Request, Signal
from tests.support import openadr as raw
from tests.support.headend import NOON
from tests.support.openadr import payload, raw_ven, request_id, sample, tag, ven_id
from tests.support.openadr_messages import KW, interval, metadata, pending, point, update
from tieline.cli import cli

HOUR = timedelta(hours=1)
LONG = "".join(random.Random(1).choices("abcdefghijklmnopqrstuvwxyz0123456789", k=3000))


async def warnings(ven):
    return [each.message for each in (await ven.head_end.operator.device("ven-a")).warnings]


@pytest.mark.rule("OADR-344")
async def test_a_request_that_was_passed_over_follows_as_create_report(tmp_path):
    async with raw_ven(tmp_path, resend_after=90) as ven:
        await ven.join()
        embedded = await ven.send(metadata(point("meter")))
        await ven.clock.advance(89)
        assert (await ven.poll()).name == "oadrResponse"
        await ven.clock.advance(1)
        said, request = await ven.poll(), embedded["reportRequestID"]
        assert (said.name, said["reportRequestID"]) == ("oadrCreateReport", request)
        assert said["reportSpecifier"] == embedded["reportSpecifier"]
        assert "ignored the requests" in (await warnings(ven))[0]
        await ven.send(pending("oadrCreatedReport", said["requestID"], request))
        assert (await ven.send(update(request, interval(meter=1)))).code == 200
        await ven.clock.advance(600)
        assert (await ven.poll()).name == "oadrResponse"


@pytest.mark.parametrize("sign", ["confirms", "reports"])
async def test_a_request_that_was_taken_up_is_not_repeated(tmp_path, sign):
    async with raw_ven(tmp_path) as ven:
        await ven.join()
        request = (await ven.send(metadata(point("meter"))))["reportRequestID"]
        confirmation = pending("oadrCreatedReport", "req-1", request)
        await ven.send(confirmation if sign == "confirms" else update(request, interval(meter=1)))
        await ven.clock.advance(600)
        assert (await ven.poll()).name == "oadrResponse" and await warnings(ven) == []


async def test_unambiguous_flaws_are_refused_with_the_reason_until_the_ven_is_let_off(tmp_path):
    async with raw_ven(tmp_path) as ven:
        await ven.join()
        other = await ven.another("ven-b")
        sent = await ven.fleet.dispatch(Level(1), to="ven-a", duration=HOUR)
        answer = raw.event_answer((sent.id, 0, "optIn")).replace(ven_id(), "")
        answer = answer.replace("<ei:eventResponses>", ven_id() + "<ei:eventResponses>")
        poll = sample("poll-unqualified-version")
        assert [(await ven.send(text)).status for text in (poll, answer)] == [406, 406]
        said = "\n".join(await warnings(ven))
        assert re.search("406.*schemaVersion.*xml=lenient", said)
        assert re.search("406.*(venID|eventResponses).*xml=lenient", said)

        line = ["devices", "set", "ven-a", "xml=lenient", "--dir", str(tmp_path)]
        result = await asyncio.to_thread(CliRunner().invoke, cli, line)
        assert result.exit_code == 0, result.output

        async def is_taken():
            return (await ven.send(answer)).status == 200

        await raw.eventually(is_taken)
        assert [reply.status for reply in await ven.fleet.replies(sent.id)] == ["opted_in"]
        assert (await ven.send(poll)).code == 200
        assert (await other.send(poll)).status == 406
        for ambiguous in (
            answer.replace("</p:eiCreatedEvent>", ven_id("ven-b") + "</p:eiCreatedEvent>"),
            answer.replace("optIn", "optin"),
            answer.replace("ei:schemaVersion", 'schemaVersion="2.0a" ei:schemaVersion'),
        ):
            assert (await ven.send(ambiguous)).status == 406


async def test_a_name_too_long_to_store_costs_only_its_report(tmp_path, database_url):
    async with raw_ven(tmp_path, server={"database": database_url}) as ven:
        await ven.join()

        def joined(first, second):
            report = re.search("<o:oadrReport>.*</o:oadrReport>", second)[0]
            return first.replace("</o:oadrReport>", "</o:oadrReport>" + report)

        source = tag("ei:reportDataSource", tag("ei:resourceID", LONG))
        offers = metadata(point("p", KW, source=source)), metadata(point("q", KW), specifier="ok")
        bad, good = (await ven.send(joined(*offers))).all("reportRequestID")
        reports = update(bad, interval(p=1)), update(good, interval(q=2), specifier="ok")
        said = await ven.send(joined(*reports))
        assert said.code == 454 and re.search("'spec'.*resourceID", said["responseDescription"])
        assert [reading.value for reading in await ven.fleet.readings()] == [2000]
        assert "resourceID is longer" in (await warnings(ven))[0]


async def test_every_identifier_is_bounded(tmp_path, database_url):
    async with raw_ven(tmp_path, server={"database": database_url}) as ven:
        await ven.join()
        wanted = raw.report_request(LONG, "METADATA", [0], back="PT1M")
        window = tag("x:components", tag("x:available", raw.period("13:00", "PT1H")))
        opt = (
            tag("ei:optID", LONG) + tag("ei:optType", "optOut") + tag("ei:optReason", "economic"),
            ven_id() + tag("x:vavailability", window),
            tag("ei:createdDateTime", "2030-06-03T12:00:00Z") + request_id() + "<ei:eiTarget/>",
        )
        name = tag("o:oadrVenName", LONG) + "<o:oadrHttpPullModel>"
        for text in (
            payload("oadrCreateReport", request_id(), wanted, ven_id()),
            payload("oadrRegisteredReport", raw.outcome(), wanted, ven_id()),
            payload("oadrCreateOpt", *opt),
            metadata(point("p"), specifier=LONG),
            raw.event_answer((LONG, 0, "optIn")),
            raw.registration().replace("<o:oadrHttpPullModel>", name),
        ):
            assert (await ven.send(text)).code == 452
        request = (await ven.send(metadata(point(LONG))))["reportRequestID"]
        assert (await ven.send(update(request, interval(**{LONG: 1})))).code == 454
        job = metadata(point("e", reading="Projected"), name="x-METADATA_JOB")
        request, uid = (await ven.send(job))["reportRequestID"], tag("x:text", f"job:{LONG}")
        labelled = interval(e=1).replace("<o:oadrRep", tag("x:uid", uid) + "<o:oadrRep", 1)
        assert (await ven.send(update(request, labelled))).code == 454

        level = Signal("SIMPLE", "level", (Interval(HOUR, 1),))
        event = Event(id=LONG, start=NOON, duration=HOUR, signals=(level,))
        for work in (
            lambda: ven.openadr.publish(event, to="all"),
            lambda: ven.openadr.request_report("ven-a", Request(id=LONG, offering="spec")),
            lambda: ven.another("ven-b", options={"jid": LONG}),
        ):
            with pytest.raises(TielineError, match="longer than"):
                await work()
        assert (await ven.poll()).status == 200
