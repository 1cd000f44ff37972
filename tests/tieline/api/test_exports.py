"""Exports and pulls as their users get them: by route, by command and from Python."""

import csv
import io
import json
import sys
import tracemalloc
from datetime import timedelta

import aiohttp
import pytest
from click.testing import CliRunner

from gridcore.errors import TielineError
from gridcore.store import StoreUnavailableError
from gridcore.telemetry import ranges
from tests.support.environment import peer_module
from tests.support.headend import NOON, tieline
from tests.support.telemetry import admit, opened, post, reading, rows_of
from tieline.cli import cli

NAME, PART = 'Zürich, "west"', "=a\nb"
NOON_MS = int(NOON.timestamp()) * 1000


async def two_sites(head_end):
    first, second = await admit(head_end, NAME, "b", groups=("street",))
    odd = reading(5, 0.1 + 0.2, resource=PART, channel="in", quality="estimated")
    await post(head_end, first, [odd, reading(10, 300)])
    await post(head_end, second, [reading(0, -25, "energy", 15)])


BY_DEVICE = [
    (NOON_MS + 300_000, NAME, "power", 0.1 + 0.2, "W", 300, PART, "in", "estimated"),
    (NOON_MS + 600_000, NAME, "power", 300, "W", 300, "", "", "good"),
    (NOON_MS, "b", "energy", -25, "Wh", 900, "", "", "good"),
]


def duck(path, columns="* REPLACE (epoch_ms(time) AS time)"):
    with peer_module("duckdb").connect(config={"autoinstall_known_extensions": False}) as db:
        return db.execute(f"SELECT {columns} FROM read_parquet(?)", [str(path)]).fetchall()


async def test_duckdb_reads_the_parquet_of_the_route_the_command_and_python(
    head_end, api, tmp_path
):
    await head_end.telemetry.export(file := tmp_path / "a.parquet")
    assert duck(file) == []
    await two_sites(head_end)
    await head_end.telemetry.export(file)
    assert duck(file) == BY_DEVICE
    assert duck(file, "typeof(time), typeof(device)")[0] == ("TIMESTAMP WITH TIME ZONE", "VARCHAR")
    file.write_bytes(await (await api.client.get("/api/v1/readings.parquet?device=b")).read())
    assert duck(file) == BY_DEVICE[2:]
    tieline(tmp_path, "readings", "street", "--parquet", file)
    assert duck(file) == sorted(BY_DEVICE)


async def test_the_command_prints_oldest_first_and_the_route_by_device(head_end, api, tmp_path):
    await two_sites(head_end)
    printed = tieline(tmp_path, "readings", "all", "--csv").stdout
    _, b, odd, last = csv.reader(io.StringIO(printed))
    assert odd == [
        *("2030-06-03T12:05:00Z", NAME, "power", "0.30000000000000004", "W", "300"),
        *(f"'{PART}", "in", "estimated"),
    ]
    assert [*csv.reader(io.StringIO(await api("GET /readings.csv")))][1:] == [odd, last, b]
    hours = json.loads(tieline(tmp_path, "readings", "all", "--json", "--interval", "1h").stdout)
    assert [(one["value"], one["duration_s"]) for one in hours] == [
        (value, 3600) for value in (300, 0.1 + 0.2, -25)
    ]
    period = "--since", "2030-06-03T12:00:00Z", "--until", "2030-06-03T12:30:00Z"
    assert tieline(tmp_path, "readings", "street", "--total", "--csv", *period).stdout.split() == [
        "time,watts,duration_s,sites",
        "2030-06-03T12:00:00Z,200,900,2",
        "2030-06-03T12:15:00Z,,900,0",
    ]
    page = await api(f"GET /readings/totals?since={period[1]}&until={period[3]}&limit=1")
    assert page["items"] == [{"start": period[1], "duration": "PT900S", "watts": 200, "sites": 2}]


async def test_a_read_token_pulls(head_end, visitor, tmp_path):
    client, _ = await visitor(await head_end.operator.create_token("lake", "read"))
    await two_sites(head_end)

    async def pull(cursor, status=200, method="GET"):
        url = "/api/v1/readings/changes.parquet"
        async with client.request(method, url, params={"cursor": cursor}) as answer:
            assert answer.status == status
            (tmp_path / "pull").write_bytes(await answer.read())
            return answer.headers.get("Tieline-Cursor")

    cursor = await pull("")
    assert duck(tmp_path / "pull") == [(*row, False) for row in BY_DEVICE]
    await post(head_end, await head_end.fleet.device("b"), [reading(0, -26, "energy", 15)])
    assert await pull(cursor, method="HEAD") == cursor
    assert await pull(cursor) != cursor
    assert duck(tmp_path / "pull", "value") == [(-26,)]
    await pull("7-1234", 409)
    await pull("soon", 422)


async def test_the_command_moves_its_cursor_only_once_the_file_is_whole(head_end, tmp_path):
    cursor, out = tmp_path / "lake.cursor", tmp_path / "new.csv"
    pull = "readings", "all", "--pull", cursor, "--csv", "--out"
    await two_sites(head_end)
    tieline(tmp_path, *pull, out)
    assert len(rows_of(out)) == 3
    await post(head_end, await head_end.fleet.device("b"), [reading(15, 7)])
    failed = tieline(tmp_path, *pull, tmp_path / "missing" / "new.csv", check=False)
    assert (failed.returncode, "missing/new.csv: No such" in failed.stderr) == (1, True)
    tieline(tmp_path, *pull, out)
    assert [row["value"] for row in rows_of(out)] == ["7"]


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        ("all --pull a", "--pull needs a format"),
        ("street --pull a --csv", "name `all`"),
        ("all --interval 0m", "at least one"),
        ("all --interval 500d", "at most 366 days"),
        ("all --since 2h", "-2h"),
    ],
)
def test_a_misuse_of_the_command_names_its_remedy(tmp_path, words, remedy):
    result = CliRunner().invoke(cli, ["readings", *words.split(), "--dir", str(tmp_path)])
    assert (result.exit_code, remedy in result.stderr) == (2, True), result.stderr


async def test_an_export_that_fails_leaves_nothing_that_looks_whole(
    head_end, api, tmp_path, monkeypatch
):
    def fail(*_):
        raise StoreUnavailableError("the database has gone")

    await two_sites(head_end)
    await api("GET /readings.csv?device=nobody", 404)
    (folder := tmp_path / "out").mkdir()
    (folder / "a.csv").write_text("earlier")
    monkeypatch.setattr(ranges, "fetch", fail)
    with pytest.raises(StoreUnavailableError):
        await head_end.telemetry.export(folder / "a.csv")
    assert [file.read_text() for file in folder.iterdir()] == ["earlier"]
    with pytest.raises(aiohttp.ClientPayloadError):
        await api("GET /readings.csv")


async def test_parquet_without_its_extra_says_what_to_install(head_end, api, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(TielineError, match=r"pip install .*\[parquet\]"):
        await head_end.telemetry.export(tmp_path / "a.parquet")
    assert not (tmp_path / "a.parquet").exists()
    assert "[parquet]" in (await api("GET /readings.parquet", 422))["detail"]


async def test_memory_does_not_grow_with_an_export(tmp_path):
    async with opened(tmp_path) as head_end:
        devices, peaks = await admit(head_end, *"abcdefghijklm"), []
        for some in (devices[:2], devices[2:]):
            for device in some:
                await post(head_end, device, [reading(n, n, "energy", 1) for n in range(10_000)])
            tracemalloc.start()
            await head_end.telemetry.export(tmp_path / "a.csv")
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        assert peaks[1] < 1.5 * peaks[0]
        await head_end.telemetry.export(tmp_path / "a.parquet")  # in more than one row group
        sums = "count(*), sum(value), count(DISTINCT (device, time))"
        assert duck(tmp_path / "a.parquet", sums) == [(130_000, 13 * sum(range(10_000)), 130_000)]
        await head_end.telemetry.export(tmp_path / "a.json", "a")
        assert len(json.loads((tmp_path / "a.json").read_text())) == 10_000
        days = head_end.telemetry.readings("a", interval=timedelta(days=1))
        assert sum([one.value async for one in days]) == sum(range(10_000))
