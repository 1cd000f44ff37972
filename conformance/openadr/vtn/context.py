"""The runner as a VEN, by pull, push or XMPP."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

from conformance import tls
from conformance.cases import Case, CaseEnded
from conformance.drivers import Action
from conformance.exchange import Exchange, Message
from conformance.http import Answer, HttpClient, address_of, listening
from conformance.openadr import payloads as p
from conformance.openadr import xmpp
from conformance.openadr.certificates import Issuer, common_name
from conformance.openadr.documents import Doc, payload_in, service_of, theirs
from conformance.openadr.party import PATH, Party, describe, prepare
from conformance.openadr.vtn import actions
from conformance.suite import Run
from gridcore.identity import Identity
from gridcore.pem import Credential


@dataclass
class RunState:
    url: str  # of the services
    identity: Identity
    schemas: dict[str, Path]
    issuer: Issuer
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)  # at the user's one identity


class Vtn(Party):
    """A driver that can serve cases at once enrols a VEN for each. Otherwise they take turns."""

    def __init__(self, run: Run, case: Case, shared: RunState) -> None:
        super().__init__(run, case, shared.schemas)
        self.shared, self.url = shared, shared.url
        self.credential, self.ven_id = shared.identity.credential, shared.identity.ven_id or ""
        self.registration_id = self.address = ""
        self._heard: list[Doc] = []
        self.services: dict[str, str] = {}
        self.stream: xmpp.Stream | None = None
        self._published: set[str] = set()

    @property
    def heard(self) -> list[Doc]:
        return self._heard

    async def begin(self) -> None:
        if self.case.stage == "last":
            return
        if self.transport == "xmpp" and not self.run.setting("xmpp_url"):
            self.skip("give --set xmpp_url=xmpp://HOST:PORT/VTN-DOMAIN, or disclaim xmpp")
        if self.transport == "push":
            await self.require_way_back()
        driver = self.options.driver
        may_enrol = self.run.supports("more-vens") and not self.options.read_only
        if self.transport and driver and driver.parallel and may_enrol:
            self.ven_id, self.credential = await self.enrol()
        else:
            with self.untimed():
                await self.cleanup.enter_async_context(self.shared.turn)
        self.http = await self.client(self.credential)
        if self.transport == "push":
            await self.listen(self.credential)
        elif self.transport == "xmpp":
            self.stream = await self.log_in(self.credential)
            self.address = self.stream.jid
            await self._discover(self.stream)
        self.cleanup.push_async_callback(self._withdraw_events)

    async def enrol(
        self, profile: str = "2.0b", signatures: str = "optional"
    ) -> tuple[str, Credential]:
        """Have the operator issue one more identity, until the case ends."""
        name = p.unique("ven")
        jid = f"{name}@{self._xmpp_domain}" if self.transport == "xmpp" else ""
        details = {"profile": profile, "signatures": signatures, "jid": jid}
        await self.act(actions.ENROL, ven=name, folder=self.run.scratch / name, **details)
        self.cleanup.push_async_callback(self.act, actions.REMOVE, ven=name)
        return name, Identity.load(self.run.scratch / name).credential

    async def admit(self, lasts: float) -> tuple[str, Credential]:
        """Have the operator admit a certificate of ours, which expires in `lasts` seconds."""
        name = p.unique("ven")
        credential = self.shared.issuer.self_signed(name, lasts)
        (path := self.run.scratch / f"{name}.pem").write_bytes(credential.chain_pem)
        await self.act(actions.ADMIT, ven=name, cert=path)
        self.cleanup.push_async_callback(self.act, actions.REMOVE, ven=name)
        return name, credential

    async def _withdraw_events(self) -> None:
        for event_id in self._published:
            with contextlib.suppress(CaseEnded):
                await self.act(actions.CANCEL, event=event_id)

    async def client(self, credential: Credential | None) -> HttpClient:
        client = HttpClient(tls.client_context(credential), self.options.timeout)
        return await self.cleanup.enter_async_context(client)

    async def listen(self, credential: Credential) -> None:
        async def answer(exchange: Exchange) -> Answer:
            return 200, dict(p.XML), await self._pushed(exchange)

        context = tls.server_context([credential], self.shared.identity.roots)
        listener = listening(answer, context, self.options.host, self.options.port)
        self.address = (await self.cleanup.enter_async_context(listener)).url + "/"

    async def _pushed(self, exchange: Exchange) -> bytes:
        self.heard.append(asked := theirs(self.record(exchange)))
        return p.acknowledgement(asked, self.ven_id) or b""

    @property
    def _xmpp_domain(self) -> str:
        return (
            self.run.setting("xmpp_domain") or urlsplit(self.run.setting("xmpp_url")).hostname or ""
        )

    async def log_in(self, credential: Credential) -> xmpp.Stream:
        where = urlsplit(self.run.setting("xmpp_url"))
        try:
            async with asyncio.timeout(self.options.timeout):
                ends = await asyncio.open_connection(where.hostname, where.port or 5222)
                stream = xmpp.Stream(*ends, self._pushed)
                self.cleanup.callback(stream.close)
                await stream.log_in(self._xmpp_domain, tls.client_context(credential))
        except xmpp.BROKEN as error:
            self.fail(f"no XMPP login by certificate: {error or 'no answer'}", rule="OADR-515")
        self.cleanup.callback(asyncio.create_task(stream.serve()).cancel)
        return stream

    async def discover(self, stream: xmpp.Stream, kind: str, node: str = "") -> Doc:
        domain = urlsplit(self.run.setting("xmpp_url")).path.strip("/") or self._xmpp_domain
        query = f"<query xmlns='{xmpp.DISCO}#{kind}' {node}/>".encode()
        exchange = await stream.ask(domain, query, self.options.timeout, "get")
        self.exchanges.append(exchange)
        return Doc(exchange.theirs.xml, exchange)

    async def _discover(self, stream: xmpp.Stream) -> None:
        listed = await self.discover(stream, "items", f"node='{xmpp.FEATURE}#services'")
        for item in listed.all("item"):
            service = xmpp.attribute(item, "node").rpartition("/")[2]
            self.services[service] = xmpp.attribute(item, "jid")
        if missing := [name for name in xmpp.SERVICES if name not in self.services]:
            self.fail(f"discovery does not list {missing[0]}", listed.exchange, rule="OADR-515")

    async def send(
        self,
        body: bytes,
        *,
        by: HttpClient | None = None,
        url: str = "",
        headers: Mapping[str, str] | None = None,
    ) -> Doc:
        service = service_of(payload_in(Message("", [], body)).name)
        if self.stream and by is None:
            to = self.services.get(service, self.services["EiEvent"])
            exchange = await self.stream.ask(to, body, self.options.timeout)
        else:
            fields = {**dict(p.XML), **(headers or {})}
            url = url or f"{self.url}/{service}"
            exchange = await (by or self.http).request("POST", url, fields, body)
        return theirs(self.record(exchange))

    async def ask(self, name: str, *content: str) -> Doc:
        return await self.send(p.payload(name, *content))

    def registration(self, known_as: str | None = None, ven_id: str | None = None) -> bytes:
        by_xmpp = self.transport == "xmpp"
        return p.payload(
            "oadrCreatePartyRegistration",
            p.request_id() + p.leaf("ei:registrationID", known_as) + p.ven(ven_id),
            p.leaf("o:oadrProfileName", "2.0b"),
            p.leaf("o:oadrTransportName", "xmpp" if by_xmpp else "simpleHttp"),
            p.leaf("o:oadrTransportAddress", self.address or None),
            p.leaf("o:oadrReportOnly", "false") + p.leaf("o:oadrXmlSignature", "false"),
            p.leaf("o:oadrVenName", common_name(self.credential.certificate)),
            p.leaf("o:oadrHttpPullModel", None if by_xmpp else str(not self.address).lower()),
        )

    async def register(self) -> Doc:
        told = await self.send(self.registration(ven_id=self.ven_id or None))
        if not (told.code == "200" and told["venID"] and told["registrationID"]):
            rule = "OADR-403" if self.transport == "pull" else "OADR-38"
            text = f"expected a venID and a registrationID, got {describe(told)}"
            self.fail(text, told.exchange, told.mark, rule=rule)
        self.ven_id, self.registration_id = told["venID"], told["registrationID"]
        return told

    async def offer(self, *reports: str) -> Doc:
        """Send metadata, and take up the requests that come back with the answer."""
        told = await self.ask("oadrRegisterReport", p.request_id(), *reports, p.ven(self.ven_id))
        if names := told.texts("oadrReportRequest/reportRequestID"):
            created = p.created_report(told["requestID"], names, self.ven_id)
            self.answered(await self.send(created), "oadrResponse", rule=344)
        return told

    async def join(self) -> None:
        await self.register()
        await self.offer()

    async def poll(self, ven_id: str | None = None) -> Doc:
        polled = await self.ask("oadrPoll", p.ven(ven_id or self.ven_id))
        if polled and polled.name != "oadrResponse":
            self.heard.append(polled)
            if answer := p.acknowledgement(polled, self.ven_id):
                await self.send(answer)
        return polled

    async def fetch(self) -> bool:
        return self.transport == "pull" and (await self.poll()).name not in ("oadrResponse", "")

    async def metadata(self) -> Doc:
        await self.join()
        offered = await self.receive("oadrRegisterReport", 301)
        await self.wait_until(self.now() + self.paced(3))  # our answer voids requests before it
        return offered

    async def operate(self, action: Action, **values: object) -> None:
        await self.act(action, ven=self.ven_id, **values)

    def event_request(self, limit: int | None = None, ven_id: str = "") -> str:
        asked = p.request_id(), p.ven(ven_id or self.ven_id), p.leaf("p:replyLimit", limit)
        return p.tag("p:eiRequestEvent", *asked)

    async def events(self, limit: int | None = None) -> Doc:
        return await self.ask("oadrRequestEvent", self.event_request(limit))

    def _file(self, events: tuple[p.Event, ...]) -> dict[str, object]:
        summary = "; ".join(
            f"{e.id} from {p.format_time(e.start)}, priority {e.priority}, "
            f"(s, value) {list(e.steps)}"
            for e in events
        )
        return {"file": p.distribution(events, self.now(), "VTN", "file"), "summary": summary}

    async def publish(self, *events: p.Event, to: str = "") -> None:
        await self.act(actions.PUBLISH, ven=to or self.ven_id, **self._file(events))
        self._published |= {event.id for event in events}

    async def modify(self, event: p.Event) -> None:
        await self.act(actions.MODIFY, **self._file((event,)))

    async def try_to_modify(self, event: p.Event) -> None:
        """For an edit that the VTN may well refuse."""
        with contextlib.suppress(CaseEnded):
            await self.modify(event)

    async def cancel(self, event: p.Event) -> None:
        await self.act(actions.CANCEL, event=event.id)
        self._published.discard(event.id)

    async def delivered(self, *events: p.Event, rule: int = 50) -> Doc:
        """The distribution that first holds all of these."""
        what = f"an oadrDistributeEvent with {', '.join(event.id for event in events)}"
        return await self.receive(
            "oadrDistributeEvent", rule, lambda doc: all(doc.event(e.id) for e in events), what
        )

    async def answer(self, listed: Doc, event_id: str, opt: str, number: object = None) -> Doc:
        number = listed.event(event_id)["modificationNumber"] if number is None else number
        entry = (
            p.leaf("ei:responseCode", 200) + p.request_id(listed["./requestID"]),
            p.qualified(event_id, number) + p.leaf("ei:optType", opt),
        )
        entries = p.tag("ei:eventResponses", p.tag("ei:eventResponse", *entry))
        created = p.tag("p:eiCreatedEvent", p.outcome(), entries, p.ven(self.ven_id))
        return await self.ask("oadrCreatedEvent", created)


@contextlib.asynccontextmanager
async def open_run(run: Run) -> AsyncIterator[Callable[[Case], Vtn]]:
    url = (run.options.url or "").rstrip("/").removesuffix(PATH) + PATH
    address_of(run.options.url or "")
    identity = Identity.load(run.options.identities[0])
    shared = RunState(url, identity, await prepare(run), Issuer(run.options.host))
    yield lambda case: Vtn(run, case, shared)
