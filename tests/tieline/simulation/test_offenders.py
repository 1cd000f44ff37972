"""Homes with real load and PV that misbehave in known ways, over the wire."""

import gzip
from datetime import UTC, datetime, timedelta

import pytest

from gridcore.clock import SimulatedClock
from gridcore.sheets import read_profiles
from tests.support.environment import shared
from tests.support.telemetry import opened
from tieline.simulation import offenders

MIDNIGHT, DAY = datetime(2030, 6, 3, tzinfo=UTC), timedelta(days=1)


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    """The sunniest of the first two weeks."""
    found = []
    for name in ("load", "pv"):
        lines = gzip.decompress(shared(f"data/homes_{name}_kw.csv.gz").read_bytes()).splitlines()
        (file := tmp_path_factory.mktemp(name) / "kw.csv").write_bytes(
            b"\n".join(lines[: 1 + 14 * 48])
        )
        found.append(read_profiles(file))
    return offenders.sunniest_day(*found)


async def judged(folder):
    async with opened(folder, clock=SimulatedClock(MIDNIGHT + 2 * DAY)) as head_end:
        return await head_end.compliance.sites("street", MIDNIGHT, MIDNIGHT + DAY)


async def test_each_misbehaviour_gets_its_verdict(tmp_path, day):
    """They all are the home with the largest roof, each under clouds of its own."""
    expected = {
        "deaf": "exceeded",
        "stuck": "exceeded",
        "slow": "exceeded",
        "reversed": "no_data",
        "silent": "no_data",
        "dark at night": "within",
        "honest": "within",
        "limits generation": "within",
    }
    load, sun = day
    largest = max(sun.kw, key=lambda name: max(sun.kw[name]))
    load, sun = (type(p)(p.times, p.step, dict.fromkeys(expected, p.kw[largest])) for p in day)
    await offenders.run_day(tmp_path, load, sun, {n: n for n in expected}, MIDNIGHT, range(2, 17))
    sites = {site.device: site for site in await judged(tmp_path)}
    assert [(name, site.verdict) for name, site in sites.items()] == list(expected.items())
    assert [name for name, site in sites.items() if site.meter_reversed] == ["reversed"]
    assert [name for name, site in sites.items() if site.contradicted] == ["deaf", "stuck", "slow"]
    assert (sites["honest"].within_s, sites["silent"].no_data_s) == (15 * 3600, 15 * 3600)
    assert sites["dark at night"].no_data_s >= 3600


@pytest.mark.long
async def test_three_offenders_are_found_among_fifty_homes(tmp_path, day):
    behaviours = offenders.planted(*day, seed=1)
    await offenders.run_day(tmp_path, *day, behaviours, MIDNIGHT)
    sites = await judged(tmp_path)
    assert [site.verdict for site in sites] == ["exceeded"] * 3 + ["within"] * 47
    assert {behaviours[site.device] for site in sites[:3]} == {"deaf", "slow", "stuck"}
