"""Alarms as an operator sees them."""

from collections.abc import Iterable
from datetime import datetime
from typing import Annotated

from msgspec import Meta, Struct
from sqlalchemy import and_, func, select

from gridcore.devices import alarms, registry
from gridcore.devices.tables import alarms as table
from gridcore.store import Snapshot, Store
from gridcore.vocabulary import Alarm, InvalidValueError
from tieline.services.readings import Moment

__all__ = ["Alarms"]

CODES = (
    *alarms.WORDS,
    "clock",
    "breach",
    "rating_changed",
    "nmi_conflict",
    "unknown_alarm",
    "log_event",
)


class AlarmFilter(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    to: Annotated[str, Meta(description="A device, an NMI, a group or a tag")] = registry.ALL
    code: str | None = None
    history: Annotated[bool, Meta(description="Cleared ones too")] = False
    since: Annotated[Moment, Meta(description="Also those cleared since then")] | None = None
    after: Annotated[str, Meta(pattern=r"^[0-9]{0,18}$", description="The last `next`")] = ""
    limit: Annotated[int, Meta(ge=1, le=1000)] = 100


def alarm_page(db: Snapshot, wanted: AlarmFilter) -> tuple[list[Alarm], str | None]:
    """The newest first, and the id after which the next page begins."""
    conditions = [registry.in_audience(db, wanted.to)]
    if wanted.since is not None:
        conditions.append(table.c.cleared.is_(None) | (table.c.cleared >= wanted.since.timestamp()))
    elif not wanted.history:
        conditions.append(table.c.cleared.is_(None))
    if wanted.code is not None:
        if wanted.code not in CODES:
            raise InvalidValueError(
                f"{wanted.code!r} is no alarm; choose one of {', '.join(CODES)}"
            )
        conditions.append(table.c.code == wanted.code)
    if wanted.after:
        conditions.append(table.c.id < int(wanted.after))
    found = alarms.find(db, and_(*conditions), wanted.limit + 1)
    return found[: wanted.limit], str(found[-2].id) if len(found) > wanted.limit else None


def active_counts(db: Snapshot) -> dict[str, int]:
    """By code, with 0 for those that no device has."""
    query = select(table.c.code, func.count()).where(table.c.cleared.is_(None))
    return dict.fromkeys(CODES, 0) | {
        row[0]: row[1] for row in db.execute(query.group_by(table.c.code))
    }


class Alarms:
    """What is wrong at a head-end's sites, and what was.

    Internal: `__init__`.
    """

    def __init__(self, store: Store) -> None:
        self._store = store

    async def find(
        self,
        to: str = registry.ALL,
        *,
        code: str | None = None,
        history: bool = False,
        since: datetime | None = None,
        last: int = 1000,
    ) -> list[Alarm]:
        """The newest `last` alarms of the device, NMI, group or tag `to`, or those of one `code`.

        They are the active ones; with `since` also those that were cleared since then, and with
        `history` all that are kept. Raises NotFoundError for an unknown `to`.
        """
        if since is not None and since.tzinfo is None:
            raise InvalidValueError("`since` needs a time zone")
        wanted = AlarmFilter(to=to, code=code, history=history, since=since, limit=last)
        return (await self._store.read_long(lambda db: alarm_page(db, wanted)))[0]

    async def clear(self, ids: Iterable[int]) -> list[Alarm]:
        """Clear the alarms with these `ids`, and return them. Raises NotFoundError.

        One whose cause lasts is raised again, as a new alarm.
        """
        numbers = list(ids)
        return await self._store.write(lambda tx: alarms.clear_by_id(tx, numbers))
