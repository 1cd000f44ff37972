"""Software download: a file fetched in ranges, with the FileStatus that the server is owed."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Awaitable, Callable
from pathlib import Path

from gridcore.clients.errors import TransportError
from gridcore.errors import TielineError
from ieee2030_5 import model as m
from ieee2030_5.client.device import Device
from ieee2030_5.client.poller import DEFAULT_RATE
from ieee2030_5.values import bits, digest

_LOADING, _LOAD_FAILED, _VERIFYING, _BAD_SIGNATURE, _WAITING = 1, 2, 3, 4, 5
_ACTIVATION_FAILED, _ACTIVATING, _ACTIVE = 6, 7, 8
_SOFTWARE = 0
_MOST_FAILURES = 5  # in a row
_RETRY_SECONDS = 30


async def _file_lists(device: Device) -> list[m.FileList]:
    server, own = device.server, device.registration
    groups = await server.items(own.function_set_assignments_list_link if own else None)
    links = (one.file_list_link for one in [*groups, server.links])
    lists = [await server.get(href, m.FileList) for href in {link.href for link in links if link}]
    return [one for one in lists if one]


async def files_for(device: Device, about: m.DeviceInformation) -> list[m.File]:
    """The files on offer for the device that `about` describes, less the version that it runs.

    Raises TransportError if a list of files cannot be read.
    """
    files = {file.file_uri: file for one in await _file_lists(device) for file in one.file}
    return [
        file
        for file in files.values()
        if (file.mf_id, file.mf_model) == (about.mf_id, about.mf_model)
        and file.mf_hw_ver in (None, about.mf_hw_ver)
        and file.mf_ser_num in (None, about.mf_ser_num)
        and file.lfdi in (None, device.lfdi)
        and (bits(file.type) != _SOFTWARE or file.mf_ver != about.sw_ver)
    ]


class FileLoad:
    """One File on its way to `path`. A load that is cut off goes on from where it was.

    It is fetched `chunk` bytes at a time, and `device` reports its progress to the server.
    """

    def __init__(
        self, device: Device, file: m.File, path: Path | str, *, chunk: int = 1 << 20
    ) -> None:
        self.file, self.path = file, (path := Path(path))
        self._device, self._session, self._chunk = device, device._agent.session, chunk
        mark = digest(file.file_uri, file.mf_ver, file.size)[:4].hex()
        self._part = path.with_name(f"{path.name}.{mark}.part")
        self._busy = self._failed = self._percent = 0

    async def _tell(self, status: int, pause: float = 0) -> None:
        now = self._session.now()
        await self._device.send(
            m.FileStatus(
                activate_time=self.file.activate_time,
                file_link=m.FileLink(href=self.file.href) if self.file.href else None,
                load_percent=self._percent,
                next_request_attempt=now + int(pause) if pause else 0,
                request503_count=min(self._busy, 0xFFFF),
                request_fail_count=min(self._failed, 0xFFFF),
                status=status,
                status_time=now,
            )
        )

    async def _next_range(self, have: int) -> int:
        connection, size = self._session.connection, self.file.size
        wanted = {"Range": f"bytes={have}-{min(have + self._chunk, size) - 1}", "Accept": "*/*"}
        url = connection.locate(self.file.file_uri)
        answer = await connection.request("GET", url, headers=wanted, public=True)
        given = re.match(r"bytes (\d+)-", answer.headers.get("Content-Range", ""))
        start = int(given[1]) if answer.status == 206 and given else 0
        end = start + len(answer.body)
        if start > have or not have < end <= size or (answer.status != 206 and end != size):
            raise TransportError(f"{url} does not have the {size} bytes that its File states", 416)
        with self._part.open("ab") as part:
            part.truncate(start)
            part.write(answer.body)
        return end

    async def load(self, verify: Callable[[Path], Awaitable[bool]]) -> None:
        """Fetch the file, and put it at `path` once `verify` has found its signature good.

        Raises TransportError on a refusal or after five failures in a row, and TielineError if
        `verify` returns False.
        """
        self._part.touch()
        have, failures, self._percent = self._part.stat().st_size, 0, 0
        await self._tell(_LOADING)
        while have < self.file.size:
            try:
                have, failures = await self._next_range(have), 0
                self._percent = 100 * have // self.file.size
            except TransportError as error:
                is_busy, failures = error.status == 503, failures + 1
                self._busy, self._failed = self._busy + is_busy, self._failed + (not is_busy)
                is_final = 400 <= (error.status or 0) < 500 and not error.is_outage
                if is_final or failures >= _MOST_FAILURES:
                    await self._tell(_LOAD_FAILED)
                    raise
                await self._tell(_LOADING, pause := error.retry_after or _RETRY_SECONDS)
                await self._session.clock.sleep(pause)
        self._percent = 100
        await self._tell(_VERIFYING)
        if not await verify(self._part):
            self._part.unlink()
            await self._tell(_BAD_SIGNATURE)
            raise TielineError(f"{self.file.file_uri} fails its verification, and is discarded")
        self._part.replace(self.path)
        await self._tell(_WAITING)

    async def activate(self, install: Callable[[Path], Awaitable[None]]) -> None:
        """Call `install` at the File's activateTime, waiting for the server to give one.

        Raises TransportError if the file is withdrawn, and whatever `install` raises.
        """
        session, rate = self._session, DEFAULT_RATE
        with contextlib.suppress(TielineError):  # without the server, the default has to do
            rate = min([rate, *(one.poll_rate or rate for one in await _file_lists(self._device))])
        while (due := self.file.activate_time) is None or due > session.now():
            pause = rate if due is None else min(rate, due - session.now())
            await session.clock.sleep(pause)
            try:
                latest = await session.connection.get(self.file.href or "", m.File)
            except TransportError as error:
                if error.status == 404:  # withdrawn
                    raise
                continue
            if latest and latest.activate_time != due:
                self.file.activate_time = latest.activate_time
                await self._tell(_WAITING)
        await self._tell(_ACTIVATING)
        try:
            await install(self.path)
        except Exception:
            await self._tell(_ACTIVATION_FAILED)
            raise
        await self._tell(_ACTIVE)
