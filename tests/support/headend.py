"""A real head-end on loopback ports of its own choosing."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
import urllib.request
from datetime import UTC, datetime

from gridcore.identity import Identity
from tests.support.pki import copy_pki
from tieline.config import Config
from tieline.server.headend import HeadEnd

NOON = datetime(2030, 6, 3, 12, tzinfo=UTC)
ANY_PORTS = {"sep2_port": 0, "openadr_port": 0, "console_port": 0}


def make_head_end(folder, clock=None, handlers=(), **tables):
    """Use it as `async with`. `tables` override settings: `sep2={"poll_rate": 1}`."""
    if not (folder / "pki").exists():
        copy_pki(folder / "pki")
    tables["server"] = {**ANY_PORTS, **tables.get("server", {})}
    head_end = HeadEnd(Config.load(folder, {}, **tables), clock)
    for handler in handlers:
        head_end.add_handler(handler)
    return head_end


def same_ports(head_end):
    """`server=` settings with which a restarted head-end is found where this one was."""
    urls = {"sep2_port": head_end.sep2_url, "openadr_port": head_end.openadr_url}
    return {name: int(url.rpartition(":")[2]) for name, url in urls.items()}


async def enroll(head_end, name, kind="device", **details):
    """Enrol a client and load its identity, whose `url` is its entry point."""
    out = head_end.folder.path / "identities" / name
    await head_end.operator.enroll(name, kind=kind, out=out, **details)
    return Identity.load(out)


def tieline(folder, *arguments, check=True, **options):
    """Run the command in a process of its own, on a data folder."""
    done = subprocess.run(
        [sys.executable, "-m", "tieline", *map(str, arguments)],
        env={**os.environ, "TIELINE_DIR": str(folder)},
        capture_output=True,
        text=True,
        timeout=120,
        **options,
    )
    assert not check or done.returncode == 0, done.stderr
    return done


@contextlib.contextmanager
def serving(folder, *arguments, **environment):
    """`tieline serve` in a process of its own, once it is healthy. Its log is `serve.log`."""
    if not (folder / "pki").exists():
        copy_pki(folder / "pki")
    remembered = folder / "last-start.json"
    before = remembered.stat().st_ino if remembered.exists() else None
    ports = {f"TIELINE_SERVER__{name.upper()}": "0" for name in ANY_PORTS}
    with open(folder / "serve.log", "ab") as log:
        process = subprocess.Popen(
            [sys.executable, "-m", "tieline", "serve", "--dir", str(folder), *map(str, arguments)],
            env={**os.environ, **ports, **environment},
            stdout=log,
            stderr=log,
        )
    try:
        deadline = time.monotonic() + 90
        while not (remembered.exists() and remembered.stat().st_ino != before):
            assert process.poll() is None, (folder / "serve.log").read_text()
            assert time.monotonic() < deadline, "the server did not start"
            time.sleep(0.05)
        process.urls = json.loads(remembered.read_text())
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(process.urls["console_url"] + "/healthz", timeout=60) as answer:
            assert answer.status == 200
        yield process
    finally:
        if process.poll() is None:
            process.send_signal(signal.SIGTERM)
        process.wait(30)
