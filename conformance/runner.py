"""Runs a suite's cases, each in bounded time, and turns what they saw into verdicts."""

import asyncio
import contextlib
import itertools
import logging
import tempfile
import time
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from conformance.case_context import INTERRUPTED, CaseContext
from conformance.cases import Case, CaseEnded, Result, Verdict
from conformance.http import ListenError
from conformance.suite import Options, Run, Suite
from conformance.suites import load_suite
from gridcore.errors import TielineError

log = logging.getLogger(__name__)

_CLEANUP_SECONDS = 150.0
_OUT_OF_TIME = "the run's time limit was reached"


@dataclass(frozen=True)
class Report:
    """A run's results, in the suite's order. `report["CORE-001"]` is one case's.

    Internal: `suite`.
    """

    suite: Suite
    target: str
    product: str
    started: datetime
    seconds: float
    results: Sequence[Result]

    @property
    def counts(self) -> dict[Verdict, int]:
        return {v: sum(result.verdict == v for result in self.results) for v in Verdict}

    @property
    def failed(self) -> bool:
        return self.counts[Verdict.FAIL] > 0

    def __getitem__(self, case_id: str) -> Result:
        return {result.id: result for result in self.results}[case_id]


Progress = Callable[[Result, int, int], None]


async def run_suite(name: str, options: Options, progress: Progress | None = None) -> Report:
    """Run the suite `name`, one of sep2-server, sep2-client, vtn and ven, and return its report.

    `progress` is given each result as it comes, how many are done, and how many there are. A case
    that fails is in the report; TielineError is raised only if the run cannot be set up.
    """
    return await run_cases(load_suite(name), options, progress)


async def run_cases(suite: Suite, options: Options, progress: Progress | None = None) -> Report:
    if suite.tests == "server" and not (options.url and options.identities):
        raise TielineError(f"{suite.name} needs the server's URL and --identity FOLDER.")
    chosen, started, began = suite.select(options), datetime.now(UTC), time.monotonic()
    results: dict[str, Result] = {}
    count = itertools.count(1)
    with tempfile.TemporaryDirectory(prefix="tieline-conformance-") as scratch:
        run = Run(suite, options, Path(scratch))
        turns, halted = asyncio.Semaphore(run.jobs), ""
        async with suite.open(run) as new_context:

            async def attempt(case: Case, left: float) -> None:
                results[case.id] = await _try(new_context(case), left)

            async def one(case: Case) -> None:
                async with turns:
                    left = began + options.time_limit - time.monotonic()
                    if result := _left_out(run, case, halted, left):
                        results[case.id] = result
                    else:  # as one of the clock's loops, so that a simulated clock waits for it
                        await options.clock.spawn(attempt(case, left), case.id)
                if progress:
                    progress(results[case.id], next(count), len(chosen))

            for stage in ("first", "together", "alone", "last"):
                staged = [case for case in chosen if case.stage == stage]
                if stage == "together":
                    await asyncio.gather(*map(one, staged))
                    continue
                for case in staged:
                    await one(case)
                    if stage == "first" and results[case.id].verdict == Verdict.FAIL:
                        halted = f"not tried, as {case.id} failed"
    ordered = [results[case.id] for case in chosen]
    target, product = options.url or "a client", options.capabilities.product
    return Report(suite, target, product, started, time.monotonic() - began, ordered)


def _left_out(run: Run, case: Case, halted: str, seconds_left: float) -> Result | None:
    if lacking := [name for name in (case.area, *case.needs) if not run.supports(name)]:
        return Result(case, Verdict.NOT_APPLICABLE, f"the product does not claim {lacking[0]}")
    if halted:
        reason = halted
    elif case.writes and run.options.read_only:
        reason = "it writes to the target, and the run is read-only"
    elif case.driven and run.options.driver is None:
        reason = "it needs the target's operator to act; see --driver"
    elif seconds_left <= 0 and case.stage != "last":
        reason = _OUT_OF_TIME
    elif run.options.stop.is_set() and case.stage != "last":
        reason = INTERRUPTED
    else:
        return None
    return Result(case, Verdict.SKIPPED, reason)


@contextlib.asynccontextmanager
async def _within_run(context: CaseContext, seconds_left: float) -> AsyncIterator[None]:
    """Ends the case as skipped when the run's time is up, or the run is interrupted."""
    stop = context.options.stop

    async def interrupt() -> None:
        while context.acting or not stop.is_set():
            await asyncio.sleep(0.25)
        if not limit.expired():
            limit.reschedule(0)

    if context.case.stage == "last":
        yield
        return
    try:
        async with asyncio.timeout(seconds_left) as limit:
            watching = asyncio.create_task(interrupt())
            try:
                yield
            finally:
                watching.cancel()
    except Exception:
        if not limit.expired():
            raise
        context.skip(INTERRUPTED if stop.is_set() else _OUT_OF_TIME)


async def _try(context: CaseContext, seconds_left: float) -> Result:
    case, began, ended = context.case, time.monotonic(), None
    allowed = context.paced(case.seconds) + 3 * context.options.timeout
    try:
        async with _within_run(context, seconds_left), asyncio.timeout(allowed) as context.deadline:
            await context.begin()
            await case.procedure(context)
    except CaseEnded as early:
        ended = early
    except ListenError as error:
        if case.stage == "first":
            raise
        ended = CaseEnded(Verdict.SKIPPED, str(error))
    except Exception as error:
        last = context.exchanges[-1] if context.exchanges else None
        if context.deadline and context.deadline.expired():
            context.check(False, f"the case did not end within {allowed:g} s", last)
        else:  # an answer that no case foresaw must neither pass nor end the run
            log.debug("%s broke off", case.id, exc_info=True)
            context.check(False, f"the runner could not follow the target: {error!r}", last)
    finally:
        context.deadline = None
        findings, exchanges = list(context.findings), list(context.exchanges)
        with contextlib.suppress(Exception):  # tidying up has no say in the verdict
            async with asyncio.timeout(_CLEANUP_SECONDS):
                await context.cleanup.aclose()
    worst = [f for f in findings if f.verdict == Verdict.FAIL] or findings
    if worst:
        more = f" (and {len(findings) - 1} more)" if len(findings) > 1 else ""
        verdict, detail = worst[0].verdict, worst[0].text + more
    elif ended:
        verdict, detail = ended.verdict, str(ended)
    elif context.checks:
        verdict, detail = Verdict.PASS, f"checks that held: {context.checks}"
    else:
        verdict, detail = Verdict.SKIPPED, "nothing that it judges was observed"
    detail += f"; {context.remark}" if context.remark else ""
    seconds = time.monotonic() - began
    return Result(case, verdict, detail, seconds, findings, exchanges, context.remark)
