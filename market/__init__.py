"""Market mechanisms. In each, `handlers.py` alone knows the fleet; the rest is pure functions."""
