"""`tieline openadr`, `tieline ven run` and the example, as a user runs them."""

import asyncio
import contextlib
import json
import re
import sys

import pytest
from click.testing import CliRunner

from gridcore.text import FileError
from openadr.files import read_events
from tests.support.environment import ROOT, shared
from tests.support.headend import enroll, make_head_end
from tests.support.manual import blocks_of
from tests.support.openadr import eventually, sample
from tieline.cli import cli

(DOCUMENTED,) = [b.text for b in blocks_of(ROOT / "docs/openadr.md") if b.title == "event.json"]


@contextlib.asynccontextmanager
async def process(*arguments):
    child = await asyncio.create_subprocess_exec(
        sys.executable, *map(str, arguments), stdout=asyncio.subprocess.PIPE
    )
    try:
        yield child.stdout
    finally:
        child.terminate()
        await child.wait()


async def test_an_operator_steers_two_running_vens(tmp_path):
    async def tieline(*arguments, code=0):
        line = ["openadr", *map(str, arguments), "--dir", str(tmp_path)]
        result = await asyncio.to_thread(CliRunner().invoke, cli, line)
        assert result.exit_code == code, result.output
        return result.output

    async def shows(words, *arguments):
        return len(re.findall(words, await tieline(*arguments)))

    async def both_show(words, *arguments):
        return await shows(words, *arguments) == 2

    async with make_head_end(tmp_path, openadr={"poll_rate": 1}) as head_end:
        heater, plant = [await enroll(head_end, name, "ven") for name in ("heater", "plant")]
        file = tmp_path / "event.json"
        file.write_text(DOCUMENTED, encoding="utf-16")
        assert "not registered" in await tieline("reregister", "plant", code=1)
        assert "to whom" in await tieline("publish", file, "--start", "+10m", code=1)
        run = ("-m", "tieline", "ven", "run", "--identity", plant.folder, "--power", "2kW")
        async with (
            process(ROOT / "examples/ven.py", heater.folder) as heater_says,
            process(*run, "--opt-out") as plant_says,
        ):
            await eventually(both_show, "reg-", "vens")
            said = await tieline("publish", file, "--to", "all", "--start", "now", "--json")
            (published,) = json.loads(said)
            assert b"peak-1 is active; heater off" in await heater_says.readline()
            assert b"peak-1 #0 active" in await plant_says.readline()
            await eventually(both_show, "heater +opted_in|plant +opted_out", "events", "peak-1")
            file.write_text(json.dumps({**published["event"], "priority": 2}))
            assert re.search("peak-1 +1 +active", await tieline("modify", file))
            assert "cancelled" in await tieline("cancel", "peak-1")
            assert "cancelled" in await tieline("cancel", "peak-1", code=1)

            assert "not on offer" in await tieline("request-report", "plant", "other", code=1)
            await tieline("request-report", "plant", "TELEMETRY_USAGE-60s")
            await eventually(shows, "once +done", "reports", "plant")
            assert (await head_end.fleet.demands())["plant"] == 2000
            hourly = ("TELEMETRY_USAGE-60s", "--every", "1h", "--json")
            asked = json.loads(await tieline("request-report", "plant", *hourly))
            await tieline("cancel-report", "plant", asked["id"])
            await eventually(shows, "1h +cancelled", "reports", "plant")
            assert "No opts" in await tieline("opts")
            await tieline("cancel-registration", "plant")
            await eventually(shows, "not registered", "vens")


def test_event_files(tmp_path):
    file, clean = tmp_path / "event", read_events(shared("samples/openadr/event-many-targets.xml"))
    assert clean[0].target.resources == ("chiller", "pump")
    for encoding in ("utf-16", "utf-8-sig"):
        file.write_text(sample("event-many-targets"), encoding=encoding)
        assert read_events(file) == clean
    for text, words in [
        (sample("event-signal-type-misspelt"), "line 44"),
        (sample("event-list-empty"), "no event"),
        (sample("poll-signed"), "DistributeEvent is expected"),
        (DOCUMENTED.replace("priority", "prioirty"), "prioirty"),
    ]:
        file.write_text(text)
        with pytest.raises(FileError, match=words):
            read_events(file)
