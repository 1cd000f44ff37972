"""Market runs, the ledger, and the stream of facts."""

import asyncio
import contextlib
from collections.abc import Collection, Sequence
from typing import Annotated, Any

from aiohttp import web
from msgspec import Meta, Struct

from gridcore.fleet import books
from gridcore.store import Snapshot, StoreUnavailableError
from gridcore.store.log import LAST_FACT, facts_after
from gridcore.store.tables import FACTS
from tieline.api.routing import Call, Page, Routes
from tieline.services import access

route = Routes("/api/v1")

_HEARTBEAT_SECONDS = 1.0


class RunFilter(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    mechanism: str | None = None
    run: str | None = None
    after: Annotated[int, Meta(ge=0, le=10**9)] = 0
    limit: Annotated[int, Meta(ge=1, le=1000)] = 100


class LedgerFilter(RunFilter, frozen=True, kw_only=True):
    device: str | None = None


class FactFilter(Struct, frozen=True, forbid_unknown_fields=True):
    kinds: Annotated[str, Meta(description="Such as ReplyReceived,DispatchChanged")] = ""


@route("GET /market/runs")
async def list_runs(call: Call, query: RunFilter) -> Page[books.Run]:
    """Negotiations, auctions, activations and clearings, newest first."""
    found = await call.operator.market_runs(
        mechanism=query.mechanism, run=query.run, skip=query.after, last=query.limit + 1
    )
    return Page(found[: query.limit], _following(query, found))


@route("GET /market/ledger")
async def list_ledger(call: Call, query: LedgerFilter) -> Page[books.Entry]:
    """What each device pays or, if negative, is paid. Newest first."""
    found = await call.operator.ledger(
        mechanism=query.mechanism,
        run=query.run,
        device=query.device,
        skip=query.after,
        last=query.limit + 1,
    )
    return Page(found[: query.limit], _following(query, found))


def _following(query: RunFilter, found: Collection[object]) -> str | None:
    return str(query.after + query.limit) if len(found) > query.limit else None


@route("GET /facts", media_type="text/event-stream", request_headers=("Last-Event-ID",))
async def stream_facts(call: Call, query: FactFilter) -> web.StreamResponse:
    """Facts as server-sent events, from now on or after Last-Event-ID.

    A fact can be caught up on for ten minutes.
    """
    store, stored = call.services.core.store, asyncio.Event()
    given = call.request.headers.get("Last-Event-ID", "")
    resumes = given.isascii() and given.isdigit() and len(given) < 19
    place = (
        int(given) if resumes else await store.read(lambda db: db.execute(LAST_FACT).scalar_one())
    )
    kinds = query.kinds.split(",")[:100] if query.kinds else None
    response = web.StreamResponse(
        headers={"Content-Type": "text/event-stream", "Cache-Control": "no-store"}
    )

    def look(db: Snapshot) -> Sequence[Any] | None:
        allowed = call.token is not None and access.is_valid(db, call.token)
        return facts_after(db, place, kinds, 1000) if allowed else None

    with (
        store.listening(lambda touched: stored.set() if FACTS in touched else None),
        contextlib.suppress(ConnectionError, StoreUnavailableError),
    ):
        await response.prepare(call.request)
        while call.services.ready and call.request.method == "GET":
            stored.clear()
            if (rows := await store.read(look)) is None:
                break
            events = (
                b"id: %d\nevent: %b\ndata: %b\n\n" % (r.id, r.kind.encode(), r.body) for r in rows
            )
            await response.write(b"".join(events) or b":\n\n")
            if rows:
                place = rows[-1].id
                continue
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(stored.wait(), _HEARTBEAT_SECONDS)
    return response
