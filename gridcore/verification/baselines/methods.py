"""The baseline methods, on arrays of energy. NaN is missing. No I/O."""

import math
import re
from typing import Literal, NamedTuple

import numpy as np

from gridcore.verification.compliance.axis import Flags, Floats
from gridcore.vocabulary import InvalidValueError

LOOK_BACK_DAYS = 45
ADJUSTED_BY = (-4 * 3600, -3600)  # the fourth to second hours before the event
NAMES = "10-in-10, high-X-of-Y (such as high-4-of-5), recent-days, hour-before or control-group"


class Method(NamedTuple):
    """The mean of the `highest` of the `latest` like days. A day off has at most four like days."""

    kind: Literal["like-days", "recent-days", "hour-before", "control-group"]
    highest: int = 10
    latest: int = 10

    def on(self, is_working_day: bool) -> tuple[int, int]:
        latest = self.latest if is_working_day else min(self.latest, 4)
        return max(1, round(self.highest * latest / self.latest)), latest


def parse(name: str) -> Method:
    text = re.sub(r"[\s_]+", "-", name.strip().lower())
    if text == "10-in-10":
        return Method("like-days")
    if text == "recent-days":
        return Method("recent-days")
    if text == "hour-before":
        return Method("hour-before")
    if text == "control-group":
        return Method("control-group")
    found = re.fullmatch(r"high-(\d\d?)-of-(\d\d?)", text)
    if found is None or not 0 < int(found[1]) <= int(found[2]) <= 30:
        raise InvalidValueError(f"{name[:40]!r} is no baseline method; choose {NAMES}")
    return Method("like-days", int(found[1]), int(found[2]))


def recent_days(totals: Floats, eligible: Flags, latest: int) -> Flags:
    """As `choose_days`, but one day is enough."""
    known = eligible & ~np.isnan(totals)
    return known & (np.cumsum(known, axis=1) <= latest)


def choose_days(totals: Floats, eligible: Flags, highest: int, latest: int) -> Flags:
    """For each site, which days count. Days are columns, the latest first.

    With fewer than half of the days that the method asks for, none does.
    """
    recent = recent_days(totals, eligible, latest)
    order = np.argsort(np.where(recent, -totals, np.inf), axis=1, kind="stable")
    is_high = np.argsort(order, axis=1) < highest
    enough = recent.sum(axis=1, keepdims=True) >= math.ceil(latest / 2)
    chosen: Flags = recent & is_high & enough
    return chosen


def mean_of(values: Floats, chosen: Flags) -> Floats:
    """Over the chosen days on which it is known. `values` is by site, day and slot."""
    counted = chosen[:, :, None] & ~np.isnan(values)
    count = counted.sum(axis=1)
    return np.where(count > 0, np.where(counted, values, 0).sum(axis=1) / count.clip(1), np.nan)


def adjustment(actual: Floats, expected: Floats, cap: float, together: bool) -> Floats:
    """For each site the factor, within 1 ± `cap`. It is 1 where nothing was used to compare by."""
    known = ~np.isnan(actual + expected)
    actual, expected = np.where(known, actual, 0), np.where(known, expected, 0)
    if together:
        actual, expected = (np.full(len(known), one.sum()) for one in (actual, expected))
    ratio = np.divide(actual, expected, np.ones(len(known)), where=expected > 0)
    return ratio.clip(1 - cap, 1 + cap)


def shift_by_control(actual: Floats, expected: Floats) -> Floats | None:
    """By slot, how much more the mean home that was not called used than its own baseline."""
    known = ~np.isnan(actual + expected).any(axis=1)
    return (actual - expected)[known].mean(axis=0) if known.any() else None
