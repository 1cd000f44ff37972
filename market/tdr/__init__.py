"""Transactive demand response: a transformer's agent negotiates a cut with its homes."""

from typing import TYPE_CHECKING

from gridcore.binding.model import lazy_exports

if TYPE_CHECKING:
    from market.tdr.negotiation import Round, Talks, close_round, open_talks
    from market.tdr.settings import TdrSettings

__all__ = ["Round", "Talks", "TdrSettings", "close_round", "open_talks"]

__getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "Round": "negotiation",
        "Talks": "negotiation",
        "TdrSettings": "settings",
        "close_round": "negotiation",
        "open_talks": "negotiation",
    },
)
