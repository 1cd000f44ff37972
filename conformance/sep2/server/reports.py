"""What a device sends: its status, log and mirrors."""

import secrets

from conformance.cases import Case, case
from conformance.sep2.documents import PEN, Fields, Node, new_mrid, scaled, write
from conformance.sep2.server.context import Server
from conformance.sep2.server.lists import check_order
from conformance.sep2.server.mock_client import MockClient, by_mrid

_WATTS = {
    "accumulationBehaviour": 12,
    "commodity": 1,
    "flowDirection": 1,
    "kind": 37,
    "powerOfTenMultiplier": 0,
    "uom": 38,
}
_CODED = ("accumulationBehaviour", "dataQualifier", "flowDirection", "kind", "uom")
_READING_CODES = (
    *((12, 2, 1, 0, uom) for uom in (5, 29, 33, 65)),  # A, V, Hz, power factor
    (12, 8, 19, 8, 38),  # peak demand in W, from the customer
    (12, 9, 1, 37, 61),
    (12, 2, 19, 37, 63),
    (4, 0, 1, 12, 72),
    (9, 0, 19, 12, 73),
)


async def put_and_read(
    t: Server, caller: MockClient, holder: Node, name: str, fields: Fields, rule: str = "EDEV-5"
) -> None:
    href = caller.follow(holder, name)
    got = await caller.send("PUT", href, name, fields)
    if caller.answers(got, 201, 204, rule="HTTP-7"):
        t.should(got.status == 204, f"{got}: expected 204, got 201", got, rule="HTTP-7")
        got = await caller.request("GET", href)
        if caller.answers(got, 200, rule=rule):
            t.same(caller.body_of(got, name), fields, rule)


async def report_der(t: Server, caller: MockClient, lfdi: str, *names: str) -> None:
    der = await caller.der(lfdi)
    now, watts = t.time(), 4000 + secrets.randbelow(900)
    rating = {"modesSupported": "07FFFFFF", "rtgMaxW": scaled(5000), "type": 4}
    if caller is t.me and t.run.setting("profile") != "csip":
        rating["aus:doeModesSupported"] = "0F"
    reports: dict[str, Fields] = {
        "DERCapability": rating,
        "DERSettings": {"setGradW": 100, "setMaxW": scaled(watts), "updatedTime": now},
        "DERStatus": {"operationalModeStatus": {"dateTime": now, "value": 2}, "readingTime": now},
        "DERAvailability": {"readingTime": now, "statWAvail": scaled(watts)},
    }
    for name in names:
        await put_and_read(t, caller, der, name, reports[name])


def _der_case(id: str, title: str, *names: str) -> Case:
    @case(id, "HTTP-7", "EDEV-5", area="der", title=title, profiles=["csip"], writes=True)
    async def procedure(t: Server) -> None:
        await report_der(t, t.me, t.me.lfdi, *names)

    return procedure


def _status_case(name: str, area: str, fields: Fields) -> Case:
    title = f"{name} is stored as the device sends it."

    @case(f"put-{name}", "EDEV-5", "HTTP-7", area=area, title=title, writes=True)
    async def procedure(t: Server) -> None:
        live = {"changedTime": t.time(), "statusTime": t.time(), "lFDI": t.me.lfdi}
        filled = {key: live.get(key, value) for key, value in fields.items()}
        await put_and_read(t, t.me, await t.me.device(), name, filled)

    return procedure


_MAKER = {"lFDI": "", "mfDate": 0, "mfHwVer": "1", "mfID": PEN, "mfModel": "T", "mfSerNum": "1"}
_LOADING = {"loadPercent": 0, "nextRequestAttempt": 0, "request503Count": 0, "requestFailCount": 0}
PUTS = (
    _der_case("CORE-009", "A registered device can PUT its DER's availability.", "DERAvailability"),
    _der_case(
        "CORE-014", "DERCapability and DERSettings are kept.", "DERCapability", "DERSettings"
    ),
    _der_case("BASIC-028", "DERStatus is kept.", "DERStatus"),
    _status_case("DeviceStatus", "end-device", {"changedTime": 0, "opState": 2}),
    _status_case(
        "DeviceInformation",
        "device-information",
        _MAKER | {"primaryPower": 1, "secondaryPower": 0, "swActTime": 0, "swVer": "1.0"},
    ),
    _status_case(
        "PowerStatus",
        "power-status",
        {"batteryStatus": 4, "changedTime": 0, "currentPowerSource": 1},
    ),
    _status_case(
        "Configuration", "configuration", {"currentLocale": "en-US", "userDeviceName": "Prüfling"}
    ),
    _status_case("FileStatus", "software", _LOADING | {"status": 0, "statusTime": 0}),
)


@case("network-status", "NET-1", "HTTP-6", area="network-status", writes=True)
async def network_status(t: Server) -> None:
    """A posted IPInterface is kept, where the server takes one."""
    href, fields = t.me.follow(await t.me.device(), "IPInterfaceList"), {"ifIndex": 77}
    got = await t.me.send("POST", href, "IPInterface", fields)
    if got.status in (405, 501):
        t.not_applicable("the server takes no IPInterface, which is optional")
    if t.me.answers(got, 200, 201) and (location := got.theirs.header("Location")):
        t.cleanup.push_async_callback(t.me.request, "DELETE", location)
    listed = [one.number("ifIndex") for one in await t.me.items(href)]
    t.check(77 in listed, "the posted IPInterface is not listed", t.exchanges[-1])


@case("shed-availability", "HTTP-6", "HTTP-8", area="load-control", writes=True)
async def shed_availability(t: Server) -> None:
    """A LoadShedAvailability can be posted, read and deleted."""
    href = t.me.follow(await t.me.device(), "LoadShedAvailabilityList")
    fields = {"availabilityDuration": 60, "sheddablePower": scaled(1)}
    location = await t.me.create(href, "LoadShedAvailability", fields)
    t.same(await t.me.get(location), fields, "HTTP-6")
    t.me.answers(await t.me.request("DELETE", location), 200, 204, rule="HTTP-8")
    t.me.answers(await t.me.request("GET", location), 404, rule="HTTP-8")


@case("BASIC-027", "LOG-2", "HTTP-6", "LIST-9", area="log", profiles=["csip"], writes=True)
async def log(t: Server) -> None:
    """Ten LogEvents are kept, newest first."""
    href, now = t.me.follow(await t.me.device(), "LogEventList"), t.time()
    numbers = [secrets.randbelow(6000) * 10 + n for n in range(10)]
    for age, number in zip((3, 9, 0, 5, 1, 7, 2, 8, 4, 6), numbers, strict=True):
        entry = {"createdDateTime": now - age, "functionSet": 11, "logEventCode": 1}
        entry |= {"logEventID": number, "logEventPEN": 40732, "profileID": 2}
        location = await t.me.create(href, "LogEvent", entry)
        t.shared.stack.push_async_callback(t.me.request, "DELETE", location)
    kept = await t.me.items(href)
    found = len(set(numbers) & {entry.number("logEventID") for entry in kept})
    t.check(found == 10, f"expected our 10 entries, got {found}", t.exchanges[-1], rule="LOG-2")
    check_order(t, kept)


@case("log-codes", "LOG-1", area="log", writes=True, stage="alone")
async def log_codes(t: Server) -> None:
    """One code under another enterprise, profile or function set is another entry."""
    href = t.me.follow(await t.me.device(), "LogEventList")
    for number, (pen, profile, function_set) in enumerate(
        ((40732, 2, 11), (PEN, 2, 11), (PEN, 1, 11), (40732, 2, 5))
    ):
        entry = {"createdDateTime": t.time(), "functionSet": function_set, "logEventCode": 0}
        entry |= {"logEventID": 60_000 + number, "logEventPEN": pen, "profileID": profile}
        location = await t.me.create(href, "LogEvent", entry)
        t.cleanup.push_async_callback(t.me.request, "DELETE", location)
        kept = [e for e in await t.me.items(href) if e.number("logEventID") == 60_000 + number]
        t.expect(kept, f"code 0 of {pen}, {profile}, {function_set} is lost", t.exchanges[-1])
        t.same(kept[0], entry)


async def new_mirror(t: Server, kind: Fields = _WATTS) -> tuple[str, Fields, str]:
    """A new mirror's location, its fields, and its one meter's mRID."""
    meter = {"mRID": new_mrid(), "description": "Conformance test", "ReadingType": kind}
    fields = {"mRID": new_mrid(), "description": t.case.id, "roleFlags": "03"}
    more = {"serviceCategoryKind": 0, "status": 1, "deviceLFDI": t.me.lfdi}
    mirror = {**fields, **more, "MirrorMeterReading": meter}
    href = t.me.follow(await t.me.root(), "MirrorUsagePointList")
    location = await t.me.create(href, "MirrorUsagePoint", mirror)
    t.shared.stack.push_async_callback(t.me.request, "DELETE", location)
    return location, mirror, str(meter["mRID"])


async def mirrored(t: Server, mirror: Fields, meter: str) -> Node:
    """A mirrored meter, as it is served under its UsagePoint."""
    points = await t.me.items(t.me.follow(await t.me.root(), "UsagePointList"))
    if not (point := by_mrid(points, mirror)):
        t.fail("no UsagePoint has the mirror's mRID", t.exchanges[-1], rule="MUP-3")
    if not (found := by_mrid(await t.me.items(point.link("MeterReadingList")), {"mRID": meter})):
        t.fail("no MeterReading has the mirrored one's mRID", t.exchanges[-1], rule="MUP-3")
    return found


@case("BASIC-029", "MUP-3", "MUP-5", "MTR-1", area="mirror", profiles=["csip"], writes=True)
async def mirroring(t: Server) -> None:
    """A mirror takes a reading, which can be read back under a UsagePoint."""
    location, mirror, meter = await new_mirror(t)
    reading = {"timePeriod": {"duration": 0, "start": t.time()}, "value": 1234}
    got = await t.me.send(
        "POST", location, "MirrorMeterReading", {"mRID": meter, "Reading": reading}
    )
    t.me.answers(got, 200, 201, 204, rule="MUP-5")
    t.check(got.theirs.header("Location"), f"{got}: expected a Location", got, rule="MUP-5")
    served = await mirrored(t, mirror, meter)
    t.same(await t.me.get(t.me.follow(served, "ReadingType")), _WATTS, "MTR-1")
    t.same(await t.me.get(t.me.follow(served, "Reading")), {"value": 1234}, "MUP-3")


@case("reading-codes", "MTR-2", area="mirror", writes=True)
async def reading_codes(t: Server) -> None:
    """Each usual code of a ReadingType is taken, and served unchanged."""
    location, mirror, _ = await new_mirror(t)
    for codes in _READING_CODES:
        kind = dict(zip(_CODED, codes, strict=True))
        meter = {"mRID": new_mrid(), "ReadingType": kind}
        got = await t.me.send("POST", location, "MirrorMeterReading", meter)
        if t.me.answers(got, 200, 201, 204):
            served = await mirrored(t, mirror, str(meter["mRID"]))
            t.same(await t.me.get(t.me.follow(served, "ReadingType")), kind)


@case("mirror-again", "MUP-2", "MUP-4", "MUP-6", "MUP-9", area="mirror", writes=True)
async def mirror_again(t: Server) -> None:
    """A known mirror is overwritten, an unknown meter needs a type, and DELETE works."""
    location, mirror, _ = await new_mirror(t)
    href = t.me.follow(await t.me.root(), "MirrorUsagePointList")
    got = await t.me.send("POST", href, "MirrorUsagePoint", mirror)
    t.me.answers(got, 204, rule="MUP-2")
    again = got.theirs.header("Location")
    t.check(again == location, f"expected {location}, got {again}", got, "Location", rule="MUP-2")
    untyped = {"mRID": new_mrid(), "Reading": {"value": 1}}
    t.me.answers(
        await t.me.send("POST", location, "MirrorMeterReading", untyped), 400, rule="MUP-6"
    )
    got = await t.me.request("GET", location)
    bare = b"Reading>" not in got.theirs.body.replace(b"MirrorMeterReading>", b"")
    t.check(bare, f"{got}: expected no readings", got, "Reading", rule="MUP-4")
    t.me.answers(await t.me.request("DELETE", location), 200, 204, rule="MUP-9")
    left = by_mrid(await t.me.items(href), mirror)
    t.check(not left, "the deleted mirror is still listed", t.exchanges[-1], rule="MUP-9")


@case("foreign-mirror", "MUP-8", area="mirror", writes=True)
async def foreign_mirror(t: Server) -> None:
    """Another client cannot post to a mirror."""
    other = await t.another()
    location, _, meter = await new_mirror(t)
    got = await other.send(
        "POST", location, "MirrorMeterReading", {"mRID": meter, "Reading": {"value": 1}}
    )
    other.answers(got, 401, 403, 404)


@case("extension", "HTTP-13", area="http", writes=True, stage="alone")
async def extension(t: Server) -> None:
    """An unknown extension element is skipped."""
    foreign = b'<x:note xmlns:x="urn:example:extension">1</x:note></PowerStatus>'
    status = {"batteryStatus": 4, "changedTime": t.time(), "currentPowerSource": 1}
    body = write("PowerStatus", status).replace(b"</PowerStatus>", foreign)
    href = t.me.follow(await t.me.device(), "PowerStatus")
    t.me.answers(await t.me.request("PUT", href, body), 201, 204)


@case("mirror-sets", "MUP-7", "MTR-3", area="mirror", writes=True)
async def mirror_sets(t: Server) -> None:
    """A set with a new mRID is added, and one with a known mRID replaced."""
    location, mirror, meter = await new_mirror(t)
    first, second, start = new_mrid(), new_mrid(), t.time() - 1200
    for mrid, offset, value in ((first, 0, 10), (second, 600, 20), (first, 0, 30)):
        period = {"duration": 300, "start": start + offset}
        readings = {"mRID": mrid, "timePeriod": period}
        readings["Reading"] = {"timePeriod": period, "value": value, "localID": "01"}
        fields = {"mRID": meter, "MirrorReadingSet": readings}
        t.me.answers(await t.me.send("POST", location, "MirrorMeterReading", fields), 200, 201, 204)
    sets = await t.me.items(t.me.follow(await mirrored(t, mirror, meter), "ReadingSetList"))
    values = [r.number("value") for s in sets for r in await t.me.items(s.link("ReadingList"))]
    t.check(values == [20, 30], f"expected the values [20, 30], got {values}", t.exchanges[-1])
