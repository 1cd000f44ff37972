"""Devices that keep posting, with a ledger of what the server acknowledged."""

import asyncio
import contextlib
import itertools
from collections import Counter, defaultdict

import aiohttp

from tests.support.environment import free_port
from tests.support.headend import enroll, make_head_end
from tests.support.sep2 import T0, Raw, mrid, xml
from tests.support.sep2_content import WATTS, reading_set

SET_SIZE = 12


class Fleet:
    def __init__(self, folder):
        self.folder = folder
        self.port = free_port()
        self.arguments = ["--sep2-port", self.port]
        self.devices = {}
        self.acknowledged = set()  # (device, the number of its post)
        self.refusals = Counter()  # (status, Retry-After)
        self._mirrors = {}
        self._numbers = itertools.count(1)
        self._server = {}

    async def enroll(self, database=None):
        if database:
            self._server = {"database": database}
            self.arguments += ["--database", database]
        head_end = make_head_end(self.folder, server=self._server)
        await head_end.open()
        for name in "abcdefgh":
            identity = await enroll(head_end, name)
            self.devices[name] = Raw(head_end, identity, f"https://127.0.0.1:{self.port}")
        await head_end.close()

    async def close(self):
        for device in self.devices.values():
            await device.session.close()

    async def open_mirrors(self):
        for name, device in self.devices.items():
            self._mirrors[name] = self._mirrors.get(name) or await device.mirror(WATTS)

    async def post(self, name):
        """Twelve readings that all carry the number of this post. Returns whether it was taken."""
        number = next(self._numbers)
        values = [{"value": number}] * SET_SIZE
        readings = reading_set(number, *values, start=T0 + 3600 * number, duration=3600)
        body = xml("MirrorMeterReading", mRID=mrid(100), MirrorReadingSet=readings)
        try:
            answer = await self.devices[name].request("POST", self._mirrors[name], body)
        except (aiohttp.ClientError, OSError):
            return False
        if answer.status < 300:
            self.acknowledged.add((name, number))
        else:
            self.refusals[answer.status, answer.headers.get("Retry-After")] += 1
        return answer.status < 300

    @contextlib.asynccontextmanager
    async def posting(self, pause=0.02):
        stopping = False

        async def keep_posting(name):
            while not stopping:
                await asyncio.sleep(pause if await self.post(name) else 0.1)

        tasks = [asyncio.create_task(keep_posting(name)) for name in self.devices]
        try:
            yield
        finally:
            stopping = True
            await asyncio.gather(*tasks)

    async def more_are_taken(self, count=16):
        goal = len(self.acknowledged) + count
        async with asyncio.timeout(90):
            while len(self.acknowledged) < goal:
                await asyncio.sleep(0.01)

    async def assert_stored(self, acknowledged=None, folder=None):
        """Every acknowledged post is there, and no post is there in part."""
        head_end = make_head_end(folder or self.folder, server={} if folder else self._server)
        await head_end.open()
        stored = defaultdict(int)
        for reading in await head_end.fleet.readings():
            stored[reading.device, int(reading.value)] += 1
        await head_end.close()
        assert set(stored.values()) == {SET_SIZE}
        assert (
            self.acknowledged if acknowledged is None else acknowledged
        ) - stored.keys() == set()
