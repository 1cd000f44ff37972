"""The short ways give what the careful path gives, byte for byte, and let nobody further."""

import asyncio
import math
import random
from datetime import timedelta
from decimal import Decimal

import pytest

from gridcore import vocabulary as v
from gridcore.control import envelopes, sites
from gridcore.store import metadata
from gridcore.store.writers import _lock_number
from ieee2030_5.server import issuing, notifications
from ieee2030_5.server.application import Sep2Application
from ieee2030_5.server.sets import subscription
from tests.release.test_stored_data import rows_of
from tests.support import sep2
from tests.support.environment import peer_module
from tests.support.headend import NOON
from tests.support.sep2 import T0, configured, event, mrid, xml

CAREFUL = {"X-Not-Plain": ""}  # an empty header leaves the connection to aiohttp
FOLLOWED = ("Time", "EndDeviceList", "FunctionSetAssignmentsList", "DERProgramList")
FOLLOWED += ("DefaultDERControl", "DERControlList")
POWER = {"uom": 38, "intervalLength": 300, "dataQualifier": 2}


@pytest.fixture
def careful_requests(monkeypatch):
    """The plain requests that the short ways passed on."""
    passed_on, original = [], Sep2Application._carefully

    def noted(self, request, peer):
        passed_on.append(request.raw_path)
        return original(self, request, peer)

    monkeypatch.setattr(Sep2Application, "_carefully", noted)
    return passed_on


async def fleet_of(site):
    """Clients, each with its twin on the careful path, and the EndDevices behind the aggregator."""
    await site.operator.add_group("region")
    await site.operator.add_group("feeder", parent="region")
    clients = [
        await site.join("aus", groups=("feeder",), profile="csip-aus"),
        await site.join("new", groups=("feeder",), profile="csip-aus-1.3", edition="2023"),
        await site.join("plain", groups=("region",)),
        await site.join("manager", "aggregator", profile="csip-aus"),
    ]
    await clients[2].rate(10_000)
    managed = [await site.managed(f"m{n}", "manager", n, groups=("feeder",)) for n in (1, 2)]
    return [(one, site.client(one.identity, headers=CAREFUL)) for one in clients], managed


async def change_something(site, chance, step):
    fleet, now = site.fleet, site.fleet.now()
    to = chance.choice(["all", "region", "feeder", "aus", "new", "m1"])
    lasts, watts = timedelta(seconds=chance.choice([60, 700])), chance.choice([0, 1500.5, 70_000])
    match chance.choice(
        ["run"] * 4 + ["send"] * 2 + ["stop", "default", "rest", "publish", "rank"]
    ):
        case "run":
            start = NOON + timedelta(seconds=(now - NOON).total_seconds() // 300 * 300)
            await site.head_end.envelopes.load(
                {"site": name, "start": start + timedelta(minutes=5 * n), "duration_s": 300}
                | {"export_w": chance.choice([0, 4000]), "import_w": chance.choice([None, watts])}
                | {"load_w": chance.choice([None, 9]), "ramp_s": chance.choice([None, 2])}
                for name in ("aus", "new", "plain", "m1", "m2")
                for n in range(chance.choice([3, 15]))
            )
        case "send":
            action = chance.choice(
                [
                    v.ExportLimit(watts),
                    v.Connect(False),
                    v.Level(1),
                    v.Setpoint(-5),
                    v.Price(Decimal(1)),
                ]
            )
            more = chance.choice(
                [
                    {},
                    {},
                    {"randomize": timedelta(seconds=30)},
                    {"program": "p"},
                    {"resource": "pv & <b>"},
                ]
            )
            start = now + chance.choice([0, 1]) * lasts
            await fleet.dispatch(action, to=to, start=start, duration=lasts, **more)
        case "stop":
            await fleet.start_backstop(v.Limits(export_watts=0), to=to, duration=lasts)
        case "default":
            await site.operator.set_defaults(to, export_watts=watts)
        case "rest":
            await site.sep2.set_rates(to, poll=chance.randint(10, 99))
        case "publish":
            base = {"opModMaxLimW": 5000}
            seconds = int(now.timestamp()) - T0
            await site.publish(event("DERControl", step, seconds, 400, DERControlBase=base), to=to)
        case "rank":
            await site.operator.add_group("feeder", primacy=chance.randint(70, 150))


async def compare_walks(fast, careful, paths, chance):
    """Returns the paths that it asked for."""
    for path in paths:
        ours, theirs = await fast.request("GET", path), await careful.request("GET", path)
        assert (ours.status, ours.body) == (theirs.status, theirs.body), path
        assert ours.headers.get("Content-Type") == theirs.headers.get("Content-Type")
        for link, href in ours.node.links().items() if ours.status == 200 else ():
            name = sep2.Node(link).tag.removesuffix("Link")
            query = chance.choice(["?l=255"] * 6 + ["", "?s=1&l=2", "?l=0"]) * name.endswith("List")
            if name in FOLLOWED and not any(one.partition("?")[0] == href for one in paths):
                paths.append(href + query)
    return paths


@pytest.mark.parametrize("seed", range(3))
async def test_random_histories_read_the_same(site, careful_requests, monkeypatch, seed):
    chance, asked = random.Random(seed), 0
    monkeypatch.setattr(sep2.xsd, "assert_valid_sep2", lambda body: None)  # the codec's are checked
    monkeypatch.setattr("gridcore.control.adapter.AT_ONCE", seed)  # most are issued when they ask
    pairs, managed = await fleet_of(site)
    inbox, states = await site.inbox(pairs[3][0]), site.head_end._servers["sep2"]._notifier._states
    lists = [f"/derp/{edev[6:]}-d{edev[6:]}/derc" for edev, _ in managed]
    hrefs = [(await pairs[3][0].subscribe(one, inbox.url, limit=5)).location for one in lists]
    careful_requests.clear()
    for step in range(1, 13):
        await change_something(site, chance, step)
        await site.clock.advance(chance.choice([0, 7, 60, 300, 301, 900]))
        for fast, careful in pairs[:3]:
            asked += len(await compare_walks(fast, careful, ["/dcap", fast.edev], chance))
        asked += len(await compare_walks(*pairs[3], [edev for edev, _ in managed], chance))
        for href in hrefs:
            await site.head_end.core.store.read(
                lambda db, href=href: compare_looks(states, href, db)
            )
    assert len(careful_requests) < asked / 4 and inbox.received


def compare_looks(states, href, db):
    context = states._context
    (subscriber,) = notifications.subscribers_at(context, [href], db)
    site_id, audience = notifications.control_list_of(subscriber, db.time)
    state = states.last_known(site_id)
    untold = subscriber._replace(row=subscriber.row._replace(digest=None))
    ours = notifications.look_at_state(context, untold, state, audience, db.time)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(notifications, "subscribers_at", lambda *_: [untold])
        theirs = notifications.look(context, href, set(), db)
    assert (ours.body, ours.content_type) == (theirs.body, theirs.content_type)
    assert ours.snapshot[:2] == theirs.snapshot[:2] and ours.snapshot.until >= theirs.snapshot.until


async def give_limits(site, *names):
    rows = [{"site": name, "start": NOON, "duration_s": 900, "export_w": 1} for name in names]
    await site.head_end.envelopes.load(rows, run="noon")


async def random_posts(site, seed, headers):
    """Returns what was answered, and what is stored, without what differs with the certificates."""
    chance, answers = random.Random(seed), []
    manager = await site.join(
        "manager", "aggregator", profile="csip-aus", edition=("2018", "2023")[seed]
    )
    await site.join("other", "aggregator")
    sites = [await site.managed(f"m{n}", "manager", n) for n in (1, 2, 3)]
    await give_limits(site, "m1", "m2", "m3")
    controls = [(await manager.der_controls(edev))[0] for edev, _ in sites]
    mirrors = [
        await manager.mirror(POWER, {"uom": 29}, number=n, lfdi=lfdi)
        for n, (_, lfdi) in enumerate(sites, 1)
    ]
    client = site.client(manager.identity, headers=headers)
    for step in range(120):
        n, other = chance.randrange(3), chance.choice([0, 0, 0, 0, 1])
        at = T0 + step - chance.choice([0, 0, 0, 500])
        match chance.randrange(3):
            case 0:
                who = {"createdDateTime": at, "endDeviceLFDI": sites[n - other][1]}
                subject = chance.choice([controls[n]["mRID"]] * 9 + [mrid(5)])
                root = chance.choice(["Response", "DERControlResponse"])
                body = xml(root, **who, status=chance.choice([1, 2, 4, 15, 99]), subject=subject)
                sent = (
                    "POST",
                    controls[n]["@replyTo"],
                    body.replace(f' xmlns:aus="{sep2.AUS}" ', "", step % 2),
                )
            case 1:
                period = {"duration": 300, "start": chance.choice([at] * 9 + [-5])}
                reading = {"timePeriod": period, "value": chance.randint(-9, 9)}
                number = (n + 1) * 100 + chance.choice([0, 0, 1, 1, 2])
                sent = (
                    "POST",
                    mirrors[n - other],
                    xml("MirrorMeterReading", mRID=mrid(number), Reading=reading),
                )
            case 2:
                state = {"dateTime": at, "value": chance.choice(["00", "01", "11"])}
                alarm = {"alarmStatus": chance.choice(["00", "02"])}
                edev = "/edev/2" if other else sites[n][0]
                body = xml("DERStatus", **alarm, genConnectStatus=state, readingTime=at)
                sent = "PUT", f"{edev}/der/1/ders", body
        if step == 70:
            await site.operator.revoke(name="m2")
        if step == 90:
            await site.sep2.set_access("m3", "withdrawn")
        answer = await client.request(*sent)
        answers.append((answer.status, answer.headers.get("Location"), answer.body))
        await site.clock.advance(1)
    stored = rows_of(site.head_end.folder.database())
    unlike = {"changes", "devices", "tokens", "envelope_runs", "fleet_load", "outbox"}
    return answers, {name: stored[name] for name in metadata.tables.keys() - unlike}


@pytest.mark.parametrize("seed", range(2))
async def test_random_posts_leave_the_same(tmp_path, careful_requests, seed):
    outcomes = []
    for name, headers in (("fast", {}), ("careful", CAREFUL)):
        async with sep2.bench(tmp_path / name) as site:
            outcomes.append(await random_posts(site, seed, headers))
    (answers, stored), (careful_answers, carefully_stored) = outcomes
    assert answers == careful_answers
    assert {status for status, _, _ in answers} >= {201, 204, 400, 403, 404}
    refused = sum(status >= 400 for status, _, _ in answers)
    assert len([path for path in careful_requests if "?" not in path]) < refused + 30 < 100
    for table, rows in stored.items():
        assert sorted(map(repr, rows)) == sorted(map(repr, carefully_stored[table])), table


async def test_what_is_remembered_of_a_site_is_shown_to_nobody_else(site, database_url):
    home, neighbour = await site.join("home", profile="csip-aus"), await site.join("neighbour")
    manager, rival = (
        await site.join("manager", "aggregator"),
        await site.join("rival", "aggregator"),
    )
    edev, _ = await site.managed("m1", "manager", 1)
    await give_limits(site, "home")
    chance, paths = random.Random(0), {}
    for client, start in ((home, home.edev), (manager, edev)):
        twin = site.client(client.identity, headers=CAREFUL)
        paths[client] = [
            p for p in await compare_walks(client, twin, [start], chance) if p != "/tm"
        ]
        for stranger in {home, neighbour, manager, rival} - {client}:
            await stranger.get("/dcap")
            assert {await stranger.status(path) for path in paths[client]} == {404}
    await site.sep2.set_access("m1", "withdrawn")
    assert {await manager.status(path) for path in paths[manager]} == {404}
    await site.operator.revoke(name="home")
    assert {await home.status(path) for path in paths[home]} == {403}


@configured(limits={"objects_per_device": 4})
async def test_the_newest_responses_to_envelopes_are_read_back(site, database_url):
    home = await site.join("home", profile="csip-aus")
    await give_limits(site, "home")
    (control,) = await home.der_controls()
    for second in range(12):
        for _ in range(2):
            sent = await home.respond(control, 1, "DERControlResponse", at=T0 + second)
        await site.clock.advance(600)
    listed = await home.items("/rsps/1/rsp")
    assert [int(one["createdDateTime"]) - T0 for one in listed] == [11, 10, 9, 8]
    newest = await home.get(sent.location)
    assert (newest["subject"], newest["endDeviceLFDI"]) == (control["mRID"], home.lfdi)
    rows = rows_of(site.head_end.folder.database())["sep2_envelope_responses"]
    assert sum(len(row["body"]) for row in rows) <= 8 * 14
    await site.clock.skip_to(NOON + timedelta(days=9))
    await site.clock.advance(1)
    await home.respond(control, 3, expect=400)
    assert await home.items("/rsps/1/rsp") == []


async def test_an_envelopes_event_takes_responses_after_it_is_packed_away(site):
    home = await site.join("home", profile="csip-aus")
    await give_limits(site, "home")
    (control,) = await home.der_controls()
    await site.clock.advance(2 * 86_400)
    await site.operator.set_defaults("home", export_watts=5)
    assert rows_of(site.head_end.folder.database())["sep2_past_events"]
    await home.get("/dcap")
    await home.respond(control, 3)
    assert [one["subject"] for one in await home.items("/rsps/1/rsp")] == [control["mRID"]]


async def test_a_crowd_of_subscribers_is_woken_in_steps(site, monkeypatch):
    monkeypatch.setattr("gridcore.control.adapter.AT_ONCE", 0)
    manager = await site.join("manager", "aggregator", profile="csip-aus")
    inbox = await site.inbox(manager)
    for n in range(1, 8):
        edev, _ = await site.managed(f"m{n}", "manager", n)
        await manager.subscribe(f"/derp/{edev[6:]}-d{edev[6:]}/derc", inbox.url)
    monkeypatch.setattr(subscription, "_WOKEN_AT_ONCE", 2)
    await site.fleet.start_backstop(v.Limits(export_watts=0), to="all", duration=timedelta(hours=1))
    await site.clock.advance(0)
    assert [one["Resource/@all"] for one in inbox.take()] == ["1"] * 7


@configured(envelopes={"horizon": 40})
async def test_rows_alone_give_the_events_of_the_whole_timeline(site):
    chance, core = random.Random(4), site.head_end.core
    await site.join("home", profile="csip-aus")
    await site.operator.set_defaults("all", export_watts=1500, import_watts=9)
    device = await site.fleet.device("home")

    def compare(db):
        now = int(db.time)
        rows = envelopes.rows_of(db, [device.id], now, math.inf, now + core.envelope_horizon)
        (near,) = sites.load(db, core.adapters, [device], now, rows=rows)
        (whole,) = sites.load(db, core.adapters, [device], now)
        ours, until = issuing._of_rows_alone(near, near.receiver, now)
        theirs, their_until = issuing._of_timeline(whole, whole.receiver, now)
        assert [one.event for one in ours] == [one.event for one in theirs]
        assert until == their_until and not any(one.is_outranked_there for one in theirs)
        return len(ours)

    compared = 0
    for _ in range(60):
        rows, at = [], site.fleet.now() + timedelta(seconds=chance.randint(-20, 60))
        for _ in range(chance.randint(1, 5)):
            seconds = chance.choice([5, 10, 90])
            modes = {mode: chance.choice([None, 0, 0, 7.5]) for mode in envelopes.MODES[:4]}
            rows.append({"site": "home", "start": at, "duration_s": seconds, **modes})
            at += timedelta(seconds=seconds + chance.choice([0, 0, 4]))
        await site.head_end.envelopes.load(rows)
        await site.clock.advance(chance.choice([0, 3, 10]))
        compared += await core.store.read(compare)
    assert compared > 150


@pytest.mark.parametrize("database_url", ["postgresql"], indirect=True)
async def test_a_locked_site_holds_up_none_that_posted_with_it(site, database_url):
    homes = [await site.join(name) for name in ("locked", "free")]
    for home in homes:
        await home.get("/dcap")
    status, key = xml("DERStatus", readingTime=T0), _lock_number(f"device:{homes[0].edev[6:]}")
    with peer_module("psycopg").connect(database_url) as holder:
        holder.execute("SELECT pg_advisory_xact_lock(%s)", [key])
        locked, free = (asyncio.create_task(h.put(f"{h.edev}/der/1/ders", status)) for h in homes)
        await asyncio.wait_for(free, 30)
        assert not locked.done()
    await asyncio.wait_for(locked, 30)
