"""What `tieline market run` runs, a package for each mechanism.

In each, `scenario.py` is what a user may change, `wire.py` runs it through real servers and
clients, and `studies.py` repeats the paper's experiments on the pure functions.
"""
