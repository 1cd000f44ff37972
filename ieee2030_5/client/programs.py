"""From a device's assignments to its programs and their events, by links alone."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, fields
from typing import Any

from ieee2030_5 import model as m
from ieee2030_5.client.connection import items_of
from ieee2030_5.client.poller import Poller, Watched
from ieee2030_5.client.settings import FunctionSet
from ieee2030_5.codec import FlawedItem

RESERVATIONS = "reservations"  # the key of the program that stands for flow reservations
_IMMUTABLE = "once"
_ABSENCES, _ABSENT_FOR = 3, 900  # answers in a row, and seconds, until a default counts as gone


@dataclass(frozen=True, slots=True)
class Program:
    """A source of events. Each RateComponent of a tariff is one."""

    key: str
    primacy: int = 0
    resource: Any = None  # the DERProgram, DemandResponseProgram, TariffProfile...
    assignment: str | None = None  # the description of the FunctionSetAssignments
    rate: m.RateComponent | None = None
    unit: m.ReadingType | None = None
    default: m.DefaultDERControl | None = None
    curves: dict[str, m.DERCurve] = field(default_factory=dict)  # the default's, by mode
    skew: int = 0  # how far its Time is ahead of the server's


@dataclass(frozen=True, slots=True)
class Listed:
    """An event, with what its links lead to."""

    event: Any
    program: Program
    blocks: list[m.ConsumptionTariffInterval] = field(default_factory=list)
    curves: dict[str, m.DERCurve] = field(default_factory=dict)


@dataclass(slots=True)
class ProgramSnapshot:
    """What one round found. What it could not read proves nothing."""

    programs: dict[str, Program] = field(default_factory=dict)
    events: list[Listed] = field(default_factory=list)
    flawed: list[tuple[Program, FlawedItem]] = field(default_factory=list)  # events, unreadable
    unread: set[str] = field(default_factory=set)  # programs whose events may be missing
    no_default: set[str] = field(default_factory=set)  # those whose default could not be read
    no_time: set[str] = field(default_factory=set)  # those whose own Time could not be read
    whole: bool = True  # whether all assignments were read
    partial_sets: set[str] = field(default_factory=set)  # function sets that may lack programs
    statements: list[Statement] = field(default_factory=list)

    @property
    def der_unread(self) -> bool:
        return any(key.startswith("der ") for key in self.unread | self.no_default)

    def may_lack(self, program: str) -> bool:
        """Whether the server may have this program, though it is not among the `programs`."""
        is_sure = self.whole and program.partition(" ")[0] not in self.partial_sets
        return program not in self.programs and not is_sure

    def may_lack_event(self, listed: Listed) -> bool:
        key = listed.program.key
        return key in self.unread or self.may_lack(key)


@dataclass(frozen=True, slots=True)
class Statement:
    """One period of a customer's billing, verified or projected."""

    account: m.CustomerAccount
    agreement: m.CustomerAgreement
    final: bool
    unit: m.ReadingType | None
    period: m.DateTimeInterval
    readings: list[m.BillingReading]


def modes_of(base: m.DERControlBase) -> Iterator[tuple[str, Any]]:
    for part in fields(base):
        if part.name.startswith("op_mod") and (value := getattr(base, part.name)) is not None:
            yield part.name, value


def _readable(curves: dict[str, m.DERCurve | None]) -> dict[str, m.DERCurve]:
    return {mode: curve for mode, curve in curves.items() if curve is not None}


class ProgramReader:
    """Makes one ProgramSnapshot."""

    def __init__(self, poller: Poller, follow: Collection[FunctionSet]) -> None:
        self._poller, self._follow = poller, follow
        self._read = poller.read
        self._found = ProgramSnapshot()

    async def read(
        self, device: m.EndDevice, root: m.DeviceCapability, rate: float
    ) -> ProgramSnapshot:
        link = device.function_set_assignments_list_link
        assigned = await self._read(link, m.FunctionSetAssignmentsList, rate)
        self._found.whole = not assigned.has_gaps
        # An assignment replaces the public programs, which are for a device that has none.
        for one in items_of(assigned.model) if link else [root]:
            await self._assignment(one, assigned.rate)
        if "reservation" in self._follow:
            grants = device.flow_reservation_response_list_link
            await self._events(Program(RESERVATIONS), grants, m.FlowReservationResponseList, rate)
        return self._found

    def _listing(self, function_set: str, watched: Watched) -> list[Any]:
        if watched.has_gaps:
            self._found.partial_sets.add(function_set)
        return items_of(watched.model)

    async def _assignment(self, links: m.FunctionSetAssignmentsBase, above: float) -> None:
        self._poller.time_url = self._poller.time_url or self._poller.url_of(links.time_link)
        await self._read(links.time_link, m.Time)
        skew, before = self._poller.skew_of(links.time_link), set(self._found.programs)
        shared = {"assignment": getattr(links, "description", None), "skew": skew or 0}
        for name, link, kind, visit in (
            ("der", links.der_program_list_link, "DERProgramList", self._der),
            (
                "load",
                links.demand_response_program_list_link,
                "DemandResponseProgramList",
                self._dr,
            ),
            ("price", links.tariff_profile_list_link, "TariffProfileList", self._tariff),
            ("message", links.messaging_program_list_link, "MessagingProgramList", self._texts),
            ("bill", links.customer_account_list_link, "CustomerAccountList", self._account),
        ):
            if link and name in self._follow:
                programs = await self._read(link, getattr(m, kind), above)
                for one in self._listing(name, programs):
                    own = {"key": f"{name} {one.mrid.hex()}", "resource": one}
                    own["primacy"] = getattr(one, "primacy", 0)
                    if own["key"] not in self._found.programs:
                        await visit(one, shared | own, programs.rate)
        if skew is None:
            self._found.no_time |= self._found.programs.keys() - before

    async def _curves(self, control: Any, rate: float) -> dict[str, m.DERCurve | None]:
        """By mode; None for one that cannot be read."""
        return {
            mode: (await self._read(link, m.DERCurve, rate)).model
            for mode, link in modes_of(control.der_control_base)
            if isinstance(link, m.DERCurveLink)
        }

    async def _der(self, one: m.DERProgram, known: dict[str, Any], rate: float) -> None:
        watched = await self._read(one.default_der_control_link, m.DefaultDERControl, rate)
        # A 404 may be a passing fault, and to believe it is to lift the limit.
        is_gone = watched.absences >= _ABSENCES and self._poller.failed_for(watched) >= _ABSENT_FOR
        default = None if is_gone else watched.model
        if watched.error and default is None and not is_gone:
            self._found.no_default.add(known["key"])
        curves = _readable(await self._curves(default, rate)) if default else {}
        program = Program(**known, default=default, curves=curves)
        await self._events(program, one.der_control_list_link, m.DERControlList, rate)

    async def _dr(self, one: m.DemandResponseProgram, known: dict[str, Any], rate: float) -> None:
        link = one.end_device_control_list_link
        await self._events(Program(**known), link, m.EndDeviceControlList, rate)

    async def _texts(self, one: m.MessagingProgram, known: dict[str, Any], rate: float) -> None:
        await self._events(Program(**known), one.text_message_list_link, m.TextMessageList, rate)

    async def _tariff(self, one: m.TariffProfile, known: dict[str, Any], rate: float) -> None:
        components = await self._read(one.rate_component_list_link, m.RateComponentList, rate)
        for part in self._listing("price", components):
            version = one.version, part.version
            unit = await self._read(part.reading_type_link, m.ReadingType, rate, version)
            if unit.error:
                self._found.partial_sets.add("price")
                continue
            own: dict[str, Any] = known | {"key": f"{known['key']} {part.mrid.hex()}"}
            program = Program(**own, rate=part, unit=unit.model)
            link = part.time_tariff_interval_list_link
            await self._events(program, link, m.TimeTariffIntervalList, rate)

    async def _events(self, program: Program, link: Any, kind: type[Any], rate: float) -> None:
        found, listing = self._found, await self._read(link, kind, rate)
        found.programs[program.key] = program
        found.flawed += [(program, item) for item in listing.flawed]
        if listing.error or listing.flawed:
            found.unread.add(program.key)
        for event in items_of(listing.model):
            curves = await self._curves(event, rate) if kind is m.DERControlList else {}
            prices = getattr(event, "consumption_tariff_interval_list_link", None)
            blocks = await self._read(prices, m.ConsumptionTariffIntervalList, rate, _IMMUTABLE)
            if None in curves.values() or blocks.error or blocks.flawed:
                found.unread.add(program.key)
                if event.event_status.current_status < 2:  # a cancellation needs neither
                    continue
            found.events.append(Listed(event, program, items_of(blocks.model), _readable(curves)))

    async def _account(self, one: m.CustomerAccount, _known: object, rate: float) -> None:
        async def items(link: Any, kind: type[Any]) -> list[Any]:
            return items_of((await self._read(link, kind, rate)).model)

        for terms in await items(one.customer_agreement_list_link, m.CustomerAgreementList):
            projected = await items(terms.projection_reading_list_link, m.ProjectionReadingList)
            verified = await items(terms.historical_reading_list_link, m.HistoricalReadingList)
            for series in projected + verified:
                final = isinstance(series, m.HistoricalReading)
                unit = await self._read(series.reading_type_link, m.ReadingType, rate, _IMMUTABLE)
                link = series.billing_reading_set_list_link
                for period in reversed(await items(link, m.BillingReadingSetList)):
                    link = period.billing_reading_list_link
                    version = period.version, link and link.all
                    lines = await self._read(link, m.BillingReadingList, rate, version)
                    if (readings := items_of(lines.model)) and not (unit.error or lines.has_gaps):
                        self._found.statements.append(
                            Statement(one, terms, final, unit.model, period.time_period, readings)
                        )
