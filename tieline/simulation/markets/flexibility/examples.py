"""Feeders, and seeded days of facilities on them."""

from dataclasses import replace

import numpy as np

from market.flexibility import assets
from market.flexibility.assets import Asset, Facility
from market.flexibility.case import Case, Generator, Load, Market
from market.flexibility.feeder import Branch, Feeder
from market.flexibility.files import from_pandapower
from market.history import Floats

KINDS = ("curtailable", "ramped", "shiftable", "flexible", "storage", "thermostatic", "ev")
USUAL_ASSETS = 140  # what the 15-node feeder carries with some congestion

# Parent, r and x of nodes 1 to 14, from Table 2 of Tsaousoglou et al., "Demand Response as a
# Service". That table joins node 6 to itself; here it hangs from node 3.
_TABLE = (
    *((0, 0.0031, 0.0752), (1, 0.0033, 0.0018), (2, 0.0067, 0.0308), (3, 0.0058, 0.0149)),
    *((4, 0.0141, 0.0365), (3, 0.0080, 0.0369), (6, 0.0090, 0.0415), (7, 0.0070, 0.0323)),
    *((8, 0.0037, 0.0169), (9, 0.0090, 0.0415), (2, 0.0275, 0.1270), (11, 0.0315, 0.0814)),
    *((12, 0.0396, 0.1029), (13, 0.0106, 0.0041)),
)
_FLOW_LIMITS = (-0.233, 0.233, -0.233, 0.233)
_SOLAR_AT, _WIND_AT = (2, 13), (5, 8, 10, 11)
_SLOT = np.arange(1, 25)


def feeder15() -> Feeder:
    branches = (
        Branch(f"branch {node}", str(parent), str(node), r, x, *_FLOW_LIMITS)
        for node, (parent, r, x) in enumerate(_TABLE, 1)
    )
    return Feeder("0", tuple(branches))


def feeder33() -> Feeder:
    """Baran and Wu's, with its loads, as pandapower ships it. It has no flow limits."""
    from pandapower.networks import case33bw

    return from_pandapower(case33bw())


def with_lowest_voltage(feeder: Feeder, pu: float) -> Feeder:
    return replace(feeder, branches=tuple(replace(b, v_min=pu) for b in feeder.branches))


def _bell(middle: float, width: float) -> Floats:
    return np.asarray(np.exp(-(((_SLOT - middle) / width) ** 2)))


def _profile(values: Floats) -> tuple[float, ...]:
    return tuple(values.round(5).tolist())


def draw_asset(kind: str, random: np.random.Generator) -> Asset:
    """From the ranges of the paper's Table 1, which has none for vehicles."""

    def between(low: float, high: float) -> float:
        return round(float(random.uniform(low, high)), 4)

    def slot(first: int, last: int) -> int:
        return min(24, int(random.integers(first, last + 1)))

    match kind:
        case "curtailable":
            kw = between(1, 5)
            wanted = _profile(kw * random.uniform(0.7, 1, 24))
            return assets.Curtailable(max_kw=kw, wanted_kw=wanted, discomfort=between(0.25, 0.5))
        case "ramped":
            return assets.Ramped(
                max_kw=(kw := between(10, 15)),
                wanted_kw=_profile(kw * random.uniform(0.7, 1, 24)),
                discomfort=between(0.03, 0.05),
                up_kw=between(4, 6),
                down_kw=between(4, 6),
            )
        case "shiftable":
            kw, arrival = between(2, 12), slot(3, 9) + 11 * slot(0, 1)
            return assets.Shiftable(
                max_kw=kw,
                kwh=3 * kw,
                arrival=arrival,
                due=arrival + 2,
                departure=slot(arrival + 3, arrival + 6),
                impatience=between(1, 1.1),
            )
        case "flexible":
            return assets.Flexible(
                max_kw=2,
                least_kwh=between(4.8, 5.1),
                wanted_kwh=between(5.5, 6),
                arrival=(arrival := slot(1, 21)),
                departure=slot(arrival + 2, arrival + 5),
                value=between(0.25, 0.75),
            )
        case "storage":
            return assets.Storage(max_kw=2.5, kwh=5, stored_kwh=2.5)
        case "thermostatic":
            return assets.Thermostatic(
                max_kw=5,
                outdoor=_profile(86 + 6 * np.cos(2 * np.pi * (_SLOT - 15) / 24)),
                lowest=74,
                highest=83,
                wanted=79,
                initial=79,
                leak=0.9,
                degrees_per_kw=-3,
                discomfort=between(0.15, 0.2),
            )
    return assets.Vehicle(max_kw=7, kwh=between(6, 24), arrival=slot(7, 18))


def example(
    feeder: Feeder,
    seed: int = 1,
    *,
    facilities: int | None = None,
    assets_each: int = 10,
    renewables: float = 1.0,
    load: float = 1.0,
) -> Case:
    """The seven kinds in turn: one facility at each node, or `facilities` at random nodes.

    Loads are the feeder's own, with a peak in the evening, or else a few kW at each node.
    """
    random, nodes = np.random.default_rng(seed), feeder.nodes[1:]
    sites = nodes if facilities is None else random.choice(nodes, facilities).tolist()
    made = [
        Facility(
            name=f"{(kind := KINDS[index % len(KINDS)])}-{index + 1}",
            node=node,
            assets=tuple(draw_asset(kind, random) for _ in range(assets_each)),
        )
        for index, node in enumerate(sites)
    ]
    solar = 40 * np.maximum(0, np.sin(np.pi * (_SLOT - 6) / 14))
    wind = 12 + 8 * np.cos(2 * np.pi * (_SLOT - 3) / 24)
    generators = [
        Generator(
            name=f"{kind}-at-{nodes[at - 1]}", node=nodes[at - 1], kw=_profile(renewables * kw)
        )
        for kind, places, kw in (("solar", _SOLAR_AT, solar), ("wind", _WIND_AT, wind))
        for at in places
        if at <= len(nodes) and renewables
    ]
    shape = load * (0.7 + 0.3 * _bell(19, 3))
    market = Market(
        prices=_profile(0.10 + 0.05 * _bell(9, 2.5) + 0.12 * _bell(19, 2.5)),
        facilities=tuple(made),
        loads=() if feeder.loads else tuple(Load(node=n, kw=_profile(5 * shape)) for n in nodes),
        generators=tuple(generators),
        load_shape=_profile(shape),
    )
    return Case(feeder, market)


def crowd(facilities: int, seed: int = 1) -> Case:
    """One-asset facilities on the 15-node feeder, which grows with their number."""
    scale = facilities / USUAL_ASSETS
    feeder = feeder15().scaled(limits=scale, impedances=1 / scale)
    return example(feeder, seed, facilities=facilities, assets_each=1, renewables=scale, load=scale)
