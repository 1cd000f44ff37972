"""The head-end against a smaller one of its own kind."""

import contextlib
import sqlite3
from datetime import UTC, datetime
from pathlib import Path

from benchmarks.servers import sep2
from benchmarks.servers.measure import Request, Side, compare
from benchmarks.servers.setup import Served, connect, enroll, opened, served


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
