"""Devices, their readings and the dispatches to them, in no protocol's terms."""

from gridcore.control.dispatches import Delivery, UnreachableError
from gridcore.devices.registry import ConflictError, NotFoundError
from gridcore.fleet.books import Books, Entry, Run
from gridcore.fleet.fleet import Fleet
from gridcore.fleet.state import State
from gridcore.fleet.upstream import Upstream

__all__ = [
    "Books",
    "ConflictError",
    "Delivery",
    "Entry",
    "Fleet",
    "NotFoundError",
    "Run",
    "State",
    "UnreachableError",
    "Upstream",
]
