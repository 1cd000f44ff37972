"""The catalogue, and runs with no driver."""

import asyncio
import re

import pytest

from conformance import Verdict
from conformance.suites import load_suite
from openadr.ven import Ven
from tests.support.conformance import other_than, run
from tests.support.conformance_openadr import QUICK
from tests.support.headend import enroll, make_head_end


def test_each_of_the_153_rules_has_a_case_or_a_reason():
    suites = [load_suite("vtn"), load_suite("ven")]
    assert len({rule.id for suite in suites for rule in suite.rules}) == 153
    for suite in suites:
        assert [r.id for r, cases in suite.coverage() if bool(cases) == bool(r.unseen)] == []
        assert {one for case in suite.cases for one in case.rules} <= {r.id for r in suite.rules}


@pytest.mark.invalid_payloads
async def test_a_read_only_run_leaves_the_vtn_unregistered(tmp_path):
    async with make_head_end(tmp_path) as head_end:
        identity = await enroll(head_end, "ven-a", "ven")
        report = await run("vtn", url=identity.url, identities=[identity.folder], read_only=True)
        assert not report.failed and report["cipher-suites"].verdict == Verdict.PASS
        assert "read-only" in report["register.pull"].detail
        assert (await head_end.openadr.vens())[0].registration is None


async def test_one_ven_started_by_hand_serves_case_after_case(tmp_path):
    said, cases = asyncio.Queue(), ("metadata-request.pull", "start-up.pull")
    options = {"identities": [tmp_path / "ven"], "say": said.put_nowait, **QUICK}
    running = asyncio.create_task(run("ven", *cases, **options))
    url = re.search(r"https://\S+", await said.get())[0]
    async with Ven(tmp_path / "ven", lambda _: True, lambda: 1, url=url):
        report = await running
    assert other_than(report, Verdict.PASS, Verdict.NOT_APPLICABLE) == {}
    assert {report[name].verdict for name in cases} == {Verdict.PASS} and said.empty()
