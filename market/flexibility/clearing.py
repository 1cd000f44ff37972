"""A clearing whose voltages an AC power flow has checked."""

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace

import msgspec

from gridcore.errors import TielineError
from market.flexibility import ac, admm, network
from market.flexibility.case import Case, Clearing, ClearingError, Market
from market.flexibility.facilities import Executor
from market.flexibility.feeder import Feeder
from market.flexibility.settings import ClearingSettings

NOTABLE_PU = 1e-4


def clear(
    feeder: Feeder,
    market: Market,
    *,
    import_limit_kw: Sequence[float] | None = None,
    export_limit_kw: Sequence[float] | None = None,
) -> Clearing:
    """The day's schedules and nodal prices for `market` on `feeder`.

    `import_limit_kw` and `export_limit_kw` bound the whole feeder, each with a value or `math.inf`
    for each slot. Raises TielineError if they have another length, and ClearingError if no schedule
    meets them, or none is found in time.
    """
    free = [math.inf] * market.slots
    most, export = (free if kw is None else kw for kw in (import_limit_kw, export_limit_kw))
    if not len(most) == len(export) == market.slots or not all(kw >= 0 for kw in (*most, *export)):
        raise TielineError(f"a limit has {market.slots} values of 0 or more, one for each price")
    bounds = {slot: (-export[slot], most[slot]) for slot in range(market.slots)}
    return clear_and_check(Case(feeder, market, bounds))[1]


def clear_and_check(
    case: Case, settings: ClearingSettings | None = None, executor: Executor | None = None
) -> tuple[Case, Clearing, ac.AcCheck]:
    """If losses take a voltage below its limit, it clears once more with a margin for them.

    The case comes back with that margin. Where there is no room for it the first result stands,
    as it is still nearer the limit than no schedule at all, and its check shows the violation.
    """

    def attempt(case: Case) -> tuple[Case, Clearing, ac.AcCheck]:
        clearing = admm.clear(case, settings, executor)
        return case, clearing, ac.check(case.feeder, network.flows_of(case, clearing), case.past)

    outcome = attempt(case)
    if (check := outcome[2]).violation > NOTABLE_PU:
        market = msgspec.structs.replace(case.market, voltage_margin=check.error + NOTABLE_PU)
        with contextlib.suppress(ClearingError):
            return attempt(replace(case, market=market))
    return outcome
