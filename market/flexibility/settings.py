"""The [market.flexibility] table."""

from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct


class AdmmSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    rho: Annotated[float, Meta(gt=0, le=1e6)] = 0.5  # money for each kWh
    most_rounds: Annotated[int, Meta(ge=1)] = 1000
    most_seconds: Annotated[float, Meta(gt=0)] | None = None
