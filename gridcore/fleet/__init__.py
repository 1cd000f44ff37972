"""Devices, their readings and the dispatches to them, in no protocol's terms."""

from gridcore.fleet.dispatches import Delivery, UnreachableError
from gridcore.fleet.fleet import Fleet
from gridcore.fleet.registry import ConflictError, NotFoundError

__all__ = ["ConflictError", "Delivery", "Fleet", "NotFoundError", "UnreachableError"]
