"""What utilities and devices tell each other, in no protocol's terms.

Values are in W, Wh, var, V, A and Hz. Consumption is positive, so generation and export are
negative. Limits and sheds are magnitudes. Nothing here needs the database.
"""

import math
import re
from collections.abc import Callable
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any, Literal, TypeAlias, get_args

from msgspec import Struct
from msgspec.structs import astuple

from gridcore.errors import TielineError

__all__ = [
    "Action",
    "Alarm",
    "Bill",
    "Capability",
    "Charge",
    "Connect",
    "Device",
    "Dispatch",
    "Energize",
    "ExportLimit",
    "GenerationLimit",
    "Grant",
    "Group",
    "ImportLimit",
    "Instruction",
    "InvalidValueError",
    "Job",
    "Level",
    "Limits",
    "LoadLimit",
    "Message",
    "Modes",
    "Notice",
    "Offer",
    "PowerFactor",
    "Price",
    "Ramp",
    "ReactiveSetpoint",
    "Reading",
    "Reply",
    "Schedule",
    "Setpoint",
    "Shed",
    "Step",
]

Kind: TypeAlias = Literal["device", "aggregator", "ven"]
Quality: TypeAlias = Literal["good", "estimated", "questionable", "forecast"]
QUALITIES: tuple[Quality, ...] = get_args(Quality)  # stored by their place here, the worst last
DispatchStatus: TypeAlias = Literal["scheduled", "active", "completed", "cancelled"]
ReplyStatus: TypeAlias = Literal[
    "received",
    "opted_in",
    "opted_out",
    "started",
    "completed",
    "partly_completed",
    "cancelled",
    "superseded",
    "rejected",
]

UNITS = {
    "power": "W",
    "energy": "Wh",  # used during the reading's period
    "energy_total": "Wh",  # a meter's running register
    "revenue_energy": "Wh",  # as `energy`, imported from the revenue meter's data
    "reactive_power": "var",
    "reactive_energy": "varh",
    "apparent_power": "VA",
    "apparent_energy": "VAh",
    "power_factor": "",
    "voltage": "V",
    "current": "A",
    "frequency": "Hz",
    "stored_energy": "Wh",
    "temperature": "Cel",
}

LONGEST_RAMP = 655  # seconds; IEEE 2030.5 counts hundredths in 16 bits
LONGEST_IDENTIFIER = 512  # bytes; PostgreSQL indexes 2,700 in all, and a key has up to four
LONGEST_KEY = 2000  # for one that shares its index with a single name
_UNSTORABLE = re.compile("[\0\ud800-\udfff]")


class InvalidValueError(TielineError, ValueError):
    """A quantity that no device could act on."""


def require_identifier(text: str, what: str, most: int = LONGEST_IDENTIFIER) -> None:
    """Refuse a name or a key that the database could not index."""
    if len(text.encode(errors="replace")) > most:
        raise InvalidValueError(
            f"{what} is longer than {most} bytes; give a shorter one than {text[:40]!r}…"
        )
    if _UNSTORABLE.search(text):
        raise InvalidValueError(f"{what}, {text!r}, holds a character that is not text")


def storable(text: str) -> str:
    """Free text without the characters that a database refuses."""
    return _UNSTORABLE.sub("?", text)


def _require_finite(value: float | Decimal, what: str) -> None:
    if not math.isfinite(value):
        raise InvalidValueError(f"{what} must be a finite number, not {value}")


def _require_magnitude(watts: float, what: str) -> None:
    _require_finite(watts, what)
    if watts < 0:
        raise InvalidValueError(f"{what} is a magnitude: give 0 W or more, not {watts:g} W")


class Group(Struct, frozen=True):
    """Devices that are addressed together, with those of the groups beneath it.

    Of two groups the lower primacy outranks, and then the nearer. A tag is a group that is named
    `KEY=VALUE` and stands outside the tree.
    """

    id: int
    name: str
    primacy: int
    distance: int = 0  # among a device's groups: how far above its own, which has 0
    parent: str | None = None
    is_tag: bool = False


class Device(Struct, frozen=True, kw_only=True):
    """An enrolled client: an IEEE 2030.5 device or aggregator, or an OpenADR VEN."""

    id: int
    name: str
    kind: Kind
    enrolled: datetime
    groups: tuple[Group, ...] = ()  # inherited ones and tags too, the best rank first
    lfdi: bytes | None = None
    pin: int | None = None
    aggregator_id: int | None = None
    edition: str | None = None  # "2018" or "2023"; for a VEN, "2.0a" or "2.0b"
    profile: str | None = None
    fingerprint: str | None = None
    ven_id: str | None = None
    options: dict[str, str] = {}  # settings that only the device's protocol understands
    protocol: str = ""  # "sep2" or "openadr"
    nmi: str | None = None  # its site's connection point
    controller: bool = False  # of the devices on its NMI, this one gets the site's limits
    tags: dict[str, str] = {}

    @property
    def direct_groups(self) -> tuple[Group, ...]:
        """The groups that it was put in itself."""
        return tuple(group for group in self.groups if not (group.distance or group.is_tag))

    def belongs_to(self, audience: str) -> bool:
        """Whether a device name, a group name, a tag or `all` takes in this device."""
        return audience in ("all", self.name) or any(g.name == audience for g in self.groups)


class Reading(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """One measured value. A duration of zero is a snapshot.

    `quantity` is a key of UNITS, or another name with its own `unit`; a maximum or a minimum is
    never plain `power`. `resource` is empty for the whole site and otherwise names a part of it
    (an appliance, a phase). `channel` tells apart a device's series of one quantity, such as its
    import and export registers. A reading replaces one with the same channel and start.
    """

    quantity: str
    value: float
    start: datetime
    duration: timedelta = timedelta(0)
    device: str = ""
    unit: str = ""
    resource: str = ""
    channel: str = ""
    quality: Quality = "good"

    def __post_init__(self) -> None:
        _require_finite(self.value, f"a reading of {self.quantity}")
        if self.start.tzinfo is None:
            raise InvalidValueError("a reading's start needs a time zone")

    @property
    def end(self) -> datetime:
        return self.start + self.duration

    @property
    def unit_symbol(self) -> str:
        return self.unit or UNITS.get(self.quantity, "")


class Capability(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """What a device says that it can do. All are magnitudes; None means not reported."""

    device: str = ""
    kind: Literal["generator", "storage", "load", "virtual"] | None = None
    max_watts: float | None = None  # generation: the setting, or else the rating
    max_charge_watts: float | None = None
    max_discharge_watts: float | None = None
    max_var: float | None = None
    max_va: float | None = None
    min_power_factor: float | None = None
    capacity_wh: float | None = None
    state_of_charge: float | None = None  # 0 to 1
    available_watts: float | None = None  # the most that it could deliver now, all told
    available_var: float | None = None
    online: bool | None = None


class Offer(Struct, frozen=True, kw_only=True):
    """Load that a device could shed now."""

    watts: float
    duration: timedelta | None = None
    device: str = ""


class Alarm(Struct, frozen=True, kw_only=True):
    """Something that is wrong at a site, until it is `cleared`.

    `code` is its kind, such as "over_voltage", and `resource` the part of the site, if it has one.
    """

    id: int
    device: str
    code: str
    message: str
    raised: datetime
    cleared: datetime | None = None
    resource: str = ""


class Job(Struct, frozen=True, kw_only=True):
    """Energy that a device wants within a window (negative: offers), at up to `watts`.

    With a price it is a bid.
    """

    id: str
    energy_wh: float
    watts: float
    start: datetime
    end: datetime
    price_per_kwh: Decimal | None = None
    resource: str = ""
    withdrawn: bool = False
    device: str = ""


class Grant(Struct, frozen=True, kw_only=True, tag="grant"):
    """The answer to a job. No energy and no duration is a refusal."""

    job: str
    energy_wh: float
    watts: float
    start: datetime
    end: datetime


class Charge(Struct, frozen=True):
    """A line of a bill. The customer pays a positive amount; a rebate is negative."""

    kind: Literal["consumption", "rebate", "auxiliary", "demand", "tax"]
    amount: Decimal
    description: str = ""


class Bill(Struct, frozen=True, kw_only=True, tag="bill"):
    """What a period costs. One replaces an earlier bill of the same program, start and finality."""

    program: str
    start: datetime
    end: datetime
    energy_wh: float
    charges: tuple[Charge, ...]
    final: bool = True

    @property
    def total(self) -> Decimal:
        return sum((charge.amount for charge in self.charges), Decimal(0))


class Notice(Struct, frozen=True, kw_only=True, tag="notice"):
    """Figures for a household, with the same in words. It replaces the last on its topic."""

    topic: str
    text: str
    start: datetime
    end: datetime
    readings: tuple[Reading, ...] = ()


Message: TypeAlias = Grant | Bill | Notice


class ExportLimit(Struct, frozen=True, forbid_unknown_fields=True, tag="export_limit"):
    """Export no more than this."""

    watts: float

    def __post_init__(self) -> None:
        _require_magnitude(self.watts, "an export limit")


class ImportLimit(Struct, frozen=True, forbid_unknown_fields=True, tag="import_limit"):
    """Draw no more than this."""

    watts: float

    def __post_init__(self) -> None:
        _require_magnitude(self.watts, "an import limit")


class GenerationLimit(Struct, frozen=True, forbid_unknown_fields=True, tag="generation_limit"):
    """Generate no more than this, whatever the site itself uses."""

    watts: float

    def __post_init__(self) -> None:
        _require_magnitude(self.watts, "a generation limit")


class LoadLimit(Struct, frozen=True, forbid_unknown_fields=True, tag="load_limit"):
    """Let the controlled loads and batteries draw no more than this."""

    watts: float

    def __post_init__(self) -> None:
        _require_magnitude(self.watts, "a load limit")


class Connect(Struct, frozen=True, forbid_unknown_fields=True, tag="connect"):
    """Close the DER's switch to the grid, or with False open it."""

    on: bool


class Energize(Struct, frozen=True, forbid_unknown_fields=True, tag="energize"):
    """Let the DER exchange power, or with False have it cease to."""

    on: bool


class Ramp(Struct, frozen=True, forbid_unknown_fields=True, tag="ramp"):
    """Take this long to move to the limits and the set-point that come with it."""

    seconds: float

    def __post_init__(self) -> None:
        if not 0 <= self.seconds <= LONGEST_RAMP:
            raise InvalidValueError(
                f"a ramp takes from 0 to {LONGEST_RAMP} seconds, not {self.seconds:g}"
            )


class Shed(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True, tag="shed"):
    """Draw this much less than `baseline`, which defaults to the device's latest demand."""

    watts: float
    baseline: float | None = None

    def __post_init__(self) -> None:
        _require_magnitude(self.watts, "a shed")


class Level(Struct, frozen=True, forbid_unknown_fields=True, tag="level"):
    """How hard to cut back: 0 normal, 1 moderate, 2 high, 3 special."""

    level: int

    def __post_init__(self) -> None:
        if self.level not in (0, 1, 2, 3):
            raise InvalidValueError(f"a level is 0, 1, 2 or 3, not {self.level}")


class Price(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True, tag="price"):
    """Money per kWh, in the head-end's currency."""

    per_kwh: Decimal
    peak: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.per_kwh, Decimal):
            raise InvalidValueError(f'give a price exactly, as Decimal("{self.per_kwh}")')
        _require_finite(self.per_kwh, "a price")


class Setpoint(Struct, frozen=True, forbid_unknown_fields=True, tag="setpoint"):
    """Draw this much; generate or discharge if it is negative."""

    watts: float

    def __post_init__(self) -> None:
        _require_finite(self.watts, "a set-point")


class ReactiveSetpoint(Struct, frozen=True, forbid_unknown_fields=True, tag="reactive_setpoint"):
    """Absorb this much reactive power; supply it if negative."""

    var: float

    def __post_init__(self) -> None:
        _require_finite(self.var, "a reactive set-point")


class PowerFactor(Struct, frozen=True, forbid_unknown_fields=True, tag="power_factor"):
    """Generate at this power factor, supplying reactive power unless `absorbing`."""

    factor: float
    absorbing: bool = False

    def __post_init__(self) -> None:
        if not 0 < self.factor <= 1:
            raise InvalidValueError(f"a power factor is above 0 and at most 1, not {self.factor}")


Action: TypeAlias = (
    ExportLimit
    | ImportLimit
    | GenerationLimit
    | LoadLimit
    | Connect
    | Energize
    | Ramp
    | Shed
    | Level
    | Price
    | Setpoint
    | ReactiveSetpoint
    | PowerFactor
)

# A mode is one thing that can be in force: each kind of action sets its own.
MODES: dict[type, str] = {
    ExportLimit: "export",
    ImportLimit: "import",
    GenerationLimit: "generation",
    LoadLimit: "load",
    Connect: "connect",
    Energize: "energize",
    Ramp: "ramp",
    Setpoint: "setpoint",
    ReactiveSetpoint: "reactive",
    PowerFactor: "power_factor",
    Shed: "shed",
    Level: "level",
    Price: "price",
}


class Step(Struct, frozen=True, forbid_unknown_fields=True):
    """One action of a Schedule, and how long it holds."""

    duration: timedelta
    action: Action


class Schedule(Struct, frozen=True, forbid_unknown_fields=True, tag="schedule"):
    """Actions of one kind, back to back: a day's prices, or a plan of set-points."""

    steps: tuple[Step, ...]

    def __post_init__(self) -> None:
        if len({type(step.action) for step in self.steps}) != 1:
            raise InvalidValueError("a schedule needs at least one step, and all of one kind")
        if any(step.duration <= timedelta(0) for step in self.steps):
            raise InvalidValueError("each step of a schedule needs a duration above zero")
        if sum(step.duration.days + 1 for step in self.steps) > timedelta.max.days:
            raise InvalidValueError("a schedule's steps are far too long")

    @property
    def duration(self) -> timedelta:
        return sum((step.duration for step in self.steps), timedelta(0))


class Modes(Struct, frozen=True, forbid_unknown_fields=True, tag="modes"):
    """Actions of different kinds that hold together, such as two limits and a ramp."""

    actions: tuple[Action, ...]

    def __post_init__(self) -> None:
        kinds = {type(action) for action in self.actions}
        if not kinds or len(kinds) != len(self.actions) or not kinds <= MODES.keys():
            raise InvalidValueError("give at least one action, and no two of the same kind")
        if Price in kinds and len(kinds) > 1:
            raise InvalidValueError("a price goes with no other action: dispatch it by itself")


Instruction: TypeAlias = Action | Schedule | Modes


def steps_of(
    instruction: Instruction, start: datetime, duration: timedelta
) -> list[tuple[datetime, timedelta, Action]]:
    """Each action of an instruction with its start and duration."""
    if isinstance(instruction, Modes):
        return [(start, duration, action) for action in instruction.actions]
    if not isinstance(instruction, Schedule):
        return [(start, duration, instruction)]
    steps = []
    for step in instruction.steps:
        steps.append((start, step.duration, step.action))
        start += step.duration
    return steps


class Dispatch(Struct, frozen=True, kw_only=True):
    """One instruction to a device, a group or `all`. Quantities are per target."""

    id: str
    instruction: Instruction
    to: str
    start: datetime
    duration: timedelta
    created: datetime
    changed: datetime
    revision: int = 0  # rises with each modification and with the cancellation
    cancelled: bool = False
    mandatory: bool = False
    program: str | None = None  # a tariff or market context of its own
    resource: str | None = None  # a part of each target, such as one appliance
    key: str | None = None
    randomize: timedelta = timedelta(0)  # each target begins, and ends, up to this much later
    mechanism: str | None = None  # the handler that sent it for one of its runs,
    run: str | None = None  # and that run

    @property
    def end(self) -> datetime:
        return self.start + self.duration

    def steps(self) -> list[tuple[datetime, timedelta, Action]]:
        """Each action with its start and duration: several for a Schedule or Modes."""
        return steps_of(self.instruction, self.start, self.duration)

    def status(self, now: datetime) -> DispatchStatus:
        """Whether it is scheduled, active or completed at `now`, or has been cancelled."""
        if self.cancelled:
            return "cancelled"
        if now < self.start:
            return "scheduled"
        return "active" if now < self.end else "completed"


class Reply(Struct, frozen=True, kw_only=True):
    """A device's answer to a dispatch."""

    dispatch: str
    device: str
    status: ReplyStatus
    at: datetime
    revision: int = 0
    code: str = ""  # as the protocol put it: a response status, or an opt type and a code
    watts: float | None = None  # what the device says that it will really shed
    detail: str = ""


class Limits(Struct, frozen=True, kw_only=True):
    """What holds while no event does. None is no limit."""

    export_watts: float | None = None
    import_watts: float | None = None
    generation_watts: float | None = None
    load_watts: float | None = None
    connect: bool | None = None
    energize: bool | None = None
    ramp_seconds: float | None = None

    def __post_init__(self) -> None:
        for watts in (self.export_watts, self.import_watts, self.generation_watts, self.load_watts):
            _require_magnitude(watts or 0, "a default limit")
        Ramp(self.ramp_seconds or 0)

    def actions(self) -> list[Action]:
        """An action for each field that is set."""
        fields = zip(_LIMIT_KINDS, astuple(self), strict=True)
        return [kind(value) for kind, value in fields if value is not None]


_LIMIT_KINDS: tuple[Callable[[Any], Action], ...] = (
    *(ExportLimit, ImportLimit, GenerationLimit, LoadLimit),
    *(Connect, Energize, Ramp),
)
