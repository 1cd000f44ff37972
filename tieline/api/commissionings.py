"""Commissioning."""

from typing import Annotated

from msgspec import Meta, Struct

from gridcore.devices.registry import ALL
from gridcore.verification.commissionings import Commissioning
from tieline.api.routing import Call, Page, Paging, Routes
from tieline.services.commissioning.service import page

route = Routes("/api/v1")


class NewCommissioning(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    device: Annotated[str, Meta(description="A device or an NMI")]
    disconnect: Annotated[bool, Meta(description="Also disconnect it for a minute")] = False


class CommissioningFilter(Paging, frozen=True, kw_only=True):
    to: Annotated[str, Meta(description="A device, an NMI, a group or a tag")] = ALL


@route("POST /commissionings", status=201)
async def commission(call: Call, body: NewCommissioning) -> Commissioning:
    """Begin to test a newly installed device. Read it by its id until it has `finished`."""
    return await call.services.commissionings.start(body.device, disconnect=body.disconnect)


@route("GET /commissionings")
async def list_commissionings(call: Call, query: CommissioningFilter) -> Page[Commissioning]:
    """The tests, the newest first."""
    found = await call.operator.read(lambda db: page(db, query.to, query.limit + 1, query.after))
    return Page(found[: query.limit], found[-2].id if len(found) > query.limit else None)


@route("GET /commissionings/{commissioning_id}")
async def show_commissioning(call: Call, commissioning_id: str) -> Commissioning:
    """One test, with its steps so far."""
    return await call.services.commissionings.get(commissioning_id)


@route("POST /commissionings/{commissioning_id}/abort")
async def abort_commissioning(call: Call, commissioning_id: str) -> Commissioning:
    """End a test, and restore the device's controls and rates."""
    return await call.services.commissionings.abort(commissioning_id)
