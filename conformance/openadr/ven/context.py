"""The runner as a VTN: it starts the VEN, and talks to it by pull, push or XMPP."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field
from pathlib import Path

from conformance import tls
from conformance.cases import Case
from conformance.drivers import Action, DriverError
from conformance.exchange import Message
from conformance.http import HttpClient
from conformance.openadr import payloads as p
from conformance.openadr.certificates import Issuer
from conformance.openadr.documents import Doc, payload_in, service_of, theirs
from conformance.openadr.party import PATH, PROFILE_A, Party, prepare
from conformance.openadr.ven import actions
from conformance.openadr.ven.mock_vtn import VTN_ID, MockVtn
from conformance.suite import Run
from gridcore.files import PRIVATE, replace_file
from gridcore.identity import write_identity
from gridcore.pem import Credential, pem_of, read_certificate

VEN_ID = "ven-under-test"
_FIRST_CONTACT = 600  # seconds, times the pace, for someone to start the VEN


@dataclass
class RunState:
    schemas: dict[str, Path]
    issuer: Issuer
    roots: bytes  # that the VEN's certificate may come from
    identity: Path
    mock: MockVtn | None = None  # kept from case to case, unless each starts its own VEN
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


class Ven(Party):
    """A driver that can serve cases at once starts a VEN for each. Otherwise they share one."""

    def __init__(self, run: Run, case: Case, shared: RunState) -> None:
        super().__init__(run, case, shared.schemas)
        self.shared, self.ven_id = shared, VEN_ID
        claimed = [way for way in ("pull", "xmpp", "push") if run.supports(way)]
        self.transport = self.transport or next(iter(claimed), "")

    @property
    def heard(self) -> list[Doc]:
        return self.mock.heard

    async def begin(self) -> None:
        if self.case.stage == "last":
            return
        if not self.transport:
            self.not_applicable("the product claims no transport of 2.0b")
        shared, driver = self.shared, self.options.driver
        mode = self.transport, "signatures" in self.case.needs or self.run.setting("sign") == "yes"
        if driver and driver.parallel:
            self.mock = self._mock_vtn(mode)
            self.cleanup.push_async_callback(self.mock.stack.aclose)
            await self._start(0)
            return
        with self.untimed():
            await self.cleanup.enter_async_context(shared.turn)
        if shared.mock and shared.mock.mode == mode and not shared.mock.spent:
            self.mock, self.mark = shared.mock, len(shared.mock.heard)
            self.mock.record = self.record
            self.mock.mail.clear()
            self.mock.embedded.clear()
            return
        port = shared.mock.port if shared.mock else self.options.port
        if shared.mock:
            await shared.mock.stack.aclose()
        self.mock = shared.mock = self._mock_vtn(mode)
        await self._start(port)

    def _mock_vtn(self, mode: tuple[str, bool]) -> MockVtn:
        mock = MockVtn(self.run, self.shared.issuer, self.shared.roots, VEN_ID, mode)
        mock.record = self.record
        return mock

    async def _start(self, port: int) -> None:
        mock, driver = self.mock, self.options.driver
        mock.spent = True
        await mock.open(port)
        values = {
            "url": mock.url,
            "identity": self.shared.identity,
            "transport": self.transport,
            "jid": f"{VEN_ID}@{self.options.host}",
            "context": self.run.setting("market_context"),
            "signatures": "on" if mock.signs else "off",
            "sampling": self.steps(5),
            "state": self.run.scratch / f"{p.unique('state')}.db",
        }
        start, first, rule = actions.START, "oadrCreatePartyRegistration", "OADR-405"
        if self.transport == PROFILE_A:
            start, first, rule = actions.START_A, "oadrRequestEvent", "OADR-37"
            values |= {"ven": VEN_ID, "vtn": VTN_ID}
        with self.untimed():
            if driver is None:
                self.options.say(start.ask.format_map(values))
            else:
                try:  # not `act`, as the VEN may outlast this case
                    done = await driver.perform(start, values)
                except DriverError as error:
                    self.skip(f"{start.name}: {error}")
                mock.stack.push_async_callback(done.stop)
            seconds = 150 if driver else _FIRST_CONTACT
            if not await self.eventually(lambda: mock.named(first), seconds, 0.05):
                text = f"no {first} came within {self.paced(seconds):g} s"
                if self.case.stage != "first" and driver is None:
                    self.skip(text)
                self.fail(text, rule=rule)
        mock.spent = False
        if self.transport == PROFILE_A:
            return
        ready = ("oadrRequestEvent", "oadrPoll")
        with self.untimed():  # each has its own limit, and neither is what the case judges
            await self.eventually(lambda: any(doc.name in ready for doc in mock.heard), 30, 0.05)
            await self.deliver(
                mock.sealed(p.payload("oadrRegisterReport", p.request_id(), p.ven(VEN_ID)))
            )

    async def operate(self, action: Action, **values: object) -> None:
        await self.act(action, url=self.mock.url, identity=self.shared.identity, **values)

    async def push(self, body: bytes, credential: Credential | None) -> Doc:
        address = self.mock.registration["oadrTransportAddress"]
        if not address.startswith("https://"):
            self.fail(f"a push VEN needs an https address, not {address!r}", rule="OADR-402")
        service = service_of(payload_in(Message("", [], body)).name)
        url = f"{address.rstrip('/').removesuffix(PATH)}{PATH}/{service}"
        async with HttpClient(tls.client_context(credential), self.options.timeout) as client:
            return theirs(self.record(await client.request("POST", url, dict(p.XML), body)))

    async def deliver(self, body: bytes) -> Doc | None:
        """Send it, and return the transport's reply. For a VEN that pulls, it is only queued."""
        if self.transport == "pull":
            self.mock.mail.append(body)
            return None
        if self.transport == "push":
            return await self.push(body, self.shared.issuer.vtn[0])
        if (stream := self.mock.stream) is None:
            self.fail("the VEN did not log in over XMPP", rule="OADR-515")
        return theirs(self.record(await stream.ask(stream.jid, body, self.options.timeout)))

    async def ask(self, name: str, *content: str) -> Doc:
        body, fetched = self.mock.sealed(p.payload(name, *content)), self.mock.fetched
        fetched.pop(body, None)
        if (told := await self.deliver(body)) is not None:
            return told
        expected, rule = {
            "oadrRegisterReport": ("oadrRegisteredReport", 301),
            "oadrUpdateReport": ("oadrUpdatedReport", 300),
            "oadrCreateReport": ("oadrCreatedReport", 303),
            "oadrCancelReport": ("oadrCanceledReport", 336),
            "oadrCancelPartyRegistration": ("oadrCanceledPartyRegistration", 401),
            "oadrRequestReregistration": ("oadrResponse", 401),
        }[name]

        def answers() -> list[Doc]:  # what came before the poll that took it answers another
            return self.mock.named(expected, fetched[body]) if body in fetched else []

        return (await self.awaited(answers, expected, rule))[0]

    async def offer(self, *reports: str) -> Doc:
        await self.quiet()  # so that the answer to the metadata of its start is not taken for this
        told = await self.ask("oadrRegisterReport", p.request_id(), *reports, p.ven(VEN_ID))
        names = told.texts("oadrReportRequest/reportRequestID")
        if names and self.transport != "pull":  # a poll cannot carry it
            created = p.created_report(told["requestID"], names, VEN_ID)
            if answer := await self.deliver(self.mock.sealed(created)):
                self.answered(answer, "oadrResponse", rule=344)
        return told

    async def metadata(self) -> Doc:
        return await self.awaited(lambda: self.mock.metadata, "oadrRegisterReport", 301)

    async def drop_report(self, name: str) -> None:
        if self.shared.mock and not self.mock.spent:  # the next case has the same VEN
            await self.ask("oadrCancelReport", *p.cancel_report([name], VEN_ID))

    def distribution(self, *events: p.Event, request: str = "", vtn_id: str = VTN_ID) -> bytes:
        echo = "" if self.transport == "pull" else None
        return p.distribution(events, self.now(), vtn_id, request or p.unique("req"), echo)

    def entries(self) -> dict[str, Doc]:
        """The VEN's latest word on each event, since the last distribution."""
        created = self.mock.named("oadrCreatedEvent", self.mark)
        return {entry["eventID"]: entry for doc in created for entry in doc.all("eventResponse")}

    async def distribute(self, *events: p.Event, rule: int, request: str = "") -> list[Doc]:
        """Send the whole list, and return the entry for each event that asks for one."""
        self.from_now()
        self.mock.events = list(events)
        self.cleanup.callback(self.mock.events.clear)
        await self.deliver(self.mock.sealed(self.distribution(*events, request=request)))
        owed = [event.id for event in events if event.respond == "always"]
        what = f"oadrCreatedEvent for {', '.join(owed)}"
        await self.awaited(lambda: self.entries().keys() >= set(owed), what, rule)
        return [self.entries()[name] for name in owed]

    def entry_is(self, entry: Doc, code: str, what: str, rule: int) -> bool:
        text = f"{what}: expected code {code.ljust(3, 'x')}, got {entry.code}"
        return self.holds(entry.code.startswith(code), text, entry.one("responseCode"), rule)

    async def quiet(self, extra: float = 0) -> None:
        await self.awaited(lambda: not self.mock.mail, "a poll", 500)
        await super().quiet(extra)


@contextlib.asynccontextmanager
async def open_run(run: Run) -> AsyncIterator[Callable[[Case], Ven]]:
    folder = run.options.identities[0] if run.options.identities else run.scratch / "identity"
    issuer = _hand_out(run, folder)
    roots = issuer.roots
    if given := run.setting("ven_roots"):
        roots += pem_of(read_certificate(Path(given)))
    shared = RunState(await prepare(run), issuer, roots, folder)
    try:
        yield lambda case: Ven(run, case, shared)
    finally:
        if shared.mock:
            await shared.mock.stack.aclose()


def _hand_out(run: Run, folder: Path) -> Issuer:
    """The root is kept, so that a VEN that was set up for an earlier run is still admitted."""
    kept, details = folder / "runner-root.pem", folder / "identity.json"
    ours = details.is_file() and VEN_ID.encode() in details.read_bytes()  # or it may not be touched
    issuer = Issuer(run.options.host, Credential.load(kept) if ours and kept.exists() else None)
    own = issuer.issue(VEN_ID, with_rsa=run.setting("key_type") == "rsa")
    write_identity(folder, own, issuer.roots, {"name": VEN_ID, "ven_id": VEN_ID}, replace=ours)
    replace_file(kept, issuer.roots + issuer.root.key_pem(), PRIVATE)
    return issuer
