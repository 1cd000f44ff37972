"""One flawed item, one dead list or one failing step spoils only itself."""

import asyncio
import contextlib
import copy
import ssl
from email.utils import formatdate

import aiohttp
import pytest
from lxml import etree

from gridcore.vocabulary import Reading
from ieee2030_5 import codec
from ieee2030_5 import model as m
from ieee2030_5.client import Client, RegistrationError, pacing
from ieee2030_5.client.connection import items_of
from ieee2030_5.dialects import dialect
from tests.support.environment import shared
from tests.support.headend import NOON
from tests.support.instances import messages
from tests.support.sep2 import T0, XML, eventually, tls_context, xml
from tests.support.sep2_scripted import ENTRY, default_limit, export_limit, hang, program

POWER = [Reading(quantity="power", value=1, start=NOON)]
SETTINGS = m.DERSettings(
    set_grad_w=0, set_max_w=m.ActivePower(multiplier=0, value=9), updated_time=0
)


def limit(device):
    return device.current and device.current.export_watts


async def becomes(device, watts):
    async def reached():
        return limit(device) == watts

    await eventually(reached)


@pytest.mark.rule("RSP-6")
async def test_only_the_flawed_item_is_left_out_and_refused(limited):
    overflow = shared("samples/ieee2030_5/control-limit-overflow.xml").read_text()
    overflow = overflow.replace("/rsps/1/rsp", "/said")
    limited.controls(1, export_limit(1, 0, 600, 0), overflow)
    async with limited.client() as device:
        assert limit(device) == 0
        await limited.clock.advance(100)
        limited.controls(1, export_limit(1, 0, 600, 0, status=2), overflow)
        await limited.clock.advance(20)
        assert limit(device) == 1500
    async with limited.client():
        await limited.clock.advance(120)
    assert sorted(limited.said()) == [(1, 1, 0), (1, 2, 0), (1, 6, 120), (200, 253, 0)]


async def test_a_known_event_outlives_a_flawed_copy_and_a_mended_one_is_run(limited):
    first, second = export_limit(1, 0, 200, 0), export_limit(2, 200, 100, 700)
    limited.controls(1, first, second.replace(">700<", ">x<"))
    async with limited.client(edition="2023") as device:
        limited.controls(1, first.replace("value>0<", "value>x<"), second)
        await limited.clock.advance(199)
        assert limit(device) == 0
        await limited.clock.advance(1)
        assert limit(device) == 700
    assert [(n, status) for n, status, _ in limited.said() if status > 3] == [(2, 253)]


async def test_flawed_items_keep_their_place_in_paging(limited):
    events = [export_limit(n, 10 * n, 10, 50_000 if n < 13 else n) for n in range(1, 26)]
    limited.controls(1, *events)
    async with limited.client():
        pass
    assert sorted(limited.said()) == [(n, 253 if n < 13 else 1, 0) for n in range(1, 26)]


async def test_the_pages_that_were_read_are_applied(limited):
    listing = "DERControl", "", [export_limit(n, 10 * n - 10, 10, n) for n in range(1, 26)]
    limited.pages["/p1"] = lambda request: 500 if "s" in request.query else listing
    async with limited.client() as device:
        assert limit(device) == 1


@pytest.mark.parametrize("edition", ["2018", "2023"])
def test_every_type_of_list_is_read_item_by_item(edition):
    tried, lists = set(), {name for name in m.__all__ if name.endswith("List")} - {"List"}
    for seed in range(3):
        for listing in messages(dialect(edition, None).schema, seed, fullness=0.9):
            if (name := type(listing).__name__) not in lists or not items_of(listing):
                continue
            whole = codec.write(listing, edition)
            root = etree.fromstring(whole)
            root.insert(0, flaw := copy.deepcopy(root[0]))
            flaw.set("{http://www.w3.org/2001/XMLSchema-instance}type", "Nothing")
            data = etree.tostring(root)
            message, flawed = codec.read_by_item(data, expect=type(listing))
            assert (message.model, len(flawed)) == (codec.read(whole).model, 1)
            tried.add(name)
    assert len(tried) > 45


async def test_a_flawed_program_or_device_spares_its_neighbours(limited):
    limited.pages["/ps"][2].insert(0, program(3, primacy=999))
    limited.pages["/who"][2][0] = limited.end_device(bytes(20), "x")
    limited.controls(1, export_limit(1, 0, 600, 0))
    async with limited.client() as device:
        assert limit(device) == 0
        limited.pages["/ps"][2][1] = program(1, primacy=999)
        limited.controls(1, export_limit(1, 0, 600, 0, status=2))
        await limited.clock.advance(60)
        assert limit(device) == 1500


@pytest.mark.parametrize("path", ["/p2", "/p2.dflt", "/gear"])
async def test_a_list_that_never_answers_holds_up_no_other(limited, path):
    limited.pages["/ps"][2].reverse()
    limited.pages[path] = hang
    limited.controls(1, export_limit(1, 0, 600, 0))
    folder, clock = limited.identity.folder, limited.clock
    async with Client.from_identity(folder, url=limited.url, clock=clock, timeout=600) as device:
        await device.ready()
        await becomes(device, 0)
        assert limited.said() == [(1, 1, 0), (1, 2, 0)]


async def test_a_server_that_is_slow_at_everything_is_still_followed(limited, monkeypatch):
    async def slowly(request):
        await asyncio.sleep(0.05)
        return await limited.handle(request)

    monkeypatch.setattr(pacing, "_PATIENCE", 0.01)
    monkeypatch.setattr(pacing, "_LEAST_PATIENCE", 0.01)
    limited.handler = slowly
    limited.controls(1, export_limit(1, 0, 100, 0))
    async with limited.client() as device:
        await device.ready()
        assert limit(device) == 0
        await limited.clock.advance(120)
    assert limited.said() == [(1, 1, 0), (1, 2, 0), (1, 3, 100)]
    assert limited.polls("/p1") == limited.polls("/ps") == [0, 60, 120]


async def test_polls_go_on_beside_a_list_that_times_out(limited):
    limited.pages["/ps"][2].reverse()
    async with limited.client(timeout=1.5) as device:
        limited.pages["/p2"] = hang
        limited.controls(1, export_limit(1, 0, 600, 0))
        await limited.clock.advance(60)
        assert (limit(device), limited.polls("/p1")) == (0, [0, 60])


async def test_a_report_that_is_never_answered_holds_up_no_response(limited):
    async def handler(request):
        if request.path == "/set":
            await hang(request)
        return await limited.handle(request)

    limited.handler = handler
    limited.controls(1, export_limit(1, 0, 600, 0))
    async with limited.client(timeout=600, confirm=True) as device:
        await device.send(SETTINGS)
        await device.confirm(device.current)

        async def started():
            return (1, 2, 0) in limited.said()

        await eventually(started)
        assert limited.sent("/set") == []


@pytest.mark.parametrize("path", [ENTRY, "/who", "/pin", "/groups", "/ps", "/p1", "/p1.dflt"])
@pytest.mark.parametrize("fault", [404, 500, "", "<html>"], ids=repr)
async def test_a_failing_start_up_step_lifts_nothing_and_is_tried_again(limited, path, fault):
    limited.controls(1, export_limit(1, 0, 50, 0))
    async with limited.client(edition="2023"):
        pass
    limited.controls(1, export_limit(1, 0, 50, 0), export_limit(2, 80, 900, 700))
    usual, limited.pages[path] = limited.pages[path], fault
    async with limited.client(edition="2023") as device:
        assert limit(device) == 0
        await limited.clock.advance(60)
        assert limit(device) == 1500
        limited.pages[path] = usual
        await limited.clock.advance(60)
        assert (limit(device), device.connected) == (700, True)


async def test_a_pin_that_cannot_be_read_is_named(server):
    server.pages["/pin"] = 500
    async with server.client() as device:
        with pytest.raises(RegistrationError, match=r"PIN cannot be checked.*500"):
            await device.ready()


async def test_a_default_is_gone_only_once_that_has_lasted(limited):
    async with limited.client() as device:
        limited.pages["/p1.dflt"] = 404
        await limited.clock.advance(900)
        assert limit(device) == 1500
        await limited.clock.advance(60)
        assert limit(device) is None


async def test_a_default_keeps_its_limit_without_its_curve(server):
    curve = '<DERControlBase><opModVoltVar href="/no"/>'
    server.pages["/p1.dflt"] = default_limit(1500).replace("<DERControlBase>", curve)
    async with server.client() as device:
        assert (limit(device), device.current.effective.op_mod_volt_var) == (1500, None)


async def test_a_dead_list_of_messages_keeps_no_der_program_alive(limited):
    limited.pages["/groups"][2][0] = limited.group(1, MessagingProgramListLink="/no")
    async with limited.client() as device:
        limited.pages["/ps"][2].pop(0)
        await limited.clock.advance(60)
        assert limit(device) is None


@pytest.mark.rule("HTTP-9")
@pytest.mark.parametrize("status", [429, 503])
@pytest.mark.parametrize("form", ["seconds", "date"])
async def test_retry_after_is_honoured_in_both_forms(server, status, form):
    headers = {"Retry-After": "200"}
    if form == "date":  # of a server whose Date is a day off
        sent, until = (formatdate(T0 + 86_400 + later, usegmt=True) for later in (0, 200))
        headers = {"Date": sent, "Retry-After": until}
    server.fail("/p1", (status, headers))
    async with server.client():
        await server.clock.advance(240)
    assert server.polls("/p1") == [0, 200, 240]
    assert server.polls("/p2") == ([200, 240] if status == 429 else [0, 60, 120, 180, 240])


async def test_a_list_that_always_asks_to_wait_starves_no_other(limited):
    limited.fail("/p1", *[(429, {"Retry-After": "60"})] * 99)
    async with limited.client():
        await limited.clock.advance(180)
    assert limited.polls("/p2") == [60, 120, 180]


@pytest.mark.rule("HTTP-9")
async def test_303_is_followed_with_a_get(limited):
    limited.fail("/p1", (303, {"Location": "/other"}))
    limited.pages["/other"] = "DERControl", "", [export_limit(1, 0, 600, 0)]
    limited.answers["/said"] = [(303, {"Location": "/receipt"})]
    async with limited.client() as device:
        assert limit(device) == 0
        await limited.clock.advance(50)
    assert (limited.said(), limited.polls("/receipt")) == ([(1, 1, 0), (1, 2, 0)], [0])


async def test_a_backlog_of_refused_messages_drives_no_polling(server):
    server.answers["/set"] = [(404, {})] * 999
    async with server.client() as device:
        await device.send(*[SETTINGS] * 50)
        await server.clock.advance(300)
    assert len(server.polls("/ps")) <= 2 * 6


async def test_a_server_that_keeps_forgetting_a_device_drives_no_loop(server):
    own = server.pages["/who"][2]
    server.pages["/who"] = lambda _: ("EndDevice", "", own[: 1 + len(server.gets) % 2])
    server.pages["/pin"] = server.pages["/pin"].replace("111115", "123455")
    async with server.client():
        await server.clock.advance(600)
    assert len(server.sent("/who")) <= 6
    assert len(server.polls("/who")) <= 20


async def test_one_mirror_that_fails_holds_up_no_other(server):
    server.answers["/meters"] = [(500, {})]
    async with server.client() as device:
        await device.report([Reading(quantity="power", value=2, start=NOON, resource="der")])
        await device.report(POWER)
        await server.clock.settle()
        assert len(server.sent("/meter.1")) == 1
        await server.clock.advance(15)
    values = [one["MirrorReadingSet/Reading/value"] for one in server.sent("/meter.1")]
    assert values == ["1000", "2000"]


@contextlib.asynccontextmanager
async def subscribed(server):
    """As envoy has it: the programs are listed under an assignment."""
    base, links = "/edev/4/fsa/1/derp", '<SubscriptionListLink href="/subs"/></EndDevice>'
    server.pages["/who"][2][1] = server.end_device().replace("</EndDevice>", links)
    server.pages["/groups"][2][1] = server.group(2, DERProgramListLink=base)
    server.pages[base] = "DERProgram", 'subscribable="1" pollRate="60"', [program(2)]
    server.pages["/p2.dflt"] = default_limit(3000)
    tls = tls_context(ssl.PROTOCOL_TLS_CLIENT, server.identity, server.identity.ca)
    tls.check_hostname = False

    async def notify(about, resource="", status=0):
        address = server.sent("/subs")[0]["notificationURI"]
        body = xml("Notification", subscribedResource=about, status=status, subscriptionURI="/s/77")
        body = body.replace("<status>", f"{resource}<status>")
        async with session.post(address, data=body, headers={"Content-Type": XML}) as answer:
            await server.clock.settle()
            return answer.status

    async with (
        aiohttp.ClientSession(connector=aiohttp.TCPConnector(ssl=tls)) as session,
        server.client(listen=("127.0.0.1", 0)) as device,
    ):
        yield device, notify, base


@pytest.mark.rule("SUB-8", "SUB-9", "SUB-13")
async def test_a_notification_under_another_address_is_taken(limited, caplog):
    async with subscribed(limited) as (device, notify, base):
        limited.pages[base][2].insert(0, program(1, primacy=0))
        await limited.clock.advance(300)
        assert limit(device) == 3000
        assert (await notify("/edev/4/derp"), limit(device)) == (201, 1500)
        limited.pages[base][2].pop(0)  # with no notification
        await limited.clock.advance(600)
        assert (limit(device), limited.polls(base)) == (3000, [0, 0, 300, 900])
        assert await notify("/elsewhere") == 400
    assert "nothing like '/elsewhere' is subscribed to" in caplog.text


@pytest.mark.rule("SUB-7")
async def test_a_server_may_go_on_notifying_after_it_said_that_something_was_deleted(limited):
    async with subscribed(limited) as (device, notify, base):
        assert await notify(base, status=4) == 201
        limited.pages[base][2].insert(0, program(1, primacy=0))
        assert (await notify(base), limit(device)) == (201, 1500)
        limited.pages[base][2].pop(0)  # in case it really has ended, the list is polled
        await limited.clock.advance(60)
        assert limit(device) == 3000


async def test_a_notification_is_taken_though_its_resource_is_flawed(limited):
    kind = 'xmlns:i="http://www.w3.org/2001/XMLSchema-instance" i:type="DERProgramList"'
    flawed = f'<Resource {kind} all="1" results="1"><DERProgram/></Resource>'
    async with subscribed(limited) as (_, notify, base):
        assert (await notify(base, flawed), limited.polls(base)) == (201, [0, 0, 0])


async def test_a_flood_of_notifications_is_read_at_intervals(limited):
    async with subscribed(limited) as (device, notify, base):
        for _ in range(40):
            await notify(base)
        assert len(limited.polls(base)) == 2 + 10
        limited.pages[base][2].insert(0, program(1, primacy=0))
        await limited.clock.advance(30)
        assert limit(device) == 1500
