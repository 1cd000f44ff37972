"""Head-ends and reference servers in processes of their own, with enrolled devices."""

import asyncio
import contextlib
import os
import sys
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import aiohttp

from benchmarks.servers.measure import Connection, Resuming, context_for
from gridcore.fleet import enrolment
from gridcore.identity import Identity
from gridcore.tls import OPENADR, SEP2
from gridcore.vocabulary import Kind
from tieline.config import Config
from tieline.server.headend import HeadEnd
from tieline.services.admission import Enrolment
from tieline.storage.folder import DataFolder


@contextlib.asynccontextmanager
async def opened(folder: Path, database: str | None = None) -> AsyncIterator[HeadEnd]:
    head_end = HeadEnd(Config.load(folder, {}, server={"database": database}))
    try:
        await head_end.open()
        yield head_end
    finally:
        await head_end.close()


async def enroll(head_end: HeadEnd, kind: Kind, count: int, silent: int = 0) -> list[Resuming]:
    """`count` clients with certificates of their own, and `silent` more known by LFDI alone."""
    out = head_end.folder.path / "identities"
    asked = [
        Enrolment(name=f"{kind}-{n}", kind=kind, out=out / f"{kind}-{n}") for n in range(count)
    ]
    await head_end.operator.enroll_all(asked)
    more = [
        enrolment.Applicant(name=f"silent-{n}", kind="device", protocol="sep2", lfdi=os.urandom(20))
        for n in range(silent)
    ]
    await head_end.core.store.write(lambda tx: enrolment.enroll(tx, head_end.core.adapters, more))
    return [
        context_for(Identity.load(out / one.name), OPENADR if kind == "ven" else SEP2)
        for one in asked
    ]


async def connect(port: int, contexts: Sequence[Resuming]) -> list[Connection]:
    opened: list[Connection] = []
    for start in range(0, len(contexts), 100):
        opened += await asyncio.gather(
            *(Connection(port, c).open() for c in contexts[start : start + 100])
        )
    return opened


@contextlib.asynccontextmanager
async def process(*arguments: object) -> AsyncIterator[tuple[int, asyncio.StreamReader]]:
    child = await asyncio.create_subprocess_exec(
        sys.executable, "-W", "ignore", "-m", *map(str, arguments), stdout=asyncio.subprocess.PIPE
    )
    assert child.stdout is not None
    try:
        yield child.pid, child.stdout
    finally:
        child.terminate()
        await child.wait()


@contextlib.asynccontextmanager
async def reference(name: str, folder: Path) -> AsyncIterator[tuple[list[int], int]]:
    async with process("benchmarks.servers.references", name, folder) as (pid, output):
        while not (line := await output.readline()).strip().isdigit():
            assert line, f"{name} did not start"
        yield [pid], int(line)


@dataclass
class Served:
    pids: list[int]
    sep2_port: int
    openadr_port: int
    session: aiohttp.ClientSession

    async def api(self, method: str, path: str, body: object = None) -> Any:
        async with self.session.request(method, "/api/v1" + path, json=body) as answer:
            return await answer.json()


@contextlib.asynccontextmanager
async def served(folder: Path, *more: object) -> AsyncIterator[Served]:
    ports = ("--sep2-port", 0, "--openadr-port", 0, "--console-port", 0)
    async with process("tieline", "serve", "--dir", folder, *ports, *more) as (pid, output):
        await output.readuntil(b"Ready.")
        data = DataFolder(Config.load(folder, {}))
        urls, token = data.last_start(), data.token_file.read_text().strip()
        workers = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
        sep2, openadr = (
            int(str(url).rpartition(":")[2]) for url in (urls["sep2_url"], urls["openadr_url"])
        )
        headers = {"Authorization": f"Bearer {token}"}
        async with aiohttp.ClientSession(
            urls["console_url"], headers=headers, raise_for_status=True
        ) as session:
            yield Served([pid, *map(int, workers)], sep2, openadr, session)
