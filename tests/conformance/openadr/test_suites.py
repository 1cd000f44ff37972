"""The catalogue, and runs with no driver."""

import asyncio
import re
import shutil

import pytest

from conformance import Verdict
from conformance.openadr.documents import payload_in
from conformance.suites import load_suite
from openadr.ven import Ven
from tests.support.conformance import Idle, other_than, run
from tests.support.conformance_openadr import QUICK, VEN_FEATURES, VTN_FEATURES, OurVen
from tests.support.headend import enroll, make_head_end


def test_each_of_the_153_rules_has_a_case_or_a_reason():
    suites = [load_suite("vtn"), load_suite("ven")]
    assert len({rule.id for suite in suites for rule in suite.rules}) == 153
    for suite in suites:
        assert [r.id for r, cases in suite.coverage() if bool(cases) == bool(r.unseen)] == []
        assert {one for case in suite.cases for one in case.rules} <= {r.id for r in suite.rules}


@pytest.mark.invalid_payloads
async def test_a_read_only_run_only_queries_the_vtn(tmp_path):
    async with make_head_end(tmp_path) as head_end:
        identity = await enroll(head_end, "ven-a", "ven")
        options = {"identities": [identity.folder], "driver": Idle(), "supports": VTN_FEATURES}
        report = await run("vtn", url=identity.url, read_only=True, **options)
        sent = {payload_in(e.request).name for result in report.results for e in result.exchanges}
        assert (sent, options["driver"].asked) == ({"oadrQueryRegistration"}, [])
        assert not report.failed and report["cipher-suites"].verdict == Verdict.PASS
        assert "read-only" in report["register.pull"].detail
        assert (await head_end.openadr.vens())[0].registration is None


async def test_a_read_only_run_gives_the_ven_no_event_and_asks_for_no_report():
    report = await run("ven", driver=OurVen(), supports=VEN_FEATURES, read_only=True, **QUICK)
    assert not report.failed and report["makes-contact"].verdict == Verdict.PASS
    exchanges = [exchange for result in report.results for exchange in result.exchanges]
    sent = [payload_in(e.response if e.request.from_target else e.request) for e in exchanges]
    assert sent and not any(doc.one("oadrEvent") or doc.one("oadrReportRequest") for doc in sent)


async def test_one_ven_started_by_hand_serves_case_after_case(tmp_path):
    said, cases = asyncio.Queue(), ("metadata-request.pull", "start-up.pull")
    options = {"identities": [tmp_path / "ven"], "say": said.put_nowait, **QUICK}
    await run("ven", "makes-contact", identities=[tmp_path / "ven"], pace=0.0001)
    installed = shutil.copytree(tmp_path / "ven", tmp_path / "installed")  # at that earlier run
    running = asyncio.create_task(run("ven", *cases, **options))
    url = re.search(r"https://\S+", await said.get())[0]
    async with Ven(installed, lambda _: True, lambda: 1, url=url):
        report = await running
    assert other_than(report, Verdict.PASS, Verdict.NOT_APPLICABLE) == {}
    assert {report[name].verdict for name in cases} == {Verdict.PASS} and said.empty()
