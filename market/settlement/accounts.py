"""What a run comes to, and how that differs from what the ledger holds. No I/O."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

from msgspec import Struct

from gridcore.fleet.billed_energy import EnergyClaim
from gridcore.results import Result
from gridcore.vocabulary import Charge, Reading


class Line(Struct, frozen=True):
    charge: Charge
    energy_wh: float = 0.0


class Account(Struct, frozen=True):
    """One party's part of a run. A party in brackets, such as (grid), is no site."""

    lines: tuple[Line, ...] = ()
    energy_wh: float = 0.0

    @classmethod
    def of(cls, energy_wh: float, *lines: Line) -> "Account":
        return cls(tuple(line for line in lines if line.charge.amount), energy_wh)

    @property
    def total(self) -> Decimal:
        return sum((line.charge.amount for line in self.lines), Decimal(0))


@dataclass(frozen=True)
class Assessment:
    """A run on the readings so far. `missing` says, by site, what is lacking."""

    accounts: dict[str, Account]
    missing: dict[str, str]
    result: Result
    claims: list[EnergyClaim] = field(default_factory=list)
    for_upstream: list[Reading] = field(default_factory=list)
    aliases: list[str] = field(default_factory=list)  # other runs that show the same


class Difference(NamedTuple):
    party: str
    kind: str
    amount: Decimal
    energy_wh: float


def differences(old: Mapping[str, Account], new: Mapping[str, Account]) -> Iterator[Difference]:
    """The entries that turn the sums of `old` into those of `new`."""
    for party in {**old, **new}:
        before, after = (
            {
                line.charge.description: (line.charge.amount, line.energy_wh)
                for line in accounts.get(party, Account()).lines
            }
            for accounts in (old, new)
        )
        for kind in {**before, **after}:
            was, now = (lines.get(kind, (Decimal(0), 0.0)) for lines in (before, after))
            if was != now:
                yield Difference(party, kind, now[0] - was[0], round(now[1] - was[1], 6))
