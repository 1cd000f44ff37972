"""Delivers stored facts to handlers, at least once and in order."""

from gridcore.bus.marks import RefusedError, admit, claim, on

__all__ = ["RefusedError", "admit", "claim", "on"]
