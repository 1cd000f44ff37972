"""Market mechanisms, a package each.

In each, `settings.py` is its table in tieline.toml, `handlers.py` acts on the fleet, `meters.py`
reads it, `settlement.py` says what a run comes to, `record.py` is what it stores, and `report.py`
what the operator sees. The solvers beside them are pure functions.
"""
