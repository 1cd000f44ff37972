"""One query for the rows of a single key or of a hundred thousand."""

from collections import namedtuple
from collections.abc import Collection, Sequence
from typing import Any

from sqlalchemy import ARRAY, ColumnElement, Select, any_, bindparam

from gridcore.store import Snapshot, batches

_AT_ONCE = 128  # on SQLite
_NAMES = [f"key{number}" for number in range(_AT_ONCE)]


class Lookup:
    """`query`, for the rows whose `column` is one of some keys. Only each key's rows are in order.

    It needs only a few statements, each built once: SQLAlchemy would build an IN list anew.
    """

    def __init__(self, query: Select[*tuple[Any, ...]], column: ColumnElement[Any]) -> None:
        self._query, self._column = query, column
        self._by_length = {1: query.where(column == bindparam(_NAMES[0]))}
        self._any = query.where(column == any_(bindparam("keys", type_=ARRAY(column.type))))
        self._row: Any = namedtuple("Row", query.selected_columns.keys(), rename=True)  # type: ignore[misc]

    def __call__(self, db: Snapshot, keys: Collection[object], **parameters: object) -> list[Any]:
        distinct = list(dict.fromkeys(keys))
        if db.dialect == "sqlite":
            each = batches(distinct, _AT_ONCE)
            return [row for some in each for row in self._padded(db, some, parameters)]
        found = db.execute(self._any, {"keys": distinct, **parameters}).all() if distinct else []
        return list(map(self._row._make, found))  # whose fields are quicker to read than a Row's

    def _padded(
        self, db: Snapshot, keys: Sequence[object], more: dict[str, object]
    ) -> Sequence[Any]:
        length = 1 << (len(keys) - 1).bit_length()
        if (query := self._by_length.get(length)) is None:
            among = self._column.in_([bindparam(name) for name in _NAMES[:length]])
            query = self._by_length[length] = self._query.where(among)
        padded = [*keys, *[keys[0]] * (length - len(keys))]
        return db.rows(query, dict(zip(_NAMES, padded, strict=False), **more))
