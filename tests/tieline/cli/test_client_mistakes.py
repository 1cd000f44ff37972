"""A device maker's usual mistakes, with both clients' commands and both examples."""

import asyncio
import signal
import subprocess
import sys
from datetime import timedelta

import pytest
from click.testing import CliRunner

from gridcore.vocabulary import ExportLimit
from openadr.ven import TransportError, Ven
from tests.support.environment import ROOT, free_port
from tests.support.headend import enroll, make_head_end, tieline
from tieline.cli import cli


@pytest.fixture
async def stranded(tmp_path):
    """An identity of each kind, whose server has stopped."""
    async with make_head_end(tmp_path) as head_end:
        return {kind: await enroll(head_end, f"a-{kind}", kind) for kind in ("device", "ven")}


@pytest.mark.parametrize(
    ("line", "kind", "advice"),
    [
        ("sep2 run", "ven", "an OpenADR VEN; use it with `tieline ven run`"),
        ("sep2 get /edev", "ven", "an OpenADR VEN"),
        ("ven run", "device", "an IEEE 2030.5 client; use it with `tieline sep2 run`"),
        ("ven opt --for 1h", "device", "an IEEE 2030.5 client"),
    ],
)
def test_the_other_protocols_identity_is_named(stranded, line, kind, advice):
    folder = stranded[kind].folder
    result = CliRunner().invoke(cli, [*line.split(), "--identity", str(folder)])
    assert (result.exit_code, advice in result.output) == (1, True), result.output
    assert not [*folder.glob("*.sqlite")]


async def test_a_ven_that_is_refused_at_the_start_ends(tmp_path):
    async def last_words(*line):
        done = await asyncio.to_thread(tieline, tmp_path, "ven", "run", *line, check=False)
        assert done.returncode == 1
        return done.stderr.splitlines()[-1]

    async with make_head_end(tmp_path) as head_end:
        device, ven = [await enroll(head_end, f"a-{kind}", kind) for kind in ("device", "ven")]
        assert "is not enrolled" in await last_words(ven.url, "--identity", device.folder)
        assert "HTTP 404" in await last_words(device.url, "--identity", ven.folder)
        await asyncio.to_thread(tieline, tmp_path, "certs", "revoke", "a-ven")
        assert "revoked" in await last_words("--identity", ven.folder)


async def test_a_device_that_is_given_the_wrong_url_ends_and_says_so_once(tmp_path):
    async with make_head_end(tmp_path) as head_end:
        folder = (await enroll(head_end, "a-device")).folder
        for url, status in ((head_end.sep2_url, 404), (head_end.openadr_url + "/dcap", 501)):
            line = ("sep2", "run", url, "--identity", folder)
            done = await asyncio.to_thread(tieline, tmp_path, *line, check=False)
            logged, last = done.stderr.splitlines()
            assert done.returncode == 1 and f"got {status}" in logged
            assert last.endswith("give the URL of a DeviceCapability, which is often /dcap")


async def test_a_ven_says_plainly_why_it_cannot_connect(tmp_path):
    async def reason(**options):
        async with Ven.from_identity(identity.folder, **options) as ven:
            with pytest.raises(TransportError) as raised:
                await ven.ready()
        assert "ssl:" not in str(raised.value)
        return str(raised.value)

    async with make_head_end(tmp_path) as head_end:
        identity = await enroll(head_end, "a-ven", "ven")
        pinned = await reason(vtn_fingerprint="00" * 10)
        assert "the server's certificate is refused: its fingerprint is" in pinned
    assert f"{identity.url} cannot be reached" in await reason()


async def test_running_a_started_ven_does_not_start_it_twice(stranded):
    async with Ven(stranded["ven"]) as ven:
        tasks = asyncio.all_tasks()
        running = asyncio.create_task(ven.run())
        await asyncio.sleep(0)
        assert asyncio.all_tasks() - tasks == {running}
        running.cancel()
        await asyncio.wait([running])


@pytest.mark.parametrize(
    ("program", "kind"),
    [
        (["examples/device.py"], "device"),
        (["examples/ven.py"], "ven"),
        (["-m", "tieline", "ven", "run", "--identity"], "ven"),
    ],
)
def test_an_outage_is_waited_out_until_ctrl_c(stranded, program, kind):
    with subprocess.Popen(
        [sys.executable, *program, stranded[kind].folder],
        cwd=ROOT,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # as at a terminal
    ) as process:
        try:
            assert "cannot be reached" in process.stderr.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(1)
            process.send_signal(signal.SIGINT)
            assert (process.wait(30), "Traceback" in process.stderr.read()) == (0, False)
        finally:
            process.kill()


@pytest.mark.parametrize("example", ["device.py", "ven.py"])
@pytest.mark.parametrize(("given", "words"), [([], "Run: python"), (["nowhere"], "not a folder")])
def test_an_example_without_its_folder_says_so_in_one_line(example, given, words):
    line = [sys.executable, ROOT / "examples" / example, *given]
    done = subprocess.run(line, capture_output=True, text=True, timeout=60)
    (said,) = done.stderr.splitlines()
    assert (done.returncode, words in said) == (1, True)


async def test_the_example_inverter_keeps_a_csip_aus_limit(tmp_path):
    async with make_head_end(tmp_path) as head_end:
        identity = await enroll(head_end, "inverter", profile="csip-aus")
        await head_end.fleet.dispatch(ExportLimit(1500), to="inverter", duration=timedelta(hours=1))
        line = sys.executable, ROOT / "examples" / "device.py", identity.folder
        process = await asyncio.create_subprocess_exec(*line, stdout=subprocess.PIPE)
        try:
            await asyncio.wait_for(process.stdout.readuntil(b"producing 1500 W"), 60)
        finally:
            process.terminate()
            await process.wait()


@pytest.mark.parametrize(
    ("line", "status", "advice"),
    [
        ("run", 2, "give --identity and --inverter"),
        ("run --identity x --inverter 10.0.0.5", 2, "sunspec://HOST:502/1"),
        ("run --identity x --inverter {one} --fallback-export 1500", 2, "with its unit"),
        ("run --identity x --inverter {one} --fallback-export -1W", 1, "fallback_export_watts"),
        ("run --identity {own} --inverter {one} --battery {one}", 1, "is named twice"),
        ("run --identity {own} --inverter {one} --check", 1, "cannot be reached"),
        ("run nothing.toml", 1, "nothing.toml"),
        ("simulate --condition meter=broken", 2, "neither ok nor silent nor reversed"),
        ("simulate --rating 0W", 2, "from 100W"),
    ],
)
def test_a_sites_mistakes_are_named(stranded, line, status, advice):
    line = line.format(own=stranded["device"].folder, one=f"sunspec://127.0.0.1:{free_port()}/1")
    result = CliRunner().invoke(cli, ["site", *line.split()])
    assert (result.exit_code, advice in result.output) == (status, True), result.output
