"""Where each home's energy comes from, in whole Wh."""

from collections.abc import Sequence
from decimal import Decimal

from msgspec import Struct
from msgspec.structs import replace

from market.money import split


class Sources(Struct, frozen=True, kw_only=True):
    """`own`, `neighbours`, the award less `unused`, and `grid` sum to `use`."""

    use: int
    own: int = 0
    neighbours: int = 0
    unused: int = 0  # of the award
    grid: int = 0
    given: int = 0  # to neighbours


def _pro_rata(total: int, weights: Sequence[int]) -> list[int]:
    return [int(part) for part in split(Decimal(total), weights, Decimal(1))]


def cover(
    use: Sequence[int],
    generated: Sequence[int],
    stored: Sequence[int],
    cluster_size: int,
    awards: Sequence[int] | None = None,
) -> list[Sources]:
    """Own generation and storage, the award, the cluster's surplus, then the grid.

    Clusters are runs of the roster. Only generation is shared: a home's store is its own.
    """
    homes = []
    for wh, made, kept, won in zip(use, generated, stored, awards or [0] * len(use), strict=True):
        own = min(wh, made + kept)
        left = wh - own - won
        homes.append(Sources(use=wh, own=own, unused=max(0, -left), grid=max(0, left)))
    for first in range(0, len(homes), cluster_size):
        cluster = range(first, min(first + cluster_size, len(homes)))
        spare = [max(0, generated[n] - use[n]) for n in cluster]
        wanted = [homes[n].grid for n in cluster]
        traded = min(sum(spare), sum(wanted))
        shares = zip(cluster, _pro_rata(traded, wanted), _pro_rata(traded, spare), strict=True)
        for n, taken, given in shares:
            homes[n] = replace(homes[n], neighbours=taken, given=given, grid=homes[n].grid - taken)
    return homes


def with_award(sources: Sources, wh: int) -> Sources:
    """An award takes the place of the grid."""
    return replace(sources, grid=max(0, sources.grid - wh), unused=max(0, wh - sources.grid))
