"""Which sites of an audience an instruction can be sent to."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from gridcore.control import audiences
from gridcore.control.adapter import Adapters, Receiver
from gridcore.control.claims import Claim, level
from gridcore.devices import registry
from gridcore.errors import TielineError
from gridcore.store import Snapshot, batches
from gridcore.vocabulary import Device

_AT_ONCE = 500


class UnreachableError(TielineError):
    """No target can be sent this dispatch."""


class Reach(NamedTuple):
    device: Device
    refusal: str | None  # why it can be sent none of it
    left_out: str | None  # which modes it cannot be sent, if it gets the others, and why
    receiver: Receiver


def of_sites(
    db: Snapshot, adapters: Adapters, claims: Iterable[Claim], ids: Sequence[int]
) -> Iterator[Reach]:
    """In the order of the ids. Sites are loaded as they are needed."""
    # A schedule's steps are refused alike, but that nothing is a share of any rating.
    samples = {
        (c.mode, c.mode in ("export", "generation") and not level(c.action)): c for c in claims
    }
    for some in batches(ids, _AT_ONCE):
        devices = registry.by_ids(db, some)
        receivers = adapters.receivers(db, devices, db.time)
        for device in devices:
            receiver = receivers[device.id]
            refused = [
                (claim.mode, why)
                for claim in samples.values()
                if (why := receiver.barred or receiver.refusal(claim))
            ]
            if len(refused) == len(samples):
                yield Reach(device, refused[0][1], None, receiver)
            else:
                left_out = "; ".join(f"{mode}: {why}" for mode, why in refused)
                yield Reach(device, None, left_out or None, receiver)


def of_audience(
    db: Snapshot, adapters: Adapters, claims: Iterable[Claim], code: str
) -> Iterator[Reach]:
    return of_sites(db, adapters, claims, sorted(audiences.site_ids(db, code)))


def require(db: Snapshot, adapters: Adapters, claims: Iterable[Claim], code: str) -> None:
    """Raise UnreachableError unless some site can be sent it."""
    reasons = []
    for one in of_audience(db, adapters, claims, code):
        if one.refusal is None:
            return
        reasons.append(f"\n  {one.device.name}: {one.refusal}")
    if not reasons:
        raise UnreachableError(
            f"{audiences.name_for(db, code)!r} holds no device to send to; "
            "enrol one or move one into it"
        )
    raise UnreachableError(
        "no target can be sent this, so nothing was changed:"
        + "".join(reasons[:10])
        + (f"\n  and {len(reasons) - 10} more" if len(reasons) > 10 else "")
    )
