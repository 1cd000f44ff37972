"""The [market.tdr] table."""

from decimal import Decimal
from typing import Annotated, Literal

from msgspec import Meta

from market.settings import BaselineTerms, FollowerSettings, Seconds, Share, check_amounts

Mode = Literal["paper", "single"]


class TdrSettings(FollowerSettings, frozen=True, kw_only=True):
    """The [market.tdr] table."""

    mode: Mode = "paper"
    mandatory: bool = True
    limit_watts: Annotated[float, Meta(gt=0)] | None = None  # the transformer's own
    check_seconds: Seconds = 60
    event_seconds: Seconds = 3600  # how long a cut for the transformer's own limit lasts
    notice_seconds: Seconds = 1200  # how long before the utility's event the talks open
    round_seconds: Seconds = 90  # longer than the homes' poll rate
    reward: Decimal = Decimal("0.50")  # for each kWh delivered
    penalty: Decimal = Decimal(0)  # for each kWh of a mandatory cut that was not
    baseline: Literal["history", "before"] = "history"
    method: str | None = None  # a shared baseline method, in place of those two
    adjust: Share = 0.0
    net: bool = True  # the homes are credited with no more than they cut together
    history_days: Annotated[int, Meta(ge=0, le=366)] = 45
    assumed_share: Annotated[float, Meta(ge=0, le=1)] = 0.2  # with neither offer nor history

    def __post_init__(self) -> None:
        check_amounts(reward=self.reward, penalty=self.penalty)
        if self.method:
            BaselineTerms(self.method, self.adjust).check()
