"""The OpenADR VTN. `Vtn.steering` is the operator's way to what only OpenADR has."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from openadr.vtn.server import Vtn

__all__ = ["Vtn"]


def __getattr__(name: str) -> Any:
    # Reading the settings should not load the server.
    if name == "Vtn":
        from openadr.vtn.server import Vtn

        return Vtn
    raise AttributeError(name)
