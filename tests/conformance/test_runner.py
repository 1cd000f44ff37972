"""The runner itself: verdicts, selection, bounds on time, drivers and the catalogue."""

import asyncio
import contextlib
import io
import os
import re
import signal
import socket
import sys

import pytest

from conformance import Action, Capabilities, Options, PersonDriver, ShellDriver
from conformance.case_context import CaseContext
from conformance.cases import Rule, case
from conformance.http import listening
from conformance.runner import run_cases
from conformance.suite import Suite
from conformance.suites import SUITES, load_suite
from gridcore.errors import TielineError
from tests.support.environment import shared
from tests.support.rules import table_rows

GREET = Action("greet", "Greet {whom}.")
STAY = Action("stay", "Stay.", lasting=True)


@contextlib.asynccontextmanager
async def plain(run):
    yield lambda case: CaseContext(run, case)


def suite_of(*cases):
    rules = [Rule("MUST-1", "firm"), Rule("MAY-1", "advised", advisory=True)]
    return Suite("toy", "Toy", "client", rules, cases, plain, features={"rare": False})


async def result_of(procedure, options=None, **declared):
    one = case("one", "MUST-1", "MAY-1", area="toy", **declared)(procedure)
    return (await run_cases(suite_of(one), options or Options()))["one"]


def doing(*steps):
    async def procedure(t):
        for step in steps:
            step(t)

    return procedure


@pytest.mark.parametrize(
    ("steps", "verdict"),
    [
        ([], "skipped"),
        ([lambda t: t.check(True, "")], "pass"),
        ([lambda t: t.check(False, "no")], "fail"),
        ([lambda t: t.check(False, "no", rule="MAY-1")], "warning"),
        ([lambda t: t.should(False, "no")], "warning"),
        ([lambda t: t.should(False, "a"), lambda t: t.fail("b")], "fail"),
        ([lambda t: t.check(True, ""), lambda t: t.skip("half seen")], "skipped"),
        ([lambda t: t.check(False, "no"), lambda t: t.skip("half seen")], "fail"),
        ([lambda t: t.not_applicable("absent")], "not applicable"),
        ([lambda t: t.check(True, ""), lambda t: int("surprise")], "fail"),
    ],
)
async def test_verdicts(steps, verdict):
    assert (await result_of(doing(*steps))).verdict == verdict


async def test_what_keeps_a_case_from_starting():
    holds = doing(lambda t: t.check(True, ""))
    assert (await result_of(holds, needs=["rare"])).verdict == "not applicable"
    claimed = Options(capabilities=Capabilities(supports={"rare": True}))
    assert (await result_of(holds, claimed, needs=["rare"])).verdict == "pass"
    assert "--driver" in (await result_of(holds, driven=True)).detail
    assert "read-only" in (await result_of(holds, Options(read_only=True), writes=True)).detail


async def test_a_case_and_a_run_end_in_bounded_time():
    async def hangs(t):
        await asyncio.Event().wait()

    late = await result_of(hangs, Options(timeout=0.01), seconds=0.01)
    assert (late.verdict, late.detail) == ("fail", "the case did not end within 0.04 s")
    cut = await result_of(hangs, Options(time_limit=0.05))
    assert (cut.verdict, cut.detail) == ("skipped", "the run's time limit was reached")


async def test_an_interrupted_run_finishes_its_command_tidies_up_and_reports(tmp_path):
    options = Options(driver=ShellDriver(f"sleep 0.4; echo $CONFORMANCE_WHOM >> {tmp_path}/log"))

    @case("running", "MUST-1", area="toy")
    async def running(t):
        asyncio.get_running_loop().call_later(0.05, options.stop.set)
        await t.act(GREET, whom="made")
        t.cleanup.push_async_callback(t.act, GREET, whom="removed")
        t.check(True, "")
        await asyncio.Event().wait()

    holds = doing(lambda t: t.check(True, ""))
    waiting = case("waiting", "MUST-1", area="toy")(holds)
    last = case("last", "MUST-1", area="toy", stage="last")(holds)
    report = await run_cases(suite_of(running, waiting, last), options)
    assert [(r.verdict, r.detail) for r in report.results] == [
        *[("skipped", "the run was interrupted")] * 2,
        ("pass", "checks that held: 1"),
    ]
    assert (tmp_path / "log").read_text().split() == ["made", "removed"]


async def test_a_port_that_is_taken_is_not_the_targets_failure():
    async def listens(t):
        await t.cleanup.enter_async_context(listening(None, None, *taken.getsockname()))

    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = await result_of(listens)
        assert result.verdict == "skipped" and "--listen" in result.detail
        with pytest.raises(TielineError, match="Cannot listen"):
            await result_of(listens, stage="first")


@pytest.mark.parametrize(
    ("server", "runner", "verdict"),
    [
        ("192.0.2.1", "127.0.0.1", "skipped"),
        ("192.0.2.1", "192.0.2.7", "pass"),
        ("localhost", "127.0.0.1", "pass"),
    ],
)
async def test_a_server_elsewhere_is_not_expected_to_call_loopback(server, runner, verdict):
    async def would_listen(t):  # it connects to nothing
        await t.require_way_back()
        t.check(True, "")

    options = Options(url=f"https://{server}/dcap", host=runner)
    assert (await result_of(would_listen, options)).verdict == verdict


def test_selection():
    suite = load_suite("sep2-server")

    def chosen(**options):
        return {case.id for case in suite.select(Options(**options))} - {"COMM-002", "schema"}

    assert chosen(only=["basic-00[45]"]) == {"BASIC-004", "BASIC-005"}
    assert chosen(only=["LIST-2"]) == {"list-after"}
    assert chosen(function_sets=["time"]) == {"CORE-005"}
    assert chosen(profiles=["csip-aus"]) == {"connection-point", "envelope", "storage"}
    with pytest.raises(TielineError, match="Did you mean pricing"):
        chosen(function_sets=["priceing"])
    with pytest.raises(TielineError, match="No case or rule"):
        chosen(only=["BASIC-999"])


def greeting(whom, heard):
    async def procedure(t):
        heard.extend((await t.act(GREET, whom=whom)).lines)
        t.check(True, "")

    return procedure


async def test_the_shell_driver_passes_values_as_data():
    heard, whom = [], "$(echo hello); `echo there`"
    driver = ShellDriver('echo "$CONFORMANCE_ACTION $CONFORMANCE_WHOM"')
    assert (await result_of(greeting(whom, heard), Options(driver=driver))).verdict == "pass"
    assert heard == [f"greet {whom}"]
    for command, reason in (("exit 3", "does not offer"), ("echo broke >&2; exit 1", "1: broke")):
        result = await result_of(greeting("", []), Options(driver=ShellDriver(command)))
        assert result.verdict == "skipped"
        assert reason in result.detail


async def test_a_lasting_command_ends_with_its_case(tmp_path):
    async def stays(t):
        done = await t.act(STAY)
        t.check(await t.eventually(lambda: done.lines), "it printed nothing")

    ended = tmp_path / "ended"
    driver = ShellDriver(f"trap 'touch {ended}; exit' TERM; echo up; sleep 100 & wait")
    assert (await result_of(stays, Options(driver=driver))).verdict == "pass"
    assert ended.exists()


async def test_a_command_may_leave_a_server_running():
    heard, driver = [], ShellDriver("sleep 100 & echo $!")
    async with asyncio.timeout(30):
        assert (await result_of(greeting("", heard), Options(driver=driver))).verdict == "pass"
    os.kill(int(heard[0]), signal.SIGTERM)


async def test_a_lasting_command_that_dies_is_quoted(caplog):
    async def stays(t):
        await t.act(STAY)
        t.check(await t.eventually(lambda: "2: no such flag" in caplog.text), "nothing was said")

    driver = ShellDriver("sleep 0.8; echo no such flag >&2; exit 2")
    assert (await result_of(stays, Options(driver=driver))).verdict == "pass"


async def test_a_line_answers_the_question_after_one_that_was_cut_short(monkeypatch):
    reading, writing = os.pipe()
    with open(reading) as keyboard, open(writing, "w") as keys:
        monkeypatch.setattr(sys, "stdin", keyboard)
        person = PersonDriver()
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(person.perform(STAY, {}), 0.01)
        asyncio.get_running_loop().call_later(0.05, lambda: print("42", file=keys, flush=True))
        assert (await asyncio.wait_for(person.perform(STAY, {}), 30)).lines == ["42"]


@pytest.mark.parametrize(
    ("typed", "verdict"), [("\n", "pass"), ("s\n", "skipped"), ("", "skipped")]
)
async def test_a_person_is_asked(typed, verdict, monkeypatch, capsys):
    monkeypatch.setattr(sys, "stdin", io.StringIO(typed))
    result = await result_of(
        greeting(["the meter", "the pump"], []), Options(driver=PersonDriver())
    )
    assert result.verdict == verdict
    assert "Greet the meter, the pump." in capsys.readouterr().err


@pytest.mark.parametrize("name", SUITES)
def test_cases_name_only_known_rules_and_features(name):
    suite = load_suite(name)
    known = {rule.id for rule in suite.rules}
    assert {rule for case in suite.cases for rule in case.rules} - known == set()
    needed = {need for case in suite.cases for need in case.needs}
    assert needed <= {*suite.features, *suite.areas}


def test_the_catalogue_and_the_csip_procedures_follow_the_rule_book():
    book = shared("standards/ieee2030_5.md")
    server, client = load_suite("sep2-server"), load_suite("sep2-client")
    rules = {k: v for k, v in table_rows(book, r"[A-Z]+-\d\d?").items() if k[:2] != "S-"}
    ours = {rule.id: rule.advisory for rule in (*server.rules, *client.rules)}
    assert ours == {rule: cells[1].startswith("R") for rule, cells in rules.items()}
    procedures = table_rows(book, r"[A-Z]+-\d{3}\*?")
    assert len(procedures) == 71
    for suite, letters in ((server, "S"), (client, "[CA]")):
        wanted = {id.rstrip("*") for id, (who, _) in procedures.items() if re.search(letters, who)}
        assert wanted - {case.id for case in suite.cases} == set()
