"""Judging a day of 10,000 sites, and what devices notice of it."""

import asyncio
import contextlib
import json
import os
import random
import sqlite3
import sys
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

from benchmarks.servers import sep2
from benchmarks.servers.lake import beside, peak_mb
from benchmarks.servers.measure import Resuming, verdict
from benchmarks.servers.setup import connect, enroll, served
from gridcore.clock import SimulatedClock
from gridcore.control.envelopes import folding
from gridcore.store import Transaction
from gridcore.vocabulary import Capability, ExportLimit, Limits
from tieline.config import Config
from tieline.server.headend import HeadEnd

_SITES, _POSTING, _OFFENDS_EVERY = 10_000, 16, 20
_HOUR, _RUN_HOURS = timedelta(hours=1), 3
_MOST_SECONDS, _MOST_MB = 10, 500


async def fill(folder: Path, midnight: datetime) -> list[Resuming]:
    """Five-minute export and import envelopes, a default, a dispatch and a backstop; two meters."""
    clock, draw = SimulatedClock(midnight - _HOUR), random.Random(1)

    def watts(least: int) -> int:
        return least + draw.randrange(5000)

    folder.mkdir(exist_ok=True)
    (folder / "tieline.toml").write_text('[sep2]\nprofile = "csip-aus"\n')
    head_end = HeadEnd(Config.load(folder, {}), clock)
    await head_end.open()
    try:
        contexts = await enroll(head_end, "device", _POSTING, _SITES - _POSTING)
        fleet, rating = head_end.fleet, Capability(kind="generator", max_watts=10_000)
        devices = await fleet.devices()

        def rate(tx: Transaction) -> None:
            for device in devices:
                head_end.core.record_capability(tx, device, rating)

        await fleet.write(rate)
        await head_end.operator.set_defaults("all", export_watts=1500)
        await fleet.dispatch(
            ExportLimit(1000), to="all", start=midnight + 10 * _HOUR, duration=_HOUR
        )
        for hour in range(0, 24, _RUN_HOURS):
            await clock.skip_to(midnight + hour * _HOUR)
            starts = [f"{clock.now() + n * _HOUR / 12:%FT%TZ}" for n in range(12 * _RUN_HOURS)]
            with open(table := folder / "run.csv", "w") as file:
                file.write("site,start,duration_s,export_w,import_w\n")
                file.writelines(
                    f"{device.name},{start},300,{watts(1000)},{watts(4000)}\n"
                    for device in devices
                    for start in starts
                )
            await head_end.envelopes.load(table)
            await folding.tidy(head_end.core.store)
            if hour == 12:
                await fleet.start_backstop(Limits(export_watts=1000), to="all", duration=_HOUR)
    finally:
        await head_end.close()
    with contextlib.closing(sqlite3.connect(folder / "tieline.db")) as db, db:
        db.execute(
            "INSERT INTO series (device_id, quantity, resource, channel, forecast, unit, "
            "aggregation) SELECT id, 'power', part, 'past', 0, 'W', 'mean' FROM devices, "
            "(SELECT '' AS part UNION SELECT 'der')"
        )
        db.execute(
            "WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n WHERE i < 287) "
            f"INSERT INTO samples SELECT id, {midnight.timestamp():.0f} + 300 * i, "
            f"-abs(random() % iif(device_id % {_OFFENDS_EVERY}, 10000, 90000)) / 10.0, 300, 0, 0 "
            "FROM series CROSS JOIN n"
        )
    return contexts


async def _command(title: str, folder: Path, *arguments: object) -> None:
    """Its whole process is timed, and what it prints goes to the file `printed`."""
    began, peak = time.perf_counter(), 0.0
    command = map(str, ("-m", "tieline", "compliance", "--dir", folder, *arguments))
    with open(folder / "printed", "wb") as out:
        process = await asyncio.create_subprocess_exec(sys.executable, *command, stdout=out)
        while process.returncode is None:
            with contextlib.suppress(OSError):
                peak = max(peak, peak_mb(process.pid))
            await asyncio.sleep(0.05)
    took = time.perf_counter() - began
    print(
        f"{title}: {took:.1f} s (target {_MOST_SECONDS}), {verdict(took < _MOST_SECONDS)}; "
        f"{peak:.0f} MB (target {_MOST_MB}), {verdict(peak < _MOST_MB)}; "
        f"load {os.getloadavg()[0]:.1f}",
        flush=True,
    )


async def run(folder: Path) -> None:
    today = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
    since, until = (f"{today - days * 24 * _HOUR:%FT%TZ}" for days in (1, 0))
    contexts = await fill(folder, today - 24 * _HOUR)
    await _command("The sites, ranked", folder, "--since", since, "--until", until, "--json")
    verdicts = [site["verdict"] for site in json.loads((folder / "printed").read_bytes())]
    assert (len(verdicts), verdicts.count("exceeded")) == (_SITES, _SITES // _OFFENDS_EVERY)
    await _command("Every row, as CSV", folder, "--since", since, "--until", until, "--csv")
    with open(folder / "printed", "rb") as file:
        assert sum(1 for _ in file) == 1 + 2 * 288 * _SITES
    async with served(folder) as server:
        posts = [await sep2.posts(one) for one in await connect(server.sep2_port, contexts)]
        for path in ("compliance/sites", "compliance.csv"):
            url = f"/api/v1/{path}?since={since}&until={until}"
            async with (
                beside(f"During /{path}", posts),
                server.session.get(url, timeout=None) as answer,
            ):
                assert answer.ok
                async for _ in answer.content.iter_any():
                    pass
        print(f"  the server's memory was at most {peak_mb(server.pids[0]):.0f} MB")
