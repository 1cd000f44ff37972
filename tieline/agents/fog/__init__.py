"""The fog node: a head-end to its homes, and one client to the utility above."""
