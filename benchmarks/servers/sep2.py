"""IEEE 2030.5 workloads against bare aiohttp."""

import contextlib
import gzip
import itertools
import os
import re
import time
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path

from benchmarks.servers.measure import (
    Connection,
    Request,
    Resuming,
    Side,
    compare,
    cpu_seconds,
    resident_mb,
)
from benchmarks.servers.setup import Served, connect, enroll, opened, reference, served
from gridcore.vocabulary import Level
from tieline.server.headend import HeadEnd

DEVICES = 64
XML = "application/sep+xml"
_NS = 'xmlns="urn:ieee:std:2030.5:ns"'


async def four_controls(head_end: HeadEnd) -> None:
    for hours in range(1, 5):
        start = head_end.fleet.now() + timedelta(hours=hours)
        await head_end.fleet.dispatch(Level(1), to="all", start=start, duration=timedelta(hours=1))


async def control_list(connection: Connection) -> str:
    """Follow a device's links to the list that holds the fleet's controls."""
    paths = ["/edev"]
    for link in ("FunctionSetAssignmentsList", "DemandResponseProgramList", "EndDeviceControlList"):
        answers = b"".join([await connection.ask(f"{path}?l=255") for path in paths])
        tags = re.findall(rf"<{link}Link [^>]*>", answers.decode())
        paths = [re.findall('href="(.*?)"', tag)[0] for tag in tags if 'all="0"' not in tag]
    return f"{paths[0]}?l=255"


def poll(connection: Connection, path: str, controls: int = 4) -> Request:
    return lambda: connection.ask(path, expect=b'results="%d"' % controls)


async def polls(connections: Sequence[Connection]) -> list[Request]:
    return [poll(connection, await control_list(connection)) for connection in connections]


def _reconnecting(port: int, tls: Resuming, path: str, resume: bool) -> Request:
    session = None

    async def request() -> None:
        nonlocal session
        tls.session = session
        connection = await Connection(port, tls).open()
        await poll(connection, path)()
        assert connection.ssl_object.session_reused == (session is not None)
        session = connection.ssl_object.session if resume else None
        tls.session = None
        await connection.close()

    return request


async def posts(connection: Connection, hours: int = 1) -> Request:
    """Make a mirror. The request then posts the next hours of five-minute readings to it."""
    lfdi = re.findall(rb"<lFDI>(\w+)", await connection.ask("/edev"))[0].decode()
    kind = (
        "<dataQualifier>2</dataQualifier><flowDirection>1</flowDirection>"
        "<intervalLength>300</intervalLength><kind>37</kind><uom>38</uom>"
    )
    mirror = (
        f"<MirrorUsagePoint {_NS}><mRID>{lfdi[:30]}01</mRID><roleFlags>03</roleFlags>"
        f"<serviceCategoryKind>0</serviceCategoryKind><status>1</status><deviceLFDI>{lfdi}</deviceLFDI>"
        f"<MirrorMeterReading><mRID>{lfdi[:30]}02</mRID><ReadingType>{kind}</ReadingType></MirrorMeterReading></MirrorUsagePoint>"
    )
    await connection.ask("/mup", mirror.encode(), XML)
    path = re.findall(rb"Location: (\S+)", connection.head)[0].decode()
    readings = "".join(f"<Reading><value>{1000 + n}</value></Reading>" for n in range(12 * hours))
    starts = itertools.count(int(time.time()) // 3600 * 3600 - 1000 * 3600 * hours, 3600 * hours)

    async def request() -> None:
        start = next(starts)
        body = (
            f"<MirrorMeterReading {_NS}><mRID>{lfdi[:30]}02</mRID>"
            f"<MirrorReadingSet><mRID>{start:032X}</mRID>"
            f"<timePeriod><duration>{3600 * hours}</duration><start>{start}</start></timePeriod>"
            f"{readings}"
            "</MirrorReadingSet></MirrorMeterReading>"
        )
        await connection.ask(path, body.encode(), XML)

    return request


async def check_stored(server: Served, name: str, posted: int) -> None:
    stored = await server.api("GET", f"/readings?device={name}&limit=10000")
    assert len(stored["items"]) == 12 * posted, (
        f"{len(stored['items'])} readings from {posted} posts"
    )


async def run(folder: Path) -> None:
    async with opened(folder) as head_end:
        contexts = await enroll(head_end, "device", DEVICES)
        await four_controls(head_end)
    async with served(folder) as server:
        ours = await connect(server.sep2_port, contexts)
        paths = [await control_list(connection) for connection in ours]
        (folder / "answer.xml").write_bytes(await ours[0].ask(paths[0]))
        async with reference("bare", folder) as (bare_pids, bare_port):
            theirs = await connect(bare_port, contexts)

            def floor() -> Side:
                return Side("bare aiohttp", bare_pids, list(map(poll, theirs, paths)), 60)

            polling = Side("Tieline", server.pids, list(map(poll, ours, paths)), 60)
            await compare("2030.5 poll of an unchanged list", polling, floor(), 1.5)
            for resume in (False, True):
                sides = [
                    Side(
                        name,
                        pids,
                        [
                            _reconnecting(port, *pair, resume)
                            for pair in zip(contexts, paths, strict=True)
                        ],
                        3,
                    )
                    for name, pids, port in (
                        ("Tieline", server.pids, server.sep2_port),
                        ("bare aiohttp", bare_pids, bare_port),
                    )
                ]
                title = f"The same on a new connection, {'resumed' if resume else 'full'} handshake"
                await compare(title, sides[0], sides[1], 1.2)


async def sizes(folder: Path) -> None:
    """Cost below the limits, and the refusal past them."""
    async with opened(folder) as head_end:
        contexts = await enroll(head_end, "device", 16)
    async with served(folder) as server:
        connections = await connect(server.sep2_port, contexts)
        large, usual = [
            Side(f"{12 * hours} readings", server.pids, [await posts(c, hours) for c in some], 3)
            for hours, some in ((240, connections[:8]), (24, connections[8:]))
        ]
        await compare("A post ten times as large", large, usual, 12)
        deep = b"<a>" * 100_000 + b"</a>" * 100_000
        refused = {
            "64 MB": (b" " * 2**26, XML, 413),
            "1 GB, gzipped": (
                gzip.compress(b" " * 2**20) * 1024,
                f"{XML}\r\nContent-Encoding: gzip",
                413,
            ),
            "100,000 elements deep": (deep, XML, 400),
            "3 MB of random EXI": (
                b"\xa0\x30\x11\x4c\xc6" + os.urandom(3_000_000),
                "application/sep-exi",
                400,
            ),
        }
        for name, (body, kind, status) in refused.items():
            (connection,) = await connect(server.sep2_port, contexts[:1])
            cpu, memory = cpu_seconds(server.pids), resident_mb(server.pids)
            with contextlib.suppress(AssertionError):
                await connection.ask("/mup", body, kind)
            assert connection.head[9:12] == b"%d" % status, connection.head
            cpu, memory = cpu_seconds(server.pids) - cpu, resident_mb(server.pids) - memory
            print(f"  {name:<24}{status} after {cpu * 1e3:4.0f} ms CPU, {memory:+.0f} MB")
