"""Transactive demand response: a transformer's agent negotiates a cut with its homes."""

from typing import TYPE_CHECKING

from gridcore.binding.model import lazy_exports

if TYPE_CHECKING:
    from market.tdr.settings import TdrSettings
    from market.tdr.talks import Round, Talks, close_round, open_talks

__all__ = ["Round", "Talks", "TdrSettings", "close_round", "open_talks"]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "Round": "talks",
        "Talks": "talks",
        "TdrSettings": "settings",
        "close_round": "talks",
        "open_talks": "talks",
    },
)
