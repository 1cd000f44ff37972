"""A clearing whose voltages an AC power flow has checked."""

import contextlib
from dataclasses import replace

import msgspec

from market.flexibility import ac, admm, network
from market.flexibility.case import Case, Clearing, ClearingError
from market.flexibility.facilities import Executor
from market.flexibility.settings import AdmmSettings

NOTABLE_PU = 1e-4


def clear(
    case: Case, settings: AdmmSettings | None = None, executor: Executor | None = None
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
