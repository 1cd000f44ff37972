"""A day of the flexibility market."""
