"""The energy that sites are credited with for using less than their baselines. No I/O."""

from collections.abc import Sequence


def alone(cuts: Sequence[float | None], caps: Sequence[float]) -> list[float]:
    """Each site's cut, from nothing up to its cap. None is missing, and earns nothing yet."""
    return [min(max(cut or 0.0, 0.0), cap) for cut, cap in zip(cuts, caps, strict=True)]


def netted(cuts: Sequence[float | None], caps: Sequence[float]) -> list[float]:
    """As `alone`, but scaled down so that the sum is at most what the sites cut together.

    One home's use wanders far from its baseline, and paying each for its good days pays for noise.
    """
    each, together = alone(cuts, caps), max(sum(cut or 0.0 for cut in cuts), 0.0)
    whole = sum(each)
    return each if whole <= together else [wh * together / whole for wh in each]
