"""Real head-ends and real clients in one process, on a clock that can be stepped."""
