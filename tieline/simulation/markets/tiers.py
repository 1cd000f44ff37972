"""A mechanism's head-end, below a utility's."""

import contextlib
from collections.abc import AsyncIterator, Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import msgspec

from gridcore.clock import SimulatedClock
from market.settings import FollowerSettings, MechanismSettings
from tieline.agents.uplinks import ProtocolName
from tieline.simulation.neighbourhood import Neighbourhood

GROUP = "street"
NODE = "node"  # the lower head-end, as the utility knows it


def table_of(settings: MechanismSettings, **fixed: object) -> dict[str, Any]:
    """A scenario's settings, with those that its simulation depends on."""
    follows = {"follow_upstream": True} if isinstance(settings, FollowerSettings) else {}
    return {**msgspec.to_builtins(settings), "group": GROUP, **follows, **fixed}


@contextlib.asynccontextmanager
async def two_tiers(
    folder: Path,
    clock: SimulatedClock,
    protocol: ProtocolName,
    *,
    poll: timedelta,
    interval: timedelta,
    handlers: Sequence[object] = (),
    **tables: Mapping[str, Any],
) -> AsyncIterator[tuple[Neighbourhood, Neighbourhood]]:
    """The utility, and the node that reports to it each `interval` and has the `tables`."""
    async with Neighbourhood(folder / "utility", clock, poll=poll) as utility:
        identity = (await utility.enroll({NODE: protocol}, "nodes"))[NODE]
        above = {"identity": str(identity.folder), "group": GROUP, "interval": interval.seconds}
        async with Neighbourhood(
            folder / NODE, clock, poll=poll, handlers=handlers, upstream=above, **tables
        ) as street:
            yield utility, street
