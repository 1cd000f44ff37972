"""What a case of the client suite is given."""

import asyncio
import contextlib
import json
import re
import secrets
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

from conformance import tls
from conformance.case_context import CaseContext
from conformance.cases import Case
from conformance.drivers import Action, Done
from conformance.exchange import Exchange, load_schema
from conformance.http import Answer, HttpClient
from conformance.sep2 import content
from conformance.sep2.client import actions, serving
from conformance.sep2.client.endpoint import Endpoint
from conformance.sep2.client.mock_server import (
    REPLY_TO,
    Device,
    Group,
    MockServer,
    Program,
    Resource,
)
from conformance.sep2.documents import Fields, Node, node_of, validate
from conformance.sep2.scenarios import Curve
from conformance.suite import Run
from gridcore.errors import TielineError
from gridcore.identity import lfdi_of
from schemas.locate import find_xsd

T = TypeVar("T")
Event = dict[str, Any]


def _printed_limit(change: Any) -> str:
    return str(change["effective"].get("op_mod_max_lim_w")).lower()


class Client(CaseContext):
    """Time goes in slots of three polls, so that a client that polls has time to hear."""

    def __init__(self, run: Run, case: Case, endpoint: Endpoint | None) -> None:
        super().__init__(run, case)
        self._shared_endpoint = endpoint
        self.rate = max(1, round(self.paced(int(run.setting("poll_rate")))))
        self.slot = 3 * self.rate
        self.slack = max(2, self.rate // 2)
        self.intercept: Callable[[Exchange], Answer | None] = lambda exchange: None
        self._running: Done | None = None

    async def begin(self) -> None:
        folder = self.run.scratch / self.case.id
        self.endpoint = endpoint = self._shared_endpoint or Endpoint(self.run, folder, 0)
        if endpoint is not self._shared_endpoint:
            self.cleanup.push_async_callback(endpoint.close)
        self.mock = MockServer(self.now, self.rate, endpoint.pin, Device(endpoint.lfdi, "/device"))
        self.device = self.mock.own  # the one that takes controls
        if not self.run.supports("direct"):
            self.device = Device(endpoint.identity.lfdi[::-1].hex().upper(), "/managed")
            self.mock.managed.append(self.device)
        if self.options.driver is None:  # the client runs on, and so do its mirrors
            self.mock.stored = endpoint.stored
        if not endpoint.usual:
            await endpoint.listen()
        endpoint.answer = self._answer
        self.cleanup.callback(endpoint.release)

    async def _answer(self, exchange: Exchange) -> Answer:
        validate(self.record(exchange).request)
        self.endpoint.seen.append(exchange)
        if exchange.certificate:  # a device may bring a certificate of its own
            self.endpoint.lfdi = self.mock.own.lfdi = lfdi_of(exchange.certificate).hex().upper()
        given = self.intercept(exchange) or serving.answer(self.mock, exchange)
        return serving.negotiated(self.mock, exchange, given)

    async def start(self, *, report: bool = False, feature: str = "none") -> None:
        """Start the client afresh. With no driver it is taken to be running all along."""
        if self.options.driver is None:
            return
        await self.stop()
        self.endpoint.seen.clear()
        self._running = await self.act(
            actions.START,
            url=self.endpoint.url,
            identity=self.endpoint.folder,
            host=self.endpoint.host,
            role="aggregator" if self.mock.managed else "device",
            subscribe="yes" if self.mock.subscribable else "no",
            report="yes" if report else "no",
            edition=self.mock.edition,
            profile=self.mock.profile,
            encoding=self.mock.encoding or "xml",
            category=self.run.setting("device_category")
            if self.run.supports("device-category")
            else "any",
            feature=feature,
        )

    async def stop(self) -> None:
        if self._running:
            await self._running.stop()

    async def awaited(
        self, what: str, probe: Callable[[], T | None], rule: str | None = None, slots: int = 4
    ) -> T:
        """What `probe` finds. The case fails if the client does not bring it about in time."""
        seconds = max(slots * self.slot, 30) / self.options.pace
        if not (found := await self.eventually(probe, seconds, every=min(1, self.rate / 4))):
            self.fail(f"the client did not {what}", rule=rule)
        self.checks += 1
        return found

    async def prompted(
        self, action: Action, what: str, probe: Callable[[], T | None], rule: str, **values: object
    ) -> T:
        """As `awaited`, but the operator is asked unless the client soon does it by itself."""
        if not await self.eventually(probe, max(self.slot, 10) / self.options.pace, every=1):
            await self.act(action, **values)
        return await self.awaited(what, probe, rule)

    async def put(self, name: str, rule: str = "DER-1", device: Device | None = None) -> Node:
        """The latest that the client has PUT to the link of that name."""
        path = f"{(device or self.device).href}/{name}"
        sent = await self.awaited(
            f"PUT {name} to its link", lambda: self.requests("PUT", path), rule
        )
        node = node_of(sent[-1])
        if node is None or node.name != name:
            self.fail(f"expected a {name} as the body", sent[-1], rule=rule)
        return node

    def posted(self, name: str) -> list[Node]:
        """What the client has POSTed to its device's list of that item."""
        nodes = map(node_of, self.requests("POST", f"{self.device.href}/{name}List"))
        return [node for node in nodes if node and node.name == name]

    def requests(self, method: str, path: str) -> list[Exchange]:
        return [one for one in self.endpoint.seen if (one.method, one.path) == (method, path)]

    def sent(self, name: str) -> list[Node]:
        """The bodies with this root since the client was started."""
        return [node for node in map(node_of, self.endpoint.seen) if node and node.name == name]

    def meters(self) -> list[Node]:
        """Each MirrorMeterReading that it has sent, alone or within something."""
        bodies = filter(None, map(node_of, self.endpoint.seen))
        return [meter for body in bodies for meter in body.below("MirrorMeterReading")]

    def manage(self, *groups: Group) -> Device:
        device = Device(secrets.token_hex(20).upper(), f"/device-{secrets.token_hex(3)}", [*groups])
        self.mock.managed.append(device)
        return device

    def assign(self, program: Program) -> Program:
        self.device.groups.append(Group([program]))
        return program

    async def following(
        self, *, report: bool = False, feature: str = "none", rule: str = "FSA-1"
    ) -> None:
        """Start the client, and wait until it has read the program list of every group."""
        await self.start(report=report, feature=feature)
        groups = {g for d in (self.mock.own, *self.mock.managed) for g in d.groups}
        paths = {f"{g.href}/{program.kind}" for g in groups for program in g.programs}
        await self.awaited(
            "read the program list of each of its assignments",
            lambda: all(self.requests("GET", path) for path in paths),
            rule,
        )

    def event(self, program: Program, body: Fields, start: int, lasts: int, **more: Any) -> Event:
        """List an event that starts at a moment of the server's clock."""
        program.events.append(content.event(start, lasts, self.mock.now(), body, **more))
        return program.events[-1]

    def control(
        self, program: Program, modes: Fields, start: int, lasts: int, **more: Any
    ) -> Event:
        base = dict(modes)
        for mode, shape in modes.items():
            if isinstance(shape, Curve):
                base[mode] = {"@href": f"{program.href}/curves/{mode}"}
                curve = content.curve(shape.kind, shape.points, shape.y_reference, self.mock.now())
                program.curves.append({**base[mode], **curve})
        return self.event(program, {"DERControlBase": base}, start, lasts, **more)

    def cancel(self, event: Event) -> None:
        event["EventStatus"] |= {"currentStatus": 2, "dateTime": self.mock.now()}

    def soon(self, slots: float = 1) -> int:
        return self.mock.now() + round(slots * self.slot)

    async def until(self, moment: float) -> None:
        await self.sleep_until(moment - self.mock.skew)

    def responses(self, event: Event, device: Device | None = None) -> list[Node]:
        lfdi = (device or self.device).lfdi
        return [one for one in self.responses_to(event["mRID"]) if one.holds("endDeviceLFDI", lfdi)]

    def responses_to(self, mrid: str) -> list[Node]:
        """In the name of any device."""
        posted = map(node_of, self.requests("POST", REPLY_TO))
        return [node for node in posted if node and node.holds("subject", mrid)]

    async def response(
        self, event: Event, status: int, device: Device | None = None, rule: str = "RSP-6"
    ) -> Node:
        what = f"report status {status} for the event"
        return await self.awaited(what, lambda: self.said(event, status, device), rule)

    def said(self, event: Event, status: int, device: Device | None = None) -> Node | None:
        return next(
            (r for r in self.responses(event, device) if r.number("status") == status), None
        )

    async def reported(
        self, event: Event, *wanted: int, device: Device | None = None, rule: str = "RSP-6"
    ) -> list[Node]:
        """The event has had just these responses, where 7 may be 14. Some may be on their way."""
        patience = self.slot / self.options.pace
        await self.eventually(lambda: len(self.responses(event, device)) >= len(wanted), patience)
        said = self.responses(event, device)
        got = [one.number("status") for one in said]
        self.expect(
            [7 if status == 14 else status for status in got] == list(wanted),
            f"expected the responses {list(wanted)}, got {got}",
            said[-1].exchange if said else None,
            "status",
            rule=rule,
        )
        return said

    def timed(self, response: Node, earliest: int, latest: int, rule: str) -> int:
        """The response says that it happened between these moments, and came at about then."""
        came = int(response.exchange.time) + self.mock.skew
        said = response.number("createdDateTime")
        moment = came if said is None else said
        off = min(moment - earliest, 0) or max(moment - latest, 0)
        way = "late" if off > 0 else "early"
        text = f"status {response['status']} is dated {abs(off)} s too {way}"
        self.check(abs(off) <= self.slack, text, response.exchange, "createdDateTime", rule=rule)
        text = f"status {response['status']} came {earliest - came} s before its time"
        self.check(came >= earliest - self.slack, text, response.exchange, rule=rule)
        return moment

    def _printed(self, device: Device, read: Callable[[Any], str]) -> str | None:
        for line in reversed(self._running.lines if self._running else []):
            with contextlib.suppress(ValueError, AttributeError, LookupError, TypeError):
                change = json.loads(line)
                if change["lfdi"].upper() == device.lfdi:
                    return read(change)
        return None

    async def shown(
        self, action: Action, device: Device, read: Callable[[Any], str], hope: str | None = None
    ) -> str:
        """What a device applies, by the last JSON line that its client printed, or its operator.

        A client that prints is given a slot to come to the `hope`.
        """

        def settled() -> bool:
            printed = self._printed(device, read)
            return printed is not None and hope in (None, printed)

        await self.eventually(settled, self.slot / self.options.pace)
        if (printed := self._printed(device, read)) is not None:
            return printed
        if self.options.driver is None:
            self.skip("its messages were right, but only a driver can see what the device applies")
        return " ".join((await self.act(action, lfdi=device.lfdi)).lines).strip().lower()

    async def applies(
        self, limit: int | None, device: Device, when: str, rule: str = "DER-2"
    ) -> None:
        wanted = str(limit).lower()
        got = await self.shown(actions.READ_LIMIT, device, _printed_limit, wanted)
        text = f"{when}: expected the device to apply opModMaxLimW {wanted}, got {got}"
        self.check(got == wanted, text, rule=rule)

    def subscription(self, path: str) -> Resource | None:
        for one in self.mock.stored.values():
            if urlsplit(one.fields.get("subscribedResource", [""])[0].strip()).path == path:
                return one
        return None

    async def subscribed(self, path: str, what: str) -> Resource:
        return await self.awaited(f"subscribe to {what}", lambda: self.subscription(path), "SUB-2")

    async def notify(
        self,
        subscription: Resource,
        status: int = 0,
        about: str = "",
        respell: Callable[[bytes], bytes] = bytes,
    ) -> Exchange:
        path = subscription.fields["subscribedResource"][0].strip()
        resource = None if status or about else self.mock.resources()[urlsplit(path).path]
        body = serving.notification(
            self.endpoint.origin, subscription, about or path, resource, status
        )
        exi = subscription.fields.get("encoding", ["0"])[0].strip() == "1"
        media, body = serving.in_dialect(self.mock, respell(body), exi=exi)
        url = subscription.fields["notificationURI"][0].strip()
        async with HttpClient(
            tls.client_context(self.endpoint.credential), self.options.timeout
        ) as http:
            return self.record(await http.request("POST", url, {"Content-Type": media}, body))

    async def publish(self, path: str) -> None:
        """Notify the subscriber of this resource, if it has one."""
        if subscription := self.subscription(path):
            got = await self.notify(subscription)
            text = f"a notification: expected 201, got {got.outcome}"
            self.check(got.status == 201, text, got, rule="SUB-8")


@contextlib.asynccontextmanager
async def open_run(run: Run) -> AsyncIterator[Callable[[Case], CaseContext]]:
    options = run.options
    if not run.setting("poll_rate").isdecimal():
        raise TielineError("The setting poll_rate is a whole number of seconds.")
    if not (run.setting("maker").isdecimal() and int(run.setting("maker")) < 2**32):
        raise TielineError("The setting maker is an enterprise number, such as 32473.")
    if not re.fullmatch(r"[0-9a-fA-F]{1,8}", run.setting("device_category")):
        raise TielineError("The setting device_category is up to 8 hex digits, such as 200000.")
    if (file := run.setting("file")) and not (Path(file).is_file() and Path(file).stat().st_size):
        raise TielineError(f"The setting file names {file}, which is missing or empty.")
    schemas = {
        "edition-2023": "2023",
        "csip-aus": "csip-aus",
        "csip-aus-storage": "csip-aus-storage",
    }
    for name in ("2018", *(name for feature, name in schemas.items() if run.supports(feature))):
        await asyncio.to_thread(load_schema, find_xsd(name))  # later it would delay an answer
    if run.jobs > 1:
        if options.driver is None:
            raise TielineError("--jobs needs a driver, to start a client for each case.")
        yield lambda case: Client(run, case, None)
        return
    folder = options.identities[0] if options.identities else run.scratch / "identity"
    endpoint = Endpoint(run, folder, options.port)
    await endpoint.listen()
    options.say(
        f"Listening at {endpoint.url}. The client's identity is in {folder}; PIN {endpoint.pin}."
    )
    try:
        yield lambda case: Client(run, case, endpoint)
    finally:
        await endpoint.close()
