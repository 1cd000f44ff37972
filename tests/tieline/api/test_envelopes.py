import asyncio
import gzip
import io
import json
from datetime import UTC, datetime, timedelta

import aiohttp
import pyarrow as pa
import pytest
from click.testing import CliRunner
from pyarrow import parquet

from gridcore.clock import SimulatedClock
from gridcore.control.envelopes import loading
from gridcore.errors import TielineError
from gridcore.sheets import stream
from tests.support.headend import NOON, enroll, make_head_end
from tests.support.telemetry import admit
from tieline.cli import cli
from tieline.services import audit

HEADER = "site,start,duration_s,export_w,import_w\n"
TABLE = HEADER + "a,2030-06-03T12:00:00Z,300,1500.5,\na,2030-06-03T22:05:00+10:00,300,0,7000\n"
RECORDS = [
    {"site": "a", "start": NOON, "duration_s": 300, "export_w": 1500.5, "import_w": None},
    {"site": "a", "start": NOON + timedelta(minutes=5), "duration_s": 300, "export_w": 0}
    | {"import_w": 7000},
]
SHOWN = [("2030-06-03T12:00:00Z", 300, 1500.5, None), ("2030-06-03T12:05:00Z", 300, 0, 7000)]


def as_parquet(records):
    parquet.write_table(pa.Table.from_pylist(records), file := io.BytesIO())
    return file.getvalue()


FORMS = {
    "csv": TABLE.encode(),
    "gzip": gzip.compress(TABLE.encode()),
    "json": json.dumps(RECORDS, default=str, indent=1).encode(),
    "json lines": "\n".join(json.dumps(one, default=str) for one in RECORDS).encode(),
    "parquet": as_parquet(RECORDS),
    "spreadsheet": (
        "Limits of Monday\r\n\r\nSite;Start;Duration S;Export W;Import W;Note\r\n"
        '="a";2030-06-03 12:00Z;300;1.500,5;;"two\r\nlines"\r\n;;;;;\r\n'
        " a ;2030-06-03 12:05Z;300;0;7.000\r\n"
    ).encode("utf-16"),
}


@pytest.fixture(autouse=True)
async def sites(head_end):
    await admit(head_end, "a", "b", groups=("street",))
    await admit(head_end, "c")


async def shown(api, site="a", query=""):
    rows = await api(f"GET /devices/{site}/envelopes{query}")
    return [(row["start"], row["duration_s"], row["export_w"], row["import_w"]) for row in rows]


async def put(api, data, query="", status=200, **options):
    async with api.client.put(f"/api/v1/envelopes{query}", data=data, **options) as answer:
        assert answer.status == status, await answer.text()
        return await answer.json()


async def audited(head_end):
    return await head_end.core.store.read(lambda db: audit.entries(db, 100))


@pytest.mark.parametrize("form", FORMS)
async def test_every_form_is_the_same_run(api, head_end, form):
    first = await put(api, FORMS[form], "?run=noon")
    assert (first["changed"], first["sites"], first["rows"]) == (True, 1, 2)
    assert await shown(api) == SHOWN
    again = await put(api, FORMS["gzip"], "?run=noon", headers={"Content-Encoding": "gzip"})
    assert again == first | {"changed": False}
    entries = [(entry.action, entry.detail) for entry in await audited(head_end)]
    assert entries == [("PUT /api/v1/envelopes", "run='noon'")]


async def test_runs_are_told_apart_and_ordered(api):
    other = TABLE.replace("1500.5", "9")
    changed = [(await put(api, table))["changed"] for table in (TABLE, TABLE, other, TABLE)]
    assert changed == [True, False, True, True]
    await put(api, TABLE, "?run=new")
    assert "its own id" in (await put(api, other, "?run=new", 409))["detail"]
    longer = other + "a,2030-06-03T12:10:00Z,60,4,\n"
    late = await put(api, longer, "?run=old&issued=2030-06-03T11:55:00Z")
    assert late["newer_run"] is not None
    assert await shown(api) == [*SHOWN, ("2030-06-03T12:10:00Z", 60, 4, None)]
    assert "ahead" in (await put(api, other, "?issued=2031-01-01T00:00:00Z", 422))["detail"]


async def test_a_bad_row_is_named_and_nothing_is_loaded(api, head_end, monkeypatch):
    monkeypatch.setattr(stream, "_ROWS_AT_ONCE", 2)
    at = "2030-06-03T13:00:00Z"
    for bad, cause in {
        "a,2030-06-03T12:09:59Z,300,1,": "overlaps line 3",
        "b,2030-06-03 13:00,300,1,": "no time zone",
        "b,soon,300,1,": "not a date",
        "b,2130-06-03T13:00:00Z,300,1,": "between 1970 and 2106",
        f"b,{at},300,-1,": "export_w: '-1' is negative",
        f"b,{at},300,,2e9": "import_w: '2e9' is over 1 GW",
        f"b,{at},300,5kW,": "not a number",
        f"b,{at},300,nan,": "not a number",
        f"b,{at},0,1,": "duration_s",
        f"b,{at},,1,": "duration_s",
        f"b,{at},300,1,2,3": "more cells",
        f'b,"{at},300,1,\nb,{at},300,1,': "quote",
        f",{at},300,1,": "missing",
        f"nobody,{at},300,1,": "'nobody'",
        f"a\0,{at},300,1,": "no device",
    }.items():
        detail = (await put(api, f"{TABLE}\n{bad}\n", status=422))["detail"]
        assert detail.startswith("the table, line 5: ") and cause in detail, detail
    for bad, cause in {
        b"": "empty",
        HEADER.encode(): "no rows",
        f"site,start,duration_s\na,{at},300".encode(): "no limits",
        TABLE.replace("export_w", "export_kw").encode(): "would not be read",
        TABLE.encode() + b"\xe9,": "line 4: byte 0xE9",
        TABLE.encode() + b"x" * 400_000: "characters long",
        FORMS["gzip"][:-9]: "cannot read",
        FORMS["parquet"][:-9]: "Parquet",
        FORMS["json"][:-1]: "row 3: not valid JSON",
        FORMS["json"][:-9]: "row 2: not valid JSON",
        FORMS["json"].replace(b"7000", b"true"): "row 2: column import_w",
        as_parquet([RECORDS[0] | {"start": NOON.replace(tzinfo=None)}]): "no time zone",
    }.items():
        assert cause in (await put(api, bad, status=422))["detail"]
    assert await shown(api) == await audited(head_end) == []


async def test_a_zone_is_taken_only_where_it_is_clear(api):
    table = HEADER + "a,2030-06-03 22:00,300,1,\n"
    await put(api, table, "?timezone=Australia/Sydney")
    assert await shown(api) == [("2030-06-03T12:00:00Z", 300, 1, None)]
    twice = table.replace("2030-06-03 22:00", "2031-04-06 02:30")
    assert "clocks" in (await put(api, twice, "?timezone=Australia/Sydney", 422))["detail"]


async def test_unknown_sites_and_vens_are_listed(api, head_end):
    await enroll(head_end, "plain", "ven")
    await enroll(head_end, "marked", "ven", options={"limits": "understood"})
    rows = (f"{site},2030-06-03T11:00:00Z,300,1,\n" for site in ("x", "plain", "marked", "y"))
    loaded = await put(api, TABLE + "".join(rows), "?skip_unknown=true")
    assert (loaded["skipped"], loaded["sites"], loaded["past_rows"]) == (["x", "y"], 3, 2)
    assert (loaded["not_sent"], loaded["unlimited_in_outage"]) == (["plain"], ["marked", "plain"])


async def test_a_table_in_any_order_is_sorted_on_disk(api, head_end, monkeypatch):
    for name, small in (("_ROWS_IN_MEMORY", 700), ("_SITES_IN_BUCKET", 2), ("_BYTES_AT_ONCE", 1)):
        monkeypatch.setattr(loading, name, small)
    rows = [
        {"site": site, "start": NOON + timedelta(minutes=n), "duration_s": 60, "export_w": n + k}
        for n in reversed(range(2500))
        for k, site in enumerate("cab")
    ]
    await put(api, io.BytesIO(json.dumps(rows, default=str).encode()))
    for k, site in enumerate("cab"):
        assert [row.export_w for row in await head_end.envelopes.show(site)] == [
            *range(k, 2500 + k)
        ]


async def test_an_upload_has_its_own_limit(tmp_path):
    tables = {"envelopes": {"upload_bytes": 2000}, "limits": {"body_bytes": 100}}
    async with make_head_end(tmp_path / "small", SimulatedClock(NOON), **tables) as head_end:
        await admit(head_end, "a")
        token = head_end.folder.token_file.read_text().strip()

        async def endless():
            for _ in range(100):
                yield b"\n" * 1000

        for data, status in (
            (TABLE, 200),
            (TABLE + "\n" * 2000, 413),
            (gzip.compress(TABLE.encode() + b"\n" * 2000), 413),
            (endless(), 413),
        ):
            url, headers = (
                f"{head_end.console_url}/api/v1/envelopes",
                {"Authorization": f"Bearer {token}"},
            )
            async with aiohttp.request("PUT", url, data=data, headers=headers) as answer:
                assert answer.status == status


async def test_the_operator_is_warned_before_the_table_runs_out(
    api, head_end, visitor, first_token
):
    async def state():
        await head_end.core.clock.advance(0)
        metrics = await (await api.client.get("/metrics")).text()
        counts = [line[-3] for line in metrics.splitlines() if line.startswith("tieline_envelope_")]
        return "".join(counts), (await api("GET /envelopes"))["warnings"]

    await put(api, HEADER + "".join(f"{site},2030-06-03T12:00:00Z,3600,1,\n" for site in "abc"))
    assert await state() == ("300", [])
    await head_end.core.clock.advance(1800)
    assert await api("DELETE /envelopes?to=street") == {"sites": 2}
    counts, (warning,) = await state()
    assert counts == "110" and "1 site run out within 30m, the first at 13:00 UTC" in warning
    browser, _ = await visitor(first_token, signed_in=True)
    assert warning in await (await browser.get("/")).text()
    await head_end.core.clock.advance(1800)
    counts, (warning,) = await state()
    assert counts == "001" and "have run out" in warning
    await api("DELETE /envelopes")
    assert await state() == ("000", [])
    past = await shown(api, query="?since=2030-06-03T00:00:00Z")
    assert past == [("2030-06-03T12:00:00Z", 1800, 1, None)]


async def test_the_command_loads_shows_and_clears(head_end, tmp_path):
    async def run(line, code=0):
        arguments = ["envelopes", *line.split(), "--dir", str(tmp_path)]
        result = await asyncio.to_thread(CliRunner().invoke, cli, arguments)
        assert result.exit_code == code, result.output
        return result.output

    year = str(datetime.now(UTC).year + 1)
    (file := tmp_path / "limits.csv").write_text(TABLE.replace("2030", year))
    assert "Loaded run r1: 2 rows for 1 site" in await run(f"load {file} --run r1")
    assert "nothing has changed" in await run(f"load {file} --run r1")
    assert f"{year}-06-03 12:05:00 UTC  5m   0 W        7 kW" in await run("show a")
    assert json.loads(await run("status --json"))["sites"]["covered"] == 1
    assert "No such file" in await run("load absent.csv", 1)
    assert "no device named 'z'" in await run("show z", 1)
    assert json.loads(await run("clear --to a --json")) == {"sites": 1}
    assert json.loads(await run("show a --json")) == []
    assert [entry.action.split()[-1] for entry in await audited(head_end)] == ["clear", "load"]


async def test_the_python_call_refuses_a_time_with_no_zone(head_end):
    with pytest.raises(TielineError, match="no time zone"):
        await head_end.envelopes.load(RECORDS, issued=NOON.replace(tzinfo=None))
