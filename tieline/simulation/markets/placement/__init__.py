"""Placements of the flexibility market's tasks."""
