"""`tieline ven run` in a process whose system clock is really stepped."""

import asyncio
import sys
from datetime import timedelta

import pytest

from gridcore.vocabulary import Level
from tests.support.faketime import FakeTime
from tests.support.headend import enroll, make_head_end
from tests.support.openadr import eventually

HOUR = 3600


@pytest.mark.parametrize(("off", "steps"), [(0, [-HOUR, 2 * HOUR]), (2 * HOUR, [-2 * HOUR])])
async def test_events_and_readings_go_on_through_steps(tmp_path, off, steps):
    async def is_followed(level):
        terms = {"duration": timedelta(minutes=20), "resource": next(resources)}
        sent = await fleet.dispatch(Level(level), to="plant", **terms)
        line = await asyncio.wait_for(ven.stdout.readline(), 60)
        assert f"{sent.id} #0 " in line.decode()  # and so no earlier event has ended
        if b" far " in line:  # by less than the second that a Date leaves out
            line = await asyncio.wait_for(ven.stdout.readline(), 60)
        assert f"{sent.id} #0 active" in line.decode()
        (reply,) = await eventually(fleet.replies, sent.id)
        assert reply.status == "opted_in"
        await eventually(has_reading_since, fleet.now())

    async def has_reading_since(moment):
        return await fleet.readings(start=moment, end=moment + timedelta(minutes=5))

    resources = iter(["pump", "fan", "kiln"])  # so that no event outranks another
    fake = FakeTime(tmp_path, off)
    async with make_head_end(tmp_path, openadr={"poll_rate": 1, "sampling": 1}) as head_end:
        fleet, folder = head_end.fleet, (await enroll(head_end, "plant", "ven")).folder
        line = (
            "-m",
            "tieline",
            "ven",
            "run",
            "--identity",
            folder,
            "--power",
            "2kW",
            "--every",
            "1s",
        )
        pipes = {"stdout": asyncio.subprocess.PIPE, "stderr": asyncio.subprocess.PIPE}
        ven = await asyncio.create_subprocess_exec(sys.executable, *line, env=fake.env, **pipes)
        try:
            await is_followed(1)
            for step in steps:
                fake.step(step)
                await is_followed(2)
        finally:
            ven.terminate()
            _, logged = await ven.communicate()
    for step in steps:
        assert f"clock stepped by {step:+} s" in logged.decode()
