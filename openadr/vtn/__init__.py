"""The OpenADR VTN. `VtnOperator` is the operator's way to what only OpenADR has."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from openadr.opts import Opt
    from openadr.vtn.operator import VenView, VtnOperator
    from openadr.vtn.publishing import Published
    from openadr.vtn.records import Asked, Registration

__all__ = ["Asked", "Opt", "Published", "Registration", "VenView", "VtnOperator"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that reading the settings need not load the server.
    if name not in __all__:
        raise AttributeError(name)
    return getattr(importlib.import_module("openadr.vtn.operator"), name)
