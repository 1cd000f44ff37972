"""What one site does in a cycle. It follows links, and nothing here comes from Tieline."""

import re
from functools import cache

from benchmarks.cycle.wire import Connection

INTERVAL, INTERVALS, CHANGED = 300, 12, 3

_NS = b'xmlns="urn:ieee:std:2030.5:ns"'
_ALL = b"?l=255"
_RECEIVED, _STARTED, _COMPLETED, _CANCELLED = 1, 2, 3, 6
_CONTROL = re.compile(
    rb'<DERControl [^>]*?replyTo="([^"]+)"[^>]*><mRID>(\w+)<.*?<currentStatus>(\d)<.*?'
    rb"<duration>(\d+)</duration><start>(\d+)<(.*?)</DERControl>"
)
_EXPORT_AND_IMPORT = [
    re.compile(rb"opMod%bLimW><(?:\w+:)?multiplier>(-?\d+)<[^>]*><(?:\w+:)?value>(\d+)<" % way)
    for way in (b"Exp", b"Imp")
]
_RESPONSE = (
    b"<DERControlResponse " + _NS + b"><createdDateTime>%d</createdDateTime>"
    b"<endDeviceLFDI>%b</endDeviceLFDI><status>%d</status><subject>%b</subject>"
    b"</DERControlResponse>"
)
_STATUS = (
    b"<DERStatus " + _NS + b"><genConnectStatus><dateTime>%d</dateTime><value>07</value>"
    b"</genConnectStatus><operationalModeStatus><dateTime>%d</dateTime><value>2</value>"
    b"</operationalModeStatus><readingTime>%d</readingTime></DERStatus>"
)
_READING_TYPES = [  # average real power, reactive power and voltage
    b"<ReadingType><dataQualifier>2</dataQualifier><flowDirection>1</flowDirection>"
    b"<intervalLength>300</intervalLength><kind>37</kind>%b<uom>%d</uom></ReadingType>" % kind
    for kind in ((b"", 38), (b"", 63), (b"<phase>129</phase>", 29))
]
_MIRROR = (
    b"<MirrorUsagePoint " + _NS + b"><mRID>%b</mRID><roleFlags>%b</roleFlags>"
    b"<serviceCategoryKind>0</serviceCategoryKind><status>1</status><deviceLFDI>%b</deviceLFDI>"
    b"%b</MirrorUsagePoint>"
)
_READING = (
    b"<MirrorMeterReading><mRID>%b</mRID><Reading><timePeriod><duration>300</duration>"
    b"<start>%d</start></timePeriod><value>%d</value></Reading></MirrorMeterReading>"
)
_SUBSCRIPTION = (
    b"<Subscription " + _NS + b"><subscribedResource>%b</subscribedResource><encoding>0</encoding>"
    b"<level>+S1</level><limit>255</limit><notificationURI>%b</notificationURI></Subscription>"
)


def limits(site: int, interval: int, cycle: int) -> tuple[int, int]:
    """Export and import in W, as the run of `cycle` has them. Each run revises the next three."""
    revision = min(CHANGED, max(0, cycle + CHANGED + 1 - interval))
    mixed = (site * 7919 + interval * 104_729 + revision * 613) % 8500
    return 1500 + mixed, 20_000 - mixed


@cache
def _link(name: bytes) -> re.Pattern[bytes]:
    return re.compile(rb'<%bLink [^>]*?href="([^"]+)"' % name)


def links(name: bytes, body: bytes) -> list[bytes]:
    return _link(name).findall(body)


def _watts(modes: bytes) -> tuple[int, ...]:
    found = (pattern.search(modes) for pattern in _EXPORT_AND_IMPORT)
    return tuple(round(int(one[2]) * 10.0 ** int(one[1])) if one else -1 for one in found)


class Site:
    """`href` is its EndDevice if it is behind an aggregator, which then subscribes for it."""

    def __init__(self, number: int, lfdi: bytes) -> None:
        self.number, self.lfdi, self.href = number, lfdi, b""
        self.lists: list[bytes] = []  # those that hold controls
        self.notification = b""
        self.responses = 0
        self._events: dict[bytes, tuple[int, bytes, tuple[int, ...]]] = {}
        self._checked = (0, 0)
        self._mirrors: list[bytes] = []
        self._status = b""

    def _mrid(self, mirror: int, meter: int) -> bytes:
        return b"%022X%d%d00007ED9" % (self.number, mirror, meter)

    async def join(self, server: Connection) -> None:
        capability = await server.get(b"/dcap")
        device = await server.get(self.href or links(b"EndDeviceList", capability)[0])
        (self._status,) = links(b"DERStatus", await server.get(links(b"DERList", device)[0]))
        for mirror, role in enumerate((b"03", b"49")):
            meters = b"".join(
                b"<MirrorMeterReading><mRID>%b</mRID>%b</MirrorMeterReading>"
                % (self._mrid(mirror, meter), kind)
                for meter, kind in enumerate(_READING_TYPES, 1)
            )
            body = _MIRROR % (self._mrid(mirror, 0), role, self.lfdi, meters)
            await server.send(b"POST", links(b"MirrorUsagePointList", capability)[0], body)
            self._mirrors.append(server.location)

    async def subscribe(self, server: Connection, subscriptions: bytes, inbox: bytes) -> None:
        for path in self.lists:
            body = _SUBSCRIPTION % (path.removesuffix(_ALL), b"%b/%d" % (inbox, self.number))
            await server.send(b"POST", subscriptions, body)

    async def walk(self, server: Connection) -> bytes:
        """Returns its control lists."""
        capability = await server.get(b"/dcap")
        await server.get(links(b"Time", capability)[0])
        device = await server.get(self.href or links(b"EndDeviceList", capability)[0])
        assert self.lfdi in device, device
        assignments = await server.get(links(b"FunctionSetAssignmentsList", device)[0] + _ALL)
        self.lists, controls = [], b""
        for path in links(b"DERProgramList", assignments):
            programs = await server.get(path + _ALL)
            for default in links(b"DefaultDERControl", programs):
                await server.get(default)
            for listed in links(b"DERControlList", programs):
                if b"<DERControl " in (body := await server.get(listed + _ALL)):
                    self.lists.append(listed + _ALL)
                    controls += body
        return controls

    async def poll(self, server: Connection) -> bytes:
        return b"".join([await server.get(path) for path in self.lists])

    def _wanted(self, cycle: int) -> dict[int, tuple[int, ...]]:
        """Its limits, by the end of their interval."""
        intervals = range(cycle, cycle + INTERVALS)
        return {(n + 1) * INTERVAL: limits(self.number, n, cycle) for n in intervals}

    def sees(self, controls: bytes, now: int, cycle: int) -> bool:
        """Whether these lists hold this site's own limits for the next hour, and no others."""
        if (cycle, hash(controls)) != self._checked:
            last = (cycle + INTERVALS) * INTERVAL
            schedule = [
                (end, self._events[mrid][2] if mrid in self._events else _watts(modes))
                for _, mrid, status, duration, start, modes in _CONTROL.findall(controls)
                if status in b"01" and now < (end := int(start) + int(duration)) <= last
            ]
            if sorted(schedule) != list(self._wanted(cycle).items()):
                return False
        self._checked = cycle, hash(controls)
        return True

    async def respond(self, server: Connection, controls: bytes, now: int, cycle: int) -> None:
        owed, known, self._events = [], self._events, {}
        for reply_to, mrid, status, duration, start, modes in _CONTROL.findall(controls):
            said, _, watts = known.pop(mrid, None) or (0, b"", _watts(modes))
            due = _CANCELLED if status in b"23" else _STARTED if int(start) <= now else _RECEIVED
            if due == _STARTED and int(start) + int(duration) <= now:
                due = _COMPLETED
            owed += [(reply_to, mrid, _RECEIVED)] * (not said and due == _STARTED)
            owed += [(reply_to, mrid, due)] * (due > said)
            self._events[mrid] = max(said, due), reply_to, watts
        owed += [(one[1], mrid, _COMPLETED) for mrid, one in known.items() if one[0] == _STARTED]
        assert self.sees(controls, now, cycle), f"site {self.number} sees {controls!r}"
        for path, mrid, code in owed:
            await server.send(b"POST", path, _RESPONSE % (now, self.lfdi, code, mrid))
        self.responses = len(owed)

    async def report(self, server: Connection, now: int) -> None:
        start = now // INTERVAL * INTERVAL - INTERVAL
        for mirror, path in enumerate(self._mirrors):
            readings = b"".join(
                _READING % (self._mrid(mirror, meter), start, (now + self.number * meter) % 5000)
                for meter in (1, 2, 3)
            )
            body = b'<MirrorMeterReadingList %b all="3" results="3">%b</MirrorMeterReadingList>'
            await server.send(b"POST", path, body % (_NS, readings))
        await self.report_status(server, now)

    async def report_status(self, server: Connection, now: int) -> None:
        await server.send(b"PUT", self._status, _STATUS % (now, now, now))
