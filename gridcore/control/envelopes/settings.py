"""The [envelopes] table."""

import re
from typing import Annotated

from msgspec import Meta, Struct

from gridcore.limits import Count

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86_400}
_LONGEST = 7 * 86_400


def _seconds(name: str, value: int | str) -> int:
    found = re.fullmatch(r"(\d{1,7}) ?([smhd]?)", str(value).strip(), re.ASCII)
    seconds = int(found[1]) * _UNITS[found[2] or "s"] if found else 0
    if not 0 < seconds <= _LONGEST:
        raise ValueError(f'{name} is a time of up to a week, in seconds or as "30m" or "2h"')
    return seconds


class EnvelopeSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The [envelopes] table."""

    horizon: int | str = "1h"  # a row goes on the wire once its start is this near
    warn_before: int | str = "30m"  # the end of a site's last row
    upload_bytes: Count = 4 * 1024**3  # also after decompression
    history_days: Annotated[int, Meta(ge=1, le=36_500)] = 400

    def __post_init__(self) -> None:
        _seconds("horizon", self.horizon)
        _seconds("warn_before", self.warn_before)

    @property
    def horizon_seconds(self) -> int:
        return _seconds("horizon", self.horizon)

    @property
    def warn_seconds(self) -> int:
        return _seconds("warn_before", self.warn_before)
