"""What the engine does for every resource: paging, negotiation, errors, caching and limits."""

import asyncio
import base64
import gzip
from datetime import UTC, datetime, timedelta

import pytest
from sqlalchemy import event as sql_event

from gridcore.clock import SimulatedClock
from gridcore.vocabulary import Level
from ieee2030_5 import codec
from tests.support import sep2
from tests.support.environment import free_port
from tests.support.headend import enroll
from tests.support.sep2 import T0, XML, configured, event, mrid, xml
from tests.support.sep2_content import log_event, reading_set, writable

EXI = "application/sep-exi"


@pytest.mark.rule("LIST-1", "LIST-2", "LIST-3", "LIST-4", "LIST-9", "HTTP-17", "TYPE-3")
async def test_lists_are_ordered_and_paged(site, home):
    def control(number, start, created):
        return event("DERControl", number, start, 10, created, DERControlBase={})

    await site.publish(
        xml("DERProgram", mRID=mrid(9), primacy=1),
        *(control(1, 300, T0), control(2, 100, T0 - 5), control(3, 100, T0), control(4, 100, T0)),
        to="all",
    )

    async def page(query):
        node = await home.get(f"/derp/1/derc?{query}")
        assert node["@all"] == "4"
        return [int(item["mRID"][:24], 16) for item in node.items]

    assert await page("l=9") == [4, 3, 2, 1]
    assert await page("s=1&l=2&l=9&colour=red") == [3, 2]
    assert await page(f"a={T0 + 99}&l=9&s=3") == await page(f"a={T0 + 100}&l=9") == [1]
    assert await page(f"a={T0 + 100}&s=1") == []
    assert (await home.get(f"/edev?a={T0}")).items == []
    assert len((await home.get(f"/derp?a={T0}")).items) == 1  # primacy is no time
    for query in ("s=x", "l=", "a=1.5", "s=" + "9" * 50):
        assert await home.status(f"/derp/1/derc?{query}") == 400


@configured(limits={"list_page": 2, "objects_per_device": 10, "body_bytes": 2000})
@pytest.mark.rule("LOG-1", "LOG-2", "HTTP-14", "HTTP-19", "LIST-7")
@pytest.mark.usefixtures("database_url")
async def test_limits(site, home):
    for number in range(12):
        await home.post(f"{home.edev}/lel", log_event(number, T0 + number))
    log = await home.get(f"{home.edev}/lel?l=99")
    assert (log["@all"], [item["logEventID"] for item in log.items]) == ("10", ["11", "10"])
    assert (await home.get(f"{home.edev}/lel?s=9"))["LogEvent/logEventID"] == "2"
    for number in range(10):
        await home.post(f"{home.edev}/ns", xml("IPInterface", ifIndex=number))
    full = await home.post(f"{home.edev}/ns", xml("IPInterface", ifIndex=99), 400)
    assert full.node["reasonCode"] == "2"
    mirror = await home.mirror({"uom": 38})
    for number in range(12):
        one = reading_set(number, {"value": 1}, start=T0 + number)
        body = xml("MirrorMeterReading", mRID=mrid(100), MirrorReadingSet=one)
        meter = (await home.post(mirror, body, 204)).location
        await site.clock.advance(1)
    sets = await home.get(f"{meter}/rs?s=9")
    assert (sets["@all"], sets["ReadingSet/mRID"]) == ("10", mrid(2))
    assert len(await site.fleet.readings()) == 12
    await site.sep2.remove(mirror)
    assert await home.items("/mup") == await home.items("/upt") == []
    large = log_event(1) + " " * 2000
    await home.post(f"{home.edev}/lel", large, 413)
    packed = gzip.compress(large.encode())
    answer = await home.request("POST", f"{home.edev}/lel", packed, Content_Encoding="gzip")
    assert answer.status == 413


@pytest.mark.rule("HTTP-4", "HTTP-14", "HTTP-19")
async def test_bad_requests(site, home):
    for path in (
        "/",
        "/nothing",
        "/edev/x",
        "/edev/01",
        "/edev/" + "9" * 30,
        "/derp/1-x",
        "/upt/%00",
    ):
        assert await home.status(path) == 404
    assert (await home.request("PATCH", "/dcap")).status == 501
    assert "Date" in (await home.request("GET", "/dcap")).headers
    for body in ("", "<a", "{}", xml("Time"), log_event(1), b"\xff\xfe\0"):
        answer = await home.put(f"{home.edev}/dstat", body, 400)
        assert (answer.node.tag, answer.node["reasonCode"]) == ("Error", "0")
    assert await home.status(f"{home.edev}/dstat") == 404
    assert any("takes DeviceStatus" in warning for warning in await site.warnings("home"))
    port = int(site.head_end.sep2_url.rpartition(":")[2])
    context = home.session.connector._ssl
    reader, writer = await asyncio.open_connection("127.0.0.1", port, ssl=context)
    writer.write(b"GET /dcap HTTP/1.1\r\n\r\n")
    assert b" 400 " in await reader.readline()
    writer.close()
    reader, writer = await asyncio.open_connection("127.0.0.1", port, ssl=context)
    writer.write(b"GET /edev?l=\xff HTTP/1.1\r\nHost: x\r\n\r\n")
    assert b" 400 " in await reader.readline()
    writer.close()


@pytest.mark.rule("HTTP-10", "HTTP-11", "HTTP-12", "ED-1")
@pytest.mark.parametrize(
    ("accept", "expected", "version"),
    [
        ("*/*", XML, None),
        ("", XML, None),
        ("APPLICATION/SEP+XML; level=-S1; charset=utf-8", XML, None),
        ('application/sep+xml; level="+S2"', XML, "2.2"),
        ("text/html, application/sep-exi;q=0.2, application/sep+xml;q=0.5", XML, None),
        ("application/sep+xml;q=0, text/html", None, None),
        ("application/json", None, None),
    ],
)
async def test_the_accept_header_is_parsed(home, accept, expected, version):
    answer = await home.request("GET", "/tm", Accept=accept)
    assert answer.status == (200 if expected else 406)
    if expected:
        assert (answer.headers["Content-Type"], answer.node["@schemaVer"]) == (expected, version)


@pytest.mark.rule("HTTP-11", "HTTP-12", "HTTP-13")
async def test_the_content_type_is_parsed(home):
    body = writable(home.lfdi)["DeviceStatus"]
    for kind, status in [(f"{XML}; level=-S1; charset=UTF-8", 204), ("application/json", 415)]:
        answer = await home.request("PUT", f"{home.edev}/dstat", body, Content_Type=kind)
        assert answer.status == status


@pytest.mark.rule("HTTP-11", "EXI-1", "EXI-2", "SUB-3")
async def test_exi_in_both_directions(site, home):
    answer = await home.request("GET", "/tm", Accept=f"{XML};q=0.1, {EXI}; level=-S1")
    assert answer.headers["Content-Type"] == f"{EXI}; level=-S1"
    assert answer.body.startswith(bytes.fromhex("a030114cc7"))
    status = codec.read(writable(home.lfdi)["DeviceStatus"].encode()).model
    stream, path = codec.write(status, encoding="exi"), f"{home.edev}/dstat"
    assert (await home.request("PUT", path, stream, Content_Type=EXI)).status == 204
    assert (await home.get(path))["opState"] == "2"
    cut = await home.request("PUT", path, stream[:7], Content_Type=EXI, Accept=EXI)
    assert (cut.status, codec.read(cut.body, encoding="exi").model.reason_code) == (400, 0)
    inbox = await site.inbox(home)
    await home.subscribe(f"{home.edev}/lel", inbox.url, encoding=1)
    await home.post(f"{home.edev}/lel", log_event(1))
    await site.clock.settle()
    ((_, kind, body),) = inbox.requests
    assert (kind, codec.read(body, encoding="exi").model.resource.results) == (
        f"{EXI}; level=-S1",
        1,
    )


@pytest.mark.rule("HTTP-15", "HTTP-16")
@pytest.mark.parametrize("strict", [False, True])
async def test_parts_that_the_server_owns(tmp_path, strict):
    async with sep2.bench(tmp_path, sep2={"strict": strict}) as site:
        home = await site.join("home")
        body = xml("DeviceStatus", 'href="/elsewhere"', changedTime=T0, TimeLink="/their/time")
        await home.put(f"{home.edev}/dstat", body, 400 if strict else 204)
        if not strict:
            status = await home.get(f"{home.edev}/dstat")
            assert (status["@href"], status["TimeLink/@href"]) == (f"{home.edev}/dstat", "/tm")


async def test_an_unchanged_poll_touches_no_database(site, home):
    other = await site.join("other")
    await site.fleet.dispatch(Level(1), to="home", duration=timedelta(hours=1))
    await site.clock.settle()
    (control,) = await home.load_controls()
    statements = []

    def note(_connection, _cursor, statement, *_):
        if "sep2_" in statement:
            statements.append(statement)

    await other.mirror({"uom": 38})
    await site.fleet.dispatch(Level(2), to="other", duration=timedelta(hours=1))
    await site.clock.advance(60)
    sql_event.listen(site.head_end.core.store.engine, "before_cursor_execute", note)
    assert [c["mRID"] for c in await home.load_controls()] == [control["mRID"]]
    assert statements == []
    await site.clock.advance(3600)
    assert await home.load_controls() == []
    assert statements


@pytest.mark.rule("HTTP-18")
@pytest.mark.usefixtures("database_url")
async def test_rates_follow_the_most_local_setting(site):
    home, other = await site.join("home", groups=("street",)), await site.join("other")

    async def rates(client):
        polled = [(await client.get(path))["@pollRate"] for path in ("/derp", "/dcap")]
        return [*polled, (await client.get(client.edev))["postRate"]]

    assert await rates(home) == ["60", "900", "300"]
    await site.sep2.set_rates("all", poll=30, post=120)
    await site.sep2.set_rates("street", poll=5)
    await site.sep2.set_rates("home", poll=7, resource="DeviceCapability")
    assert (await rates(home), await rates(other)) == (["5", "7", "120"], ["30", "900", "120"])
    await site.sep2.set_rates("street", poll=0)
    assert await rates(home) == ["30", "7", "120"]


@pytest.mark.rule("TIME-1", "TIME-2", "TYPE-4")
@pytest.mark.parametrize(
    ("zone", "standard", "saving", "start", "end", "local"),
    [
        ("America/Los_Angeles", -8, 1, "2030-03-10T10", "2030-11-03T09", -7),
        ("Australia/Sydney", 10, 1, "2030-10-05T16", "2031-04-05T16", 10),
        ("Europe/Dublin", 0, 1, "2030-03-31T01", "2030-10-27T01", 1),
        ("Asia/Kolkata", 5.5, 0, "1970-01-01T00", "1970-01-01T00", 5.5),
    ],
)
async def test_time(tmp_path, zone, standard, saving, start, end, local):
    clock = SimulatedClock(T0 + 0.7)
    async with sep2.bench(tmp_path, clock, server={"timezone": zone}) as site:
        home = await site.join("home")
        time = await home.get("/tm")
        start, end = (
            datetime.fromisoformat(t).replace(tzinfo=UTC).timestamp() for t in (start, end)
        )
        names = ("currentTime", "tzOffset", "dstOffset", "dstStartTime", "dstEndTime", "localTime")
        expected = [T0, standard * 3600, saving * 3600, start, end, T0 + local * 3600]
        assert ([int(time[name]) for name in names], time["quality"]) == (expected, "4")
        await clock.advance(0.5)
        assert int((await home.get("/tm"))["currentTime"]) == T0 + 1


@pytest.mark.rule("SEC-16")
@pytest.mark.parametrize("redirect", [False, True])
async def test_the_plain_listener_shows_only_what_is_public(tmp_path, redirect):
    port = free_port()
    async with sep2.bench(tmp_path, sep2={"http_port": port, "http_redirect": redirect}) as site:
        plain = site.client(url=f"http://127.0.0.1:{port}")
        answer = await plain.request("GET", "/dcap")
        if redirect:
            assert (answer.status, answer.location) == (301, f"{site.head_end.sep2_url}/dcap")
        else:
            assert (answer.node.tag, await plain.status("/edev")) == ("DeviceCapability", 404)


@pytest.mark.rule("SEC-15")
@pytest.mark.parametrize(("proxy", "status"), [("127.0.0.1", 200), ("192.0.2.1", 404)])
async def test_a_forwarded_certificate_counts_only_from_the_proxy(tmp_path, proxy, status):
    async with sep2.bench(tmp_path, proxy={"addresses": [proxy], "plain_http": True}) as site:
        identity = await enroll(site.head_end, "home")
        header = {"Client-Cert": f":{base64.b64encode(identity.credential.der).decode()}:"}
        url = site.head_end.sep2_url.replace("https", "http")
        assert await site.client(url=url, headers=header).status(await site.edev("home")) == status
        assert await site.client(url=url).status("/edev") == 404
