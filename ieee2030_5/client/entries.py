"""One event as a device runs it, and the responses that it can owe."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Literal, NamedTuple

from ieee2030_5 import model as m
from ieee2030_5.client.programs import Listed, modes_of
from ieee2030_5.values import bits

Claims = frozenset[tuple[str, int]]  # each a DER mode or a function set, and a category's bit
Outcome = Literal["completed", "cancelled", "superseded", "rejected"]

_CATEGORIES = 32


class Status(IntEnum):
    RECEIVED = 1
    STARTED = 2
    COMPLETED = 3
    OPTED_OUT = 4
    OPTED_IN = 5
    CANCELLED = 6
    SUPERSEDED = 7
    PARTLY_OUT = 8
    PARTLY_IN = 9
    NO_PART = 10
    ACKNOWLEDGED = 11
    NOT_DISPLAYED = 12
    OTHER_PROGRAM = 14
    RESUMED = 15
    NOT_SUPPORTED = 251
    NOT_APPLICABLE = 252
    INVALID = 253
    EXPIRED = 254


@dataclass(slots=True, eq=False)
class Entry:
    """`start` and `end` are the effective ones, on the server's clock."""

    listed: Listed
    claims: Claims
    start: int
    end: int
    late: bool = False  # it had begun when it was first seen
    begun: bool = False
    ran: Claims = frozenset()
    held: Claims = frozenset()
    lost: Claims = frozenset()  # for good, as the 2018 edition has it
    told_superseded: bool = False
    cancelled: bool = False  # it may still run out a random delay
    outcome: Outcome | None = None
    opted_out: bool = False
    joined_late: bool = False
    seconds_out: int = 0
    applied: dict[str, Any] = field(default_factory=dict)  # fields for its DrResponses
    # By mode, the STARTED or RESUMED that waits for the application's word.
    unconfirmed: dict[str, int] = field(default_factory=dict)
    confirmed_early: list[str] = field(default_factory=list)  # modes applied before time was known
    vanished: bool = False  # it counts as cancelled only because it left its list
    refused: bool = False  # it was answered as not applicable, and says no more

    @property
    def event(self) -> Any:
        return self.listed.event

    @property
    def mrid(self) -> bytes:
        return bytes(self.listed.event.mrid)

    @property
    def rank(self) -> tuple[int, int, int]:
        """The least wins."""
        return self.listed.program.primacy, -self.event.creation_time, -bits(self.event.mrid)

    @property
    def modes(self) -> set[str]:
        """Those in which it is in force."""
        return {mode for mode, _ in self.held}

    @property
    def applied_claims(self) -> Claims:
        """What it holds, less the modes that the application has never confirmed."""
        return frozenset(c for c in self.held if self.unconfirmed.get(c[0]) != Status.STARTED)


class Owed(NamedTuple):
    """A response to post. `at` is on the clock of the event's own server."""

    entry: Entry
    status: Status
    at: int
    modes: frozenset[str]


def claims_of(event: Any, category: int | None, disabled: frozenset[str]) -> Claims:
    """What an event commands of a device. Events conflict where they claim the same."""
    if isinstance(event, m.TimeTariffInterval):
        return frozenset({("price", 0)})
    if not isinstance(event, m.DERControl | m.EndDeviceControl):
        return frozenset({(event.mrid.hex(), 0)})
    addressed = -1 if event.device_category is None else bits(event.device_category)
    shared = addressed & (-1 if category is None else category)
    modes = {"load"}
    if isinstance(event, m.DERControl):
        modes = ({mode for mode, _ in modes_of(event.der_control_base)} or {""}) - disabled
    return frozenset(
        (mode, bit) for mode in modes for bit in range(_CATEGORIES) if shared >> bit & 1
    )


def is_asked_for(event: Any, status: Status) -> bool:
    bit = {Status.RECEIVED: 0, Status.ACKNOWLEDGED: 2}.get(status, 1)
    return bool(event.reply_to and bits(event.response_required) >> bit & 1)


def closing_status(entry: Entry) -> Status | None:
    """What to say of an event that reached its end."""
    if not (entry.seconds_out or entry.opted_out):
        if not entry.held:
            return None
        return Status.COMPLETED if entry.applied_claims else Status.NO_PART
    if not entry.ran:
        return Status.NO_PART
    if entry.joined_late and not entry.opted_out:
        return Status.PARTLY_IN
    is_load = isinstance(entry.event, m.EndDeviceControl)
    too_long = is_load and entry.seconds_out > (entry.event.override_duration or 0)
    return Status.NO_PART if too_long else Status.PARTLY_OUT
