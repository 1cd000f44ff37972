"""The paper's task sizes, with seeded requests and pools of machines to try them on."""

import math
import random
from collections.abc import Sequence
from types import MappingProxyType
from typing import Literal

from msgspec.structs import replace

from market.placement.model import PAPER_TIERS, Request, Tier, usual_deadline

Pool = Literal["cloud-rich", "edge-rich"]

OPERATOR_WORK = 16_703.0
FACILITY_WORK = MappingProxyType(
    {
        "curtailable": 19_369.0,
        "ramped": 874_284.0,
        "shiftable": 9_028.0,
        "flexible": 9_026.0,
        "storage": 15_895.0,
        "thermostatic": 196_891.0,
        "ev": 120_714.0,
    }
)


def draw_requests(count: int, seed: int, tiers: Sequence[Tier] = PAPER_TIERS) -> list[Request]:
    """Each has 2 to 8 facilities, all types being equally likely."""
    draw, sizes = random.Random(seed), list(FACILITY_WORK.values())
    slowest = min(tiers, key=lambda tier: tier.gips)
    drawn = [tuple(draw.choices(sizes, k=draw.randint(2, 8))) for _ in range(count)]
    return [Request(f, OPERATOR_WORK, usual_deadline(f, OPERATOR_WORK, slowest)) for f in drawn]


def machines_for(requests: int, pool: Pool, tiers: Sequence[Tier] = PAPER_TIERS) -> list[Tier]:
    """Edge, fog and cloud, with machines in proportion to the number of requests."""
    shares = (0.5, 0.5, 1) if pool == "cloud-rich" else (1, 0.5, 0.25)
    return [
        replace(tier, machines=math.ceil(share * requests))
        for tier, share in zip(tiers, shares, strict=True)
    ]
