"""The running head-end: what it is made of, its workers, its chores and the operator's port."""
