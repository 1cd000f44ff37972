"""The plant's scenario: its members' offers, and the request."""

from typing import Annotated, Literal

from msgspec import Meta, field

from gridcore.sheets import Profiles
from market.history import Floats
from market.vpp.settings import VppSettings
from tieline.simulation.markets.scenario import WiredScenario
from tieline.simulation.markets.vpp import examples


class Scenario(WiredScenario, frozen=True, kw_only=True):
    """The defaults are the paper's case."""

    members: Annotated[int, Meta(ge=1, le=2000)] = 50
    shape: examples.Shape = "smooth"
    pool: Literal["generators", "mixed"] = "generators"
    fixed: bool = True
    one_sky: bool = False  # all members share one error, where each would have its own
    target_kw: Annotated[float, Meta(ge=0.001, le=1e6)] | None = None  # the mean
    upstream_protocol: Literal["sep2", "openadr"] = "openadr"
    cut_off: tuple[str, ...] = ()  # members that lose their link a third of the way through
    draws: Annotated[int, Meta(ge=1, le=1000)] = 1  # pools of each shape in the studies
    solver_seconds: Annotated[float, Meta(gt=0, le=3600)] = 2.0  # for each search in the studies
    sizes: tuple[Annotated[int, Meta(ge=1, le=5000)], ...] = (50, 100, 200, 400)
    vpp: VppSettings = field(default_factory=lambda: VppSettings(deadline_seconds=6))


def offers(
    scenario: Scenario, load: Profiles | None, seed: int
) -> tuple[list[str], Floats, Floats]:
    """The members' names, their kW in each step, and the request."""
    if load:
        kw = examples.evening(load, scenario.members)
        names, asked = list(load.kw)[: len(kw)], examples.homes_request(kw)
    else:
        kw = examples.forecasts(scenario.shape, scenario.members, seed)
        names, asked = (
            [f"member-{n:02}" for n in range(1, len(kw) + 1)],
            examples.curve(len(kw) / 5),
        )
    return names, kw, examples.curve(scenario.target_kw) if scenario.target_kw else asked
