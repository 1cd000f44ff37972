"""The operator's requests to a plant or a flexibility market."""

import re
import secrets
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Literal

from msgspec import Struct
from msgspec.structs import astuple
from sqlalchemy import select

from gridcore.bus.tables import places
from gridcore.control.dispatches import timing
from gridcore.errors import TielineError
from gridcore.fleet import ConflictError, NotFoundError, books
from gridcore.results import Result
from gridcore.store import Transaction
from gridcore.vocabulary import Instruction, InvalidValueError, Level, steps_of
from market.requests import (
    FOR_A_FEEDER,
    FOR_A_PLANT,
    MarketRequestCancelled,
    MarketRequested,
    Request,
)
from tieline.services.context import Services

Kind = Literal["vpp", "flexibility"]

_LETTERS = {"vpp": "a", "flexibility": "r"}  # for an activation, and a request
_OWN_ID = re.compile("[ar][0-9a-f]{12}")
_LARGEST = 1e12  # beyond any grid, and within what the solvers take for finite


class RequestView(Struct, frozen=True):
    """`id` names the run in which the mechanism answers."""

    id: str
    mechanism: str
    start: datetime
    end: datetime


async def ask(
    services: Services,
    kind: Kind,
    group: str | None,
    instruction: Instruction | None,
    start: datetime | None,
    duration: timedelta | None,
) -> RequestView:
    mechanism, now = await _mechanism(services, kind, group), services.core.fleet.now()
    start, duration = timing(instruction or Level(0), start or now, duration, now)
    name = _LETTERS[kind] + secrets.token_hex(6)
    request = Request(id=name, start=start, duration=duration, instruction=instruction)
    request.check(now)
    _check_instruction(kind, request)
    store = services.core.store

    async def with_the_fact(show: Callable[[Transaction], object]) -> None:
        def both(tx: Transaction) -> None:
            show(tx)
            tx.publish(MarketRequested(mechanism, request))

        await store.write(both)

    # It is a run at once, so that it can be seen and cancelled while the server is down.
    waiting = Result(title=f"The operator's request {name}")
    await books.Books(store, mechanism, with_the_fact).show(name, "waiting", waiting)
    return RequestView(name, mechanism, start, request.end)


async def cancel(services: Services, run_id: str) -> None:
    found = await services.operator.market_runs(run=run_id, last=1)
    if not (found and _OWN_ID.fullmatch(run_id)):
        raise NotFoundError(
            f"the operator has no request or activation {run_id!r}; see `tieline market runs`"
        )
    mechanism, status = found[0].mechanism, found[0].status
    # A plant that has declined tries again as its members change.
    tries_again = status == "declined" and mechanism.startswith("vpp:")
    if status not in ("waiting", "committed") and not tries_again:
        raise ConflictError(f"{run_id} is over; its status is {status}")
    fact = MarketRequestCancelled(mechanism, run_id)
    await services.core.store.write(lambda tx: tx.publish(fact))


def _check_instruction(kind: Kind, request: Request) -> None:
    if request.instruction is None and kind == "flexibility":
        return
    takes = FOR_A_PLANT if kind == "vpp" else FOR_A_FEEDER
    if request.instruction is None or not isinstance(request.action, takes):
        names = ", ".join(str(one.__struct_config__.tag) for one in takes)
        raise InvalidValueError(f"[market.{kind}] takes one of these instructions: {names}")
    for *_, action in steps_of(request.instruction, request.start, request.duration):
        if any(abs(value or 0) > _LARGEST for value in astuple(action)):
            raise InvalidValueError(f"a value is above {_LARGEST:g}; check its unit")


async def _mechanism(services: Services, kind: Kind, group: str | None) -> str:
    tables = services.config.settings.market.tables()
    if not (groups := [settings.group for name, settings in tables if name == kind]):
        raise TielineError(f"this head-end has no [market.{kind}]; add it to tieline.toml")
    if group not in groups and (group is not None or groups[1:]):
        raise TielineError(f"name the group of a [market.{kind}], one of: {', '.join(groups)}")
    mechanism = f"{kind}:{group or groups[0]}"
    # A handler hears only of what happens after its first start.
    place = select(places).where(places.c.handler == mechanism)
    if not await services.operator.read(lambda db: db.execute(place).first()):
        raise TielineError(f"{mechanism} has never run; start `tieline serve` with it first")
    return mechanism
