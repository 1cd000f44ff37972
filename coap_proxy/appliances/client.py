"""Reading and commanding an appliance."""

import asyncio
import contextlib
from collections.abc import AsyncGenerator
from typing import Self

from aiocoap import Code, Message

from coap_proxy.appliances.profile import KINDS, TYPE_PREFIX, UNITS, Value
from coap_proxy.appliances.state import Description, Job, State, state_from
from coap_proxy.connection import Connection
from coap_proxy.discovery import parse_links
from coap_proxy.errors import CoapError, Refused
from coap_proxy.mapping import SENML_JSON
from coap_proxy.policy import authorize
from coap_proxy.senml import Record, decode_senml, encode_senml
from coap_proxy.settings import TargetSettings
from coap_proxy.uri import parse_uri
from gridcore.clock import Clock, SystemClock

_CONTROLS = ("on", "setpoint", "limit", "battery_target", "export_limit", "job")


class ApplianceClient:
    """One appliance, under the policy and timeout of its `target`.

    Reading never raises: a failure gives a `State` that is `missing`. `describe` and the commands
    raise `CoapError`. A command given None restores the appliance's default.
    """

    def __init__(
        self,
        target: TargetSettings,
        clock: Clock | None = None,
        *,
        _shared: Connection | None = None,
    ) -> None:
        self._connection = _shared or Connection(target)
        self._owns_connection = _shared is None
        self._clock = clock or SystemClock()
        self.name = self._connection.target.name

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._owns_connection:
            await self._connection.close()

    async def describe(self) -> Description:
        """The appliance's kind, controls and links, from its /.well-known/core."""
        response = await self._connection.request(self._message("GET", "/.well-known/core"))
        links = tuple(parse_links(self._accepted(response).payload))
        types = {each for link in links for each in link.types}
        return Description(
            kind=next((kind for kind in KINDS if TYPE_PREFIX + kind in types), None),
            controls=frozenset(c for c in _CONTROLS if TYPE_PREFIX + c.replace("_", "-") in types),
            links=links,
        )

    async def read(self, path: str = "/state") -> State:
        """The state that the resource at `path` gives now."""
        try:
            return self._state(await self._connection.request(self._message("GET", path)))
        except CoapError as error:
            return State(self._clock.now(), problem=str(error))

    async def observe(
        self, path: str = "/state", *, retry: float = 15.0
    ) -> AsyncGenerator[State, None]:
        """Yield the state at `path` now and at each change, until closed.

        An appliance that fails or offers no Observe is asked again every `retry` seconds of wall
        time.
        """
        while True:
            try:
                notifications = self._connection.observe(self._message("GET", path))
                async with contextlib.aclosing(notifications):
                    async for notification in notifications:
                        yield self._state(notification)
            except CoapError as error:
                yield State(self._clock.now(), problem=str(error))
            await asyncio.sleep(retry)

    async def switch(self, on: bool | None) -> None:
        """Switch it `on` or off."""
        await self._set("/on", on=on)

    async def set_setpoint(self, celsius: float | None) -> None:
        """Have a thermostat hold the room at `celsius`."""
        await self._set("/setpoint", setpoint=celsius)

    async def set_limit(self, watts: float | None) -> None:
        """Have it draw at most `watts`."""
        await self._set("/limit", limit=watts)

    async def set_export_limit(self, watts: float | None) -> None:
        """Have an inverter export at most `watts`."""
        await self._set("/export_limit", export_limit=watts)

    async def set_battery_target(self, watts: float | None) -> None:
        """Charge (positive) or discharge (negative) at this power."""
        await self._set("/battery_target", battery_target=watts)

    async def set_job(self, job: Job | None) -> None:
        """Give it the energy to take, with an earliest start and a deadline."""
        await self._set(
            "/job",
            job_energy=job.energy if job else None,
            job_earliest=job.earliest.timestamp() if job and job.earliest else None,
            job_deadline=job.deadline.timestamp() if job and job.deadline else None,
        )

    async def _set(self, path: str, **values: Value) -> None:
        records = [Record(n, v, UNITS.get(n)) for n, v in values.items() if v is not None]
        message = self._message("PUT" if records else "DELETE", path)
        if records:
            message.payload, message.opt.content_format = encode_senml(records), SENML_JSON
        self._accepted(await self._connection.request(message), f" {path}")

    def _message(self, method: str, path: str) -> Message:
        target = self._connection.target
        uri = parse_uri(f"{target.uri.rstrip('/')}/{path.removeprefix('/')}")
        authorize(method, uri, [target])
        return Message(code=Code[method], uri_path=uri.path, uri_query=uri.query)

    def _accepted(self, response: Message, what: str = "") -> Message:
        if not response.code.is_successful():
            reason = response.payload[:200].decode(errors="replace")
            raise Refused(f"{self.name} refused{what} with {response.code}: {reason!r}")
        return response

    def _state(self, response: Message) -> State:
        payload, number = self._accepted(response).payload, response.opt.content_format
        return state_from(decode_senml(payload, number, self._clock.time()), self._clock.now())
