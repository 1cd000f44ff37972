"""The VEN's library against our VTN: what a restart keeps, and the calls of a device maker."""

from datetime import timedelta

import pytest

from gridcore.clock import SimulatedClock
from gridcore.errors import TielineError
from gridcore.vocabulary import Level
from openadr import Request, Window
from openadr.ven import Consumer, Ven
from tests.support.headend import NOON, enroll, make_head_end, same_ports
from tests.support.openadr import issue_identity

MINUTE, HOUR = timedelta(minutes=1), timedelta(hours=1)


async def test_samples_and_opts_outlast_an_outage_and_a_restart(tmp_path):
    clock, heard = SimulatedClock(NOON), []

    def device():
        state = tmp_path / "ven.db"
        return Ven(identity, heard.append, lambda: 100, state=state, clock=clock)

    async with make_head_end(tmp_path, clock) as head_end:
        identity = await enroll(head_end, "plant", "ven")
        sent = await head_end.fleet.dispatch(Level(1), to="all", duration=HOUR)
        async with device():
            await clock.advance(2 * MINUTE)
    async with device() as ven:
        assert [event.id for event in ven.in_force] == [sent.id]
        ven.opt(sent.id, False)
        ven.schedule([Window(NOON + 5 * HOUR, HOUR)], reason="mustRun")
        await clock.advance(5 * MINUTE)
        with pytest.raises(TielineError, match="other client"):
            device()
    async with (
        make_head_end(tmp_path, clock, server=same_ports(head_end)) as head_end,
        device() as ven,
    ):
        await clock.advance(MINUTE)
        stored = await head_end.fleet.readings(quantity="power")
        assert [each.start for each in stored] == [NOON + n * MINUTE for n in range(9)]
        assert (await head_end.fleet.replies(sent.id))[-1].status == "opted_out"
        assert ven.in_force == []
        opts = (await head_end.openadr.ven("plant")).opts
        assert {opt.reason for opt in opts} == {"notParticipating", "mustRun"}


async def test_polling_and_asking_for_reports_at_will(tmp_path):
    class Reader(Consumer):
        async def on_report(self, report):
            reports.append(report)

    clock, reports = SimulatedClock(NOON), []
    async with make_head_end(tmp_path, clock, openadr={"poll_rate": 3600}) as head_end:
        identity = await enroll(head_end, "plant", "ven")
        async with Ven(identity, clock=clock, consumer=Reader()) as ven:
            await clock.settle()
            once = ven.request_report(Request(offering="x-BILL", points=("total",)))
            await clock.settle()
            ven.poll()
            await clock.settle()
        assert [(report.request, report.samples[0].missing) for report in reports] == [(once, True)]


@pytest.mark.parametrize("url", [None, "http://127.0.0.1", "https://", "xmpp://127.0.0.1/vtn"])
def test_a_url_that_cannot_work_is_refused_at_once(tmp_path, url):
    with pytest.raises(TielineError, match=r"URL|jid"):
        Ven(issue_identity(tmp_path), url=url)
