"""The server that a client under test is shown: a few devices, groups, programs and events."""

import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from conformance.sep2.documents import Fields, link, new_mrid
from gridcore.identity import sfdi_of

ROOT, DEVICES, TIME, MIRRORS, REPLY_TO = "/dcap", "/devices", "/clock", "/mirrors", "/replies"
REPORTS = ("DERAvailability", "DERCapability", "DERSettings", "DERStatus")
EVENT_OF = {
    "DemandResponseProgram": "EndDeviceControl",
    "DERProgram": "DERControl",
    "MessagingProgram": "TextMessage",
    "TariffProfile": "TimeTariffInterval",
}
FILES = "/files"


def _path(prefix: str) -> str:
    """No client can know it but by a link."""
    return f"/{prefix}-{secrets.token_hex(3)}"


@dataclass(frozen=True)
class Resource:
    name: str
    fields: Fields
    items: list[Fields] | None = None  # of a list, in its order
    body: bytes | None = None  # of one that is served as the client sent it


@dataclass(eq=False)
class Program:
    primacy: int
    kind: str = "DERProgram"
    default: Fields | None = None
    events: list[dict[str, Any]] = field(default_factory=list)
    curves: list[Fields] = field(default_factory=list)
    terms: Fields = field(default_factory=dict)  # the fields that are its kind's own
    href: str = field(default_factory=lambda: _path("program"))
    mrid: str = field(default_factory=new_mrid)

    @property
    def events_href(self) -> str:
        return f"{self.href}/events"


@dataclass(eq=False)
class Group:
    programs: list[Program]
    href: str = field(default_factory=lambda: _path("group"))
    mrid: str = field(default_factory=new_mrid)


@dataclass(eq=False)
class Device:
    lfdi: str
    href: str
    groups: list[Group] = field(default_factory=list)


@dataclass
class MockServer:
    clock: Callable[[], float]
    rate: int
    pin: int
    own: Device
    managed: list[Device] = field(default_factory=list)
    strangers: list[Device] = field(default_factory=list)  # listed, but not the client's
    shows_lfdi: bool = True
    skew: int = 0
    quality: int = 4
    subscribable: int = 0
    page: int = 255  # the most items in one answer
    stored: dict[str, Resource] = field(default_factory=dict)
    edition: str = "2018"
    profile: str = "csip"  # or csip-aus, or csip-aus-storage
    encoding: str | None = None  # xml or exi alone; None goes by Accept
    listed: bool = True  # is the client's own device registered?
    distribution: int | None = None
    offers: set[str] = field(default_factory=set)  # further links, such as FileStatus
    subscribable_as: dict[str, int] = field(default_factory=dict)  # exceptions, by item
    fixed: dict[str, Resource] = field(default_factory=dict)
    collections: dict[str, str] = field(default_factory=dict)  # further lists to POST to

    def now(self) -> int:
        return int(self.clock()) + self.skew

    def resources(self) -> dict[str, Resource]:
        return {str(one.fields["@href"]): one for one in self._all()} | self.fixed | self.stored

    def add(
        self, name: str, href: str, fields: Fields, items: list[Fields] | None = None
    ) -> dict[str, Any]:
        """Serve a resource, and return its fields for a case to change."""
        self.fixed[href] = Resource(name, served := {"@href": href, **fields}, items)
        return served

    def _offered(self, href: str, *names: str) -> Fields:
        """The links of those that are on offer."""
        return {
            f"{name}Link": link(at, self._count(at) if name.endswith("List") else None)
            for name in names
            if name in self.offers and (at := FILES if name == "FileList" else f"{href}/{name}")
        }

    def _count(self, href: str) -> int:
        return len(self.fixed[href].items or () if href in self.fixed else self._below(href))

    def _listing(self, name: str, href: str, items: list[Fields], *, polled: bool) -> Resource:
        subscribable = self.subscribable_as.get(name, self.subscribable)
        watch = {"@subscribable": subscribable, "@pollRate": self.rate if polled else None}
        return Resource(f"{name}List", {"@href": href, **watch}, items)

    def _below(self, href: str) -> list[Fields]:
        return [one.fields for at, one in self.stored.items() if at.rpartition("/")[0] == href]

    def _all(self) -> Iterator[Resource]:
        devices = [*[self.own] * self.listed, *self.managed, *self.strangers]
        rate = {"@pollRate": self.rate}
        links = {**self._offered("", "FileList"), "TimeLink": link(TIME)}
        links["EndDeviceListLink"] = link(DEVICES, len(devices))
        links["MirrorUsagePointListLink"] = link(MIRRORS, len(self._below(MIRRORS)))
        yield Resource("DeviceCapability", {"@href": ROOT, **rate, **links})
        no_summer = {"dstEndTime": 0, "dstOffset": 0, "dstStartTime": 0}
        clock = {"currentTime": self.now(), **no_summer, "quality": self.quality, "tzOffset": 0}
        yield Resource("Time", {"@href": TIME, "@pollRate": 900, **clock})
        yield Resource("MirrorUsagePointList", {"@href": MIRRORS, **rate}, self._below(MIRRORS))
        ranked = sorted(devices, key=lambda one: sfdi_of(bytes.fromhex(one.lfdi)))
        yield self._listing("EndDevice", DEVICES, [self._device(d) for d in ranked], polled=True)
        for device in devices:
            yield from self._under_device(device)
        for group in {group for device in devices for group in device.groups}:
            yield from self._under_group(group)
        for href, name in self.collections.items():
            yield Resource(name, {"@href": href}, self._below(href))

    def _device(self, device: Device) -> Fields:
        href, subscribes = device.href, self.subscribable and device is self.own
        subscriptions, point = f"{href}/subscriptions", f"{href}/ConnectionPoint"
        return {
            "@href": href,
            **self._offered(href, "AggregatedDeviceList", "AggregationPriority"),
            "DERListLink": link(f"{href}/ders", 1),
            "DeviceInformationLink": link(f"{href}/DeviceInformation"),
            "distribution": self.distribution,
            **self._offered(href, "FileStatus", "IPInterfaceList"),
            "lFDI": device.lfdi if self.shows_lfdi else None,
            **self._offered(href, "LoadShedAvailabilityList"),
            "LogEventListLink": link(f"{href}/log", len(self._below(f"{href}/log"))),
            **self._offered(href, "PowerStatus"),
            "sFDI": sfdi_of(bytes.fromhex(device.lfdi)),
            "changedTime": 1_700_000_000 + self.pin,
            "enabled": True,
            **self._offered(href, "FlowReservationRequestList", "FlowReservationResponseList"),
            "FunctionSetAssignmentsListLink": link(f"{href}/groups", len(device.groups)),
            "postRate": self.rate,
            "RegistrationLink": link(f"{href}/registration"),
            **self._offered(href, "ProxiedDeviceList"),
            "SubscriptionListLink": link(subscriptions, 0) if subscribes else None,
            "aus:ConnectionPointLink": None if self.profile == "csip" else link(point),
        }

    def _under_device(self, device: Device) -> Iterator[Resource]:
        href = device.href
        yield Resource("EndDevice", self._device(device))
        registered = {"dateTimeRegistered": 1_700_000_000, "pIN": self.pin}
        yield Resource("Registration", {"@href": f"{href}/registration", **registered})
        links = {f"{name}Link": link(f"{href}/{name}") for name in REPORTS}
        links |= self._offered(href, "CurrentDERControls", "CurrentDERProgram", "DERComponentList")
        der = {"@href": f"{href}/der", **dict(sorted(links.items()))}
        for name in (name for name in self.offers - {"FileList"} if name.endswith("List")):
            yield Resource(name, {"@href": f"{href}/{name}"}, self._below(f"{href}/{name}"))
        yield Resource("DER", der)
        yield Resource("DERList", {"@href": f"{href}/ders", "@pollRate": self.rate}, [der])
        for name, at in (("LogEvent", f"{href}/log"), ("Subscription", f"{href}/subscriptions")):
            yield Resource(f"{name}List", {"@href": at}, self._below(at))
        groups = [self._group(g) for g in sorted(device.groups, key=lambda g: g.mrid, reverse=True)]
        yield self._listing("FunctionSetAssignments", f"{href}/groups", groups, polled=True)

    def _group(self, group: Group) -> Fields:
        kinds = [program.kind for program in group.programs]
        links = {
            f"{kind}ListLink": link(f"{group.href}/{kind}", kinds.count(kind))
            for kind in EVENT_OF
            if kind in kinds
        }
        links = dict(sorted({**links, **self._offered("", "FileList")}.items(), key=_by_name))
        return {"@href": group.href, **links, "TimeLink": link(TIME), "mRID": group.mrid}

    def _under_group(self, group: Group) -> Iterator[Resource]:
        yield Resource("FunctionSetAssignments", self._group(group))
        ranked = sorted(group.programs, key=lambda p: (p.primacy, -int(p.mrid, 16)))
        for kind in {program.kind for program in ranked}:
            programs = [_program(p) for p in ranked if p.kind == kind]
            yield self._listing(kind, f"{group.href}/{kind}", programs, polled=True)
        for program in ranked:
            yield Resource(program.kind, _program(program))
            name, events = EVENT_OF[program.kind], sorted(program.events, key=_event_order)
            served = [self._event(program, event) for event in events]
            yield self._listing(name, program.events_href, served, polled=False)
            yield from (Resource(name, event) for event in served)
            yield from (Resource("DERCurve", curve) for curve in program.curves)
            yield Resource("DERCurveList", {"@href": f"{program.href}/curves"}, program.curves)
            if program.default:
                watch = {"@href": f"{program.href}/default", "@subscribable": self.subscribable}
                yield Resource("DefaultDERControl", {**watch, **program.default})

    def _event(self, program: Program, event: Fields) -> Fields:
        status = dict(event["EventStatus"])
        earliest = event["interval"]["start"] + min(0, event["randomizeStart"] or 0)
        if status["currentStatus"] == 0 and self.now() >= earliest:
            status |= {"currentStatus": 1, "dateTime": max(earliest, event["creationTime"])}
        status["potentiallySuperseded"] = self.edition == "2023"
        href = f"{program.events_href}/{event['mRID']}"
        return {"@href": href, "@replyTo": REPLY_TO, **event, "EventStatus": status}


def _by_name(item: tuple[str, object]) -> str:
    return item[0].lower()


def _event_order(event: Fields) -> tuple[int, int, int]:
    return event["interval"]["start"], -event["creationTime"], -int(event["mRID"], 16)


def _program(program: Program) -> Fields:
    head = {"@href": program.href, "mRID": program.mrid}
    events = link(program.events_href, len(program.events))
    if program.kind == "MessagingProgram":
        return head | {"locale": "en-US", "primacy": program.primacy, "TextMessageListLink": events}
    if program.kind == "DemandResponseProgram":
        return {
            **head,
            **program.terms,
            "EndDeviceControlListLink": events,
            "primacy": program.primacy,
        }
    if program.kind == "TariffProfile":
        rates = {"RateComponentListLink": link(f"{program.href}/rates", 1)}
        return {
            **head,
            **program.terms,
            "primacy": program.primacy,
            **rates,
            "serviceCategoryKind": 0,
        }
    return head | {
        "DefaultDERControlLink": link(f"{program.href}/default") if program.default else None,
        "DERControlListLink": events,
        "DERCurveListLink": link(f"{program.href}/curves", len(program.curves)),
        "primacy": program.primacy,
    }
