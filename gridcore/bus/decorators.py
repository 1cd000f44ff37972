"""Marking functions as handlers, and finding the marks again."""

import inspect
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import timedelta
from types import ModuleType
from typing import Any, TypeVar

from gridcore.errors import TielineError
from gridcore.facts import Fact, IntervalClosed

F = TypeVar("F", bound=Callable[..., Awaitable[None]])
C = TypeVar("C", bound=Callable[..., bool])


class RefusedError(TielineError):
    """Raised by an admission check. The device is told the message."""


@dataclass(frozen=True)
class Interest:
    kind: type[Fact]
    every: timedelta | None
    after: timedelta


def on(
    kind: type[Fact], *, every: timedelta | None = None, after: timedelta = timedelta(0)
) -> Callable[[F], F]:
    """Mark `async def handler(fact, fleet)`, or such a method, to be given facts of one `kind`.

    IntervalClosed needs `every`; intervals are counted from midnight UTC, and the fact comes
    `after` each one's end, which gives its readings time to arrive. Raises TielineError if these do
    not fit the kind, or if the function is not async.
    """
    if not (isinstance(kind, type) and issubclass(kind, Fact)):
        raise TielineError("@on takes a class of fact, as in @on(ReadingReceived)")
    if (kind is IntervalClosed) != (every is not None and every > timedelta(0)):
        raise TielineError("IntervalClosed, and no other fact, needs every=timedelta(...)")

    def mark(function: F) -> F:
        is_async = inspect.iscoroutinefunction(function)
        if not is_async:
            raise TielineError(f"the handler {function.__qualname__} must be `async def`")
        vars(function).setdefault("_interests", []).append(Interest(kind, every, after))
        return function

    return mark


def admit(check: C) -> C:
    """Mark `def check(job, device, now) -> bool`, which runs inside the device's request.

    It must be quick and pure. True claims the job, which then gets no default answer; False
    leaves it alone; RefusedError turns it away.
    """
    vars(check)["_admits"] = True
    return check


def claim(check: C) -> C:
    """Mark `def check(order) -> bool`, which must be quick and pure.

    True takes on an order from upstream, which is then not passed down to the homes as it is.
    """
    vars(check)["_claims"] = True
    return check


@dataclass(frozen=True)
class Handler:
    """Marked functions that share one name, one state and one place in the log.

    They are given one fact at a time, in the order in which the facts were stored.
    """

    name: str
    reactions: list[tuple[Interest, Callable[[Any, Any], Awaitable[None]]]]
    job_checks: list[Callable[..., bool]]
    order_checks: list[Callable[..., bool]]

    @classmethod
    def of(cls, source: object) -> "Handler":
        """From a marked function, or a module or object with some. `handler_name` renames it."""
        members: list[Any]
        if inspect.isroutine(source):
            name, members = f"{source.__module__}.{source.__qualname__}", [source]
        else:
            kind = type(source)
            is_module = isinstance(source, ModuleType)
            name = (
                vars(source)["__name__"] if is_module else f"{kind.__module__}.{kind.__qualname__}"
            )
            found = inspect.getmembers_static(source, inspect.isfunction)
            members = [getattr(source, member) for member, _ in found]
        reactions = [(i, member) for member in members for i in getattr(member, "_interests", ())]
        job_checks = [member for member in members if hasattr(member, "_admits")]
        order_checks = [member for member in members if hasattr(member, "_claims")]
        if not (reactions or job_checks or order_checks):
            raise TielineError(f"{name} has no handler: mark one with @on(SomeFact)")
        return cls(getattr(source, "handler_name", name), reactions, job_checks, order_checks)
