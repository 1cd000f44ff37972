"""What the timeline is made from: one action, for one site, over one period. No I/O.

Times are whole seconds since 1970, UTC.
"""

import math
from collections.abc import Iterator
from typing import Any, Literal, TypeAlias

from msgspec import Struct
from msgspec.structs import replace

from gridcore.vocabulary import MODES, Action, Dispatch

SourceKind: TypeAlias = Literal["backstop", "envelope", "dispatch", "default", "publication"]
Rank: TypeAlias = tuple[Any, ...]  # the lower outranks

LIMITS = ("export", "import", "generation", "load")
SWITCHES = ("connect", "energize")
CAPPED = frozenset(LIMITS + SWITCHES)  # the modes in which one value can be tighter than another


class Source(Struct, frozen=True, gc=False):
    """Where a value comes from.

    `id` is that of the backstop, the dispatch or the envelope run, the audience of a default, or
    the path or event ID of a publication.
    """

    kind: SourceKind
    id: str


class Claim(Struct, frozen=True, gc=False):
    """It holds from `start` to `end`: the part of its planned period for which it stood."""

    source: Source
    action: Action
    mode: str
    start: float
    end: float
    planned: tuple[float, float]
    known: float  # when it came to address the site
    withdrawn: float = math.inf  # and when it ceased to
    rank: Rank = ()
    audience: str = ""  # a code of audiences.py
    dispatch: Dispatch | None = None
    fallback: bool = False  # a default, ours or published: it holds only where no event does
    spread: float = 0  # the device itself delays the start and the end by up to this
    refusal: str | None = None  # why it cannot be sent

    @property
    def is_ceiling(self) -> bool:
        """Whether it caps all else, rather than competing by rank."""
        if self.mode not in CAPPED:
            return False
        if self.dispatch is not None:
            return self.dispatch.mandatory
        return self.source.kind in ("envelope", "backstop")

    @property
    def resource(self) -> str | None:
        return None if self.dispatch is None else self.dispatch.resource


def claim(
    source: Source, action: Action, start: float, end: float, known: float, **more: Any
) -> Claim:
    planned = (start, end)
    return Claim(
        source, action, MODES[type(action)], max(start, known), end, planned, known, **more
    )


def level(action: Any) -> float:
    """A limit's watts, or 0 for off and 1 for on: the lower is the tighter."""
    return float(action.watts if hasattr(action, "watts") else action.on)


def during(one: Claim, since: float, until: float, **changes: Any) -> Claim:
    """The claim, as far as it addressed the site between two moments. It may hold for no time."""
    if since <= one.known and until >= one.withdrawn and not changes:
        return one
    return replace(
        one,
        start=max(one.start, since),
        end=min(one.end, until),
        known=max(one.known, since),
        withdrawn=min(one.withdrawn, until),
        **changes,
    )


def without(one: Claim, gaps: list[tuple[float, float]]) -> Iterator[Claim]:
    """What is left of a claim outside some periods, which are in order."""
    since = -math.inf
    for start, end in gaps:
        yield during(one, since, start)
        since = end
    if since < math.inf:
        yield during(one, since, math.inf)
