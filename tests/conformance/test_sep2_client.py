"""The client suite: it has a case for each visible rule, and our client passes them."""

import re

import pytest

from conformance import Done, Driver, TielineDriver
from conformance.suites import load_suite
from gridcore.clock import SimulatedClock
from tests.support.conformance import (
    other_than,
    run,
)
from tests.support.conformance_client import ALL_OF_A_CLIENT, OurClient, run_client
from tests.support.headend import NOON
from tieline.cli import sep2
from tieline.simulation.exercises import EXERCISES

pytestmark = pytest.mark.invalid_payloads  # the runner validates them itself


def test_each_rule_has_a_case_or_a_reason_why_not():
    suite = load_suite("sep2-client")
    assert [rule.id for rule, cases in suite.coverage() if not (cases or rule.unseen)] == []
    assert {rule for case in suite.cases for rule in case.rules} <= {r.id for r in suite.rules}


def test_the_command_offers_each_exercise():
    (option,) = (one for one in sep2.run.params if one.name == "exercise")
    assert set(option.type.choices) == EXERCISES.keys() <= ALL_OF_A_CLIENT.keys()


async def test_our_client_passes():
    report = await run_client()
    assert not other_than(report, "pass", "warning", "not applicable")
    # SunSpec's procedures disagree on 7 or 14, and our client has one setting for all of them.
    assert set(other_than(report, "pass")) == {"AGG-007", "AGG-008", "COMM-001", "subtype"}


async def test_the_real_command_passes_in_real_time(tmp_path):
    only = ("BASIC-016", "BASIC-028")
    settings = {"poll_rate": "1"}
    report = await run("sep2-client", *only, driver=TielineDriver(tmp_path), settings=settings)
    assert not other_than(report, "pass")


async def test_a_client_that_is_only_an_aggregator_passes():
    supports = {"aggregator": True, "direct": False}
    report = await run_client("BASIC-017", "CORE-014", "BASIC-029", supports=supports)
    assert not other_than(report, "pass")


async def test_without_a_driver_one_client_runs_through_the_cases(tmp_path):
    clock, started, folder = SimulatedClock(NOON), [], tmp_path / "device"

    def start_by_hand(said):
        line = ["sep2", "run", re.search(r"https\S+dcap", said)[0], "--identity", str(folder)]
        started.append(clock.spawn(OurClient(clock).invoke([*line, "--simulate"], lasting=True)))

    only = ("COMM-00[34]", "CORE-0[01][349]", "BASIC-0[12][79]", "BASIC-018", "BASIC-001")
    options = {"identities": [folder], "say": start_by_hand, "driver": None, "supports": {}}
    report = await run_client(*only, clock=clock, **options)
    await started[0].result().stop()
    unseen = {"BASIC-001", "BASIC-018", "CORE-019"}
    assert set(other_than(report, "pass")) == unseen, other_than(report, "pass")
    assert not report.failed


async def test_a_client_that_never_comes_passes_nothing():
    class Idle(Driver):
        name = "idle"

        async def perform(self, action, values):
            return Done()

    report = await run_client(driver=Idle())
    assert report["COMM-002"].verdict == "fail"
    assert report.counts["pass"] == report.counts["warning"] == 0
