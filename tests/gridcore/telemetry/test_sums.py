"""Sums are sums: from a device's declaration, through intervals and roll-ups, to the export."""

import csv
import io
from datetime import timedelta

import pytest

from gridcore.telemetry import retention
from tests.support import sep2
from tests.support.headend import NOON, tieline
from tests.support.sep2 import T0
from tieline.services.readings import ReadingFilter, reading_page

LONG_AGO = T0 - 40 * 86_400
DELTA, REGISTER = {"accumulationBehaviour": 4}, {"accumulationBehaviour": 9}
VALUES = (100, 400, 250, 50)  # a quarter of an hour each

# What is declared, and what the hour comes to.
HOURS = [
    *(({"uom": uom} | DELTA, 800) for uom in (72, 73, 71, 31, 42, 106, 119, 128, 134, 169, 250)),
    ({"uom": 72, "phase": 128} | DELTA, 800),
    ({"uom": 72, "commodity": 7} | DELTA, 800),
    ({"uom": 72, "flowDirection": 19} | DELTA, -800),
    ({"uom": 72, "flowDirection": 20} | DELTA, 800),
    ({"uom": 72, "dataQualifier": 2} | DELTA, 800),  # it takes the plain name from the first
    *(({"uom": uom} | REGISTER, 50) for uom in (72, 73, 71, 42, 38, 250)),
    ({"uom": 72, "phase": 64} | REGISTER, 50),
    ({"uom": 72, "flowDirection": 19} | REGISTER, -50),
    *(({"uom": uom}, 200) for uom in (38, 63, 29, 33, 125)),
    ({"uom": 72, "accumulationBehaviour": 12}, 200),
    ({"uom": 38, "dataQualifier": 8}, 400),
    ({"uom": 38, "dataQualifier": 8, "kind": 8}, 400),  # the same again, as `_other`
    ({"uom": 29, "dataQualifier": 9, "phase": 129}, 50),
    ({"uom": 72, "dataQualifier": 8} | DELTA, 400),
]


@pytest.fixture
async def site(tmp_path, database_url):
    async with sep2.bench(tmp_path, server={"database": database_url}) as site:
        yield site


async def roll_up(site):
    await retention.apply(site.head_end.core.store, retention.Retention(roll_up_after_days=30))
    return await site.fleet.readings()


async def hourly(site):
    page, _ = await site.operator.read(lambda db: reading_page(db, ReadingFilter(interval=3600)))
    return page


def by_series(readings):
    found = {(r.quantity, r.resource, r.channel): r.value for r in readings}
    assert len(found) == len(readings)
    return found


async def test_each_series_is_aggregated_as_it_was_declared(site):
    home, expected = await site.join("home"), {}
    mirror = await home.mirror(*(kind for kind, _ in HOURS))

    async def send(number, quarters):
        for n in quarters:
            await home.meter(mirror, number, VALUES[n], start=LONG_AGO + 900 * n, duration=900)

    for number, (kind, hour) in enumerate(HOURS, 100):
        await send(number, range(4))
        (series,) = by_series(await hourly(site)).keys() - expected.keys()
        expected[series] = hour
        assert by_series(await hourly(site))[series] == hour, kind
    assert by_series(await roll_up(site)) == expected
    assert by_series(await roll_up(site)) == expected
    for number in range(100, 100 + len(HOURS)):
        await send(number, (0, 1))
    await roll_up(site)
    assert by_series(await hourly(site)) == expected


@pytest.mark.parametrize(
    ("first", "later"),
    [
        (range(12), range(6)),
        (range(12), range(6, 12)),
        (range(6), range(12)),
        ([0, 1, 2, 9, 10, 11], range(2, 11)),
    ],
    ids=["first half again", "second half again", "second half late", "a gap filled"],
)
async def test_an_hour_keeps_its_energy_whatever_arrives_after_its_roll_up(site, first, later):
    home = await site.join("home")
    mirror = await home.mirror({"uom": 72, "phase": 128} | DELTA)
    for batch in (first, later):
        for n in batch:
            await home.meter(mirror, 100, 100, start=LONG_AGO + 300 * n)
        stored = await roll_up(site)
    assert sum(r.value for r in stored) == 1200
    assert sum((r.duration for r in stored), timedelta()) == timedelta(hours=1)
    assert [r.value for r in await hourly(site)] == [1200]
    assert "already rolled up" in (await site.warnings("home"))[0]


async def test_an_export_tells_the_site_from_its_inverter(tmp_path):
    async with sep2.bench(tmp_path) as site:
        home = await site.join("home")
        for number, role in [(1, "03"), (2, "49")]:
            mirror = await home.mirror({"uom": 38}, number=number, role=role)
            await home.meter(mirror, number * 100, -3000)
    rows = list(csv.DictReader(io.StringIO(tieline(tmp_path, "readings", "home", "--csv").stdout)))
    assert list(rows[0])[:6] == ["time", "device", "quantity", "value", "unit", "duration_s"]
    assert [(row["resource"], row["value"]) for row in rows] == [("", "-3000"), ("der", "-3000")]
    assert rows[0]["time"] == f"{NOON - timedelta(minutes=5):%FT%TZ}"
