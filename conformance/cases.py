"""What a rule, a case and its result are."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from types import ModuleType
from typing import Any, Literal

from conformance.exchange import Exchange

Procedure = Callable[[Any], Awaitable[None]]
# first: if it fails, the target is not worth asking more. alone: no other case runs meanwhile.
# last: judges what the others saw. First and last cases run under any selection.
Stage = Literal["first", "together", "alone", "last"]


class Verdict(StrEnum):
    """How a case ended. A warning breaks only a recommendation."""

    PASS = "pass"
    FAIL = "fail"
    WARNING = "warning"
    NOT_APPLICABLE = "not applicable"
    SKIPPED = "skipped"


@dataclass(frozen=True)
class Rule:
    id: str
    words: str
    unseen: str = ""  # why no case can show it from outside
    advisory: bool = False  # a SHOULD, or unconfirmed: breaking it is a warning


@dataclass(frozen=True)
class Case:
    id: str
    title: str
    rules: tuple[str, ...]
    procedure: Procedure
    area: str
    profiles: tuple[str, ...]
    needs: tuple[str, ...]
    writes: bool
    driven: bool
    stage: Stage
    seconds: float


def case(
    id: str,
    *rules: str,
    area: str,
    title: str = "",
    profiles: Sequence[str] = (),
    needs: Sequence[str] = (),
    writes: bool = False,
    driven: bool = False,
    stage: Stage = "together",
    seconds: float = 120,
) -> Callable[[Procedure], Case]:
    """Declare a case. Its title is the first line of the function's docstring.

    `area` is its function set or service, and `needs` the suite's features that it depends on.
    A case that `writes` changes the target; a `driven` one cannot start without a driver.
    `seconds`, times the pace, bounds it; time spent in the driver does not count.
    """

    def declare(procedure: Procedure) -> Case:
        named = title or (procedure.__doc__ or id).strip().splitlines()[0]
        lists = tuple(profiles), tuple(needs)
        return Case(id, named, rules, procedure, area, *lists, writes, driven, stage, seconds)

    return declare


def cases_in(*modules: ModuleType) -> tuple[Case, ...]:
    """The cases that modules declare, alone or in tuples, in their order."""
    found: dict[str, Case] = {}
    for module in modules:
        for value in vars(module).values():
            for one in value if isinstance(value, tuple) else (value,):
                if isinstance(one, Case) and found.setdefault(one.id, one) is not one:
                    raise ValueError(f"two cases have the id {one.id}")
    return tuple(found.values())


@dataclass(frozen=True)
class Finding:
    """One broken expectation. `mark` is an element's name or path, or a header's name."""

    verdict: Verdict
    text: str
    rules: tuple[str, ...] = ()
    exchange: Exchange | None = None
    mark: str | None = None


@dataclass(frozen=True)
class Result:
    """How one case ended. `detail` says why.

    Internal: `case`, `findings`, `exchanges`, `remark`.
    """

    case: Case
    verdict: Verdict
    detail: str
    seconds: float = 0.0
    findings: Sequence[Finding] = ()
    exchanges: Sequence[Exchange] = field(default=(), repr=False)
    remark: str = ""  # what the verdict does not cover; `detail` ends with it

    @property
    def id(self) -> str:
        return self.case.id

    @property
    def rules(self) -> tuple[str, ...]:
        return self.case.rules


class CaseEnded(Exception):
    """Ends a case early. A failure has already been noted among its findings."""

    def __init__(self, verdict: Verdict, reason: str) -> None:
        super().__init__(reason)
        self.verdict = verdict
