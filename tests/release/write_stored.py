"""Lives forty minutes of a head-end with something in every table, and keeps it in `formats/`.

Run it once for each new format: `python -m tests.release.write_stored`.
"""

import asyncio
import json
import re
import shutil
import sys
import tempfile
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from unittest import mock

import aiohttp
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

import openadr
from gridcore import vocabulary as v
from gridcore.bus import on
from gridcore.clock import SimulatedClock
from gridcore.control.envelopes import folding
from gridcore.control.grid_settings import GridSettings, Ramps
from gridcore.facts import DeviceRemoved
from gridcore.fleet import StandingTerms
from gridcore.results import Result
from gridcore.telemetry import recording, retention
from gridcore.telemetry.tables import epochs
from gridcore.uplink import Follower
from tests.release.stored import (
    FORMATS,
    PIN,
    STOPPED,
    TOKEN,
    api_of,
    dump,
    identity_of,
    key_of,
    pki_files,
)
from tests.support.headend import NOON, enroll, make_head_end
from tests.support.openadr import RawVen, eventually
from tests.support.sep2 import T0, bench, report_nmi, xml
from tests.support.sep2_content import crawl, furnish
from tieline.agents.uplinks import open_uplink
from tieline.config.formats import known_formats

MINUTE, HOUR = timedelta(minutes=1), timedelta(hours=1)
HOMES = ("sep2-home", "ven-home")
FILES = {
    "tieline.toml": """
[server]
timezone = "Australia/Sydney"
[limits]
requests_per_second = 0
[readings]
roll_up_after_days = 1
[upstream]
identity = "upstream"
group = "street"
interval = 900
[market.tdr]
group = "street"
notice_seconds = 600
[market.pricing]
group = "street"
[market.auction]
group = "street"
slot_seconds = 900
lead_seconds = 600
bidding_seconds = 300
settle_seconds = 60
supply_kwh = 1
[market.vpp]
group = "street"
follow_upstream = false
[market.flexibility]
group = "street"
follow_upstream = false
feeder = "feeder.csv"
market = "market.toml"
""",
    "feeder.csv": """
branch,from_node,to_node,r_pu,x_pu,p_min_pu,p_max_pu,q_min_pu,q_max_pu,v_min_pu,v_max_pu
1,0,1,0.003,0.075,-0.06,0.06,-0.06,0.06,0.95,1.05
""",
    "market.toml": """
prices = [0.10, 0.14, 0.12, 0.22]
[[facilities]]
name = "ven-home"
node = 1
assets = [{kind = "curtailable", max_kw = 4, wanted_kw = [2, 4, 4, 3], discomfort = 0.3}]
""",
}
OF_THE_SERVER = re.compile("/sdev.*|/rsps(/1)?")  # made from its certificate and its start
LISTS = (
    *("aggregators", "audit", "defaults", "devices", "dispatches?limit=1000", "groups", "tokens"),
    *("market/ledger", "market/runs", "openadr/events", "openadr/vens", "parked-facts"),
    *("readings?limit=1000", "refusals", "sep2/programs", "devices/inverter/traffic"),
)


@on(DeviceRemoved)
async def failing(fact, fleet):
    raise KeyError(fact.device)


def certificate_of(name):
    subject, key = x509.Name.from_rfc4514_string(f"CN={name}"), key_of(name)
    valid = datetime(2020, 1, 1, tzinfo=UTC), datetime(9999, 1, 1, tzinfo=UTC)
    builder = x509.CertificateBuilder(subject, subject, key.public_key(), 1, *valid)
    return builder.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)


async def admit(site, name, clients, **details):
    certificate = certificate_of(name)
    if name.startswith("ven"):
        await site.operator.enroll(name, kind="ven", ven_id=name, cert=certificate, **details)
    else:
        await site.operator.enroll(name, pin=PIN, cert=certificate, **details)
        await site.sep2.set_access(name, "full")
    return identity_of(name, certificate, site.head_end, clients / name)


def power(start, watts=2000):
    return v.Reading(quantity="power", value=watts, start=start, duration=15 * MINUTE)


async def connect_home(site, name, clients):
    identity = await admit(site, name, clients, groups=("street",))
    home = open_uplink(identity, Follower(), site.clock, sampling=15 * MINUTE)
    await home.start()
    await home.describe(v.Capability(kind="generator", max_watts=5000, available_watts=4000))
    await home.offer(v.Offer(watts=900))
    await home.report([power(NOON - 48 * HOUR), power(NOON - 15 * MINUTE)])
    wish = {"energy_wh": 500, "watts": 2000, "start": NOON + 15 * MINUTE}
    await home.request(v.Job(id="bid", end=NOON + 30 * MINUTE, price_per_kwh=Decimal(1), **wish))
    await home.request(v.Job(id="wash", resource="washer", end=NOON + 9 * HOUR, **wish))
    return home


async def use_sep2(site, clients):
    inverter = site.client(await admit(site, "inverter", clients, groups=("Zürich 'west'",)))
    inverter.edev = await site.edev("inverter")
    await furnish(site, "inverter", inverter)
    await site.operator.set_defaults("inverter", export_watts=1500)
    await site.sep2.set_rates("inverter", poll=120, post=600)
    await site.join("fleet-owner", "aggregator", edition="2023")
    await site.managed("managed", "fleet-owner", 7, profile="csip-aus")
    lost = await site.join("lost")
    await site.operator.revoke(name="lost")
    assert await lost.status("/tm") == 403
    await site.stranger()
    return inverter


async def use_openadr(site):
    identity = await enroll(site.head_end, "building", "ven", options={"jid": "b@example.com"})
    await RawVen(site.head_end, identity, site.clock).join()
    signal = openadr.Signal(
        name="SIMPLE", type="level", intervals=(openadr.Interval(duration=HOUR, value=2),)
    )
    event = openadr.Event(id="peak", start=NOON + HOUR, duration=HOUR, signals=(signal,))
    await site.head_end.openadr.publish(event, to="all")
    await site.head_end.openadr.reregister("building")


async def use_the_network(site):
    """Later than the enrolments, so that what it changes has a past."""
    pole = await site.join("pole", groups=("spur",), profile="csip-aus", tags={"phase": "a"})
    await pole.rate(5000)
    await report_nmi(pole, "4102000001")
    await site.clock.advance(1)
    await pole.rate(4000)
    await pole.put(f"{pole.edev}/der/1/ders", xml("DERStatus", readingTime=T0 - 3600))
    await site.operator.add_group("spur", 70)
    await site.operator.amend("pole", tags={"phase": "b"})
    ramps = Ramps(percent_per_second=1)
    await site.head_end.grid_settings.apply(GridSettings(ramps=ramps), "spur")
    tests = site.head_end.commissionings
    await tests.abort((await tests.start("pole")).id)
    await use_the_timeline(site, pole)
    await site.fleet.books.show("earlier", "settled", Result(title="A run that is over"))
    inputs = site.head_end.market_inputs
    await inputs.set_terms("pole", StandingTerms(shed_watts=500))
    await inputs.load_prices([{"start": site.clock.now(), "duration_s": 300, "price": "-0.04"}])


def rows_for(start, count):
    return [
        {
            "site": "pole",
            "start": start + n * MINUTE / 2,
            "duration_s": 30,
            "generation_w": 3000 + n,
        }
        for n in range(count)
    ]


async def use_the_timeline(site, pole):
    now, second = site.clock.now(), timedelta(seconds=1)
    steps = tuple(v.Step(second, v.ImportLimit(watts)) for watts in range(40))
    await site.fleet.dispatch(v.Schedule(steps), to="pole")  # enough to be packed away
    await site.fleet.dispatch(v.LoadLimit(3000), to="pole", duration=HOUR)
    await site.fleet.start_backstop(v.Limits(export_watts=0), to="spur", duration=HOUR)
    for control in await pole.der_controls():
        for mode, status in (("opModLoadLimW", 4), ("opModExpLimW", 2)):
            if control[f"DERControlBase/{mode}/value"]:
                await pole.respond(control, status)
    await site.head_end.envelopes.load(rows_for(now, 30))
    await site.clock.advance(17 * MINUTE)
    spare = await site.join("spare", profile="csip-aus")
    await site.head_end.envelopes.load([rows_for(site.clock.now(), 1)[0] | {"site": "spare"}])
    await spare.respond((await spare.der_controls())[0], 1)
    await site.head_end.envelopes.load(rows_for(site.clock.now() + HOUR, 2))
    await site.fleet.dispatch(v.Connect(True), to="pole", start=now + HOUR, duration=HOUR)


async def use_markets(site, utility, api):
    later = {"start": (NOON + HOUR).isoformat(), "duration": "PT1H"}
    await api("/market/activations", {**later, "instruction": {"type": "setpoint", "watts": -900}})
    await api("/market/requests", {"duration": "PT6H"})
    start = NOON + 30 * MINUTE
    await utility.fleet.dispatch(v.Shed(500, baseline=4000), to="node", start=start, duration=HOUR)


async def live(site, utility, clients):
    """Returns what the head-end says at the end."""
    async with api_of(site.head_end) as api:
        inverter = await use_sep2(site, clients)
        homes = [await connect_home(site, name, clients) for name in HOMES]
        await use_openadr(site)
        await api("/tokens", {"name": "smith", "role": "household", "device": "sep2-home"})
        async with aiohttp.request(
            "POST", f"{site.head_end.console_url}/sign-in", data={"token": TOKEN}
        ):
            pass
        await site.clock.advance(3 * MINUTE)
        await use_markets(site, utility, api)
        await use_the_network(site)
        await site.clock.advance(NOON + 30 * MINUTE - site.clock.now())
        for home in homes:
            await home.report([power(NOON), power(NOON + 15 * MINUTE)])
        await site.clock.advance(STOPPED - site.clock.now())
        for home in homes:
            await home.report([power(NOON + 30 * MINUTE, 777)])  # left unsent in its state file
            await home.close()
        pages = {
            href: (await inverter.request("GET", f"{href}?l=255"))
            .body.decode()
            .replace(site.head_end.sep2_url, "")
            for href in await crawl(inverter)
            if not OF_THE_SERVER.fullmatch(href)
        }
        await site.operator.watch("inverter")
        await eventually(lambda: site.head_end.monitor.watched)
        await inverter.get("/tm")
        await site.head_end.monitor.sample_load()
        await site.head_end.monitor.flush()
        await site.head_end.core.callers.flush()
        # As after a data lake's first pull.
        await site.fleet.write(lambda tx: tx.upsert(epochs, {"epoch": 1, "began": tx.time}))
        device = await site.fleet.device("inverter")
        await site.fleet.write(lambda tx: recording.record(tx, device, [power(NOON - HOUR, 55)]))
        await retention.apply(site.head_end.core.store, site.head_end.config.settings.readings)
        paths = [f"/{name}" for name in LISTS]
        paths += [f"/devices/{one['name']}" for one in (await api("/devices"))["items"]]
        for one in (await api("/dispatches?limit=1000"))["items"]:
            paths.append(f"/dispatches/{one['dispatch']['id']}/replies")
        return {"api": {path: await api(path) for path in paths}, "sep2": pages}


async def write(scratch, out):
    folder, clients, clock = scratch / "node", scratch / "clients", SimulatedClock(NOON)
    folder.mkdir()
    for name, text in {**FILES, "operator-token": TOKEN}.items():
        (folder / name).write_text(text.lstrip())
    async with make_head_end(scratch / "utility", clock) as utility:
        await utility.enroll("node", out=folder / "upstream")
        async with bench(folder, clock, handlers=[failing]) as site:
            answers = await live(site, utility, clients)
    beside = make_head_end(folder, clock)  # as a command does, with no server to pass it on
    await beside.open()
    await beside.fleet.upstream.report([power(NOON - HOUR, 4321)])
    with mock.patch.object(folding, "tidy", mock.AsyncMock()):  # as if it had been cut short there
        await beside.envelopes.load(rows_for(STOPPED + 2 * HOUR, 2))
    await beside.close()

    (out / "folder").mkdir(parents=True)
    for name in (*FILES, "format"):
        shutil.copy(folder / name, out / "folder")
    (out / "tieline.sql").write_text(dump(folder / "tieline.db"))
    (out / "pki.txt").write_text("\n".join(pki_files(folder)) + "\n")
    (out / "answers.json").write_text(json.dumps(answers, indent=0, ensure_ascii=False) + "\n")
    for client in clients.iterdir():
        (kept := out / "clients" / client.name).mkdir(parents=True)
        shutil.copy(client / "cert.pem", kept)
        for state in client.glob("*.sqlite"):
            (kept / state.with_suffix(".sql").name).write_text(dump(state))


if __name__ == "__main__":
    if (out := FORMATS / known_formats()[-1]).exists():
        sys.exit(f"{out} is written. A released format's data never changes.")
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(write(Path(scratch), out))
