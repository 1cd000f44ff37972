"""Compliance from a device's posts to the routes and the commands."""

import asyncio
import csv
import io
import json
from datetime import timedelta

import pytest

from gridcore import vocabulary as v
from gridcore.clock import SimulatedClock
from tests.support.headend import NOON, enroll, make_head_end, tieline
from tests.support.sep2 import Raw

MINUTE = timedelta(minutes=1)
THEN = NOON.replace(year=2020)  # past also for the commands, which run on the machine's clock
T0, PERIOD = int(THEN.timestamp()), "since=2020-06-03T12:00:00Z&until=2020-06-03T12:15:00Z"


@pytest.fixture
async def head_end(tmp_path):
    async with make_head_end(tmp_path, SimulatedClock(THEN)) as head_end:
        yield head_end


@pytest.fixture
async def sent(head_end):
    """Two inverters say that they follow a generation limit. One does, and a third is silent."""
    clients = {}
    for name in ("good", "bad", "silent"):
        clients[name] = Raw(head_end, await enroll(head_end, name, profile="csip-aus"))
    made = await head_end.fleet.dispatch(v.GenerationLimit(1500), to="all", duration=15 * MINUTE)
    for number, (name, watts) in enumerate((("good", 1400), ("bad", 5000)), 1):
        client, kind = clients[name], {"flowDirection": 19, "powerOfTenMultiplier": 0, "uom": 38}
        (control,) = await client.der_controls(f"/edev/{number}")
        await client.respond(control, 2, at=T0)
        mirror = await client.mirror(kind, number=number, role="49", description="Roof")
        for start in (0, 300, 600):
            await client.meter(mirror, number * 100, watts, T0 + start)
    for client in clients.values():
        await client.session.close()
    await head_end.core.clock.skip_to(THEN + 20 * MINUTE)
    return made.id


async def test_rows_come_in_pages_and_as_csv_and_sites_are_ranked(api, sent):
    rows, after = [], ""
    while after is not None:
        page = await api(f"GET /compliance?{PERIOD}&limit=2&after={after}")
        rows, after = rows + page["items"], page["next"]
    verdicts = {"good": "within", "bad": "exceeded", "silent": "no_data"}
    expected = [
        (name, f"2020-06-03T12:{m:02}:00Z", x) for name, x in verdicts.items() for m in (0, 5, 10)
    ]
    lines = csv.DictReader(io.StringIO(await api(f"GET /compliance.csv?{PERIOD}")))
    for found in (rows, lines):
        assert [(row["device"], row["start"], row["verdict"]) for row in found] == expected
    sites = (await api(f"GET /compliance/sites?{PERIOD}"))["items"]
    assert [(site["device"], site["contradicted"]) for site in sites] == [
        ("bad", [f"dispatch:{sent}"]),
        ("silent", []),
        ("good", []),
    ]
    assert await api(f"GET /dispatches/{sent}/measured") == {
        "within": ["good"],
        "exceeded": ["bad"],
        "exceeding": ["bad"],
        "no_data": ["silent"],
        "unexamined": 0,
    }
    for query, status in (
        ("to=nobody", 404),
        ("tolerance=-1", 400),
        ("since=2019-01-01T00:00:00Z", 422),
        ("since=2020-06-03T12:00:00Z&until=2020-06-03T11:00:00Z", 422),
    ):
        await api(f"GET /compliance.csv?{query}", status)


async def test_the_commands_show_measured_beside_acknowledged(head_end, sent):
    backstop = await head_end.fleet.start_backstop(
        v.Limits(export_watts=0), to="bad", duration=MINUTE
    )

    async def run(*words):
        return (await asyncio.to_thread(tieline, head_end.folder.path, *words)).stdout

    table = await run("compliance", "--since", "2020-06-03", "--until", "2020-06-04")
    assert table.splitlines()[1].split()[:6] == ["bad", "exceeded", "0", "%", "875", "Wh"]
    assert "1 within, 1 exceeded, 1 with no data" in await run("events", "show", sent)
    status = json.loads(await run("backstop", "status", backstop.id, "--json"))
    assert status["measured"]["no_data"] == ["bad"]
