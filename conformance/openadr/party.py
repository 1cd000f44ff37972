"""What the cases of both suites have in common, whichever side the runner plays."""

import asyncio
import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import Any, TypeVar, overload

from conformance.case_context import CaseContext
from conformance.cases import Case, Procedure, case
from conformance.drivers import Action
from conformance.exchange import Exchange, load_schema
from conformance.openadr import payloads as p
from conformance.openadr.documents import Doc
from conformance.openadr.rules import named
from conformance.suite import Run, Setting
from gridcore.errors import TielineError
from gridcore.identity import fingerprint_of
from gridcore.pem import Credential
from openadr import codec, signatures
from schemas.locate import find_xsd

T = TypeVar("T")

PULL, ALL = ("pull",), ("pull", "push", "xmpp")
PROFILE_A = "profile-a"  # as a fourth transport: HTTP pull, in 2.0a
PATH_A, PATH = "/OpenADR2/Simple", "/OpenADR2/Simple/2.0b"
ECC_SUITE, RSA_SUITE = "ECDHE-ECDSA-AES128-SHA256", "AES128-SHA256"
PATIENCE = 120  # seconds, times the pace, for what must come
HOUR = 3600
_POLLS_AT_ONCE = 6
SETTINGS = MappingProxyType(
    {
        "market_context": Setting("http://tieline.example/default", "one that the target accepts"),
        "skew": Setting("5", "seconds by which the target's clock may differ"),
        "schema_a": Setting("", "the path of oadr_20a.xsd, to validate 2.0a messages"),
    }
)


def over(
    transports: Sequence[str], name: str, *rules: int, needs: Sequence[str] = (), **details: Any
) -> Callable[[Procedure], tuple[Case, ...]]:
    """Declare a case once for each transport, as `name.pull` and so on."""
    details = {"writes": True, "seconds": 600, **details}

    def declare(procedure: Procedure) -> tuple[Case, ...]:
        return tuple(
            case(f"{name}.{way}", *named(*rules), profiles=[way], needs=[way, *needs], **details)(
                procedure
            )
            for way in transports
        )

    return declare


async def prepare(run: Run) -> dict[str, Path]:
    """Load the schema of each namespace."""
    schemas = {p.OADR: find_xsd("openadr")}
    if given := run.setting("schema_a"):
        schemas[p.OADR_A] = Path(given)
    for path in schemas.values():
        try:
            await asyncio.to_thread(load_schema, path)
        except TielineError:
            raise
        except Exception as error:  # xmlschema raises many kinds
            raise TielineError(f"{path} cannot be read as an XML schema: {error}") from error
    return schemas


def signed(body: bytes, credential: Credential, now: float | None = None) -> bytes:
    return signatures.sign(codec.read(body).model, credential, now)


class Party(CaseContext, ABC):
    ven_id = ""

    def __init__(self, run: Run, case: Case, schemas: dict[str, Path]) -> None:
        super().__init__(run, case)
        self._schemas = schemas
        self.transport = case.profiles[0] if case.profiles else ""
        self.skew = run.number("skew")
        self.mark = 0  # in what was heard, where `receive` begins to look
        self._taken: set[int] = set()

    def record(self, exchange: Exchange) -> Exchange:
        message = exchange.theirs
        if message.body.strip() and (exchange.request.from_target or exchange.status == 200):
            old = Doc(message.xml).namespace == p.OADR_A
            if schema := self._schemas.get(p.OADR_A if old else p.OADR):
                message.validate(schema)
        return super().record(exchange)

    @abstractmethod
    async def ask(self, name: str, *content: str) -> Doc:
        """Have the target answer a request, by whatever way the case runs."""

    @property
    @abstractmethod
    def heard(self) -> list[Doc]:
        """The target's requests, however they came."""

    @abstractmethod
    async def offer(self, *reports: str) -> Doc:
        """Send our metadata, and return the answer."""

    @abstractmethod
    async def metadata(self) -> Doc:
        """The target's oadrRegisterReport."""

    @abstractmethod
    async def operate(self, action: Action, **values: object) -> None:
        """As `act`, with the values that say which VEN is meant."""

    async def join(self) -> None:
        """Register, if that is the runner's part."""

    async def fetch(self) -> bool:
        """Poll, if that is the runner's part. Returns whether a request came."""
        return False

    async def drop_report(self, name: str) -> None:
        """Cancel a report that would run on into the next case."""

    def action(self, name: str) -> Action:
        return next(action for action in self.run.suite.actions if action.name == name)

    def from_now(self) -> None:
        """Let `receive` pass over all that has come so far."""
        self.mark = len(self.heard)

    async def receive(
        self,
        name: str,
        rule: int,
        fits: Callable[[Doc], object] = bool,
        what: str = "",
        extra: float = 0,
    ) -> Doc:
        """The target's next request of this name that `fits`."""

        async def probe() -> Doc | None:
            for _ in range(_POLLS_AT_ONCE):
                for number, doc in enumerate(self.heard[self.mark :], self.mark):
                    if number not in self._taken and doc.name == name and fits(doc):
                        self._taken.add(number)
                        return doc
                if not await self.fetch():
                    break
            return None

        return await self.awaited(probe, what or name, rule, extra)

    async def wait_until(self, moment: float) -> None:
        """The runner goes on polling meanwhile."""
        while self.now() < moment:
            if not await self.fetch():
                await self.sleep_until(min(moment, self.now() + self.paced(2)))

    async def quiet(self, extra: float = 0) -> None:
        """Long enough for the target to react, if it will."""
        await self.wait_until(self.now() + self.paced(10) + extra)

    def steps(self, seconds: float) -> int:
        """Paced, as the whole seconds that a payload can carry."""
        return math.ceil(self.paced(seconds))

    def event(self, after: int = HOUR, **details: Any) -> p.Event:
        """A new event for this VEN, which starts `after` so many seconds."""
        start, context = int(self.now()) + after, self.run.setting("market_context")
        plain = p.Event(p.unique("ev"), start, context, p.ven(self.ven_id))
        return dataclasses.replace(plain, **details)

    def holds(self, held: object, text: str, doc: Doc, rule: int | None = None) -> bool:
        return self.check(held, text, doc.exchange, doc.mark, rule=f"OADR-{rule}" if rule else None)

    def advise(self, held: object, text: str, doc: Doc, rule: int) -> bool:
        return self.should(held, text, doc.exchange, doc.mark, rule=f"OADR-{rule}")

    def field_is(self, doc: Doc, path: str, value: object, rule: int | None = None) -> bool:
        text = f"{doc.name}: expected {path} {str(value)!r}, got {doc[path]!r}"
        return self.holds(doc[path] == str(value), text, doc.one(path) or doc, rule)

    def answered(self, doc: Doc, name: str, code: str = "200", rule: int | None = None) -> bool:
        """It is this payload, and its code starts with `code`."""
        wanted = f"{name} with code {code.ljust(3, 'x')}" if code else name
        held = doc.name == name and doc.code.startswith(code)
        at = (doc.name == name and doc.one("responseCode")) or doc
        return self.holds(held, f"expected {wanted}, got {describe(doc)}", at, rule)

    def should_refuse(self, doc: Doc, code: str, what: str, rule: int) -> None:
        text = f"{what} should draw {code}; got {describe(doc)}"
        self.advise(doc.code == code, text, doc.one("responseCode") or doc, rule)

    def check_signature(self, doc: Doc, certificate: bytes | None) -> None:
        root = doc.exchange.theirs.xml if doc.exchange else None
        problem = "there is no payload"
        if root is not None and certificate:
            try:
                signatures.Verifier().verify(root, [fingerprint_of(certificate)])
                problem = ""
            except signatures.SignatureError as error:
                problem = str(error)
        self.holds(not problem, f"{doc.name} is not validly signed: {problem}", doc, 514)

    @overload
    async def awaited(
        self,
        probe: Callable[[], Awaitable[T | None]],
        what: str,
        rule: int | None = None,
        extra: float = 0,
    ) -> T: ...
    @overload
    async def awaited(
        self, probe: Callable[[], T | None], what: str, rule: int | None = None, extra: float = 0
    ) -> T: ...
    async def awaited(
        self,
        probe: Callable[[], object],
        what: str,
        rule: int | None = None,
        extra: float = 0,
    ) -> object:
        """The probe's first true result, or the case fails. `extra` seconds are not paced."""
        seconds = PATIENCE + extra / self.options.pace
        polls = self.transport == "pull" and self.run.suite.tests == "server"
        every = self.paced(2) if polls else 0.05
        if not (found := await self.eventually(probe, seconds, every)):
            last = self.exchanges[-1] if self.exchanges else None
            text = f"expected {what} within {self.paced(seconds):g} s"
            self.fail(text, last, rule=f"OADR-{rule}" if rule else None)
        self.checks += 1
        return found


def describe(doc: Doc) -> str:
    if doc or doc.exchange is None:
        return f"{doc.name} {doc.code}".strip() or "nothing"
    return f"no payload: {doc.exchange.outcome}"
