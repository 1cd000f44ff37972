"""Valid messages with arbitrary values: each is taken or refused, and spoils no later read."""

import contextlib

import pytest

from gridcore.errors import TielineError
from gridcore.identity import sfdi_of
from ieee2030_5 import codec
from ieee2030_5.dialects import dialect
from ieee2030_5.server.sets import RESOURCES
from tests.support.instances import Instances
from tests.support.sep2 import T0, configured
from tests.support.sep2_content import crawl, furnish

SCHEMA = dialect("2023", "csip-aus").schema


def generated(name, seed, **known):
    """An instance, with such identifiers as let it past the first checks."""
    model = Instances(SCHEMA, f"{name}{seed}", 0.7).of(SCHEMA.class_types[name])
    for field, value in known.items():
        if hasattr(model, field):
            setattr(model, field, value)
    return model


async def read_in_both_editions(site, client):
    for level in ("S1", "S2"):
        await crawl(site.client(client.identity, headers={"Accept": f"*/*; level={level}"}), False)


@configured(sep2={"device_credit": True}, server={"callback_targets": []})
async def test_whatever_a_device_sends(site):
    home = await site.join("home", edition="2023")
    found = await furnish(site, "home", home, subscribe=False)
    lfdi = home.identity.lfdi
    known = dict.fromkeys(("lfdi", "device_lfdi", "end_device_lfdi"), lfdi) | {
        "sfdi": sfdi_of(lfdi)
    }
    taken = set()
    for href, name in {**found, home.edev: "EndDevice"}.items():
        allowed = (await home.request("OPTIONS", href)).headers["Allow"]
        item = name.removesuffix("List")
        posted = "MirrorMeterReading" if name == "MirrorUsagePoint" else item
        for method, kind in [("PUT", item), ("POST", posted)]:
            for seed in range(8 if method in allowed else 0):
                body = codec.write(generated(kind, seed, **known), "2023")
                answer = await home.request(method, href, body)
                assert answer.status in (201, 204, 400, 409), (href, body)
                taken |= {kind} if answer.status < 300 else set()
    assert len(taken) > 20
    await read_in_both_editions(site, home)


@pytest.mark.usefixtures("database_url")
async def test_whatever_the_operator_publishes(site):
    home = await site.join("home", profile="csip-aus")
    taken = set()
    for seed in range(3):
        latest = {}
        for resource in (r for r in RESOURCES if r.published):
            model = generated(resource.root, seed, lfdi=None, file_uri="https://files.example/a")
            if hasattr(model, "event_status"):
                model.interval.start = T0
            above = [path for path in latest if resource.path.startswith(f"{path}/")]
            with contextlib.suppress(TielineError):
                under = latest[max(above, key=len)] if above else None
                (latest[resource.path],) = await site.sep2.publish(model, to="all", under=under)
                taken.add(resource.root)
    assert len(taken) > 20
    await read_in_both_editions(site, home)
    for program in await site.sep2.programs():
        assert await site.sep2.contents(program.href)
