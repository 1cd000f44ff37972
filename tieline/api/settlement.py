"""Demand response programs, events' performance, and the ledger's files."""

from datetime import date, timedelta
from decimal import Decimal
from typing import Annotated

from aiohttp import web
from msgspec import Meta, Struct
from msgspec.structs import asdict

from market.program.results import Performance
from tieline.api.downloads import download
from tieline.api.routing import Call, Routes
from tieline.services.demand_response import CallView, Enrolment, ProgramView
from tieline.services.ledger import Statement
from tieline.services.readings import Moment

route = Routes("/api/v1")

_Month = Annotated[str, Meta(description="A local month, such as 2030-06")]


class _Sites(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    sites: Annotated[list[str], Meta(min_length=1, max_length=100_000, examples=[["all"]])]


class NewEnrolment(_Sites, frozen=True, kw_only=True):
    """`sites` are devices, NMIs or groups. Days are local, and by default from today on."""

    watts: Annotated[float, Meta(gt=0, examples=[1000])]
    first: date | None = None
    last: date | None = None


class Departure(_Sites, frozen=True, kw_only=True):
    first: date | None = None


class OptOut(_Sites, frozen=True, kw_only=True):
    first: Annotated[date, Meta(examples=["2030-06-03"])]
    last: date | None = None


class NewCall(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    start: Moment | None = None
    duration: Annotated[timedelta, Meta(examples=["PT3H"])]


class Payment(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    rate: Decimal | None = None


class PerformanceTerms(Payment, frozen=True, kw_only=True):
    method: str | None = None
    adjust: Annotated[float, Meta(ge=0, le=1, description="The cap, as a share")] | None = None
    net: bool | None = None


class OfMonth(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    month: _Month | None = None


class LedgerPart(OfMonth, frozen=True, kw_only=True):
    device: str | None = None
    run: str | None = None


@route("GET /dr/programs")
async def list_dr_programs(call: Call) -> list[ProgramView]:
    """Every demand response program, with its terms and enrolments."""
    return await call.services.demand_response.programs()


@route("GET /dr/programs/{program}")
async def show_dr_program(call: Call, program: str) -> ProgramView:
    """One demand response program."""
    return await call.services.demand_response.program(program)


@route("POST /dr/programs/{program}/enrolments")
async def enroll_in_program(call: Call, program: str, body: NewEnrolment) -> list[Enrolment]:
    """Enrol sites for some days, in place of what held on those."""
    return await call.services.demand_response.enroll(program, **asdict(body))


@route("POST /dr/programs/{program}/departures")
async def leave_program(call: Call, program: str, body: Departure) -> list[Enrolment]:
    """End sites' enrolments. The answer is what is left of them."""
    return await call.services.demand_response.leave(program, **asdict(body))


@route("POST /dr/programs/{program}/opt-outs")
async def opt_out_of_program(call: Call, program: str, body: OptOut) -> list[str]:
    """Leave sites out of the calls of some days."""
    return await call.services.demand_response.opt_out(program, **asdict(body))


@route("POST /dr/programs/{program}/calls", status=201)
async def call_program(call: Call, program: str, body: NewCall) -> CallView:
    """Send each enrolled site an event, within the program's hours, notice and cap."""
    start = body.start or call.operator.fleet.now()
    return await call.services.demand_response.call(program, start, body.duration)


@route("POST /dr/calls/{call_id}/cancel", status=204)
async def cancel_call(call: Call, call_id: str) -> None:
    """Cancel every event of a call. What was delivered is still paid."""
    await call.services.demand_response.cancel(call_id)


@route("GET /dispatches/{dispatch_id}/performance")
async def show_performance(call: Call, dispatch_id: str, query: PerformanceTerms) -> Performance:
    """What a dispatch's sites used, beside their baselines. Nothing is paid."""
    return await call.services.demand_response.performance(dispatch_id, **asdict(query))


@route("POST /dispatches/{dispatch_id}/settlement", status=202)
async def settle_dispatch(call: Call, dispatch_id: str, body: Payment) -> CallView:
    """Have a dispatch paid for, as a run of [market.events], once it is over."""
    return await call.services.demand_response.settle(dispatch_id, body.rate)


@route("GET /market/ledger.csv", media_type="text/csv")
async def download_ledger(call: Call, query: LedgerPart) -> web.StreamResponse:
    """The ledger, oldest first."""
    return await download(call, call.services.ledger.csv(**asdict(query)), "ledger", "csv")


@route("GET /devices/{name}/statement")
async def show_statement(call: Call, name: str, query: OfMonth) -> Statement:
    """What was entered for a site in a month, by default this one."""
    return await call.services.ledger.statement(name, query.month)
