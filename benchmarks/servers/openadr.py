"""OpenADR workloads against openleadr's VTN."""

import itertools
import re
from collections.abc import Awaitable
from datetime import UTC, datetime, timedelta
from pathlib import Path

from benchmarks.servers.measure import Connection, Request, Side, compare
from benchmarks.servers.sep2 import DEVICES, check_stored
from benchmarks.servers.setup import connect, enroll, opened, reference, served

_NAMESPACES = (
    'xmlns="http://openadr.org/oadr-2.0b/2012/07" '
    'xmlns:ei="http://docs.oasis-open.org/ns/energyinterop/201110" '
    'xmlns:p="http://docs.oasis-open.org/ns/energyinterop/201110/payloads" '
    'xmlns:w="http://docs.oasis-open.org/ns/emix/2011/06/power" '
    'xmlns:k="http://docs.oasis-open.org/ns/emix/2011/06/siscale" '
    'xmlns:x="urn:ietf:params:xml:ns:icalendar-2.0" '
    'xmlns:s="urn:ietf:params:xml:ns:icalendar-2.0:stream"'
)
_FIVE_MINUTES = timedelta(minutes=5)
_OK = b"responseCode>200<"


def tags(name: str, content: object = "", /, **children: object) -> str:
    """`ei_venID="a"` is the child <ei:venID>a</ei:venID>."""
    inner = "".join(tags(child.replace("_", ":"), value) for child, value in children.items())
    return f"<{name}>{content}{inner}</{name}>"


def _send(
    connection: Connection, service: str, name: str, content: str, expect: bytes
) -> Awaitable[bytes]:
    payload = f'<{name} ei:schemaVersion="2.0b">{content}</{name}>'
    body = f"<oadrPayload {_NAMESPACES}>{tags('oadrSignedObject', payload)}</oadrPayload>"
    return connection.ask(
        f"/OpenADR2/Simple/2.0b/{service}", body.encode(), "application/xml", expect=expect
    )


def _poll(connection: Connection, ven: str, expect: bytes) -> Request:
    return lambda: _send(connection, "OadrPoll", "oadrPoll", tags("ei:venID", ven), expect)


def _found(name: str, answer: object) -> str:
    assert isinstance(answer, bytes)
    return str(re.findall(f"{name}>([^<]+)<", answer.decode())[0])


def _named(request: str, name: str) -> str:
    return (
        f"{tags('ei:reportRequestID', request)}{tags('ei:reportSpecifierID', 'usage')}"
        f"{tags('ei:reportName', name)}{tags('ei:createdDateTime', '2030-01-01T00:00:00Z')}"
    )


async def _join(connection: Connection, ven: str) -> str:
    """Register, exchange metadata, and return the VTN's request for our readings."""
    asks, own = tags("p:requestID", "r"), tags("ei:venID", ven)
    flags = {"oadrReportOnly": "false", "oadrXmlSignature": "false", "oadrHttpPullModel": "true"}
    details = {"oadrProfileName": "2.0b", "oadrTransportName": "simpleHttp", **flags}
    joining = asks + own + "".join(itertools.starmap(tags, details.items()))
    await _send(connection, "EiRegisterParty", "oadrCreatePartyRegistration", joining, _OK)
    theirs = _found("requestID", await _poll(connection, ven, b"oadrRegisterReport")())
    answer = tags("ei:eiResponse", ei_responseCode=200, p_requestID=theirs) + own
    await _send(connection, "EiReport", "oadrRegisteredReport", answer, _OK)
    unit = tags("w:powerAttributes", w_hertz=50, w_voltage=230, w_ac="true")
    unit = (
        tags("w:itemDescription", "RealPower")
        + tags("w:itemUnits", "W")
        + tags("k:siScaleCode", "none")
        + unit
    )
    rate = tags("oadrMinPeriod", "PT5M") + tags("oadrMaxPeriod", "PT5M") + tags("oadrOnChange", 0)
    point = tags(
        "oadrReportDescription",
        ei_rID="m",
        ei_reportType="usage",
        w_powerReal=unit,
        ei_readingType="Direct Read",
        oadrSamplingRate=rate,
    )
    offer = tags("x:duration", x_duration="P1D") + point + _named("0", "METADATA_TELEMETRY_USAGE")
    registered = await _send(
        connection, "EiReport", "oadrRegisterReport", asks + tags("oadrReport", offer) + own, _OK
    )
    request = _found("reportRequestID", registered)
    created = tags("ei:eiResponse", ei_responseCode=200, p_requestID="r")
    created += tags("oadrPendingReports", ei_reportRequestID=request) + own
    await _send(connection, "EiReport", "oadrCreatedReport", created, _OK)
    return request


def _reports(connection: Connection, ven: str, request: str) -> Request:
    first = datetime.now(UTC).replace(minute=0, second=0) - timedelta(hours=1000)
    starts = (first + n * _FIVE_MINUTES for n in itertools.count())
    value = tags("oadrReportPayload", ei_rID="m", ei_payloadFloat=tags("ei:value", 1234.5))
    rest = tags("x:duration", x_duration="PT5M") + value

    def report() -> Awaitable[bytes]:
        begins = [
            tags("x:dtstart", tags("x:date-time", f"{next(starts):%FT%TZ}")) for _ in range(12)
        ]
        intervals = tags("s:intervals", "".join(tags("ei:interval", one + rest) for one in begins))
        body = tags("oadrReport", begins[0] + intervals + _named(request, "TELEMETRY_USAGE"))
        content = tags("p:requestID", "r") + body + tags("ei:venID", ven)
        return _send(connection, "EiReport", "oadrUpdateReport", content, _OK)

    return report


async def run(folder: Path) -> None:
    async with opened(folder) as head_end:
        contexts = await enroll(head_end, "ven", DEVICES)
    names = [f"ven-{number}" for number in range(DEVICES)]
    async with served(folder) as server, reference("openleadr", folder) as (their_pids, their_port):
        ours, theirs = (
            await connect(server.openadr_port, contexts),
            await connect(their_port, contexts),
        )
        requests = [await _join(*pair) for pair in zip(ours, names, strict=True)]

        def polls(connections: list[Connection], prefix: str, expect: bytes) -> list[Request]:
            return [
                _poll(connection, f"{prefix}-{n}", expect)
                for n, connection in enumerate(connections)
            ]

        await compare(
            "OpenADR empty poll",
            Side("Tieline", server.pids, polls(ours, "ven", b"oadrResponse "), 40),
            Side("openleadr", their_pids, polls(theirs, "ven", b"oadrResponse "), 10),
            1 / 4,
        )
        reporting = Side("Tieline", server.pids, list(map(_reports, ours, names, requests)), 8)
        not_storing = Side("openleadr", their_pids, list(map(_reports, theirs, names, requests)), 3)
        await compare("OpenADR report of 12 readings, stored", reporting, not_storing, 1 / 5)
        await check_stored(server, names[0], reporting.each * (len(reporting.costs) + 1))
        level = {"to": "all", "duration": "PT1H", "instruction": {"type": "level", "level": 1}}
        event = (await server.api("POST", "/dispatches", level))["dispatch"]["id"]
        lengths = itertools.count(61)

        def modify() -> Awaitable[object]:
            return server.api("PATCH", f"/dispatches/{event}", {"duration": f"PT{next(lengths)}M"})

        await compare(
            "OpenADR poll that delivers an event",
            Side("Tieline", server.pids, polls(ours, "ven", event.encode()), 8, modify),
            Side("openleadr", their_pids, polls(theirs, "news", b"eventID"), 5),
            1 / 5,
        )
