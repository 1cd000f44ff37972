"""Paying for the operator's own dispatches, as for a program's calls."""
