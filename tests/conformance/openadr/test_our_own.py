"""Our VTN and our VEN pass every case, over all three transports."""

import pytest
from lxml import html

from conformance import Verdict, write_reports
from conformance.exchange import Message
from conformance.openadr.documents import Doc
from conformance.openadr.party import ALL
from schemas.locate import find_xsd
from tests.support.conformance import other_than, run
from tests.support.conformance_openadr import (
    QUICK,
    VEN_FEATURES,
    VTN_FEATURES,
    OurVen,
    OurVtn,
    side_by_side,
)
from tests.support.environment import peer_module
from tests.support.headend import enroll, make_head_end
from tests.support.prosody import VTN, running_prosody

peer_module("slixmpp")
pytestmark = pytest.mark.invalid_payloads


def assert_all_pass(report, *not_applicable):
    wrong = other_than(report, Verdict.PASS, Verdict.NOT_APPLICABLE)
    assert not wrong, "\n".join(map(str, wrong.items()))
    assert set(other_than(report, Verdict.PASS)) == set(not_applicable)
    invalid, seen = set(), set()
    for result in report.results:  # one of each payload that the runner wrote in each case
        for exchange in result.exchanges if result.case.id.endswith(".pull") else ():
            ours = exchange.response if exchange.request.from_target else exchange.request
            name = Doc((ours or Message("")).xml).one("oadrSignedObject/*").name
            if name and (key := (name, len(ours.body))) not in seen:
                seen.add(key)
                ours.validate(find_xsd("openadr"))
                invalid |= {result.case.id} if ours.problems else set()
    assert len(seen) > 20
    assert invalid <= {"invalid-payload.pull"}


async def our_vtn(tmp_path):
    with running_prosody(tmp_path) as (port, settings, _):
        async with make_head_end(tmp_path / "vtn", openadr=settings) as head_end:
            identity = await enroll(head_end, "ven-a", "ven")
            report = await run(
                "vtn",
                url=identity.url,
                identities=[identity.folder],
                driver=OurVtn(tmp_path / "vtn"),
                supports=VTN_FEATURES,
                settings={
                    "xmpp_url": f"xmpp://127.0.0.1:{port}/{VTN}",
                    "xmpp_domain": "localhost",
                    "skew": "0.2",
                },
                **QUICK,
            )
            assert [device.name for device in await head_end.operator.devices()] == ["ven-a"]
            events = [one.event for one in await head_end.openadr.events(1000)]
            assert events and all(e.cancelled or e.status == "completed" for e in events)
    unclaimed = ("periodic", "ends", "cancel", "history")  # it has no telemetry
    assert_all_pass(report, *(f"report-{name}.{way}" for name in unclaimed for way in ALL))
    assert "not validated, for want of their schema" in report["schema"].detail  # those of 2.0a
    write_reports(report, tmp_path)
    heading = html.parse(tmp_path / "report.html").find(".//*[@id='schema']/summary")
    assert "not validated" in heading.text_content()
    assert "not validated" in (tmp_path / "junit.xml").read_text()


async def our_ven():
    report = await run("ven", driver=OurVen(), supports=VEN_FEATURES, jobs=96, **QUICK)
    assert_all_pass(report, "events.profile-a")


async def test_our_vtn_and_our_ven(tmp_path):
    await side_by_side(our_vtn(tmp_path), our_ven())
