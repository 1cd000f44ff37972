"""What a case of the server suite is given, and what its run's cases share."""

import asyncio
import contextlib
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from conformance import tls
from conformance.case_context import CaseContext
from conformance.cases import Case, CaseEnded, Verdict
from conformance.drivers import Action, DriverError
from conformance.exchange import Exchange, load_schema
from conformance.http import Answer, HttpClient, address_of, listening
from conformance.sep2 import content
from conformance.sep2.documents import Fields, Node, new_mrid, node_of, validate
from conformance.sep2.server import actions
from conformance.sep2.server.mock_client import MockClient, by_mrid
from conformance.suite import Run
from gridcore.identity import Identity
from gridcore.pem import Credential
from schemas.locate import find_xsd

T = TypeVar("T")
Document = tuple[str, Fields]

STEERED: Mapping[str, Any] = {"writes": True, "driven": True, "seconds": 240}


@dataclass
class RunState:
    run: Run
    stack: contextlib.AsyncExitStack
    identities: list[Identity]
    skew: float = 0.0  # the server's clock less ours
    tag: str = field(default_factory=lambda: secrets.token_hex(3))
    published: list[str] = field(default_factory=list)
    groups: set[str] = field(default_factory=set)
    admitted: list[str] = field(default_factory=list)
    made: dict[str, Any] = field(default_factory=dict)
    locks: dict[str, asyncio.Lock] = field(default_factory=dict)
    clients: dict[bytes, HttpClient] = field(default_factory=dict)

    def client(self, credential: Credential | None) -> HttpClient:
        key = credential.der if credential else b""
        if key not in self.clients:
            self.clients[key] = HttpClient(tls.client_context(credential), self.run.options.timeout)
            self.stack.push_async_exit(self.clients[key])
        return self.clients[key]

    async def tidy(self) -> None:
        """Have the operator take away what the run had it make."""
        jobs: list[tuple[Action, Fields]] = [(actions.REMOVE, {"targets": self.published})]
        jobs = jobs if self.published else []
        jobs += [(actions.REMOVE_DEVICE, {"name": name}) for name in reversed(self.admitted)]
        jobs += [(actions.REMOVE_GROUPS, {"groups": sorted(self.groups)})] if self.groups else []
        for action, values in jobs:
            try:
                if driver := self.run.options.driver:
                    await driver.perform(action, values)
            except DriverError as error:
                self.run.options.say(f"Left on the server, as {action.name} failed: {error}")


@dataclass
class Inbox:
    """Where the server's notifications arrive."""

    url: str
    status: int = 201
    posted: list[Exchange] = field(default_factory=list)
    received: list[Node] = field(default_factory=list)


class Server(CaseContext):
    def __init__(self, shared: RunState, case: Case) -> None:
        super().__init__(shared.run, case)
        self.shared = shared
        self.me = self.caller(shared.identities[0])
        self._origin = ""  # of the case's listener
        self._inboxes: dict[str, Inbox] = {}

    def caller(self, identity: Identity, edition: str = "") -> MockClient:
        return MockClient(self, identity, self.shared.client(identity.credential), edition)

    async def in_2023(self) -> MockClient:
        """Our own device, asking for level S2. A server of 2018 alone ends the case."""
        caller = self.caller(self.me.identity, "2023")
        root = node_of(got := await caller.request("GET", caller.url))
        if not (got.status == 200 and root and root["@schemaVer"] not in (None, "2.1")):
            if self.run.claims("edition-2023"):
                self.fail(f"{got}: the product claims 2023, and answers in 2018", got, rule="ED-1")
            self.not_applicable("the server does not answer this identity in the 2023 edition")
        return caller

    async def advertised(self, kind: str) -> None:
        """End the case unless the root or an assignment links a list of this kind."""
        root, device = await self.me.root(), await self.me.device()
        assignments = await self.me.items(device.link("FunctionSetAssignmentsList"))
        if not any(one.link(f"{kind}List") for one in assignments):
            self.me.follow(root, f"{kind}List")

    def time(self) -> int:
        """On the server's clock."""
        return int(self.now() + self.shared.skew)

    async def until(self, moment: int) -> None:
        await self.sleep_until(moment - self.shared.skew)

    async def once(self, name: str, make: Callable[[], Awaitable[T]]) -> T:
        """What the first case to ask has made. If that ended early, so does each that asks."""
        lock = self.shared.locks.setdefault(name, asyncio.Lock())
        with self.untimed():
            await lock.acquire()
        try:
            if name not in self.shared.made:
                self.shared.made[name] = await make()
        except CaseEnded as early:
            self.shared.made[name] = early
            raise
        finally:
            lock.release()
        made: T = self.shared.made[name]
        if isinstance(made, CaseEnded):
            verdict = Verdict.SKIPPED if made.verdict == Verdict.FAIL else made.verdict
            raise CaseEnded(verdict, f"without the {name}: {made}")
        return made

    def unique(self, name: str) -> str:
        return f"conformance-{self.shared.tag}-{name}"

    def control(self, modes: Fields, start: int = 0, duration: int = 600, **more: Any) -> Fields:
        """A DERControl that starts `start` seconds from now."""
        now = self.time()
        return content.event(now + start, duration, now, {"DERControlBase": modes}, **more)

    def files(self, documents: Sequence[Document]) -> list[Path]:
        paths = [self.run.scratch / f"{root}-{secrets.token_hex(4)}.xml" for root, _ in documents]
        for path, document in zip(paths, documents, strict=True):
            path.write_bytes(self.me.write(*document))
        return paths

    async def publish(self, *documents: Document, to: str | None = None) -> None:
        """The first is removed when the run ends, and the rest with it."""
        to = to or self.me.identity.name
        await self.act(actions.PUBLISH, files=self.files(documents), to=to)
        if (mrid := documents[0][1]["mRID"]) not in self.shared.published:
            self.shared.published.append(mrid)

    async def add(self, program: Node, *documents: Document) -> None:
        await self.act(actions.ADD, files=self.files(documents), program=program["mRID"])

    async def appears(self, listing: Callable[[], Awaitable[list[Node]]], fields: Fields) -> Node:
        async def found() -> Node | None:
            return by_mrid(await listing(), fields)

        if not (node := await self.eventually(found, 60, every=0.5)):
            text = f"what was published with mRID {fields['mRID']} is not listed"
            self.fail(text, self.exchanges[-1])
        return node

    async def program(self, *held: Document, primacy: int = 100) -> Node:
        """A new DERProgram for our own device, as it is served."""
        fields = {"mRID": new_mrid(), "description": self.case.id[:32], "primacy": primacy}
        await self.publish(("DERProgram", fields), *held)
        return await self.appears(self.me.assigned, fields)

    async def listed(
        self, program: Node, control: Fields, caller: MockClient | None = None
    ) -> Node:
        caller = caller or self.me
        href = caller.follow(program, "DERControlList")
        return await self.appears(lambda: caller.items(href), control)

    def same(self, node: Node, fields: Fields, rule: str | None = None) -> None:
        """It is served as it was given."""
        self.checks += 1
        for at, text in node.differences(fields):
            self.check(False, f"{node.exchange}: {text}", node.exchange, at.mark(), rule=rule)

    def field_is(self, node: Node, path: str, *wanted: int, rule: str | None = None) -> bool:
        text = f"expected {path} {' or '.join(map(str, wanted))}, got {node[path]}"
        return self.check(
            node.number(path) in wanted,
            f"{node.href or node.exchange}: {text}",
            node.exchange,
            node.mark(path),
            rule=rule,
        )

    async def aggregator(self) -> MockClient:
        async def admit() -> Identity:
            if given := self.run.setting("aggregator"):
                return Identity.load(given)
            name = self.unique("aggregator")
            folder = self.run.scratch / name
            await self.act(actions.ADMIT_AGGREGATOR, name=name, folder=folder)
            self.shared.admitted.append(name)
            return Identity.load(folder)

        caller = self.caller(await self.once("aggregator", admit))
        await self.reaches(caller.http, caller.lfdi)
        return caller

    async def another(self) -> MockClient:
        """A client that has nothing to do with our own device."""
        if len(self.shared.identities) > 1:
            return self.caller(self.shared.identities[1])
        if self.options.driver is None or self.options.read_only:
            self.skip("give a second --identity, of an unrelated client")
        return await self.aggregator()

    async def reaches(self, http: HttpClient, lfdi: str) -> Exchange:
        """Ask for EndDeviceList until it holds this LFDI; admission may take a moment."""
        caller = MockClient(self, self.me.identity, http)
        href = self.me.follow(await self.me.root(), "EndDeviceList")

        async def admitted() -> bool:
            got = await caller.request("GET", f"{href}?l=255")
            return got.status == 200 and lfdi.encode() in got.theirs.body.upper()

        await self.eventually(admitted, 30, every=0.5)
        return self.exchanges[-1]

    async def managed(self, name: str, *groups: str) -> str:
        """The LFDI of a device that the operator registers for the aggregator."""
        aggregator = await self.aggregator()

        async def add() -> str:
            lfdi = secrets.token_hex(20).upper()
            await self.act(
                actions.ADD_DEVICE,
                name=self.unique(name),
                lfdi=lfdi,
                aggregator=aggregator.identity.name,
                groups=groups,
            )
            self.shared.admitted.append(self.unique(name))
            self.shared.groups.update(groups)
            await self.reaches(aggregator.http, lfdi)
            return lfdi

        return await self.once(f"device {name}", add)

    async def inbox(self, caller: MockClient) -> Inbox:
        """A case's inboxes share one port, as the user may have opened only one."""
        if not self._origin:
            await self.require_way_back()
            context = tls.server_context([caller.identity.credential], None)
            listener = listening(self._notified, context, self.options.host, self.options.port)
            self._origin = (await self.cleanup.enter_async_context(listener)).url
        path = f"/notifications/{secrets.token_hex(4)}"
        self._inboxes[path] = Inbox(self._origin + path)
        return self._inboxes[path]

    async def _notified(self, exchange: Exchange) -> Answer:
        validate(self.record(exchange).request)
        if (inbox := self._inboxes.get(exchange.path)) is None:
            return 404, {}, b""
        inbox.posted.append(exchange)
        if node := node_of(exchange):
            inbox.received.append(node)
        return inbox.status, {}, b""


@contextlib.asynccontextmanager
async def open_run(run: Run) -> AsyncIterator[Callable[[Case], CaseContext]]:
    address_of(run.options.url or "")
    await asyncio.to_thread(load_schema, find_xsd("2018"))  # if it is missing, say so at once
    identities = [Identity.load(folder) for folder in run.options.identities]
    async with contextlib.AsyncExitStack() as stack:
        shared = RunState(run, stack, identities)
        stack.push_async_callback(shared.tidy)
        yield lambda case: Server(shared, case)
