"""A head-end with homes connected to it over TLS on loopback."""

import asyncio
import contextlib
from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any, Literal, Self

from gridcore.clock import Clock
from gridcore.identity import Identity
from gridcore.uplink import Follower, Uplink
from tieline.agents.uplinks import ProtocolName, open_uplink
from tieline.config import Config
from tieline.server.headend import HeadEnd
from tieline.services.admission import Enrolment, folder_name

_IN_MEMORY = Path(":memory:")  # a simulated home is never restarted, so it need not wait for a disk


def alternating(names: Iterable[str]) -> dict[str, ProtocolName]:
    """Half the homes on each protocol."""
    return {name: "openadr" if index % 2 else "sep2" for index, name in enumerate(names)}


def protocols_for(
    names: Iterable[str], choice: ProtocolName | Literal["both"]
) -> dict[str, ProtocolName]:
    return alternating(names) if choice == "both" else dict.fromkeys(names, choice)


class Neighbourhood:
    """`tables` override the head-end's settings, as in `Config.load`."""

    def __init__(
        self,
        folder: Path,
        clock: Clock,
        *,
        poll: timedelta,
        handlers: Sequence[object] = (),
        **tables: Mapping[str, Any],
    ) -> None:
        rate = {"poll_rate": int(poll.total_seconds())}
        base: dict[str, Mapping[str, Any]] = {
            "server": {"sep2_port": 0, "openadr_port": 0, "console_port": 0},
            "sep2": {**rate, "standing_programs": False},  # an idle poll is then two requests
            "openadr": rate,
            "limits": {"requests_per_second": 0},  # hours of requests arrive within seconds
        }
        self._tables = {n: {**base.get(n, {}), **tables.get(n, {})} for n in {*base, *tables}}
        self._folder = folder
        self._handlers = handlers
        self.clock = clock
        self.head_end = self._new_head_end()
        self.uplinks: dict[str, Uplink] = {}

    def _new_head_end(self) -> HeadEnd:
        head_end = HeadEnd(Config.load(self._folder, {}, **self._tables), self.clock)
        for handler in self._handlers:
            head_end.add_handler(handler)
        return head_end

    async def __aenter__(self) -> Self:
        await self.head_end.__aenter__()
        return self

    async def __aexit__(self, *_: object) -> None:
        async with contextlib.AsyncExitStack() as closing:
            closing.push_async_callback(self.head_end.close)
            await asyncio.gather(*(uplink.close() for uplink in self.uplinks.values()))

    @property
    def ports(self) -> dict[str, int]:
        """[server] settings with which another head-end is found where this one is."""
        urls = {"sep2_port": self.head_end.sep2_url, "openadr_port": self.head_end.openadr_url}
        return {key: int(url.rpartition(":")[2]) for key, url in urls.items()}

    async def restart(self) -> None:
        """Stop the head-end and start another on its data and ports. The homes stay."""
        self._tables["server"] |= self.ports
        await self.head_end.close()
        self.head_end = await self._new_head_end().__aenter__()

    async def enroll(
        self, protocols: Mapping[str, ProtocolName], group: str
    ) -> dict[str, Identity]:
        """Those that this data folder knows already keep their identity."""
        folders = {name: self._folder / "identities" / folder_name(name) for name in protocols}
        asked = [
            Enrolment(
                name=name,
                kind="ven" if protocol == "openadr" else "device",
                groups=(group,),
                out=folders[name],
            )
            for name, protocol in protocols.items()
            if not folders[name].exists()
        ]
        await self.head_end.operator.enroll_all(asked)
        return {name: Identity.load(folder) for name, folder in folders.items()}

    async def connect(
        self,
        homes: Mapping[str, Follower],
        *,
        group: str,
        sampling: timedelta,
        protocols: Mapping[str, ProtocolName] | None = None,
    ) -> None:
        """Enrol the homes and start their clients, by default half on each protocol."""
        identities = await self.enroll(protocols or alternating(homes), group)
        for name, identity in identities.items():
            uplink = open_uplink(
                identity, homes[name], self.clock, sampling=sampling, state=_IN_MEMORY
            )
            self.uplinks[name] = uplink
            await uplink.start()
