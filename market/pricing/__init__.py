"""Retail pricing: a local price for stored solar energy, and a neighbourhood's schedule."""
