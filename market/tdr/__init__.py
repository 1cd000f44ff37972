"""Transactive demand response: a transformer's agent negotiates a cut with its homes."""
