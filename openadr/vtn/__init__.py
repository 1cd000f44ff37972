"""The OpenADR VTN. `VtnOperator` is the operator's way to what only OpenADR has."""

from typing import TYPE_CHECKING

from gridcore.binding.model import lazy_exports

if TYPE_CHECKING:
    from openadr.opts import Opt
    from openadr.vtn.operator import VenView, VtnOperator
    from openadr.vtn.publishing import Published
    from openadr.vtn.records import Asked, Registration

__all__ = ["Asked", "Opt", "Published", "Registration", "VenView", "VtnOperator"]

# Loaded on first use, so that reading the settings need not load the server.
__getattr__, __dir__ = lazy_exports(__name__, dict.fromkeys(__all__, "operator"))
