"""Each driver as a vendor uses it: real processes, from the command line. These take minutes."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from gridcore.identity import Identity
from tests.support.headend import serving, tieline

pytestmark = [pytest.mark.long, pytest.mark.timeout(1800)]

TIELINE = [sys.executable, "-m", "tieline"]
VTN_OPERATOR = """
case $CONFORMANCE_ACTION in
  publish-events) tieline openadr publish "$CONFORMANCE_FILE" --to "$CONFORMANCE_VEN" ;;
  modify-event) tieline openadr modify "$CONFORMANCE_FILE" ;;
  cancel-event) tieline openadr cancel "$CONFORMANCE_EVENT" ;;
  *) exit 3 ;;
esac"""
VEN_OPERATOR = """
case $CONFORMANCE_ACTION in
  start-ven) exec tieline ven run "$CONFORMANCE_URL" --identity "$CONFORMANCE_IDENTITY" \\
    --state "$CONFORMANCE_STATE" --power 1kW --every "$CONFORMANCE_SAMPLING"s ;;
  opt-out) tieline ven opt "$CONFORMANCE_URL" --identity "$CONFORMANCE_IDENTITY" \\
    --event "$CONFORMANCE_EVENT" ;;
  *) exit 3 ;;
esac"""


def conformance(folder, *arguments, person=None, **supports):
    """The verdicts other than pass and not applicable, and how many passed."""
    claims = "".join(
        f"{name.replace('_', '-')} = {json.dumps(v)}\n" for name, v in supports.items()
    )
    (folder / "product.toml").write_text(f"[supports]\n{claims}")
    line = [
        "conformance",
        "run",
        *arguments,
        "--capabilities",
        "product.toml",
        "--report",
        "report",
    ]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with subprocess.Popen(
        [*TIELINE, *map(str, line), "--timeout", "60"],
        cwd=folder,
        env={**os.environ, "TIELINE_DIR": str(folder), "PATH": path},
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as runner:
        for said in runner.stderr:
            print(said, end="")
            if said.startswith(">>> "):
                print(person(said), file=runner.stdin, flush=True)
    cases = json.loads((folder / "report" / "report.json").read_text())["cases"]
    left = [one for one in cases if one["verdict"] not in ("pass", "not applicable")]
    passed = {one["id"] for one in cases if one["verdict"] == "pass"}
    return {one["id"]: f"{one['verdict']}: {one['detail']}" for one in left}, passed


@contextlib.contextmanager
def served(folder, kind):
    with serving(folder):
        tieline(folder, "enroll", kind, "test", "--out", folder / "test")
        yield Identity.load(folder / "test").url, "--identity", "test"


def listed(folder, what):
    return json.loads(tieline(folder, what, "list", "--json").stdout)


def assert_as_found(folder):
    assert [device["name"] for device in listed(folder, "devices")] == ["test"]
    assert listed(folder, "groups") == listed(folder, "programs") == []


def test_the_whole_sep2_server_suite_with_tielines_driver(tmp_path):
    with served(tmp_path, "device") as target:
        left, passed = conformance(tmp_path, "sep2-server", *target, "--driver", "tieline")
        assert left == {} and len(passed) > 110
        again = ("--driver", "tieline", "--only", "BASIC-003")  # nothing is in a second run's way
        assert conformance(tmp_path, "sep2-server", *target, *again)[0] == {}
    assert_as_found(tmp_path)


def test_the_vtn_suite_over_http_with_tielines_driver(tmp_path):
    with served(tmp_path, "ven") as target:
        claims = {"xmpp": False, "signatures": True, "sends_reports": True}
        left, passed = conformance(tmp_path, "vtn", *target, "--driver", "tieline", **claims)
    assert left == {} and len(passed) > 55
    assert_as_found(tmp_path)


def test_the_ven_suite_with_tielines_driver(tmp_path):
    claims = dict.fromkeys(
        ("push", "xmpp", "xmpp_ping", "signatures", "schedules", "history"), True
    )
    left, passed = conformance(tmp_path, "ven", "--driver", "tieline", "--pace", "0.4", **claims)
    assert left == {} and len(passed) > 65


def test_ctrl_c_tidies_up_and_still_writes_the_report(tmp_path):
    with served(tmp_path, "device") as target:
        line = ["conformance", "run", "sep2-server", *target, "--function-set", "assignments"]
        line += ["--driver", "tieline", "--dir", ".", "--report", "report"]
        with subprocess.Popen([*TIELINE, *line], cwd=tmp_path) as runner:
            while runner.poll() is None and not listed(tmp_path, "groups"):
                time.sleep(0.5)
            runner.send_signal(signal.SIGINT)
    cases = json.loads((tmp_path / "report" / "report.json").read_text())["cases"]
    assert "the run was interrupted" in {one["detail"] for one in cases}
    assert runner.returncode == 1 and "fail" not in {one["verdict"] for one in cases}
    assert_as_found(tmp_path)


def test_a_vtn_with_a_shell_command(tmp_path):
    only = ("--only", "event-life.p*", "--only", "stop-reports.pull", "--pace", "0.4")
    with served(tmp_path, "ven") as target:
        left, passed = conformance(
            tmp_path, "vtn", *target, *only, "--driver-command", VTN_OPERATOR
        )
    assert {"event-life.pull", "event-life.push"} <= passed
    declined = "skipped: cancel-report: the driver's command does not offer this action"
    assert left == {"stop-reports.pull": declined}


def test_a_vtn_with_a_person(tmp_path):
    def person(asked):
        if found := re.search(r"Create for (\S+) the events in (\S+),", asked):
            tieline(tmp_path, "openadr", "publish", found[2], "--to", found[1])
        elif found := re.search(r"Change the event to match (\S+),", asked):
            tieline(tmp_path, "openadr", "modify", found[1])
        elif found := re.search(r"Cancel the event (\S+)\.", asked):
            tieline(tmp_path, "openadr", "cancel", found[1])
        else:
            return "s"
        return ""

    only = ("--only", "event-life.pull", "--only", "expiry", "--driver", "person")
    with served(tmp_path, "ven") as target:
        left, passed = conformance(tmp_path, "vtn", *target, *only, person=person)
    assert "event-life.pull" in passed and list(left) == ["expiry"]


def test_a_ven_with_a_shell_command(tmp_path):
    left, passed = conformance(tmp_path, "ven", "--pace", "0.3", "--driver-command", VEN_OPERATOR)
    assert left == {} and {"opt-event.pull", "report-periodic.pull", "sent-away.pull"} <= passed


def test_a_ven_with_a_person(tmp_path):
    with contextlib.ExitStack() as running:

        def person(asked):
            if found := re.search(r"against (\S+) by pull, with the identity in (\S+),", asked):
                person.target = found[1], "--identity", tmp_path / found[2]
                line = ["ven", "run", *person.target, "--power", "1kW"]
                ven = running.enter_context(subprocess.Popen([*TIELINE, *map(str, line)]))
                running.callback(ven.terminate)
            else:
                event = re.search(r"opt out of the event (\S+)", asked)[1]
                tieline(tmp_path, "ven", "opt", *person.target, "--event", event)
            return ""

        only = ("--only", "event-life.pull", "--only", "opt-event.pull", "--pace", "0.4")
        line = ("ven", *only, "--identity", "handed-out", "--driver", "person")
        left, passed = conformance(tmp_path, *line, person=person)
    assert {"event-life.pull", "opt-event.pull"} <= passed
    assert all(verdict.startswith("skipped: nothing") for verdict in left.values())
