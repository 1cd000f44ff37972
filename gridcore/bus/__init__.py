"""Delivers stored facts to handlers, at least once and in order."""

from gridcore.bus.decorators import RefusedError, admit, claim, on

__all__ = ["RefusedError", "admit", "claim", "on"]
