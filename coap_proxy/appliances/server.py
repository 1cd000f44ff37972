"""A simulated appliance as a CoAP server."""

import asyncio
import contextlib
from pathlib import Path
from typing import Any, Self

from aiocoap import Code, Message
from aiocoap.credentials import CredentialsMap
from aiocoap.oscore_sitewrapper import OscoreSiteWrapper
from aiocoap.resource import ObservableResource, Site, WKCResource

from coap_proxy.appliances.models import Appliance
from coap_proxy.appliances.profile import JOB_FIELDS, TYPE_PREFIX, UNITS, Value
from coap_proxy.errors import Refused, SenmlError
from coap_proxy.mapping import SENML_CBOR, SENML_JSON, TEXT, digest_etag
from coap_proxy.security import close_context, open_context
from coap_proxy.senml import Record, decode_senml, encode_senml
from coap_proxy.serving import RequestGuard, failure, listen
from coap_proxy.uri import authority

_MAX_BODY = 4096
_MAX_OBSERVERS = 64
_CHECK_SECONDS = 15.0


class _Values(ObservableResource):  # type: ignore[misc]
    """Some of an appliance's values; writable if they are all controls."""

    def __init__(
        self, appliance: Appliance, names: tuple[str, ...], types: str, wake: asyncio.Event
    ) -> None:
        super().__init__()
        self.rt = types
        self.ct = f"{SENML_JSON} {SENML_CBOR}" + (f" {TEXT}" if len(names) == 1 else "")
        self.observers = 0
        self._appliance = appliance
        self._names = names
        self._wake = wake
        self._writable = set(names) <= appliance.defaults.keys()
        self._announced: list[Record] = []

    async def add_observation(self, request: Message, serverobservation: Any) -> None:
        await super().add_observation(request, serverobservation)
        if self.observers > _MAX_OBSERVERS:
            serverobservation.deregister()
        elif self.observers == 1:
            self._announced = self._records()
        self._wake.set()

    def update_observation_count(self, newcount: int) -> None:
        self.observers = newcount

    def announce_changes(self) -> None:
        if self.observers and (records := self._records()) != self._announced:
            self._announced = records
            self.updated_state()

    def _records(self) -> list[Record]:
        values = self._appliance.read()
        return [Record(name, _rounded(values[name]), UNITS.get(name)) for name in self._names]

    def _etag(self, number: int) -> bytes:
        return digest_etag(bytes([number]) + encode_senml(self._records()))

    async def render_get(self, request: Message) -> Message:
        number = SENML_JSON if request.opt.accept is None else int(request.opt.accept)
        if str(number) not in self.ct.split():
            return failure(Code.NOT_ACCEPTABLE, f"the formats are {self.ct}")
        etag, records = self._etag(number), self._records()
        if etag in request.opt.etags:
            return Message(code=Code.VALID, etag=etag, max_age=1)
        if number == TEXT:
            payload = b"" if records[0].value is None else str(records[0].value).lower().encode()
        else:
            payload = encode_senml(records, number)
        return Message(payload=payload, content_format=number, etag=etag, max_age=1)

    async def render_put(self, request: Message) -> Message:
        return self._change(request)

    async def render_delete(self, request: Message) -> Message:
        return self._change(request)

    def _change(self, request: Message) -> Message:
        if not self._writable:
            return failure(Code.METHOD_NOT_ALLOWED, "this resource can only be read")
        current = {b"", *(self._etag(int(number)) for number in self.ct.split())}
        conditions = set(request.opt.if_match)
        if request.opt.if_none_match or (conditions and not conditions & current):
            return failure(Code.PRECONDITION_FAILED, "the resource has changed")
        changes: dict[str, Value] = dict.fromkeys(self._names)
        try:
            if request.code == Code.PUT:
                number = int(request.opt.content_format or TEXT)
                if str(number) not in self.ct.split():
                    return failure(Code.UNSUPPORTED_CONTENT_FORMAT, f"the formats are {self.ct}")
                changes |= self._parse(request.payload, number)
            self._appliance.command(changes)
        except (Refused, SenmlError) as error:
            return failure(Code.BAD_REQUEST, str(error))
        return Message()

    def _parse(self, payload: bytes, number: int) -> dict[str, Value]:
        if number == TEXT:
            return {self._names[0]: _from_text(self._names[0], payload)}
        values: dict[str, Value] = {}
        for record in decode_senml(payload, number, self._appliance.clock.time()):
            name = record.name or self._names[0]
            if name not in self._names or not isinstance(record.value, float | bool):
                raise Refused(f"give values for {', '.join(self._names)} only")
            if record.unit not in (None, UNITS.get(name)):
                raise Refused(f"the unit of {name} is {UNITS.get(name, 'none')}")
            values[name] = record.value
        if not values:
            raise Refused("the pack is empty; DELETE restores the default")
        return values


def _rounded(value: Value) -> Value:
    return value if value is None or isinstance(value, bool) else round(value, 3) + 0.0


def _from_text(name: str, payload: bytes) -> Value:
    text = payload.decode(errors="replace").strip().lower()
    if name == "on" and text in ("1", "true", "on", "0", "false", "off"):
        return text in ("1", "true", "on")
    try:
        return float(text)
    except ValueError:
        raise Refused(f"{name} takes {'true or false' if name == 'on' else 'a number'}") from None


class ApplianceServer:
    """Serves an appliance inside `async with`, where `port` and `uri` say what was bound.

    It listens on `host`, and on any free port if `port` is 0. Given a folder of keys as `oscore`,
    it answers protected requests only.
    """

    def __init__(
        self,
        appliance: Appliance,
        *,
        host: str = "127.0.0.1",
        port: int = 0,
        oscore: str | Path | None = None,
    ) -> None:
        self.appliance = appliance
        self.host = host
        self.port = port
        self._oscore = oscore
        self._wake = asyncio.Event()
        self._stack = contextlib.AsyncExitStack()

    @property
    def uri(self) -> str:
        return f"coap://{authority(self.host, self.port)}"

    async def __aenter__(self) -> Self:
        site, resources = Site(), self._resources()
        for path, resource in resources.items():
            site.add_resource([path], resource)
        index = WKCResource(site.get_resources_as_linkheader, impl_info=None)
        site.add_resource([".well-known", "core"], index)
        root = RequestGuard(site, _MAX_BODY, require_oscore=bool(self._oscore))
        async with contextlib.AsyncExitStack() as stack:
            if self._oscore:
                security = open_context(self._oscore)
                stack.callback(close_context, security)
                root = OscoreSiteWrapper(root, CredentialsMap({":client": security}))
            context, self.port = await listen(root, self.host, self.port)
            stack.push_async_callback(context.shutdown)
            self.appliance.listeners.append(self._wake.set)
            stack.callback(self.appliance.listeners.remove, self._wake.set)
            task = self.appliance.clock.spawn(self._announce(list(resources.values())), self.uri)
            stack.push_async_callback(asyncio.wait, [task])
            stack.callback(task.cancel)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    def _resources(self) -> dict[str, _Values]:
        appliance = self.appliance
        paths: dict[str, tuple[str, ...]] = {"state": tuple(appliance.read()), "power": ("power",)}
        paths |= {name: (name,) for name in appliance.defaults if name not in JOB_FIELDS}
        if JOB_FIELDS[0] in appliance.defaults:
            paths["job"] = JOB_FIELDS
        types = {path: TYPE_PREFIX + path.replace("_", "-") for path in paths}
        types["state"] += f" {TYPE_PREFIX}{appliance.kind}"
        return {path: _Values(appliance, paths[path], types[path], self._wake) for path in paths}

    async def _announce(self, resources: list[_Values]) -> None:
        clock = self.appliance.clock
        while True:
            self._wake.clear()
            for resource in resources:
                resource.announce_changes()
            observed = any(resource.observers for resource in resources)
            await clock.wait(self._wake, clock.time() + _CHECK_SECONDS if observed else None)
