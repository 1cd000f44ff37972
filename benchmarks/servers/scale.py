"""The head-end against a smaller one of its own kind."""

import asyncio
import contextlib
import sqlite3
import time
from datetime import UTC, datetime
from pathlib import Path

from benchmarks.servers import sep2
from benchmarks.servers.measure import Request, Side, compare, resident_mb, verdict
from benchmarks.servers.setup import Served, connect, enroll, opened, served

_POLLING, _CONNECTED, _FLEET = 1000, 5000, 100_000


async def fleet(folder: Path) -> None:
    contexts = {}
    for name, count, silent in (("small", _POLLING, 0), ("large", _CONNECTED, _FLEET - _CONNECTED)):
        async with opened(folder / name) as head_end:
            contexts[name] = await enroll(head_end, "device", count, silent)
            await sep2.four_controls(head_end)
    async with served(folder / "small") as small, served(folder / "large") as large:
        many, paths = [], []
        for first in range(0, _CONNECTED, 100):  # a connection that asks nothing is soon closed
            some = await connect(large.sep2_port, contexts["large"][first : first + 100])
            many += some
            paths += await asyncio.gather(*map(sep2.control_list, some))
        polls = list(map(sep2.poll, many, paths))
        few = await sep2.polls(await connect(small.sep2_port, contexts["small"]))
        await compare(
            "A poll with 100,000 enrolled, against 1,000 (1,000 poll)",
            Side("100,000 devices", large.pids, polls[:_POLLING], 4),
            Side("1,000 devices", small.pids, few, 4),
            1.25,
        )
        await asyncio.gather(*(poll() for poll in polls))
        memory = resident_mb(large.pids)
        print(f"With 5,000 connections: {memory:.0f} MB (target 1,000), {verdict(memory < 1000)}")
        for search in ("", "?search=silent-9499", "?after=silent-9"):
            began = time.perf_counter()
            await large.api("GET", "/devices" + search)
            print(f"  GET /api/v1/devices{search}: {1e3 * (time.perf_counter() - began):.0f} ms")

        waits: list[float] = []
        level = {"to": "all", "duration": "PT30M", "instruction": {"type": "level", "level": 2}}

        async def poll_until_seen(index: int) -> None:
            while True:
                asked = time.perf_counter()
                answer = await many[index].ask(paths[index])
                waits.append(time.perf_counter() - asked)
                if b'results="5"' in answer:
                    return
                await asyncio.sleep(0.1)

        began = time.perf_counter()
        watchers = map(poll_until_seen, range(0, _CONNECTED, _CONNECTED // 50))
        sent, *_ = await asyncio.gather(large.api("POST", "/dispatches", level), *watchers)
        took = time.perf_counter() - began
        assert len(sent["reached"]) == _FLEET
        await asyncio.gather(
            *(sep2.poll(c, path, 5)() for c, path in zip(many, paths, strict=True))
        )
        print(
            f"One dispatch to 100,000: visible after {took:.1f} s (target 5), {verdict(took <= 5)}"
        )
        print(f"  {len(waits)} polls meanwhile, the slowest in {max(waits) * 1e3:.0f} ms")


def _fill(database: Path, devices: int, each: int) -> None:
    rows = f"""
        WITH RECURSIVE n(i) AS
            (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i + 1 < {devices * each})
        INSERT INTO samples
        SELECT 1 + i / {each}, 1700006400 + 300 * (i % {each}), i % 977, 300, 0, 0 FROM n
    """
    with contextlib.closing(sqlite3.connect(database)) as connection, connection:
        connection.execute(
            "INSERT INTO series (id, device_id, quantity, resource, channel, forecast, unit, "
            "aggregation) SELECT id, id, 'power', '', 'past', 0, 'W', 'mean' FROM devices"
        )
        connection.execute(rows)


def _day(server: Served, number: int) -> Request:
    since, until = (
        f"{datetime.fromtimestamp(1700006400 + 86_400 * d, UTC):%FT%TZ}" for d in (1, 2)
    )

    async def read() -> None:
        day = await server.api(
            "GET", f"/readings?device=device-{number}&since={since}&until={until}"
        )
        assert len(day["items"]) == 288

    return read


async def readings(folder: Path) -> None:
    async with contextlib.AsyncExitStack() as stack:
        storing, reading = [], []
        for millions in (10, 1):
            own, name = folder / str(millions), f"{millions} million readings"
            async with opened(own) as head_end:
                contexts = await enroll(head_end, "device", sep2.DEVICES, 1000 - sep2.DEVICES)
            _fill(own / "tieline.db", 1000, 1000 * millions)
            print(f"  {name} take {(own / 'tieline.db').stat().st_size / 1e6:.0f} MB on disk")
            server = await stack.enter_async_context(served(own))
            posts = [await sep2.posts(c) for c in await connect(server.sep2_port, contexts)]
            storing.append(Side(name, server.pids, posts, 8))
            reading.append(Side(name, server.pids, [_day(server, 8 * n) for n in range(8)], 6))
        await compare("Storing 12 readings", storing[0], storing[1], 1.5)
        await compare("Reading one device's day", reading[0], reading[1], 1.5)


async def workers(folder: Path) -> None:
    from tests.support.postgres import running_postgres

    async with contextlib.AsyncExitStack() as stack:
        postgres, sides = stack.enter_context(running_postgres()), []
        for count in (2, 1):
            own, url = folder / str(count), postgres.new_database()
            async with opened(own, url) as head_end:
                contexts = await enroll(head_end, "device", sep2.DEVICES)
                await sep2.four_controls(head_end)
            server = await stack.enter_async_context(
                served(own, "--database", url, "--workers", count)
            )
            polls = await sep2.polls(await connect(server.sep2_port, contexts))
            sides.append(Side(f"{count} on PostgreSQL", server.pids, polls, 60))
        await compare("A poll with two workers, against one", sides[0], sides[1], 1.2)
