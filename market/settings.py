"""What the [market.NAME] tables have in common."""

from decimal import Decimal
from typing import Annotated, Any, NamedTuple

from msgspec import Meta, Struct

from gridcore.vocabulary import InvalidValueError

Seconds = Annotated[int, Meta(gt=0, le=86_400)]

PV_RESOURCES, BATTERY_RESOURCES = ("pv", "solar"), ("battery",)
Resources = Annotated[tuple[str, ...], Meta(min_length=1)]  # as homes name a part in readings


Name = Annotated[str, Meta(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,31}$")]


class GroupSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    group: str = "all"


class MechanismSettings(GroupSettings, frozen=True, kw_only=True):
    settle_seconds: Seconds = 900  # how long after a run it is first settled
    final_days: Annotated[int, Meta(ge=0, le=100)] = 7  # how long after that it is still adjusted


class FollowerSettings(MechanismSettings, frozen=True, kw_only=True):
    follow_upstream: bool = True  # whether it hears the utility's orders, and reports to it


Share = Annotated[float, Meta(ge=0, le=1)]


class BaselineTerms(NamedTuple):
    """As `Fleet.baseline` takes them."""

    method: str = "10-in-10"
    adjust: float = 0.0
    together: bool = False
    control: str = "all"

    def for_fleet(self) -> dict[str, Any]:
        return self._asdict()

    def check(self) -> None:
        if self.method != "10-in-10":
            from gridcore.verification.baselines import queries  # numpy

            try:
                queries.checked(queries.Choice(self.method, self.adjust, self.together))
            except InvalidValueError as error:
                raise ValueError(str(error)) from None


def check_amounts(**amounts: Decimal) -> None:
    for key, amount in amounts.items():
        if not (amount.is_finite() and 0 <= amount <= 10_000):
            raise ValueError(f"{key} is an amount from 0 to 10000 for each kWh")
