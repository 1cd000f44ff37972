"""EiOpt."""

import hashlib

from msgspec.structs import replace

from gridcore.facts import OptScheduleChanged
from gridcore.store import Transaction
from gridcore.vocabulary import Device, ReplyStatus
from openadr.errors import ApplicationError, Code
from openadr.opts import Opt, Window
from openadr.terms import Target, normal_uri, to_json
from openadr.vtn import events
from openadr.vtn.records import OPTS
from openadr.wire.events import opt_type


def _part(opt: Opt) -> Target:
    """Which of its resources the VEN means. Empty is all of them."""
    part = replace(opt.target, vens=())
    return replace(part, device_classes=part.device_classes + opt.device_classes)


def _tell(tx: Transaction, device: Device, opt: Opt, cancelled: bool = False) -> None:
    tx.publish(
        OptScheduleChanged(
            device=device.name,
            id=opt.id,
            available=opt.opt_in,
            windows=tuple((window.start, window.end) for window in opt.windows),
            reason=opt.reason,
            resources=opt.target.resources,
            cancelled=cancelled,
        )
    )


def _put(tx: Transaction, device: Device, opt: Opt) -> None:
    # An optID may repeat (rule 204), so the key is all that the opt says.
    OPTS.put(tx, device, hashlib.sha256(to_json(opt)).hexdigest()[:24], opt)


def _refine(tx: Transaction, device: Device, opt: Opt, event_id: str) -> None:
    held = events.held_by(tx, device, event_id, opt.modification)
    event, part = held.event, _part(opt)
    if not event.response_required or event.cancelled or held.until <= tx.time:
        raise ApplicationError(
            Code.NOT_ALLOWED, f"{event_id!r} is over, or asks for no response, so it takes no opt"
        )
    aimed = set(event.target.resources)
    if aimed and not event.target.vens and not aimed >= set(part.resources):
        raise ApplicationError(
            Code.TARGET_MISMATCH, f"{event_id!r} is only for {', '.join(sorted(aimed))}"
        )
    code = f"{opt_type(opt.opt_in)} {opt.reason}"
    status: ReplyStatus = "opted_in" if opt.opt_in else "opted_out"
    if not part or (not event.target.vens and part == event.target):
        events.note_reply(tx, device, held, status, code, refined=True)
        return
    earlier = events.last_reply(held)
    named = ", ".join(part.resources + part.device_classes) or "some of its resources"
    detail = f"{opt_type(opt.opt_in)} for {named} only"
    events.note_reply(tx, device, held, earlier.status if earlier else "received", code, detail)


def _supersede(tx: Transaction, device: Device, key: str, old: Opt, new: Opt) -> None:
    """Rule 203: the new schedule replaces the future of one of its kind, where they meet."""
    context = normal_uri(new.market_context)
    if old.opt_in != new.opt_in or context not in ("", normal_uri(old.market_context)):
        return
    was, now = _part(old), _part(new)
    if now and was != now and not set(was.resources) & set(now.resources):
        return
    rest = tuple(name for name in was.resources if name not in now.resources) if now else ()
    OPTS.drop(tx, device, key)
    if rest:
        kept = replace(old, target=replace(old.target, resources=rest))
    else:
        past = [
            Window(window.start, min(window.end or tx.now, tx.now) - window.start)
            for window in old.windows
            if window.start < tx.now
        ]
        kept = replace(old, windows=tuple(past))
    _put(tx, device, kept)
    _tell(tx, device, kept, cancelled=not rest)


def _is_spent(tx: Transaction, device: Device, opt: Opt) -> bool:
    if opt.event is not None:
        return all(held.event.id != opt.event for held in events.current(tx, device))
    return all(window.end is not None and window.end <= tx.now for window in opt.windows)


def create(tx: Transaction, device: Device, opt: Opt, most: int) -> None:
    if set(opt.target.vens) - {device.ven_id}:
        raise ApplicationError(Code.INVALID_ID, "an opt's eiTarget names another VEN")
    known = OPTS.all(tx, device)
    if len(known) >= most:
        for key in [key for key, old in known.items() if _is_spent(tx, device, old)]:
            OPTS.drop(tx, device, key)
            del known[key]
        if len(known) >= most:
            raise ApplicationError(Code.DEPLOYMENT, f"a VEN may hold {most} opts; cancel some")
    if opt.event is not None:
        _refine(tx, device, opt, opt.event)
        for key, old in known.items():
            if old.event == opt.event and (not _part(opt) or _part(old) == _part(opt)):
                OPTS.drop(tx, device, key)
    elif opt not in known.values():
        for key, old in known.items():
            if old.event is None and not _is_spent(tx, device, old):
                _supersede(tx, device, key, old, opt)
        _tell(tx, device, opt)
    _put(tx, device, opt)


def cancel(tx: Transaction, device: Device, opt_id: str) -> None:
    named = {key: opt for key, opt in OPTS.all(tx, device).items() if opt.id == opt_id}
    if not named:
        raise ApplicationError(Code.INVALID_ID, f"the optID {opt_id!r} is unknown")
    for key, opt in named.items():
        if not _is_spent(tx, device, opt):
            if opt.event is not None:
                raise ApplicationError(
                    Code.NOT_ALLOWED, "an event's opt is changed with oadrCreateOpt, not cancelled"
                )
            _tell(tx, device, opt, cancelled=True)
        OPTS.drop(tx, device, key)
