"""What storing a post costs in CPU and disk, and how it scales with workers on PostgreSQL."""

import asyncio
import contextlib
import statistics
import time
from collections.abc import AsyncIterator, Sequence
from functools import partial
from pathlib import Path

from sqlalchemy import make_url

from benchmarks.servers import sep2
from benchmarks.servers.measure import Request, Side, compare, verdict
from benchmarks.servers.setup import connect, enroll, opened, reference, served

_ROUND_TRIP = 0.005


async def posts(folder: Path) -> None:
    async with opened(folder) as head_end:
        contexts = await enroll(head_end, "device", sep2.DEVICES)
        await sep2.four_controls(head_end)
    empty = (folder / "tieline.db").stat().st_size
    async with served(folder) as server:
        ours = await connect(server.sep2_port, contexts)
        path = await sep2.control_list(ours[0])
        (folder / "answer.xml").write_bytes(await ours[0].ask(path))
        async with reference("bare", folder) as (pids, port):
            polls = [sep2.poll(one, path) for one in await connect(port, contexts)]
            posting = Side("Tieline", server.pids, [await sep2.posts(one) for one in ours], 20)
            floor = Side("bare aiohttp", pids, polls, 60)
            await compare("2030.5 post of 12 readings, stored", posting, floor, 6)
        each = posting.each * (len(posting.costs) + 1)
        await sep2.check_stored(server, "device-0", each)
    # Stopping has emptied SQLite's log into the file. No fact or set has lapsed yet.
    size = ((folder / "tieline.db").stat().st_size - empty) / (12 * each * sep2.DEVICES)
    print(f"Disk for a new reading, all copies: {size:.1f} B (target 50), {verdict(size <= 50)}")


@contextlib.asynccontextmanager
async def _far_away(port: int) -> AsyncIterator[int]:
    """A port on which all that `port` answers arrives late."""

    async def relay(source: asyncio.StreamReader, sink: asyncio.StreamWriter, late: float) -> None:
        with contextlib.suppress(ConnectionError), contextlib.closing(sink):
            while data := await source.read(1 << 16):
                await asyncio.sleep(late)
                sink.write(data)

    async def serve(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        answers, questions = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(relay(reader, questions, 0), relay(answers, writer, _ROUND_TRIP))

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as proxy:
        yield proxy.sockets[0].getsockname()[1]


async def _rate(clients: Sequence[Request], seconds: float = 3) -> float:
    """Answers a second, with every client asking again as soon as it has one."""
    began, answered = time.perf_counter(), 0

    async def keep_asking(request: Request) -> None:
        nonlocal answered
        while time.perf_counter() < began + seconds:
            await request()
            answered += 1

    await asyncio.gather(*map(keep_asking, clients))
    return answered / (time.perf_counter() - began)


async def parallel(folder: Path) -> None:
    from tests.support.postgres import running_postgres

    async with contextlib.AsyncExitStack() as stack:
        postgres, rates = stack.enter_context(running_postgres(durable=True)), []
        far = await stack.enter_async_context(_far_away(postgres.port))
        for count in (2, 1):
            own, near = folder / str(count), postgres.new_database()
            async with opened(own, near) as head_end:
                contexts = await enroll(head_end, "device", sep2.DEVICES)
            url = make_url(near).set(port=far).render_as_string()
            server = await stack.enter_async_context(
                served(own, "--database", url, "--workers", count)
            )
            clients = await asyncio.gather(
                *map(sep2.posts, await connect(server.sep2_port, contexts))
            )
            rates.append(partial(_rate, clients))
        rounds = [[await rate() for rate in rates] for _ in range(6)][1:]
    ratio = statistics.median(two / one for two, one in rounds)
    two, one = map(statistics.median, zip(*rounds, strict=True))
    print(
        f"Posts a second, two workers against one, 5 ms from PostgreSQL: {ratio:.2f}× "
        f"(target 1.6×), {verdict(ratio >= 1.6)}\n  {two:.0f} against {one:.0f}"
    )
