"""A head-end, the site controller and simulated hardware as processes, on the machine's clock."""

import contextlib
import csv
import json
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from tests.support.headend import serving, tieline

COMMAND = [sys.executable, "-m", "tieline"]
NMI = "4102000001"


@contextlib.contextmanager
def process(*arguments):
    with subprocess.Popen(
        [*COMMAND, *map(str, arguments)], stdout=-1, stderr=-1, text=True
    ) as child:
        try:
            yield child
        finally:
            child.send_signal(signal.SIGTERM)
            _, errors = child.communicate(timeout=30)
    assert child.returncode == 0 and "Traceback" not in errors, errors


@contextlib.contextmanager
def site(identity):
    """5 kW of sun, and a load of 700 W."""
    with process(
        "site", "simulate", "--listen", 0, "--condition", "load=700W", "--json"
    ) as hardware:
        urls = json.loads(hardware.stdout.readline())
        given = (
            "--inverter",
            urls["inverter"],
            "--meter",
            urls["meter"],
            "--fallback-export",
            "500W",
        )
        with process("site", "run", "--identity", identity, *given) as controller:
            controller.port = int(re.search(r":(\d+)/", urls["inverter"])[1])
            yield controller


def await_register(controller, percent):
    """WMaxLimPct, as pysunspec2 reads it."""
    device = SunSpecModbusClientDeviceTCP(1, "127.0.0.1", controller.port, timeout=20)
    device.scan()
    controls, deadline = device.models[704][0], time.monotonic() + 120
    while controls.WMaxLimPct.cvalue != pytest.approx(percent, abs=0.2):
        assert time.monotonic() < deadline, controls.WMaxLimPct.cvalue
        time.sleep(1)
        controls.read()


def megabytes(child):
    return (
        int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{child.pid}/status").read_text())[1]) / 1024
    )


def limited(folder, name):
    """A site under an export limit of 1,500 W, sent as its protocol would have it."""
    if name == "inverter":
        start = datetime.now(UTC).replace(microsecond=0)
        table = folder / "envelopes.csv"
        table.write_text(f"site,start,duration_s,export_w\n{NMI},{start.isoformat()},3600,1500\n")
        tieline(folder, "envelopes", "load", table)
    else:
        tieline(folder, "dispatch", "--to", name, "--for", "1h", "--export-limit", "1500W")


def test_both_protocols_move_the_register_and_ctrl_c_ends_a_commissioning(tmp_path):
    with serving(tmp_path, TIELINE_SEP2__POLL_RATE="2", TIELINE_OPENADR__POLL_RATE="2"):
        for name, kind in (
            ("inverter", ["device", "--profile", "csip-aus", "--nmi", NMI]),
            ("ven", ["ven"]),
        ):
            tieline(tmp_path, "enroll", kind[0], name, *kind[1:], "--out", tmp_path / name)
            with site(tmp_path / name) as controller:
                limited(tmp_path, name)
                await_register(controller, (1500 + 700) / 5000 * 100)
                print(name, f"{megabytes(controller):.0f} MB")
                assert megabytes(controller) < 100
        line = [*COMMAND, "commission", "ven", "--dir", tmp_path]
        with subprocess.Popen(line, stdout=-1, stderr=-1, text=True) as test:
            assert "contact" in test.stdout.readline()
            test.send_signal(signal.SIGINT)
            assert "are restored" in test.communicate(timeout=60)[1] and test.returncode == 1
        (stored,) = json.loads(tieline(tmp_path, "commission", "--list", "--json").stdout)
        assert stored["result"] == "aborted"


@pytest.mark.long
@pytest.mark.timeout(1500)
def test_a_limited_site_passes_its_commissioning_and_complies(tmp_path):
    def whole(name, *kind):
        tieline(tmp_path, "enroll", kind[0], name, *kind[1:], "--out", tmp_path / name)
        with site(tmp_path / name) as controller:
            await_register(controller, 100)
            limited(tmp_path, name)
            await_register(controller, 44)
            since = datetime.now(UTC).replace(second=0, microsecond=0) + timedelta(minutes=1)
            time.sleep((since - datetime.now(UTC)).total_seconds())
            done = subprocess.run(
                [*COMMAND, "commission", name, "--dir", tmp_path], capture_output=True, text=True
            )
            print(done.stdout)
            assert done.returncode == 0, done.stdout + done.stderr
            assert "INCONCLUSIVE fall back" in done.stdout
            await_register(controller, 44)
        period = (
            "--since",
            since.isoformat(),
            "--until",
            (datetime.now(UTC) - timedelta(minutes=1)).isoformat(),
        )
        table = tieline(tmp_path, "compliance", "--to", name, *period, "--csv").stdout
        print(table)
        rows = [row for row in csv.DictReader(table.splitlines()) if row["limit"] == "export"]
        assert len(rows) >= 3 and {row["verdict"] for row in rows} == {"within"}, table

    with serving(tmp_path), ThreadPoolExecutor() as pool:
        both = (
            pool.submit(whole, "inverter", "device", "--profile", "csip-aus", "--nmi", NMI),
            pool.submit(whole, "ven", "ven"),
        )
        for one in both:
            one.result()
