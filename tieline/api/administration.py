"""Tokens, the audit log, and facts that a handler gave up on."""

from typing import Annotated

from msgspec import Meta, Struct

from gridcore.bus.bus import ParkedFact
from tieline.api.routing import Call, Page, Routes
from tieline.services import access, audit

route = Routes("/api/v1")


class NewToken(Struct, frozen=True, forbid_unknown_fields=True):
    name: str
    role: access.Role = "read"
    device: str | None = None


class Secret(Struct, frozen=True):
    token: str


class AuditFilter(Struct, frozen=True, forbid_unknown_fields=True):
    after: Annotated[int, Meta(ge=0, le=2**62)] | None = None
    limit: Annotated[int, Meta(ge=1, le=1000)] = 100


@route("GET /tokens", needs="operator")
async def list_tokens(call: Call) -> Page[access.Token]:
    """Every token's name and role."""
    return Page(await call.operator.read(access.listed), None)


@route("POST /tokens", status=201)
async def create_token(call: Call, body: NewToken) -> Secret:
    """Make a token. It cannot be shown again."""
    return Secret(await call.operator.create_token(body.name, body.role, body.device))


@route("POST /tokens/{name}/revoke")
async def revoke_token(call: Call, name: str) -> None:
    """Refuse a token, and end its console sessions."""
    await call.operator.revoke_token(name)


@route("GET /audit")
async def list_audit(call: Call, query: AuditFilter) -> Page[audit.AuditEntry]:
    """Who changed what, newest first."""
    found = await call.operator.read(lambda db: audit.entries(db, query.limit + 1, query.after))
    return Page(found[: query.limit], str(found[-2].id) if len(found) > query.limit else None)


@route("GET /parked-facts")
async def list_parked(call: Call) -> Page[ParkedFact]:
    """The facts on which a handler kept failing."""
    return Page(await call.operator.parked_facts(), None)


@route("POST /parked-facts/retry")
async def retry_parked(call: Call) -> None:
    """Give every parked fact to its handler again."""
    await call.operator.retry_parked()
