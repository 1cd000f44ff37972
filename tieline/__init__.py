"""The head-end, its command line and its simulations."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tieline.config import Config
    from tieline.server.headend import HeadEnd

__all__ = ["Config", "HeadEnd"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `tieline --help` need not load a server.
    if name not in __all__:
        raise AttributeError(name)
    module = "tieline.config" if name == "Config" else "tieline.server.headend"
    return getattr(importlib.import_module(module), name)
