"""One query for the rows of a single key or of a hundred thousand."""

from collections import namedtuple
from collections.abc import Collection, Iterable
from typing import Any

from sqlalchemy import ColumnElement, Select, bindparam

from gridcore.store import Snapshot, batches

_FEW = 4


class Lookup:
    """`query`, for the rows whose `column` is one of some keys."""

    def __init__(self, query: Select[*tuple[Any, ...]], column: ColumnElement[Any]) -> None:
        self._one = query.where(column == bindparam("key"))
        self._many = query.where(column.in_(bindparam("keys", expanding=True)))
        self._row: Any = namedtuple("Row", query.selected_columns.keys(), rename=True)  # type: ignore[misc]

    def __call__(self, db: Snapshot, keys: Collection[object], **parameters: object) -> list[Any]:
        if len(keys) < (_FEW if db.dialect == "sqlite" else 2):  # `rows` is several times quicker
            return [row for key in keys for row in db.rows(self._one, {"key": key, **parameters})]
        found: Iterable[Any] = (
            row
            for some in batches(list(keys))
            for row in db.execute(self._many, {"keys": some, **parameters}).all()
        )
        return list(map(self._row._make, found))  # whose fields are quicker to read than a Row's
