"""What the scenarios have in common."""

from collections.abc import Collection, Iterable
from datetime import time
from typing import Annotated, Literal

from msgspec import Meta, Struct

from gridcore.errors import TielineError

WallTime = Annotated[time, Meta(tz=False)]


class WiredScenario(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    protocol: Literal["sep2", "openadr", "both"] = "both"
    studies: bool = True


def check_names(key: str, given: Iterable[str], known: Collection[str]) -> None:
    if unknown := set(given) - set(known):
        raise TielineError(f"{key} names {min(unknown)!r}; choose from {', '.join(known)}")
