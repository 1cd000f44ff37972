"""The rules of rank, each worked out by hand, and what a raw client and a VEN are then sent."""

from datetime import timedelta
from decimal import Decimal
from itertools import pairwise

import pytest

from gridcore import vocabulary as w
from gridcore.control.adapter import AT_ONCE
from gridcore.fleet import ConflictError, NotFoundError, Source
from tests.support import sep2
from tests.support.headend import NOON
from tests.support.sep2 import T0, scaled

SECOND, MINUTE, HOUR = timedelta(seconds=1), timedelta(minutes=1), timedelta(hours=1)
EXPORT = "DERControlBase/opModExpLimW/value"


@pytest.fixture
async def site(tmp_path, database_url):
    async with sep2.bench(tmp_path, server={"database": database_url}) as bench:
        yield bench


@pytest.fixture
async def home(site):
    return await site.join("home", groups=("feeder",), profile="csip-aus")


async def limit(site, watts, to="home", duration=HOUR, **terms):
    return await site.fleet.dispatch(w.ExportLimit(watts), to=to, duration=duration, **terms)


async def envelopes(site, *exports, start=NOON, **more):
    rows = [
        {
            "site": "home",
            "start": start + 5 * n * MINUTE,
            "duration_s": 300,
            "export_w": watts,
            **more,
        }
        for n, watts in enumerate(exports)
    ]
    return await site.head_end.envelopes.load(rows)


async def periods(site, until=HOUR, field="export_watts", name="home"):
    """Each as the seconds after noon at which it starts, and its value."""
    found = await site.fleet.timeline(name, start=NOON, until=NOON + until)
    return [((one.start - NOON).total_seconds(), getattr(one, field)) for one in found]


async def live(client, field=EXPORT, **where):
    """The controls that are not cancelled: start and end in seconds after noon, and the value."""
    return sorted(
        (start := int(c["interval/start"]) - T0, start + int(c["interval/duration"]), int(c[field]))
        for c in await client.der_controls(**where)
        if c["EventStatus/currentStatus"] != "2" and c[field] is not None
    )


async def with_value(client, watts, status="1"):
    found = await client.der_controls()
    return [c for c in found if (c[EXPORT], c["EventStatus/currentStatus"]) == (str(watts), status)]


async def statuses(site, sent):
    return [reply.status for reply in await site.fleet.replies(sent.id)]


async def test_a_mandatory_limit_of_the_feeder_beats_the_sites_own(site, home):
    own = await limit(site, 5000, duration=2 * HOUR)
    feeder = await limit(site, 0, "feeder", mandatory=True)
    assert (feeder.reached, feeder.outranked) == (["home"], {})
    assert (await site.fleet.in_force("home")).sources["export"] == Source("dispatch", feeder.id)
    assert await live(home) == [(0, 3600, 0), (3600, 7200, 5000)]
    (period,) = (await site.operator.event(own.id)).outranked["home"]
    assert (period.start, period.end, period.by.id) == (NOON, NOON + HOUR, feeder.id)


async def test_an_ordinary_one_does_not_and_says_so(site, home):
    own = await limit(site, 5000, duration=HOUR / 2)
    for preview in (True, False):
        (period,) = (await limit(site, 0, "feeder", preview=preview)).outranked["home"]
        assert (period.mode, period.end, period.by.id) == ("export", NOON + HOUR / 2, own.id)
    assert await live(home) == [(0, 1800, 5000), (1800, 3600, 0)]


@pytest.mark.rule("EVT-3", "EVT-4", "EVT-11")
async def test_a_long_limit_resumes_after_a_short_one_and_stays_one_dispatch(site, home):
    long = await limit(site, 1000, "feeder", 20 * MINUTE)
    (whole,) = await home.der_controls()
    await home.respond(whole, 1)
    await home.respond(whole, 2)
    await site.clock.advance(60)
    await limit(site, 3000, "feeder", 25 * SECOND, start=NOON + 2 * MINUTE)
    assert await live(home) == [(0, 120, 1000), (120, 145, 3000), (145, 1200, 1000)]
    (first,), (last,) = await with_value(home, 1000), await with_value(home, 1000, "0")
    (old,) = await with_value(home, 1000, "2")
    assert old["mRID"] == whole["mRID"] and int(first["creationTime"]) > int(old["creationTime"])
    for control, status in ((old, 6), (first, 1), (last, 1), (first, 2), (first, 3), (last, 2)):
        await home.respond(control, status, at=T0 + 100)
    assert await statuses(site, long) == ["received", "started"]
    await home.respond(last, 3, at=T0 + 1200)
    assert await statuses(site, long) == ["received", "started", "completed"]


@pytest.mark.rule("EVT-10")
async def test_an_event_far_ahead_does_not_stop_a_long_one(site, home):
    await limit(site, 1000, duration=6 * HOUR, start=NOON + MINUTE)
    ahead = await limit(site, 3000, duration=HOUR / 2, start=NOON + 5 * HOUR)
    assert await live(home) == [(60, 18000, 1000), (18000, 19800, 3000), (19800, 21660, 1000)]
    await site.fleet.cancel(ahead.id)
    assert await live(home) == [(60, 21660, 1000)]


async def test_the_nearer_group_outranks_and_the_past_stays_as_it_was(site, home):
    await site.operator.add_group("substation")
    await site.operator.add_group("feeder", parent="substation")
    await limit(site, 1000, "feeder")
    await limit(site, 2000, "substation")
    await site.clock.advance(600)
    await site.operator.add_group("substation", 100)
    await site.clock.advance(600)
    await site.operator.move(["home"], to=[])
    await site.clock.advance(600)
    await site.operator.set_defaults("all", export_watts=1500)
    assert await periods(site) == [(0, 1000), (600, 2000), (1200, None), (1800, 1500)]


async def test_envelopes_cap_dispatches_and_replace_the_default(site, home):
    await site.operator.set_defaults("all", export_watts=1500, import_watts=9000)
    await envelopes(site, 8000, 2000, None, 8000, import_w=7000)
    await limit(site, 3000, duration=10 * MINUTE)
    assert await periods(site) == [(0, 3000), (300, 2000), (600, 1500), (900, 8000), (1200, 1500)]
    assert await live(home) == [(0, 300, 3000), (300, 600, 2000), (900, 1200, 8000)]
    assert len(await live(home, "DERControlBase/opModImpLimW/value")) == 4


async def test_rows_go_out_within_the_horizon_and_keep_their_mrids(site, home):
    await envelopes(site, *range(1000, 1020))
    before = {c[EXPORT]: c["mRID"] for c in await home.der_controls()}
    assert sorted(before) == [str(watts) for watts in range(1000, 1013)]
    inbox = await site.inbox(home)
    own = (await home.programs("DERProgramList"))[0]
    await home.subscribe(own["DERControlListLink/@href"], inbox.url, limit=50)
    await site.clock.advance(300)
    assert "1013" in {c[EXPORT] for c in inbox.take()[-1].all("Resource/DERControl")}
    await envelopes(site, 1001, 500, 1003, start=NOON + 5 * MINUTE)
    after = {c[EXPORT]: c for c in await home.der_controls()}
    assert [after[watts]["mRID"] for watts in ("1001", "1003")] == [before["1001"], before["1003"]]
    assert [after[watts]["EventStatus/currentStatus"] for watts in ("1002", "500")] == ["2", "0"]


async def test_a_long_dispatch_under_rolling_envelopes_leaves_a_short_list(site, home):
    await limit(site, 5000, duration=300 * 24 * HOUR, mandatory=True)
    for _ in range(60):
        await envelopes(site, *[2000] * 12, start=site.clock.now())
        await site.clock.advance(300)
    spans = await live(home)
    assert all(one[1] == later[0] for one, later in pairwise(spans))
    assert spans[-1][1] == 300 * 86_400
    # 13 rows and up to 6 parts; cancelled, a part for each load of two hours, and for each hour.
    assert len(await home.der_controls()) <= 13 + 6 + 24 + 6


async def test_a_backstop_wins_and_never_raises(site, home):
    await site.operator.set_defaults("all", export_watts=1500, ramp_seconds=60)
    limits = w.Limits(export_watts=2000, connect=False)
    backstop = await site.fleet.start_backstop(limits, to="feeder", duration=HOUR / 2)
    later = w.Modes((w.ExportLimit(9000), w.Connect(True), w.Ramp(300)))
    sent = await site.fleet.dispatch(later, to="home", start=NOON + 10 * MINUTE, duration=HOUR / 2)
    assert {one.by for one in sent.outranked["home"]} == {Source("backstop", backstop.id)}
    assert await periods(site) == [(0, 1500), (600, 2000), (1800, 9000), (2400, 1500)]
    assert [on for _, on in await periods(site, field="connect")] == [False, False, True, None]
    assert await live(home) == [(0, 600, 1500), (600, 1800, 2000), (1800, 2400, 9000)]
    assert [ramp for *_, ramp in await live(home, "DERControlBase/rampTms")] == [0, 0, 30_000]
    assert (await home.programs("DERProgramList"))[0]["primacy"] == "0"


async def test_a_backstop_counts_its_sites_and_takes_in_those_that_join(site, home):
    await site.join("unrated", groups=("feeder",))
    others = [await site.join(name, profile="csip-aus") for name in ("a", "b")]
    backstop = await site.fleet.start_backstop(
        w.Limits(export_watts=500), to="feeder", duration=HOUR
    )
    await site.operator.move(["a", "b"], to=["feeder"])
    for client, codes in zip(others, [(1,), (2, 1)], strict=True):
        (control,) = await client.der_controls()
        for code in codes:
            await client.respond(control, code)
    status = await site.fleet.backstop_status(backstop.id)
    assert (status.not_reached, status.sent, status.acknowledged, status.started) == (1, 1, 1, 1)
    assert "setMaxW" in status.unreached["unrated"]
    assert "setMaxW" in (await site.fleet.in_force("unrated")).not_sent["export"]
    await home.respond((await home.der_controls())[0], 4)
    assert (await site.fleet.backstop_status(backstop.id)).declined == ["home"]
    assert (await site.fleet.in_force("home")).export_watts == 500
    await site.fleet.release_backstop(backstop.id)
    assert (await live(home), (await site.fleet.backstop_status(backstop.id)).status) == (
        [],
        "released",
    )


async def test_a_release_is_spread_over_the_sites(site):
    clients = [await site.join(f"home-{n}", profile="csip-aus") for n in range(8)]
    backstop = await site.fleet.start_backstop(w.Limits(export_watts=0), to="all", duration=HOUR)
    await site.clock.advance(100)
    await site.fleet.release_backstop(backstop.id, 10 * MINUTE)
    ends = []
    for n, client in enumerate(clients):
        _, (end, _) = await periods(site, name=f"home-{n}")
        assert 100 <= end <= 700 and await live(client) == [(100, end, 0)] * (end > 100)
        ends.append(end)
    assert len(set(ends)) > 4
    await site.clock.advance(200)
    for randomize in (None, HOUR, MINUTE):  # only the last is nearer
        await site.fleet.release_backstop(backstop.id, randomize)
    for n, (client, end) in enumerate(zip(clients, ends, strict=True)):
        assert (await periods(site, name=f"home-{n}"))[1][0] == min(end, 360)
        to_come = [ends_at for _, ends_at, _ in await live(client) if ends_at > 300]
        assert to_come == [min(end, 360)] * (end > 300)  # one that has just ended is still listed


async def test_a_randomized_dispatch_is_delayed_by_the_device_unless_it_meets_another(site, home):
    await limit(site, 1000, start=NOON + MINUTE, duration=10 * MINUTE, randomize=2 * MINUTE)
    (alone,) = await home.der_controls()
    assert (alone["randomizeStart"], alone["interval/start"]) == ("120", str(T0 + 60))
    assert (await site.fleet.in_force("home", NOON + MINUTE)).spread_seconds == 120
    await limit(site, 4000, "feeder")
    before, during, after = await live(home)
    assert (before[1], during[1] - during[0], during[1]) == (during[0], 600, after[0])
    assert 60 <= during[0] <= 180 and await live(home, "randomizeStart") == []


async def test_ceilings_clamp_set_points_and_shared_fields_take_the_tightest(site, home):
    await site.fleet.dispatch(w.Setpoint(-4000), to="home", duration=HOUR)
    await envelopes(site, 2500)
    assert await periods(site, field="setpoint_watts") == [(0, -2500), (300, -4000)]
    assert await live(home, "DERControlBase/opModTargetW/value") == [
        (0, 300, 2500),
        (300, 3600, 4000),
    ]
    plain = await site.join("plain")
    await plain.rate(5000)
    await site.operator.set_defaults("plain", export_watts=1000)
    both = w.Modes((w.GenerationLimit(4000), w.LoadLimit(1)))
    sent = await site.fleet.dispatch(both, to="plain", duration=HOUR)
    assert sent.not_sent["plain"].startswith("load: only CSIP-AUS")
    assert await live(plain, "DERControlBase/opModMaxLimW") == [(0, 3600, 2000)]


async def test_an_opt_out_lifts_every_piece_of_one_dispatch_and_nothing_else(site, home):
    await envelopes(site, 4000, 500, 4000)
    sent = await limit(site, 1000, duration=15 * MINUTE)
    await site.clock.advance(10)
    await home.respond((await with_value(home, 1000))[0], 4)
    assert await periods(site) == [(0, 1000), (10, 4000), (300, 500), (600, 4000), (900, None)]
    assert await live(home) == [(10, 300, 4000), (300, 600, 500), (600, 900, 4000)]
    await home.respond((await with_value(home, 4000))[0], 4)
    assert (await site.fleet.in_force("home")).export_watts == 4000
    await site.fleet.modify(sent.id, w.ExportLimit(2000))
    assert (await site.fleet.in_force("home")).export_watts == 2000


async def publish(site, number, watts, primacy, seconds=3600, **base):
    base = base or {"aus_opModExpLimW": scaled(watts)}
    under = await site.sep2.create_program(f"p{number}", to="feeder", primacy=primacy)
    control = sep2.event("DERControl", number, 0, seconds, DERControlBase=base)
    return await site.publish(control, under=under)


async def test_publications_are_flagged_and_only_a_backstop_overrides_them(site, home):
    other = await site.join("other", groups=("feeder",), profile="csip-aus")
    await envelopes(site, 1000)
    href = await publish(site, 1, 6000, 0)
    unread = await publish(site, 2, 0, 5, opModFixedW=100)
    now = await site.fleet.in_force("home")
    assert (now.export_watts, now.sources["export"]) == (6000, Source("publication", href))
    assert [(unread in text, "defeats the envelope" in text) for text in now.warnings] == [
        (True, False),
        (False, True),
    ]
    backstop = await site.fleet.start_backstop(w.Limits(export_watts=0), to="home", duration=HOUR)
    assert (await site.fleet.backstop_status(backstop.id)).cancelled == {href: 1}
    assert (await live(home), await live(other)) == ([(0, 3600, 0)], [(0, 3600, 6000)])


async def test_an_aggregators_site_gets_a_backstop_that_is_newer_than_any_publication(site):
    hub = await site.join("hub", "aggregator", profile="csip-aus")
    edev, _ = await site.managed("home", "hub", 1, groups=("feeder",))
    await site.fleet.start_backstop(w.Limits(export_watts=0), to="hub", duration=HOUR)
    await site.clock.advance(5)
    under = await site.sep2.create_program("p", to="feeder", primacy=0)
    base = {"aus_opModExpLimW": scaled(6000)}
    await site.publish(
        sep2.event("DERControl", 1, 0, 600, T0 + 5, DERControlBase=base), under=under
    )
    running = [c for c in await hub.der_controls(edev) if c["EventStatus/currentStatus"] == "1"]
    assert {c[EXPORT]: c["creationTime"] for c in running} == {
        "6000": str(T0 + 5),
        "0": str(T0 + 6),
    }


async def test_prices_of_different_programs_and_parts_of_a_site_run_side_by_side(site, home):
    for action, scope in (
        (w.Price(Decimal("0.1")), {"program": "retail"}),
        (w.Price(Decimal("0.2")), {"program": "network"}),
        (w.ExportLimit(3000), {"resource": "battery"}),
    ):
        assert not (await site.fleet.dispatch(action, to="home", duration=HOUR, **scope)).outranked
    await site.fleet.start_backstop(w.Limits(export_watts=100), to="all", duration=HOUR)
    held = {
        (one.resource or one.program): one.action
        for one in (await site.fleet.in_force("home")).other
        if not isinstance(one.action, w.Ramp)
    }
    assert held == {
        "retail": w.Price(Decimal("0.1")),
        "network": w.Price(Decimal("0.2")),
        "battery": w.ExportLimit(100),
    }


async def test_a_large_audience_is_stored_once_and_each_site_gets_it_when_it_asks(site):
    hub = await site.join("hub", "aggregator", profile="csip-aus")
    sites = [await site.managed(f"s{n}", "hub", n) for n in range(1, AT_ONCE + 3)]
    sent = await limit(site, 700, "hub")
    assert len(sent.reached) == AT_ONCE + 2
    assert await live(hub, edev=sites[5][0]) == [(0, 3600, 700)]
    await hub.respond((await hub.der_controls(sites[5][0]))[0], 2, lfdi=sites[5][1])
    await site.fleet.modify(sent.id, w.ExportLimit(800))
    assert await live(hub, edev=sites[6][0]) == [(0, 3600, 800)]
    await site.clock.advance(2 * HOUR)
    await site.managed("late", "hub", 200)
    (summary,) = await site.operator.events()
    assert (summary.reached, summary.replies) == (AT_ONCE + 2, {"started": 1})
    assert (await site.operator.device("s9")).events == [sent.id]


async def test_what_makes_no_sense_is_refused(site, home):
    await site.join("hub", "aggregator")
    start = site.fleet.start_backstop
    for call, error, words in (
        (lambda: site.fleet.in_force("hme"), NotFoundError, "did you mean 'home'"),
        (lambda: site.fleet.in_force("hub"), ConflictError, "is an aggregator"),
        (
            lambda: site.fleet.in_force("home", NOON.replace(tzinfo=None)),
            w.InvalidValueError,
            "zone",
        ),
        (lambda: site.fleet.timeline("home", until=NOON - HOUR), w.InvalidValueError, "end after"),
        (lambda: start(w.Limits(), to="all", duration=HOUR), w.InvalidValueError, "needs a limit"),
        (
            lambda: start(w.Limits(connect=True), to="all", duration=HOUR),
            w.InvalidValueError,
            "lowers",
        ),
        (lambda: site.fleet.release_backstop("b1"), NotFoundError, "no backstop"),
        (lambda: limit(site, 0, randomize=2 * HOUR), w.InvalidValueError, "at most an hour"),
    ):
        with pytest.raises(error, match=words):
            await call()
