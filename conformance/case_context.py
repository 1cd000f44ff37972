"""One case while it runs: what it may do, and what it has seen."""

import asyncio
import contextlib
import inspect
import secrets
from collections.abc import Awaitable, Callable, Iterator
from typing import Any, NoReturn, TypeVar, overload

from conformance.cases import Case, CaseEnded, Finding, Verdict
from conformance.drivers import Action, Done, DriverError, PersonDriver
from conformance.exchange import Exchange
from conformance.http import address_of, is_loopback
from conformance.suite import Run

T = TypeVar("T")
Mark = str | None

INTERRUPTED = "the run was interrupted"
_MOST_FINDINGS = 20


class CaseContext:
    """What a case function is given. A suite subclasses it with its way to reach the target.

    A case passes only if at least one expectation was checked. Each takes the `exchange` that
    shows it, what to `mark` there, and the `rule` at stake where the case has several.
    """

    def __init__(self, run: Run, case: Case) -> None:
        self.run, self.case, self.options = run, case, run.options
        self.checks = 0
        self.findings: list[Finding] = []
        self.remark = ""  # what the verdict does not cover
        self.exchanges: list[Exchange] = []
        self.cleanup = contextlib.AsyncExitStack()  # unwound however the case ends
        self.deadline: asyncio.Timeout | None = None  # None while it tidies up
        self.acting = False  # a command is under way, whose effect the case must learn of

    async def begin(self) -> None:
        """For a subclass: what happens before each case."""

    def record(self, exchange: Exchange) -> Exchange:
        exchange.time = exchange.time or self.now()
        self.exchanges.append(exchange)
        self.run.exchanges.append(exchange)
        return exchange

    def check(
        self,
        held: object,
        text: str,
        exchange: Exchange | None = None,
        mark: Mark = None,
        *,
        rule: str | None = None,
    ) -> bool:
        """Note a failure unless it `held`, and carry on. An advisory rule only warns."""
        rules = (rule,) if rule else self.case.rules
        advisory = {r.id for r in self.run.suite.rules if r.advisory} if not held else set()
        verdict = Verdict.WARNING if rules and advisory.issuperset(rules) else Verdict.FAIL
        return self._note(held, Finding(verdict, text, rules, exchange, mark))

    def expect(
        self,
        held: object,
        text: str,
        exchange: Exchange | None = None,
        mark: Mark = None,
        *,
        rule: str | None = None,
    ) -> None:
        """As `check`, but end the case unless it `held`."""
        if not held:
            self.fail(text, exchange, mark, rule=rule)
        self.checks += 1

    def should(
        self,
        held: object,
        text: str,
        exchange: Exchange | None = None,
        mark: Mark = None,
        *,
        rule: str | None = None,
    ) -> bool:
        """Warn unless it `held`, and carry on."""
        rules = (rule,) if rule else self.case.rules
        return self._note(held, Finding(Verdict.WARNING, text, rules, exchange, mark))

    def fail(
        self,
        text: str,
        exchange: Exchange | None = None,
        mark: Mark = None,
        *,
        rule: str | None = None,
    ) -> NoReturn:
        self.check(False, text, exchange, mark, rule=rule)
        raise CaseEnded(Verdict.FAIL, text)

    def skip(self, reason: str) -> NoReturn:
        """The rule applies, but could not be observed."""
        raise CaseEnded(Verdict.SKIPPED, reason)

    def not_applicable(self, reason: str) -> NoReturn:
        raise CaseEnded(Verdict.NOT_APPLICABLE, reason)

    def _note(self, held: object, finding: Finding) -> bool:
        self.checks += 1
        alike = [f.text for f in self.findings if f.verdict == finding.verdict]
        if not held and finding.text not in alike and len(alike) < _MOST_FINDINGS:
            self.findings.append(finding)
        return bool(held)

    def check_schema_verdicts(self, rule: str | None = None) -> None:
        """For a last case: every message of the target that was validated is valid."""
        unjudged = sum(e.theirs.problems is None and _is_payload(e) for e in self.run.exchanges)
        if unjudged:
            self.remark = f"messages not validated, for want of their schema: {unjudged}"
        for exchange in self.run.exchanges:
            if (problems := exchange.theirs.problems) is not None:
                self.checks += 1
                for problem in problems:
                    text = f"{exchange.method} {exchange.path}: {problem.text}"
                    self.check(False, text, exchange, problem.path, rule=rule)

    def now(self) -> float:
        return self.options.clock.time()

    def paced(self, seconds: float) -> float:
        return seconds * self.options.pace

    async def sleep(self, seconds: float) -> None:
        """Wait for `seconds` times the pace."""
        await self.options.clock.sleep(self.paced(seconds))

    async def sleep_until(self, moment: float) -> None:
        await self.options.clock.sleep(max(0.0, moment - self.now()))

    @overload
    async def eventually(
        self, probe: Callable[[], Awaitable[T]], seconds: float = ..., every: float = ...
    ) -> T | None: ...

    @overload
    async def eventually(
        self, probe: Callable[[], T], seconds: float = ..., every: float = ...
    ) -> T | None: ...

    async def eventually(
        self, probe: Callable[[], Any], seconds: float = 30, every: float = 0.2
    ) -> Any:
        """The first true result of `probe`, or None after `seconds` times the pace."""
        end = self.now() + self.paced(seconds)
        while True:
            late = self.now() >= end
            result = probe()
            found = await result if inspect.isawaitable(result) else result
            if found:
                return found
            if late:
                return None
            await self.options.clock.sleep(every)

    async def act(self, action: Action, **values: object) -> Done:
        """Have the target's operator do something. If nobody can, the case is skipped."""
        driver = self.options.driver
        if driver is None:
            self.skip(f"it needs a driver for {action.name}; see --driver")
        if self.deadline and self.options.stop.is_set():
            self.skip(INTERRUPTED)
        for name, value in values.items():
            if isinstance(value, bytes):
                path = values[name] = self.run.scratch / f"{name}-{secrets.token_hex(4)}.xml"
                path.write_bytes(value)
        self.acting = not isinstance(driver, PersonDriver)
        try:
            with self.untimed():
                done = await driver.perform(action, values)
        except DriverError as error:
            self.skip(f"{action.name}: {error}")
        finally:
            self.acting = False
        if action.lasting:
            self.cleanup.push_async_callback(done.stop)
        return done

    async def require_way_back(self) -> None:
        """Skip the case if the server under test could not call the runner."""
        ours, theirs = self.options.host, address_of(self.options.url or "")[0]
        if await is_loopback(ours) and not await is_loopback(theirs):
            self.skip(f"{theirs} cannot call the runner at {ours}; give its address with --listen")

    @contextlib.contextmanager
    def untimed(self) -> Iterator[None]:
        """Stop the case's time while it waits for something other than the target."""
        loop, deadline = asyncio.get_running_loop(), self.deadline
        if deadline is None or deadline.expired() or (end := deadline.when()) is None:
            yield
            return
        left = end - loop.time()
        deadline.reschedule(None)
        try:
            yield
        finally:
            deadline.reschedule(loop.time() + left)


def _is_payload(exchange: Exchange) -> bool:
    return (
        exchange.request.from_target or exchange.status == 200
    ) and exchange.theirs.xml is not None
