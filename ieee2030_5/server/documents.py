"""Stored resources, filed by path, and the change keys that stand for them."""

import contextlib
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import msgspec
from sqlalchemy import ColumnElement, Executable, bindparam, delete, func, literal_column, select

from gridcore import binding
from gridcore.control import audiences
from gridcore.devices.lookups import Lookup
from gridcore.devices.registry import device_key
from gridcore.store import Snapshot, Transaction
from gridcore.store.transaction import dialect_insert
from gridcore.vocabulary import require_identifier
from ieee2030_5 import model as m
from ieee2030_5.server.tables import counters, documents

RESPONSES = "/rsps/1/rsp"
ANY_AUDIENCE = "any"
PUBLISHED_ROOTS = ("/derp", "/dr", "/tp", "/msg", "/bill", "/ppy", "/file", "/upt")

# Their modes may be subclasses that carry `disabled`, which only the slower form keeps.
_POLYMORPHIC = ("DERControl", "DefaultDERControl", "CurrentDERControls")

_SELDOM_CHANGED = re.compile(
    r"sep2:(?:/edev/(\d+)/(?!der/|dstat|ps)|/derp/(\d+)-|/\w+@d(\d+)$)"
).match

_ONE = select(documents).where(documents.c.href == bindparam("href"))
_AT = Lookup(select(documents), documents.c.href)
_UNDER = select(documents).where(documents.c.parent == bindparam("parent"))
_UNDER_FOR = Lookup(_UNDER, documents.c.audience)
_IS_PUBLISHED = documents.c.parent.in_([literal_column(f"'{root}'") for root in PUBLISHED_ROOTS])
_PUBLISHED_FOR = Lookup(select(documents).where(_IS_PUBLISHED), documents.c.audience)
_KEYED = select(documents).where(documents.c.key == bindparam("key"))
_KEYED_FOR = select(documents).where(
    documents.c.parent == bindparam("parent"),
    documents.c.audience == bindparam("audience"),
    documents.c.key == bindparam("key"),
)
_COUNT = select(func.count()).where(documents.c.parent == bindparam("parent"))
_COUNT_FOR = _COUNT.where(documents.c.audience == bindparam("audience"))
_COUNTS_OF_DEVICE = (
    select(documents.c.parent, func.count())
    .where(documents.c.device_id == bindparam("device"), documents.c.parent.like("/edev/%"))
    .group_by(documents.c.parent)
)


@dataclass(slots=True)
class Document:
    href: str
    parent: str
    audience: str
    model: Any
    key: str | None = None
    until: float | None = None


def is_shared(parent: str) -> bool:
    """Whether a list holds items of many audiences, so that each caller sees a part of it."""
    return parent.count("/") == 1 or parent == RESPONSES


def change_key(parent: str, audience: str = "") -> str:
    return f"sep2:{parent}@{audience}" if is_shared(parent) else f"sep2:{parent}"


def coarse_key(key: str) -> str:
    """One key for all of a site's documents that seldom change. It is touched with each of them."""
    found = _SELDOM_CHANGED(key)
    return f"sep2:site:{found[found.lastindex or 0]}" if found else key


def touch(tx: Transaction, parent: str, audience: str) -> None:
    key = change_key(parent, audience)
    tx.touch(key, coarse_key(key), change_key(parent, ANY_AUDIENCE))
    if parent.startswith(("/derp", "/dr")) or parent.endswith("/dercap"):  # timelines read these
        tx.touch(audiences.change_key(audience))


def encode(model: Any) -> bytes:
    exact = type(model).__name__ in _POLYMORPHIC
    return msgspec.json.encode(binding.to_json(model) if exact else model)


def decode(type_name: str, body: bytes) -> Any:
    if type_name in _POLYMORPHIC:
        return binding.from_json(msgspec.json.decode(body), m)
    return _decoder(type_name).decode(body)


@cache
def _decoder(type_name: str) -> msgspec.json.Decoder[Any]:
    return msgspec.json.Decoder(getattr(m, type_name))


def _read(rows: Iterable[Any]) -> list[Document]:
    """In the order of their numbers, so that a list's ties fall alike on every page."""
    found = []
    for row in sorted(rows, key=lambda row: (len(row.href), row.href)):
        model = decode(row.type, row.body)
        model.href = row.href
        found.append(Document(row.href, row.parent, row.audience, model, row.key, row.until))
    return found


def get(db: Snapshot, href: str) -> Document | None:
    return next(iter(_read(db.rows(_ONE, {"href": href}))), None)


def get_all(db: Snapshot, hrefs: Collection[str]) -> dict[str, Document]:
    return {document.href: document for document in _read(_AT(db, hrefs))}


def under(db: Snapshot, parent: str, codes: Sequence[str] | None = None) -> list[Document]:
    if codes is None:
        return _read(db.rows(_UNDER, {"parent": parent}))
    return _read(_UNDER_FOR(db, codes, parent=parent))


class Published:
    """The top-level lists of some audiences, read in one statement for one snapshot."""

    def __init__(self, db: Snapshot) -> None:
        self._db = db
        self._rows: dict[str, list[Any]] = {}

    def under(self, parent: str, codes: Sequence[str], likely: Sequence[str]) -> list[Document]:
        """`likely` are further audiences that may be asked for next."""
        if not self._rows.keys() >= set(codes):
            missing = {*codes, *likely} - self._rows.keys()
            self._rows |= {code: [] for code in missing}
            for row in _PUBLISHED_FOR(self._db, missing):
                self._rows[row.audience].append(row)
        found = [row for code in set(codes) for row in self._rows[code] if row.parent == parent]
        return _read(found) if found else []


def where(db: Snapshot, condition: ColumnElement[bool]) -> list[Document]:
    return _read(db.execute(select(documents).where(condition)))


def with_key(db: Snapshot, key: str) -> list[Document]:
    return _read(db.rows(_KEYED, {"key": key}))


def find_by_key(db: Snapshot, parent: str, audience: str, key: str) -> Document | None:
    """The item of a list that has this key already."""
    return next(
        iter(_read(db.rows(_KEYED_FOR, {"parent": parent, "audience": audience, "key": key}))), None
    )


def count(db: Snapshot, parent: str, audience: str | None = None) -> int:
    query = _COUNT if audience is None else _COUNT_FOR
    total: int = db.rows(query, {"parent": parent, "audience": audience})[0][0]
    return total


def counts_of(db: Snapshot, device_id: int) -> dict[str, int]:
    """The length of each list under a device's EndDevice."""
    return {row[0]: row[1] for row in db.rows(_COUNTS_OF_DEVICE, {"device": device_id})}


def put(tx: Transaction, *some: Document, refiled: bool = True) -> None:
    """Without `refiled`, only the body of one that exists can change, which spares the indexes."""
    rows = []
    for document in some:
        require_identifier(document.href, "a resource's path")
        require_identifier(document.key or "", "what identifies a resource")
        owner = audiences.device_in(document.audience)
        if owner is None:
            tx.lock_all()
        else:
            tx.lock(device_key(owner))
        touch(tx, document.parent, document.audience)
        rows.append(
            {
                "href": document.href,
                "parent": document.parent,
                "audience": document.audience,
                "device_id": owner,
                "type": type(document.model).__name__,
                "key": document.key,
                "until": document.until,
                "body": encode(document.model),
            }
        )
    tx.upsert(documents, rows, replace=refiled or ("body",))


def subtree(href: str, audience: str) -> ColumnElement[bool]:
    owned = documents.c.device_id == audiences.device_in(audience)
    return owned & ((documents.c.href == href) | documents.c.href.like(f"{href}/%"))


def remove(tx: Transaction, condition: ColumnElement[bool]) -> int:
    gone = delete(documents).where(condition).returning(documents.c.parent, documents.c.audience)
    rows = tx.execute(gone).all()
    for parent, audience in set(map(tuple, rows)):
        touch(tx, parent, audience)
    return len(rows)


def trim(tx: Transaction, parent: str, audience: str, most: int) -> None:
    """Keep those `most` items of an audience's list that would be kept the longest."""
    if (excess := count(tx, parent, audience) - most) > 0:
        own = (documents.c.parent == parent) & (documents.c.audience == audience)
        oldest = select(documents.c.href).where(own).order_by(documents.c.until).limit(excess)
        remove(tx, documents.c.href.in_(oldest))


@cache
def _advance(dialect: str) -> Executable:
    statement = dialect_insert(dialect, counters).values(name=bindparam("counter"), value=1)
    step = {"value": counters.c.value + 1}
    return statement.on_conflict_do_update(index_elements=["name"], set_=step).returning(
        counters.c.value
    )


def next_number(tx: Transaction, counter: str) -> int:
    """A number for a new item's path. None is ever used again."""
    with contextlib.ExitStack() as stack:
        # Apart from a write that runs beside others, or they would all wait for its commit.
        db = tx.connection if tx.is_alone else stack.enter_context(tx.connection.engine.connect())
        number: int = db.execute(_advance(tx.dialect), {"counter": counter}).scalar_one()
    return number
