"""The [upstream] and [community] tables."""

from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta, Struct

Seconds = Annotated[int, Meta(gt=0, le=86_400)]


class UpstreamSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    identity: Path  # as the utility enrolled this node; relative to the data folder
    url: str | None = None
    protocol: Literal["sep2", "openadr"] | None = None
    group: str = "all"
    report: Literal["total", "homes"] = "total"
    interval: Seconds = 60


class CommunitySettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    group: str = "all"
    interval: Seconds = 3600
