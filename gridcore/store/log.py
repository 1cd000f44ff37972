"""Reading the log of facts."""

from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import func, select

from gridcore.facts import Posted, ReadingReceived
from gridcore.store.tables import facts
from gridcore.store.transaction import Snapshot

LAST_FACT = select(func.coalesce(func.max(facts.c.id), 0))

_POSTED, _READING = Posted.__name__, ReadingReceived.__name__
_POST = msgspec.json.Decoder(Posted)


class StoredFact(NamedTuple):
    id: int
    kind: str
    at: float
    body: bytes


def facts_after(
    db: Snapshot, place: int, kinds: Collection[str] | None, most: int, *, whole_posts: bool = False
) -> list[StoredFact]:
    """In order. A post takes one id for each of its readings, and is stored under the last.

    With `whole_posts` it is given as the one Posted that it is stored as.
    """
    query = select(facts).where(facts.c.id > place).order_by(facts.c.id).limit(most)
    if kinds is not None:
        stored = {*kinds} - {_POSTED} | ({_POSTED} if _READING in kinds else set())
        query = query.where(facts.c.kind.in_(kinds if whole_posts else stored))
    if whole_posts:
        return [StoredFact(*row) for row in db.execute(query)]
    return list(
        islice((one for row in db.execute(query).all() for one in _parts(row, place)), most)
    )


def _parts(row: Any, place: int) -> Iterator[StoredFact]:
    if row.kind != _POSTED:
        yield StoredFact(*row)
        return
    post = _POST.decode(row.body)
    skipped = max(0, place - (row.id - post.count))
    for number, reading in enumerate(post.readings(skipped), row.id - post.count + skipped + 1):
        yield StoredFact(number, _READING, row.at, msgspec.json.encode(ReadingReceived(reading)))
