"""What a meter file holds, whatever its format."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Literal, NamedTuple

from gridcore.text import FileError

MOST_WH = 1e10
LONGEST = 400 * 86_400


class Interval(NamedTuple):
    """Energy that the site used; what it exported is negative. `quality` is as a sample's."""

    start: int
    seconds: int
    wh: float
    quality: int


@dataclass
class MeterData:
    """By site, channel and start. A channel is a NEM12 suffix, `forward`, `reverse`, or empty."""

    label: str
    format: Literal["csv", "nem12", "green-button"]
    sites: dict[str, dict[str, dict[int, Interval]]] = field(default_factory=dict)
    lines: dict[str, int] = field(default_factory=dict)  # where each site first appears
    gaps: dict[str, set[int]] = field(default_factory=dict)  # the starts that have no value
    left_out: dict[str, None] = field(default_factory=dict)  # what is not active energy

    def add(self, site: str, channel: str, interval: Interval, line: int | None = None) -> None:
        if not (0 < interval.seconds <= LONGEST and 0 <= interval.start < 2**32):
            problem = "an interval must last from a second to 400 days, between 1970 and 2106"
            raise FileError(self.label, problem, line)
        if not abs(interval.wh) <= MOST_WH:
            raise FileError(self.label, f"{interval.wh:g} Wh is no meter's reading", line)
        self.sites.setdefault(site, {}).setdefault(channel, {})[interval.start] = interval

    def checked(self) -> "MeterData":
        """A gap in one channel is a gap in all, or the rest would pass for the whole site."""
        for site, channels in self.sites.items():
            for name, by_start in channels.items():
                for start in self.gaps.get(site, ()):
                    by_start.pop(start, None)
                channels[name] = dict(sorted(by_start.items()))
                end = 0
                for interval in channels[name].values():
                    if interval.start < end:
                        when = datetime.fromtimestamp(interval.start, UTC)
                        problem = f"two intervals of {site} overlap at {when:%F %T} UTC; keep one"
                        raise FileError(self.label, problem)
                    end = interval.start + interval.seconds
        if not self.sites:
            raise FileError(self.label, "it holds no interval of active energy")
        return self
