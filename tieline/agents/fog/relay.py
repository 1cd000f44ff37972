"""Passing the utility's orders down to the homes, and their answers back up as one."""

import contextlib
import logging
from datetime import timedelta

import msgspec
from msgspec.structs import replace
from sqlalchemy import select

from gridcore.bus import on
from gridcore.control import defaults
from gridcore.control.adapter import Adapters
from gridcore.devices import registry
from gridcore.facts import OrderReceived, ReplyReceived, TimerFired
from gridcore.fleet import ConflictError, Fleet, NotFoundError, UnreachableError
from gridcore.fleet.state import handler_state
from gridcore.store import Transaction
from gridcore.uplink import Answer, Order
from gridcore.vocabulary import (
    Action,
    Dispatch,
    ExportLimit,
    GenerationLimit,
    ImportLimit,
    Instruction,
    InvalidValueError,
    Limits,
    LoadLimit,
    Modes,
    ReactiveSetpoint,
    Schedule,
    Setpoint,
    Shed,
    Step,
)

log = logging.getLogger(__name__)

_NAME = "tieline.relay"
_OPEN_ENDED = timedelta(days=3650)
# A cancelled order runs on for this long, so that its replacement is there before it goes.
_HANDOVER = timedelta(seconds=5)
_RETIRE = "retire/"
_DECLINES = ("opted_out", "rejected")


def _divided(action: Action, homes: int) -> Action:
    match action:
        case ExportLimit(watts) | ImportLimit(watts) | Shed(watts) | Setpoint(watts):
            return type(action)(watts / homes)
        case GenerationLimit(watts) | LoadLimit(watts):
            return type(action)(watts / homes)
        case ReactiveSetpoint(var):
            return ReactiveSetpoint(var / homes)
        case _:
            return action


def split_evenly(instruction: Instruction, homes: int) -> Instruction:
    """A quantity is for the whole neighbourhood and is split evenly. A price or level is not."""
    if isinstance(instruction, Schedule):
        return Schedule(
            tuple(Step(s.duration, _divided(s.action, homes)) for s in instruction.steps)
        )
    if isinstance(instruction, Modes):
        return Modes(tuple(_divided(action, homes) for action in instruction.actions))
    return _divided(instruction, homes)


def _duration(order: Order) -> timedelta | None:
    return None if isinstance(order.instruction, Schedule) else order.duration or _OPEN_ENDED


async def share_of(fleet: Fleet, order: Order, group: str) -> Instruction:
    """What each home is asked for. Raises UnreachableError if none can be asked."""
    homes = len(await fleet.devices(group)) or 1
    trial = await fleet.dispatch(
        split_evenly(order.instruction, homes),
        to=group,
        start=order.start,
        duration=_duration(order),
        mandatory=order.mandatory or order.ceiling,
        resource=order.resource,
        preview=True,
    )
    if not trial.reached:
        reason = next(iter(trial.unreached.values()), "it holds no device")
        raise UnreachableError(f"no home of {group!r} can be sent this: {reason}")
    return split_evenly(order.instruction, len(trial.reached))


def share_defaults(tx: Transaction, adapters: Adapters, group: str, limits: Limits) -> None:
    """Split the utility's default limits. The node's own stand until the utility sets some."""
    key = (handler_state.c.handler == _NAME) & (handler_state.c.key == "defaults")
    before = tx.execute(select(handler_state.c.body).where(key)).scalar()
    if msgspec.json.decode(before or b"{}", type=Limits) == limits:
        return
    with contextlib.suppress(NotFoundError):
        homes = len(registry.audience_of(tx, group)) or 1
        shares = {
            name: value / homes if value and name.endswith("_watts") else value
            for name, value in msgspec.structs.asdict(limits).items()
        }
        body = msgspec.json.encode(limits)
        defaults.store(tx, adapters, group, Limits(**shares))
        tx.upsert(handler_state, {"handler": _NAME, "key": "defaults", "body": body})


def _can_become(sent: Dispatch, order: Order) -> bool:
    kinds = (
        type(one.steps[0].action if isinstance(one, Schedule) else one)
        for one in (sent.instruction, order.instruction)
    )
    is_as_firm = sent.mandatory == (order.mandatory or order.ceiling)
    return len({*kinds}) == 1 and is_as_firm and sent.resource == order.resource


async def _retire(fleet: Fleet, dispatch_id: str) -> None:
    now = fleet.now()
    if (await fleet.delivery(dispatch_id)).dispatch.start > now + _HANDOVER:
        await fleet.cancel(dispatch_id)
    else:
        await fleet.set_timer(_RETIRE + dispatch_id, now + _HANDOVER)


class _RelayedOrder(msgspec.Struct, frozen=True):
    order: str
    dispatch: str
    declined: bool = False


class Relay:
    """The default answer to an order that no mechanism claims."""

    handler_name = _NAME

    def __init__(self, group: str) -> None:
        self._group = group

    @on(OrderReceived)
    async def pass_down(self, fact: OrderReceived, fleet: Fleet) -> None:
        if fact.claimed:
            return
        order = fact.order
        earlier = await fleet.state.get(f"order/{order.id}", str)
        try:
            if not order.cancelled:
                await self._send(fleet, order, earlier)
                return
        except (UnreachableError, NotFoundError, InvalidValueError) as error:
            log.warning("the utility's event %s is not passed down: %s", order.id, error)
        if earlier:
            await _retire(fleet, earlier)
            await self._forget(fleet, order.id, earlier)

    async def _send(self, fleet: Fleet, order: Order, earlier: str | None) -> None:
        share, duration = await share_of(fleet, order, self._group), _duration(order)
        sent = None
        if earlier:
            # It cannot be modified if it is over, or has begun and would have to move.
            if _can_become((await fleet.delivery(earlier)).dispatch, order):
                with contextlib.suppress(ConflictError):
                    sent = await fleet.modify(earlier, share, start=order.start, duration=duration)
            if sent is None:
                await _retire(fleet, earlier)
                await fleet.state.delete(f"dispatch/{earlier}")
        sent = sent or await fleet.dispatch(
            share,
            to=self._group,
            start=order.start,
            duration=duration,
            mandatory=order.mandatory or order.ceiling,
            resource=order.resource,
        )
        await fleet.state.set(f"order/{order.id}", sent.id)
        await fleet.state.set(f"dispatch/{sent.id}", _RelayedOrder(order.id, sent.id))
        await fleet.set_timer(order.id, sent.dispatch.end, sent.id)

    @on(ReplyReceived)
    async def pass_up(self, fact: ReplyReceived, fleet: Fleet) -> None:
        """The node opts out when all its homes have, and in again when one does."""
        passed = await fleet.state.get(f"dispatch/{fact.reply.dispatch}", _RelayedOrder)
        if passed is None or passed.declined == (fact.reply.status in _DECLINES):
            return
        sent = await fleet.delivery(passed.dispatch)
        choices = {
            reply.device: reply.status in _DECLINES
            for reply in await fleet.replies(passed.dispatch)
            if reply.revision == sent.dispatch.revision and reply.status in (*_DECLINES, "opted_in")
        }
        declined = all(choices.get(name, False) for name in sent.reached)
        if declined != passed.declined:
            await fleet.upstream.answer(passed.order, Answer(accept=not declined))
            await fleet.state.set(f"dispatch/{passed.dispatch}", replace(passed, declined=declined))

    @on(TimerFired)
    async def expire(self, fact: TimerFired, fleet: Fleet) -> None:
        if fact.data is None:
            await fleet.cancel(fact.name.removeprefix(_RETIRE))
        else:
            await self._forget(fleet, fact.name, fact.data)

    async def _forget(self, fleet: Fleet, order_id: str, dispatch_id: str) -> None:
        await fleet.state.delete(f"order/{order_id}")
        await fleet.state.delete(f"dispatch/{dispatch_id}")
        await fleet.cancel_timer(order_id)
