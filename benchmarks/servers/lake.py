"""Reading telemetry back: a page of aggregates, exports, and what devices notice of them."""

import asyncio
import contextlib
import itertools
import os
import re
import sqlite3
import sys
import time
from collections.abc import AsyncIterator, Sequence
from pathlib import Path

from benchmarks.servers import sep2
from benchmarks.servers.measure import Request, Resuming, Side, compare, resident_mb, verdict
from benchmarks.servers.setup import Served, connect, enroll, opened, served

_DAY = 86_400
_SITES, _POSTING = 1000, 16
_MOST_MB, _MOST_WAIT = 200, 0.25


async def _head_end(folder: Path, each: int, sites: int = _SITES) -> list[Resuming]:
    """Sites with five-minute readings from 100 days ago on. Returns the posting devices' TLS."""
    async with opened(folder) as head_end:
        contexts = await enroll(head_end, "device", _POSTING, sites - _POSTING)
    first = (int(time.time()) // _DAY - 100) * _DAY
    with contextlib.closing(sqlite3.connect(folder / "tieline.db")) as db, db:
        db.execute(
            "INSERT INTO series (id, device_id, quantity, resource, channel, forecast, unit, "
            "aggregation) SELECT id, id, 'power', '', 'past', 0, 'W', 'mean' FROM devices"
        )
        db.execute(
            f"WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i + 1 < {each}) "
            f"INSERT INTO samples SELECT id, {first} + 300 * i, abs(random() % 50000) / 10.0, "
            "300, 0, 0 FROM series CROSS JOIN n"
        )
    return contexts


def _page(server: Served, path: str, items: int) -> Request:
    async def read() -> None:
        assert len((await server.api("GET", path))["items"]) == items

    return read


async def aggregates(folder: Path) -> None:
    for millions in (3, 0.3):
        await _head_end(folder / str(millions), int(millions * 10_000), 100)
    since = time.strftime("%FT00:00:00Z", time.gmtime(time.time() - 95 * _DAY))
    async with served(folder / "3") as large, served(folder / "0.3") as small:
        for title, path, items in (
            ("A page of 1,000 aggregates", "/readings?interval=900", 1000),
            ("A day's totals of 100 sites", f"/readings/totals?since={since}&limit=96", 96),
        ):
            await compare(
                f"{title}, with ten times the rows",
                Side("3 million readings", large.pids, [_page(large, path, items)], 4),
                Side("300,000 readings", small.pids, [_page(small, path, items)], 4),
                1.5,
            )


@contextlib.asynccontextmanager
async def beside(title: str, posts: Sequence[Request]) -> AsyncIterator[None]:
    """Devices post 12 readings, about 80 times a second in all, while the block runs."""
    waits, running, began = list[float](), True, time.perf_counter()

    async def keep_posting(number: int, post: Request) -> None:
        await asyncio.sleep(0.2 * number / len(posts))
        while running:
            asked = time.perf_counter()
            await post()
            waits.append(time.perf_counter() - asked)
            await asyncio.sleep(0.2)

    posting = asyncio.gather(*itertools.starmap(keep_posting, enumerate(posts)))
    try:
        yield
    finally:
        running = False
        await posting
    waits.sort()
    print(
        f"{title}: the slowest of {len(waits)} posts took {waits[-1] * 1e3:.0f} ms (target 250), "
        f"{verdict(waits[-1] < _MOST_WAIT)}\n  p50 {waits[len(waits) // 2] * 1e3:.0f} ms, over "
        f"{time.perf_counter() - began:.0f} s, load {os.getloadavg()[0]:.1f}",
        flush=True,
    )


def peak_mb(pid: int) -> float:
    found = re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())
    return int(found[0]) / 1024 if found else 0


def _check(file: Path, least: int) -> str:
    import duckdb

    ((rows,),) = duckdb.execute("SELECT count(*) FROM query_table(?)", [str(file)]).fetchall()
    assert rows >= least, rows
    size = file.stat().st_size
    file.unlink()
    return f"{rows:,} rows in {size / 1e6:.0f} MB"


async def exports(folder: Path) -> None:
    """By the command, whose whole process is the export."""
    await _head_end(folder, 10_000)
    for form, flags in (("csv", ["--csv", "--out"]), ("parquet", ["--parquet"])):
        file, began, peak = folder / f"all.{form}", time.perf_counter(), 0.0
        command = "-m", "tieline", "readings", "all", "--dir", folder, *flags, file
        process = await asyncio.create_subprocess_exec(sys.executable, *command)
        while process.returncode is None:
            with contextlib.suppress(OSError):
                peak = max(peak, peak_mb(process.pid))
            await asyncio.sleep(0.05)
        took = time.perf_counter() - began
        print(
            f"Export as {form}: {peak:.0f} MB of memory in all (target {_MOST_MB}), "
            f"{verdict(peak < _MOST_MB)}\n  {_check(file, 10**7)}, {took:.0f} s, "
            f"load {os.getloadavg()[0]:.1f}",
            flush=True,
        )


async def downloads(folder: Path) -> None:
    """By the routes, in the process that serves the devices."""
    contexts = await _head_end(folder, 10_000)
    async with served(folder) as server:
        posts = [await sep2.posts(one) for one in await connect(server.sep2_port, contexts)]
        async with beside("With no export", posts):
            await asyncio.sleep(5)
        before = resident_mb(server.pids)
        for form in ("csv", "parquet"):
            file = folder / f"all.{form}"
            async with (
                beside(f"During a download of 10 million as {form}", posts),
                server.session.get(f"/api/v1/readings.{form}", timeout=None) as answer,
            ):
                with file.open("wb") as out:
                    async for piece in answer.content.iter_any():
                        await asyncio.to_thread(out.write, piece)
            peak = peak_mb(server.pids[0])
            print(f"  {_check(file, 10**7)}; the server from {before:.0f} to {peak:.0f} MB")


async def expiry(folder: Path) -> None:
    """The server's own first pass deletes one day of 10,000 sites: 2.9 million readings."""
    contexts = await _head_end(folder, 2 * 288, 10 * _SITES)
    (folder / "tieline.toml").write_text("[readings]\ndelete_after_days = 99\n")
    oldest = "SELECT min(start) FROM samples WHERE series_id = 10000"
    with contextlib.closing(sqlite3.connect(folder / "tieline.db")) as db:
        (first,) = db.execute(oldest).fetchone()
        async with served(folder) as server:
            posts = [await sep2.posts(one) for one in await connect(server.sep2_port, contexts)]
            assert db.execute(oldest).fetchall() == [(first,)]
            async with beside("During the expiry of 2.9 million readings", posts):
                while db.execute(oldest).fetchall()[0][0] < first + _DAY:
                    await asyncio.sleep(0.2)
