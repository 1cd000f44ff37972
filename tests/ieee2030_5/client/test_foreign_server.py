"""The client against a scripted server that looks nothing like ours."""

import asyncio

import pytest
from aiohttp import web

from gridcore.errors import TielineError
from gridcore.vocabulary import Reading
from ieee2030_5 import codec
from ieee2030_5 import model as m
from ieee2030_5.client import FileLoad, RegistrationError, TransportError, registration
from ieee2030_5.values import amount
from tests.support.environment import shared
from tests.support.headend import NOON
from tests.support.sep2 import T0, event, mrid, xml
from tests.support.sep2_content import curve
from tests.support.sep2_scripted import ENTRY, control

SETTINGS = m.DERSettings(
    set_grad_w=0, set_max_w=m.ActivePower(multiplier=0, value=9), updated_time=0
)


def sample(name):
    return shared(f"samples/ieee2030_5/{name}.xml").read_text()


def power(value):
    return [Reading(quantity="power", value=value, start=NOON)]


@pytest.mark.rule("HTTP-1", "HTTP-18", "LIST-7", "EVT-22", "TIME-3", "CSIP-4", "RSP-3", "SEC-1")
async def test_it_follows_links_pages_and_keeps_each_rate(server):
    server.ahead = 5000
    server.controls(1, *(control(n, 5000 + 30 * n, 30, opModMaxLimW=n) for n in range(1, 26)))
    async with server.client() as device:
        await device.ready()
        changes = device.controls()
        limits = [(await anext(changes)).effective.op_mod_max_lim_w]
        await server.clock.advance(900)
    limits += [change.effective.op_mod_max_lim_w async for change in changes]
    assert limits == [None, *range(1, 26), None]
    assert server.said()[-2:] == [(25, 2, 5750), (25, 3, 5780)]
    assert server.polls("/p2") == list(range(0, 901, 60))
    assert server.polls("/groups") == [0, 300, 600, 900]
    assert server.polls("/clock") == server.polls(ENTRY) == [0, 900]


@pytest.mark.rule("EVT-21", "FSA-1")
async def test_events_run_on_their_assignments_time(server):
    server.pages["/other"] = lambda _: server.time(100)
    server.pages["/groups"][2][1] = server.group(2, DERProgramListLink="/ps", TimeLink="/other")
    server.controls(1, control(1, 130, 9000, opModConnect=False))
    async with server.client() as device:
        await server.clock.advance(30)
        assert device.current.effective.op_mod_connect is False
        server.pages["/groups"][2].pop()
        await server.clock.advance(270)
    assert server.said() == [(1, 1, 100), (1, 2, 130), (1, 6, 400)]


@pytest.mark.rule("SEC-14")
async def test_a_server_with_another_pin_is_not_followed(server):
    right = server.pages["/pin"]
    server.pages["/pin"] = right.replace("111115", "123455")
    async with server.client() as device:
        await device.report(power(1))
        with pytest.raises(RegistrationError, match="another PIN"):
            await device.ready()
        await server.clock.advance(100)
        assert (server.polls("/groups"), server.received, device.connected) == ([], [], False)
        server.pages["/pin"] = right
        await server.clock.advance(300)
        assert (len(server.sent("/meter.1")), device.connected) == (1, True)


def test_a_lower_case_lfdi_is_ones_own():
    listed = codec.read(sample("end-device-lower-case-lfdi").encode()).model.end_device
    own = bytes.fromhex("5AC3E19B7D20F4468BA1C0DE92F3577E0B6D48A2")
    assert registration.find(listed, own) is listed[0]
    assert registration.find(listed, own[:-1] + b"\0") is None


async def test_no_assignments_yet(server):
    later, server.pages["/groups"] = server.pages["/groups"], sample("assignments-empty")
    async with server.client() as device:
        await device.ready()
        server.pages["/groups"] = later
        await server.clock.advance(900)
    assert (server.polls("/groups"), server.polls("/ps"), server.received) == ([0, 900], [900], [])


@pytest.mark.rule("DER-3")
@pytest.mark.parametrize(
    ("name", "watts"), [("extension-first", 0), ("aus-1-1", 1500), ("aus-1-3", 1500)]
)
async def test_default_controls_from_the_field(server, name, watts):
    server.pages["/p2.dflt"] = sample(f"default-control-{name}")
    async with server.client() as device:
        assert amount(device.current.effective.op_mod_exp_lim_w) == watts
    assert server.received == []


@pytest.mark.rule("EVT-15")
@pytest.mark.parametrize("fault", ["overflow", 500])
async def test_a_failing_list_keeps_its_events_and_spares_the_others(server, fault, caplog):
    server.ahead = 1893456000 - T0
    server.controls(1, sample("control-limit-other-prefix"))
    async with server.client(edition="2023") as device:
        server.controls(1, sample("control-limit-overflow"))
        if fault == 500:
            server.pages["/p1"] = 500
        server.controls(2, control(2, server.ahead, 900, opModConnect=True))
        await server.clock.advance(120)
        modes = device.current.effective
    assert (amount(modes.op_mod_imp_lim_w), amount(modes.op_mod_exp_lim_w)) == (1234.5, 50_000)
    assert (modes.op_mod_connect, server.polls("/p1")) == (True, [0, 60, 120])
    assert ("got 500" if fault == 500 else "opModExpLimW/value") in caplog.text


@pytest.mark.rule("DER-2", "DER-4", "DER-5")
async def test_defaults_curves_and_settings(server):
    base = {"opModMaxLimW": 5000, "opModVoltVar": "@/curve"}
    server.pages["/curve"] = curve(7)
    server.pages["/p1.dflt"] = xml("DefaultDERControl", mRID="01", DERControlBase=base)
    base = {"opModConnect": True, "opModMaxLimW": 1}
    server.pages["/p2.dflt"] = xml("DefaultDERControl", mRID="02", DERControlBase=base, setGradW=27)
    async with server.client() as device:
        now = device.current
        assert (now.effective.op_mod_max_lim_w, now.effective.op_mod_connect) == (5000, True)
        assert now.curves["op_mod_volt_var"].curve_type == 11
        watts = SETTINGS.set_max_w
        await device.send(
            m.DERSettings(modes_enabled=b"\4", set_grad_w=0, set_max_w=watts, updated_time=0)
        )
        await server.clock.settle()
        assert device.current.effective == m.DERControlBase(op_mod_connect=True)
    assert [sent["setGradW"] for sent in server.sent("/set")] == ["0", "27"]


@pytest.mark.rule("HTTP-9")
async def test_redirects_back_off_and_refusals(server):
    server.answers["/set"] = [(429, {"Retry-After": "100"}), (301, {"Location": "/new"}), (400, {})]
    async with server.client() as device:
        await device.send(SETTINGS)
        await server.clock.advance(99)
        assert (len(server.received), server.polls("/ps")) == (1, [0])
        await server.clock.advance(1)
        assert server.polls(ENTRY) == [0, 100]
        await device.send(SETTINGS)
        await server.clock.advance(900)
    sent = [(method, path) for method, path, _ in server.received]
    assert sent == [("PUT", "/set"), ("PUT", "/set"), ("PUT", "/new"), ("PUT", "/set")]


@pytest.mark.rule("MUP-1", "MUP-8")
async def test_a_lost_mirror_is_made_again(server):
    server.answers["/meter.1"] = [(204, {}), (404, {}), (500, {})]
    async with server.client() as device:
        for watts in (1, 2):
            await device.report(power(watts))
            await server.clock.advance(30)
    (first, again), data = server.sent("/meters"), server.sent("/meter.1")
    assert first["MirrorMeterReading/ReadingType/uom"] == "38"
    assert first["mRID"] == again["mRID"]
    assert {(one["mRID"], one["ReadingType"]) for one in data} == {
        (again["MirrorMeterReading/mRID"], None)
    }
    assert [one["MirrorReadingSet/Reading/value"] for one in data] == ["1000", *["2000"] * 3]


@pytest.mark.rule("CSIP-5", "AUS-6")
async def test_averages_go_out_at_the_post_rate_on_whole_minutes(server):
    async with server.client(profile="csip-aus") as device:
        for watts in (100, 300):
            await server.clock.advance(7)
            await device.sample(power=watts, reactive_power=1, frequency=50, voltage=240)
        await device.sample("der", power=-5)
        await server.clock.advance(285)
        assert server.sent("/meter.1") == []
        await server.clock.advance(1)
    site, der = server.sent("/meters")
    assert (site["roleFlags"], der["roleFlags"]) == ("0003", "0049")
    kinds = [(one["uom"], one["phase"]) for one in site.all("MirrorMeterReading/ReadingType")]
    assert kinds == [("38", None), ("63", None), ("33", None), ("29", "129")]
    mean = server.sent("/meter.1")[0].all("MirrorMeterReading/MirrorReadingSet/Reading")[0]
    assert (mean["value"], mean["timePeriod/start"], mean["timePeriod/duration"]) == (
        "200000",
        str(T0 + 60),
        "240",
    )


@pytest.mark.rule("LOG-3", "DER-1", "INFO-1")
async def test_reports_go_to_their_links_and_a_missing_link_spares_the_rest(server):
    names = dict.fromkeys(("mf_hw_ver", "mf_model", "mf_ser_num", "sw_ver"), "1")
    numbers = dict.fromkeys(
        ("mf_date", "mf_id", "primary_power", "secondary_power", "sw_act_time"), 1
    )
    async with server.client() as device:
        await device.send(
            m.DERAvailability(reading_time=T0),
            m.DeviceInformation(
                lfdi=device.lfdi, functions_implemented=b"\x10\0\0", **names, **numbers
            ),
            m.DERStatus(alarm_status=b"\x10", reading_time=T0),
            m.DERStatus(alarm_status=b"\x02", reading_time=T0),
        )
        with pytest.raises(TielineError, match="sends no DERControlList"):
            await device.send(m.DERControlList(all=0, results=0))
        await server.clock.advance(300)
    assert server.sent("/about")[0]["functionsImplemented"] == "100000"
    assert [entry["logEventCode"] for entry in server.sent("/log")] == ["8", "2", "9"]
    assert [int(status["readingTime"]) - T0 for status in server.sent("/state")] == [0, 0, 300]


@pytest.mark.rule("MSG-2", "RSP-6")
async def test_messages_are_confirmed(server):
    asks = 'replyTo="/said" responseRequired="06"'
    texts = [event("TextMessage", n, 0, 99, T0, asks, priority=1, textMessage="hi") for n in (1, 2)]
    one = xml("MessagingProgram", mRID="01", locale="en", primacy=0, TextMessageListLink="/txt")
    server.pages |= {"/news": ("MessagingProgram", "", [one]), "/txt": ("TextMessage", "", texts)}
    server.pages["/groups"][2][0] = server.group(1, MessagingProgramListLink="/news")
    async with server.client() as device:
        assert len(device.current.of(m.TextMessage)) == 2
        await server.clock.advance(9)
        await device.acknowledge(bytes.fromhex(mrid(1)))
        await device.acknowledge(bytes.fromhex(mrid(2)), shown=False)
        await server.clock.settle()
    assert server.said()[2:] == [(1, 11, 9), (2, 12, 9)]
    assert {response.tag for response in server.sent("/said")} == {"TextResponse"}


async def test_a_meters_reading_is_found_by_its_links(server):
    meter = xml("MeterReading", mRID="01", ReadingLink="/v2/x", ReadingTypeLink="/v2/y")
    server.pages |= {"/m": ("MeterReading", "", [meter]), "/v2/x": sample("reading-no-tier")}
    async with server.client() as device:
        (found,) = await device.server.items(m.ListLink(href="/m"))
        reading = await device.server.get(found.reading_link, m.Reading)
    assert (reading.value, reading.tou_tier) == (0, None)


@pytest.mark.rule("SEC-2")
async def test_the_host_name_is_checked_where_there_is_one(server):
    async def problem(names, **settings):
        server.present(names)
        async with server.client(**settings) as device:
            try:
                await device.ready()
            except TransportError as error:
                return str(error)

    assert "names other.example, not 127.0.0.1" in await problem(["other.example"])
    assert await problem(None) is None
    assert await problem(["127.0.0.1"]) is None
    assert "names no host" in await problem(None)
    assert await problem(None, server_lfdi=server.identity.lfdi) is None
    assert "not the pinned" in await problem(None, server_lfdi=bytes(20))


@pytest.mark.rule("FILE-2", "FILE-3", "FILE-4")
async def test_a_file_comes_in_ranges_and_waits_for_its_time(server, tmp_path):
    content, asked, installed = b"0123456789", [], []

    def ranges(request):
        asked.append(part := request.http_range)
        if len(asked) in (2, 3):
            return web.Response(
                status=503 if len(asked) == 2 else 500, headers={"Retry-After": "7"}
            )
        given = {"Content-Range": f"bytes {part.start}-{part.stop - 1}/10"}
        return web.Response(status=206, body=content[part], headers=given)

    async def verify(path):
        return path.read_bytes() == content

    async def install(_):
        installed.append(server.clock.time() - T0)

    async def update(load):
        await load.load(verify)
        await load.activate(install)

    about = {"fileURI": "/blob", "mfID": 9, "mfModel": "X", "mfVer": "2", "size": 10, "type": "00"}
    server.pages |= {"/blob": ranges, "/f": xml("File", 'href="/f"', **about)}
    async with server.client() as device:
        file = await device.server.get("/f", m.File)
        work = server.clock.spawn(update(FileLoad(device, file, tmp_path / "new.bin", chunk=4)))
        server.pages["/f"] = xml("File", activateTime=T0 + 1000, **about)
        await server.clock.advance(1000)
        await asyncio.wait_for(work, 30)
        with pytest.raises(TielineError, match="fails its verification"):
            await FileLoad(device, file, tmp_path / "bad.bin").load(
                lambda _: asyncio.sleep(0, False)
            )
        await server.clock.settle()
    assert ([part.start for part in asked[:5]], installed) == ([0, 4, 4, 4, 8], [1000])
    assert [path.name for path in tmp_path.glob("*.bin*")] == ["new.bin"]
    told = server.sent("/loading")
    assert "".join(status["status"] for status in told) == "11135578134"
    counts = [told[7][name] for name in ("request503Count", "requestFailCount", "activateTime")]
    assert counts == ["1", "1", str(T0 + 1000)]
