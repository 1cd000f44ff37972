"""Deleting many rows in steps that keep no device waiting."""

from sqlalchemy import ColumnElement, Table, delete, select, tuple_

from gridcore.store.engine import Store

_AT_ONCE = 200


async def delete_where(store: Store, table: Table, condition: ColumnElement[bool]) -> None:
    """The rows are found by a reader, so no write waits while a table with no index is searched."""
    some = select(*table.primary_key).where(condition).limit(_AT_ONCE)
    while keys := await store.read_long(lambda db: db.execute(some).all()):
        # SQLite uses the key for a list of tuples only if each column has a list too.
        each = (column.in_({key[n] for key in keys}) for n, column in enumerate(table.primary_key))
        gone = delete(table).where(condition, tuple_(*table.primary_key).in_(keys), *each)
        await store.write(lambda tx, gone=gone: tx.execute(gone), locks=())  # type: ignore[misc]
