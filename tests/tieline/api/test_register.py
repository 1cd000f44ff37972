"""The register and the alarms, through the API, the console and the command line."""

import asyncio
import csv
import io
import json
from datetime import timedelta

import pytest

from tests.support.environment import peer_module
from tests.support.headend import NOON, enroll, tieline
from tests.support.sep2 import T0, Raw, scaled, xml
from tieline.services.admission import Enrolment


@pytest.fixture
async def home(head_end):
    """An inverter that has said all about itself, and has an over-voltage."""
    await head_end.operator.add_group("north")
    await head_end.operator.add_group("feeder", parent="north")
    site = {"groups": ("feeder",), "nmi": "4102000001", "tags": {"installer": "sunny"}}
    client = Raw(head_end, await enroll(head_end, "home", **site))
    client.edev = "/edev/1"
    made = {"mfDate": 0, "mfHwVer": "B", "mfID": 4242, "mfInfo": "=Acme()", "mfModel": "Sun, 5k"}
    runs = {"primaryPower": 1, "secondaryPower": 0, "swActTime": 0, "swVer": "1.2"}
    about = xml("DeviceInformation", lFDI=client.lfdi, **made, mfSerNum="007", **runs)
    await client.put("/edev/1/di", about)
    ratings = {"rtgMaxVA": scaled(55, 2), "rtgMaxW": scaled(5, 3)}
    await client.put(  # bits 2, 20 and 23
        "/edev/1/der/1/dercap", xml("DERCapability", modesSupported="00900004", **ratings, type=4)
    )
    await client.rate(4600)
    state = {"genConnectStatus": {"dateTime": T0, "value": "01"}}
    state["inverterStatus"] = {"dateTime": T0, "value": 5}
    client.said = xml("DERStatus", alarmStatus="00000002", **state, readingTime=T0)
    await client.put("/edev/1/der/1/ders", client.said)
    await head_end.core.callers.flush()
    async with client.session:
        yield client


async def test_one_row_has_all_that_is_known_of_a_site(api, home):
    (row,) = csv.DictReader(io.StringIO(await api("GET /register.csv")))
    noon = "2030-06-03T12:00:00Z"
    assert {column: cell for column, cell in row.items() if cell} == {
        "name": "home",
        "nmi": "4102000001",
        "controller": "false",
        "status": "enrolled",
        "protocol": "sep2",
        "lfdi": home.lfdi,
        "groups": "feeder;north",
        "tags": "installer=sunny",
        "maker": "'=Acme()",
        "maker_pen": "4242",
        "model": "Sun, 5k",
        "serial_number": "007",
        "hardware": "B",
        "firmware": "1.2",
        "der_type": "pv",
        "rated_w": "5000",
        "rated_va": "5500",
        "set_w": "4600",
        "set_ramp_percent_per_s": "0",
        "modes_supported": "connect;max_lim_w;volt_var",
        "connected": "true",
        "operating_state": "derated",
        "alarms": "over_voltage",
        "enrolled": noon,
        "last_contact": noon,
        "changed": noon,
    }


async def test_parquet_keeps_the_columns_types(api, head_end, home, tmp_path):
    parquet = peer_module("pyarrow.parquet")
    await head_end.operator.enroll("building", kind="ven")
    served = await (await api.client.get("/api/v1/register.parquet")).read()
    await head_end.register.export(tmp_path / "sites.parquet")
    for source in (io.BytesIO(served), tmp_path / "sites.parquet"):
        rows = parquet.read_table(source).to_pylist()
        assert [
            (r["serial_number"], r["rated_w"], r["connected"], r["enrolled"]) for r in rows
        ] == [
            ("007", 5000.0, True, NOON),
            (None, None, None, NOON),
        ]


async def test_since_gives_each_kind_of_change_and_no_mere_repeat(api, head_end, home):
    operator, clock = head_end.operator, head_end.core.clock
    await operator.enroll("other", kind="ven")

    async def changed_by(work):
        await clock.advance(timedelta(seconds=10))
        await work
        found = await api(f"GET /register?since={clock.now():%FT%TZ}")
        return [(entry["name"], entry["status"]) for entry in found["items"]]

    assert await changed_by(home.rate(4600)) == []
    assert await changed_by(home.put("/edev/1/der/1/ders", home.said)) == []
    for work in (
        lambda: home.rate(3000),
        lambda: head_end.alarms.clear([1]),
        lambda: operator.move(["feeder"], to=["all"]),
        lambda: operator.move(["home"], to=["north"]),
        lambda: operator.amend("home", tags={"installer": "cloudy"}),
        lambda: operator.amend("home", nmi="4102000002"),
    ):
        assert await changed_by(work()) == [("home", "enrolled")]
    assert await changed_by(operator.revoke(name="other")) == [("other", "revoked")]
    assert await changed_by(operator.remove("other")) == [("other", "removed")]


async def test_pages_and_files_hold_every_site_once(api, head_end):
    names = [f"site-{number}" for number in range(600)]
    await head_end.operator.enroll_all(
        [
            Enrolment(name=name, lfdi=number.to_bytes(20), groups=("even", "odd")[number % 2 :][:1])
            for number, name in enumerate(names, 2)
        ]
    )
    paged, after = [], ""
    while after is not None:
        page = await api(f"GET /register?limit=250&after={after}")
        paged, after = paged + [entry["name"] for entry in page["items"]], page["next"]
    assert paged == names
    rows = csv.DictReader(io.StringIO(await api("GET /register.csv?to=odd")))
    assert [row["name"] for row in rows] == names[1::2]
    await api("GET /register.csv?to=nobody", 404)


async def test_an_alarm_shows_in_the_api_the_metrics_and_the_pages(api, visitor, first_token, home):
    (alarm,) = (await api("GET /alarms?to=north&code=over_voltage"))["items"]
    assert (alarm["device"], alarm["cleared"]) == ("home", None)
    metrics = await (await api.client.get("/metrics")).text()
    assert 'tieline_alarms_active{code="over_voltage"} 1.0' in metrics
    browser, _ = await visitor(first_token, signed_in=True)
    for path in ("/", "/alarms", "/devices/4102000001"):
        assert "The grid&#39;s voltage is too high" in await (await browser.get(path)).text()
    assert "<dd>4102000001</dd>" in await (await browser.get("/devices/home")).text()
    assert (await api(f"POST /alarms/{alarm['id']}/clear"))["cleared"]
    assert (await api("GET /alarms"))["items"] == []
    assert len((await api("GET /alarms?history=true"))["items"]) == 1
    for line, status in (("GET /alarms?code=hot", 422), ("POST /alarms/9/clear", 404)):
        await api(line, status)


async def test_the_commands_print_them(head_end, home):
    async def run(*words):
        return (await asyncio.to_thread(tieline, head_end.folder.path, *words)).stdout

    assert "the grid's voltage is too high" in await run("alarms", "installer=sunny")
    assert [one["firmware"] for one in json.loads(await run("register", "--json"))] == ["1.2"]
