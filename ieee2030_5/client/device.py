"""One EndDevice, as a device maker uses it."""

import asyncio
from collections.abc import AsyncIterator, Collection, Sequence
from typing import Any

from gridcore.errors import TielineError
from gridcore.vocabulary import Reading
from ieee2030_5 import model as m
from ieee2030_5.client.agent import Agent
from ieee2030_5.client.change import Change
from ieee2030_5.client.remote import RemoteServer


class Device:
    """What it is given to send is stored at once, and delivered when the server can be reached.

    A Client is one, and makes those that an aggregator manages. Internal: `__init__`.
    """

    def __init__(self, _agent: Agent) -> None:
        self._agent = _agent
        self.lfdi = _agent.lfdi
        self.server = RemoteServer(_agent.session)

    @property
    def registration(self) -> m.EndDevice | None:
        """The server's record of it, or None until it is known to be registered."""
        return self._agent.end_device

    @property
    def problem(self) -> TielineError | None:
        """Why it is not registered."""
        return self._agent.problem

    @property
    def current(self) -> Change | None:
        """What is in force, or None until the client has started."""
        return self._agent.current

    async def controls(self) -> AsyncIterator[Change]:
        """Yield what is in force now, and then each change of it, until the client closes.

        Each caller gets every change, in order; a slow one holds up nothing else. For an
        aggregator they are the changes of all its devices.
        """
        stream: asyncio.Queue[Change | None] = asyncio.Queue()
        self._agent.streams.append(stream)
        for change in self._in_force():
            stream.put_nowait(change)
        try:
            while (following := await stream.get()) is not None:
                yield following
        finally:
            self._agent.streams.remove(stream)

    def _in_force(self) -> list[Change]:
        return [self.current] if self.current else []

    def mrid(self, *parts: object) -> bytes:
        """An mRID of this device's that is the same for the same parts, also after a restart."""
        return self._agent.reporter.mrid(*parts)

    async def send(self, *resources: m.Resource) -> None:
        """Report ratings, settings, a status, a log event, a request or a mirror.

        Each goes where the server's links say. A DERStatus is repeated at the post rate. Raises
        TielineError, and stores none of them, if one is of a type that a device does not send, or
        is not valid, as far as the server's profile is known.
        """
        self._agent.reporter.send(*resources)

    async def report(self, readings: Sequence[Reading]) -> None:
        """Mirror readings, each with its own time. Consumption is positive.

        Raises TielineError, and stores none, if a value is too large for the wire.
        """
        self._agent.reporter.report(readings)

    async def sample(self, resource: str = "", **values: float) -> None:
        """Note `values` such as `power=-3200`, which go out at the server's post rate.

        The names are those of `gridcore.vocabulary.UNITS`; another gets a warning. A level is
        averaged, an amount summed, and a register keeps its last value. `resource` is a part of the
        site with a mirror of its own, such as "der". Raises TielineError for a value that is not
        finite.
        """
        self._agent.reporter.sample(resource, values)

    async def offer_shed(self, available: m.LoadShedAvailability) -> None:
        """Tell each load control program that asks for it, if it has changed by enough."""
        self._agent.offer_shed(available)

    async def opt(self, mrid: bytes, accept: bool, **applied: Any) -> None:
        """Opt in to the event `mrid` at once if `accept` is true, and else out of it.

        `applied` are DrResponse fields that say what is really done. Raises TielineError if the
        device knows no such event.
        """
        self._agent.opt(mrid, accept, applied)

    def restrict(self, modes: Collection[str]) -> None:
        """From now on, act as the settings `modes=` and `confirm=True` say.

        It is for a device that learns its `modes` from its hardware. Events that are known already
        are refused through `confirm`. Raises TielineError if a mode is misspelt.
        """
        self._agent.restrict(modes)

    async def confirm(self, change: Change, *, failed: Collection[str] = ()) -> None:
        """Say that the device has applied a change, so that its controls are reported started.

        `failed` names the modes of `change.effective` that it could not apply, or "load" for a
        load control. Their events are refused in those modes, which fall back to the next event
        or the default in a new change. A control that is never confirmed ends as "completed
        without participation". Confirming twice, or after an event has ended, does nothing.

        Raises TielineError unless the client has `confirm=True`, or if a mode is misspelt.
        """
        self._agent.confirm(change, failed)

    async def acknowledge(self, mrid: bytes, *, shown: bool = True) -> None:
        """Say that the user has confirmed the message `mrid`, or that it could not be `shown`.

        Raises TielineError if the device knows no such message.
        """
        self._agent.acknowledge(mrid, shown)
