"""A suite, the options of a run, and what all of a run's cases share."""

import difflib
import fnmatch
import threading
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from conformance.capabilities import Capabilities
from conformance.cases import Case, Rule
from conformance.drivers import Action, Driver
from conformance.exchange import Exchange
from gridcore.clock import Clock, SystemClock
from gridcore.errors import TielineError


@dataclass(frozen=True)
class Setting:
    default: str
    help: str
    choices: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `tieline conformance run`.

    Internal: `clock`, `stop`.
    """

    url: str | None = None  # of a server under test
    identities: Sequence[Path] = ()  # ours towards a server; for a client, where to put its own
    host: str = "127.0.0.1"  # where the runner listens, as the target reaches it
    port: int = 0
    only: Sequence[str] = ()  # ids of cases or rules, with * and ?
    function_sets: Sequence[str] = ()
    profiles: Sequence[str] = ()
    capabilities: Capabilities = field(default_factory=Capabilities)
    driver: Driver | None = None
    read_only: bool = False
    pace: float = 1.0  # multiplies every wait
    timeout: float = 10.0  # wall seconds for one answer
    time_limit: float = 4 * 3600  # wall seconds for the whole run
    jobs: int | None = None
    clock: Clock = field(default_factory=SystemClock)
    stop: threading.Event = field(default_factory=threading.Event)  # ends the run in good order
    say: Callable[[str], None] = lambda text: None  # tells the user something, such as our URL


@dataclass(frozen=True)
class Suite:
    """`open` sets a run up, and yields the function that makes each case's context.

    `features` maps what cases may need to whether a product is taken to have it unless it says.
    """

    name: str
    title: str
    tests: Literal["server", "client"]
    rules: Sequence[Rule]
    cases: Sequence[Case]
    open: Callable[["Run"], AbstractAsyncContextManager[Callable[[Case], Any]]]
    features: Mapping[str, bool] = field(default_factory=dict)
    settings: Mapping[str, Setting] = field(default_factory=dict)
    actions: Sequence[Action] = ()
    jobs: int = 8

    @property
    def areas(self) -> list[str]:
        return sorted({case.area for case in self.cases})

    def coverage(self) -> list[tuple[Rule, list[str]]]:
        """Each rule, with the ids of the cases that check it."""
        return [(r, [c.id for c in self.cases if r.id in c.rules]) for r in self.rules]

    def select(self, options: Options) -> list[Case]:
        _known("function set", options.function_sets, self.areas)
        _known("profile", options.profiles, {p for case in self.cases for p in case.profiles})

        def named(case: Case, pattern: str) -> bool:
            names = (name.lower() for name in (case.id, *case.rules))
            return any(fnmatch.fnmatchcase(name, pattern.lower()) for name in names)

        for pattern in options.only:
            if not any(named(case, pattern) for case in self.cases):
                raise TielineError(
                    f"No case or rule is named {pattern!r}. See `tieline conformance list "
                    f"{self.name} --cases`."
                )
        chosen = {
            case.id
            for case in self.cases
            if (not options.only or any(named(case, pattern) for pattern in options.only))
            and (not options.function_sets or case.area in options.function_sets)
            and (not options.profiles or set(case.profiles) & set(options.profiles))
        }
        if not chosen:
            raise TielineError("No case fits all of the selection. Leave a part of it out.")
        return [c for c in self.cases if c.id in chosen or c.stage in ("first", "last")]


@dataclass
class Run:
    suite: Suite
    options: Options
    scratch: Path  # removed when the run ends
    exchanges: list[Exchange] = field(default_factory=list)

    def __post_init__(self) -> None:
        stated = self.options.capabilities
        _known("feature", stated.supports, {*self.suite.features, *self.suite.areas})
        _known("setting", stated.settings, self.suite.settings)
        for name, value in stated.settings.items():
            choices = self.suite.settings[name].choices
            if choices and value not in choices:
                raise TielineError(f"The setting {name} is {' or '.join(choices)}, not {value!r}.")
            if self.suite.settings[name].default.isdecimal():
                self.number(name)

    @property
    def jobs(self) -> int:
        """How many cases run at once. One client can be in one scenario only."""
        if self.suite.tests == "server" and self.options.port:  # each case listens there in turn
            return 1
        driver = self.options.driver
        parallel = driver.parallel if driver else self.suite.tests == "server"
        return self.options.jobs or (self.suite.jobs if parallel else 1)

    def setting(self, name: str) -> str:
        return self.options.capabilities.settings.get(name, self.suite.settings[name].default)

    def number(self, name: str) -> float:
        if not (text := self.setting(name)).replace(".", "", 1).isdecimal():
            raise TielineError(f"The setting {name} is a number, such as 30, not {text!r}.")
        return float(text)

    def supports(self, name: str) -> bool:
        return self.options.capabilities.supports.get(name, self.suite.features.get(name, True))

    def claims(self, name: str) -> bool:
        """Did the vendor say in so many words that the product has it?"""
        return self.options.capabilities.supports.get(name, False)


def _known(what: str, given: Iterable[str], known: Collection[str]) -> None:
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(name.lower(), list(known), n=1)
            hint = f"Did you mean {close[0]}?" if close else f"It has: {', '.join(sorted(known))}."
            raise TielineError(f"This suite has no {what} {name!r}. {hint}")
