"""What metered periods show of a site. No I/O.

A step passes only on what a deaf device would not have done by chance: export that sits at the
limit, not merely below it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

from gridcore.verification.commissionings import CommissioningStep, MeteredPeriod, Verdict
from tieline.services.quantities import show_watts

Finding = tuple[Verdict, str]

_REVERSED = "the meter is reversed; turn its clamp round, or tell the controller"
_BAR = 40


def watts(value: float) -> str:
    return show_watts(round(value, -1) + 0.0)


@dataclass(frozen=True)
class Site:
    """`caps_generation` is for a protocol that can send an export limit only as a cap on output."""

    rating: float
    stores: bool = False
    caps_generation: bool = False

    @property
    def tolerance(self) -> float:
        return max(100.0, 0.02 * self.rating)

    def limited(self, period: MeteredPeriod) -> float:
        """The quantity that an export limit acts on."""
        if self.caps_generation and period.generation_watts is not None:
            return period.generation_watts
        return period.export_watts

    def exceeds(self, period: MeteredPeriod, limit: float) -> bool:
        return self.limited(period) > limit + self.tolerance

    def is_reversed(self, before: MeteredPeriod, after: MeteredPeriod) -> bool:
        """Export moved against generation, and by as much."""
        if before.generation_watts is None or after.generation_watts is None:
            return False
        moved = after.generation_watts - before.generation_watts
        mirrored = abs(moved + after.export_watts - before.export_watts) < abs(moved) / 4
        return abs(moved) > 2 * self.tolerance and mirrored


def signs_at_rest(site: Site, period: MeteredPeriod) -> Finding | None:
    """None if only a change of output can tell."""
    export, output, tolerance = period.export_watts, period.generation_watts, site.tolerance
    if output is None:
        if export > tolerance:
            return "passed", f"the site exports {watts(export)}"
        return "inconclusive", "the site does not export, and the DER has no readings of its own"
    both = f"the DER delivers {watts(output)}, and the site exports {watts(export)}"
    if output < -2 * tolerance and not site.stores:
        return (
            "failed",
            f"the DER has no battery, yet reports drawing {watts(-output)}: its sign is reversed",
        )
    if export > max(output, 0) + tolerance:
        return (
            "failed",
            f"{both}, which is more: the meter is reversed, or there is another generator",
        )
    if export > tolerance:
        return "passed", both
    if output > 4 * tolerance:
        return None
    return "inconclusive", f"too little sun to tell: the DER delivers {watts(output)}"


def signs_in_motion(site: Site, before: MeteredPeriod, after: MeteredPeriod) -> Finding:
    fell = (before.generation_watts or 0) - (after.generation_watts or 0)
    rose = before.export_watts - after.export_watts
    way = "rose" if rose >= 0 else "fell"
    moved = f"as generation fell by {watts(fell)}, import {way} by {watts(abs(rose))}"
    if after.generation_watts is None or fell < 2 * site.tolerance:
        return "inconclusive", "generation did not fall when it was limited"
    if site.is_reversed(before, after):
        return "failed", f"{moved}: {_REVERSED}"
    return (
        ("passed", moved)
        if rose > fell / 2
        else ("inconclusive", f"{moved}; the load must have moved")
    )


def export_limit(
    site: Site,
    limit: float,
    start: datetime,
    before: MeteredPeriod,
    after: Sequence[MeteredPeriod],
    default: float | None,
) -> Finding:
    """`after` runs from when the device should have settled until it was within the limit."""
    first, last, tolerance = after[0], after[-1], site.tolerance
    what = "generation" if site.caps_generation and last.generation_watts is not None else "export"
    was, now = site.limited(before), site.limited(last)
    went = f"{what} went from {watts(was)} to {watts(now)}"
    if site.is_reversed(before, last):
        return "failed", f"{went}, against generation: {_REVERSED}"
    if site.exceeds(last, limit):
        if default is not None and abs(now - default) <= tolerance:
            return "failed", f"{went}: it stays on its default of {watts(default)}"
        if now < site.limited(first) - tolerance:
            return "failed", f"{went}: it is too slow, and still above the limit"
        return "failed", f"{went}: it does not follow the limit"
    if site.exceeds(first, limit):
        took = (last.start - start).total_seconds()
        return (
            "failed",
            f"it is too slow: {what} was {watts(site.limited(first))} at first, and within the "
            f"limit only after {took:.0f} s",
        )
    output = last.generation_watts
    if output is not None and abs(output - limit) <= tolerance and now < limit - 2 * tolerance:
        if limit:  # at 0 W, a cloud or a controller that errs on the safe side looks the same
            return (
                "failed",
                f"{went}, with generation at {watts(output)}: it limits generation, not export, "
                "and wastes what the home would use",
            )
        return "inconclusive", f"{went}, with no generation at all"
    if now < limit - 2 * tolerance:
        return "inconclusive", f"{went}, which is below the limit: too little sun to tell"
    if abs(was - now) < 2 * tolerance:
        return "inconclusive", f"{went}, which is too small a change to tell"
    return "passed", went


def disconnection(site: Site, before: MeteredPeriod, after: MeteredPeriod) -> Finding:
    output = after.generation_watts
    if output is None:
        went = f"export went from {watts(before.export_watts)} to {watts(after.export_watts)}"
        return "failed" if after.export_watts > site.tolerance else "passed", went
    went = f"generation went from {watts(before.generation_watts or 0)} to {watts(output)}"
    return "failed" if abs(output) > site.tolerance else "passed", went


def fall_back(
    site: Site, default: float | None, held: MeteredPeriod, after: MeteredPeriod
) -> Finding:
    """`held` is the last period under the test's own control."""
    was, now, tolerance = site.limited(held), site.limited(after), site.tolerance
    went = f"it went from {watts(was)} to {watts(now)}"
    under = "with no default" if default is None else f"under its default of {watts(default)}"
    if default is not None and site.exceeds(after, default):
        return "failed", f"{went}, which is above its default of {watts(default)}"
    if now > was + 2 * tolerance or (default is not None and site.exceeds(held, default)):
        return "passed", f"{went}, {under}"
    if abs(now - was) <= tolerance and (after.generation_watts or 0) > tolerance:
        return "failed", f"{went}: it keeps the limit that was cancelled"
    return "inconclusive", f"{went}: there is too little sun, or it keeps what was cancelled"


def conclusion(steps: Sequence[CommissioningStep]) -> Finding:
    """A fall-back that cannot be seen, as under an envelope, holds no device back."""
    if failed := [step.name for step in steps if step.verdict == "failed"]:
        return "failed", f"it failed in: {', '.join(failed)}"
    passed = {step.name for step in steps if step.verdict == "passed"}
    needed = [
        step.name
        for step in steps
        if step.name in ("signs", "disconnect") and step.name not in passed
    ]
    if not any(name.startswith("export limit") for name in passed):
        needed.append("export limit")
    if needed:
        return "inconclusive", f"nothing failed, but this could not be told: {', '.join(needed)}"
    return "passed", "it follows an export limit"


def plot(periods: Sequence[MeteredPeriod]) -> list[str]:
    """A bar of export for each period: `#` for export, `-` for import, and `|` at the limit."""
    values = [v for one in periods for v in (0, one.export_watts, one.limit_watts or 0)]
    low, high = min(values, default=0), max(values, default=0)

    def column(value: float) -> int:
        return round((value - low) / (high - low or 1) * _BAR)

    lines = []
    for one in periods:
        cells = [" "] * (_BAR + 1)
        left, right = sorted((column(0), column(one.export_watts)))
        cells[left:right] = ("#" if one.export_watts > 0 else "-") * (right - left)
        if one.limit_watts is not None:
            cells[column(one.limit_watts)] = "|"
        lines.append(f"{''.join(cells)} {watts(one.export_watts)}")
    return lines
