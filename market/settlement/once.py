"""Billing each kWh once, where several mechanisms serve one site."""

from collections import defaultdict
from collections.abc import Iterable
from datetime import datetime, timedelta

from gridcore.fleet import Fleet, billed_energy
from gridcore.fleet.billed_energy import EnergyClaim

_PRECEDENCE = ("flexibility", "pricing", "auction")


def _rank(mechanism: str) -> tuple[int, str]:
    kind = mechanism.partition(":")[0]
    return _PRECEDENCE.index(kind) if kind in _PRECEDENCE else len(_PRECEDENCE), mechanism


async def claim(fleet: Fleet, claims: list[EnergyClaim]) -> None:
    await fleet.write(lambda tx: billed_energy.save(tx, claims))


class BilledElsewhere:
    """What other mechanisms bill, as one of them sees it.

    A block that was sold comes first. The rest is billed by the first in precedence that claims it.
    """

    def __init__(self, mechanism: str, claims: Iterable[EnergyClaim]) -> None:
        self._blocks: dict[str, list[EnergyClaim]] = defaultdict(list)
        self._rests: dict[str, list[EnergyClaim]] = defaultdict(list)
        for one in sorted(claims, key=lambda one: one.start):
            if one.block_wh and one.mechanism != mechanism:
                self._blocks[one.device].append(one)
            if one.takes_rest and _rank(one.mechanism) < _rank(mechanism):
                self._rests[one.device].append(one)

    @classmethod
    async def read(
        cls, fleet: Fleet, mechanism: str, start: datetime, end: datetime
    ) -> "BilledElsewhere":
        return cls(mechanism, await fleet.read(lambda db: billed_energy.during(db, start, end)))

    def share_left(self, site: str, start: datetime, end: datetime) -> float:
        """The share of a period for which no other mechanism bills the site's use."""
        taken, reached = timedelta(0), start
        for one in self._rests.get(site, ()):
            if (until := min(one.end, end)) > (since := max(one.start, reached)):
                taken, reached = taken + (until - since), until
        return 1 - taken / (end - start)

    def left(self, site: str, start: datetime, end: datetime, wh: float) -> float:
        """How much of `wh`, the site's use in a period, is still to be billed."""
        bought = sum(
            one.block_wh
            * max(0, (min(one.end, end) - max(one.start, start)) / (one.end - one.start))
            for one in self._blocks.get(site, ())
        )
        return (wh if wh < 0 else max(0.0, wh - bought)) * self.share_left(site, start, end)
