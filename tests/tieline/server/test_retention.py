"""Everything that grows has a retention, and without its setting nothing is lost."""

import shutil
from datetime import timedelta
from decimal import Decimal

import aiohttp
import pytest
from msgspec.structs import replace

import openadr
from gridcore import vocabulary as v
from gridcore.bus import on
from gridcore.clock import SimulatedClock
from gridcore.facts import DeviceRemoved, JobReceived
from gridcore.store import metadata
from gridcore.telemetry.retention import Retention
from openadr.reports import Request
from openadr.vtn.records import ASKED, Asked
from tests.release.stored import FORMATS, STOPPED, TOKEN, api_of, load
from tests.release.test_stored_data import fill_postgresql, rows_of
from tests.support.headend import NOON, make_head_end
from tests.support.telemetry import admit, opened, post
from tieline.config.formats import known_formats
from tieline.config.settings import RetentionSettings
from tieline.server import retention

HOUR, DAY = timedelta(hours=1), timedelta(days=1)
EVERY_SETTING = {
    "retention": dict.fromkeys(RetentionSettings.__struct_fields__, 30),
    "readings": dict.fromkeys(Retention.__struct_fields__, 30) | {"roll_up_after_days": 1},
}
# Their rows may be old, as they say what is so now. Any other table must lose every old row.
STANDING = {
    "what the operator has set up": """
        devices groups group_ancestry memberships revocations tokens instructions handler_places
        grid_settings sep2_rates openadr_jids standing_terms""",
    "a row or a few for each device": """
        capabilities reported_nmis offers openadr_registrations sep2_arrivals sep2_counters watches
        sep2_subscribers sep2_watches sep2_issued clock_offsets device_changes alarms""",
    "only the newest so many are kept": """
        commissionings
        warnings exchanges refused_connections fleet_load openadr_messages openadr_records""",
    "what is published, until it ends or is removed": "sep2_documents sep2_file_pieces",
    "work in hand": "handler_state timers outbox market_runs",
    "ten minutes by the wall clock, which is not stepped": "changes",
}


@on(DeviceRemoved)
async def failing(fact, fleet):
    raise KeyError(fact.device)


def stored_folder(format_, folder, database_url):
    """It has something in every table, which test_stored_data.py sees to."""
    stored = FORMATS / format_
    shutil.copytree(stored / "folder", folder)
    (folder / "operator-token").write_text(TOKEN)
    load(stored / "tieline.sql", folder / "tieline.db")
    if database_url.startswith("sqlite"):
        return None
    fill_postgresql(database_url, rows_of(f"sqlite:///{folder / 'tieline.db'}"), format_)
    return database_url


async def use(head_end, number):
    """A day's work, under names that no other day has."""
    fleet, name, now = head_end.fleet, f"day-{number}", head_end.fleet.now()
    async with api_of(head_end) as api:
        await api("/groups", {"name": "passing"})
        await head_end.operator.remove_groups(["passing"])
    async with aiohttp.request("POST", f"{head_end.console_url}/sign-in", data={"token": TOKEN}):
        pass
    home, ven = await fleet.device("sep2-home"), await fleet.device("building")
    sent = [
        v.Reading(quantity="power", value=1, start=now - back, channel=name)
        for back in (HOUR, 5 * DAY)
    ]
    await post(head_end, home, sent)
    await head_end.telemetry.pull(head_end.folder.path / "pull.csv")
    await fleet.dispatch(v.Level(1), to="street", duration=HOUR)
    interval = openadr.Interval(duration=HOUR, value=2)
    signal = openadr.Signal(name="SIMPLE", type="level", intervals=(interval,))
    event = openadr.Event(id=name, start=now + HOUR, duration=HOUR, signals=(signal,))
    await head_end.openadr.publish(event, to="building")
    await fleet.books.post(name, "sep2-home", "fee", Decimal(1))
    await fleet.books.show(name, "settled", (await head_end.operator.market_runs())[0].result)

    def happen(tx):
        ASKED.put(tx, ven, name, Asked(Request(offering="usage", id=name), "done"))
        tx.publish(DeviceRemoved(name))

    await fleet.write(happen)


async def wait(head_end, days):
    """And do the chores that run by the wall clock."""
    clock = head_end.core.clock
    await clock.advance(timedelta(minutes=10))
    await clock.skip_to(clock.now() + days * DAY)
    await clock.advance(timedelta(minutes=50))
    await retention.apply(head_end.core.store, head_end.config.settings)
    await head_end.core.bus.prune()
    await head_end.monitor.sample_load()


async def test_no_table_keeps_growing(tmp_path, database_url):
    folder, clock = tmp_path / "node", SimulatedClock(STOPPED)
    server = {"database": stored_folder(known_formats()[-1], folder, database_url)}
    (folder / "tieline.toml").write_text("")  # its markets would catch up on every skipped slot
    server["callback_targets"] = []
    head_end = make_head_end(folder, clock, [failing], server=server, **EVERY_SETTING)
    first, sizes = rows_of(head_end.folder.database()), []
    async with head_end:
        for number in range(4):
            await use(head_end, number)
            await wait(head_end, 420)
            last = rows_of(head_end.folder.database())
            sizes.append({name: len(rows) for name, rows in last.items()})
    assert set(last) == set(metadata.tables)
    growing = {name for name in last if sizes[1][name] < sizes[2][name] < sizes[3][name]}
    assert growing - {"changes"} == set(), sizes
    with_old_rows = {name for name in last if any(row in last[name] for row in first[name])}
    standing = {name for names in STANDING.values() for name in names.split()}
    assert with_old_rows - standing == {"upward_queue"}  # it has no utility


async def test_an_auction_forgets_the_bids_that_it_never_cleared(tmp_path):
    clock, quarter = SimulatedClock(NOON), HOUR / 4
    times = {"slot_seconds": 900, "lead_seconds": 600, "bidding_seconds": 300, "settle_seconds": 60}
    market = {"auction": {"group": "street", "supply_kwh": 1, **times}}
    async with make_head_end(tmp_path, clock, market=market) as head_end:

        def bids():
            state = rows_of(head_end.folder.database())["handler_state"]
            return [row["key"] for row in state if row["key"].startswith("bid/")]

        await admit(head_end, "home", groups=("street",))
        await clock.advance(2 * quarter)
        for start in (NOON, NOON + 4 * quarter):  # one is late
            terms = {"energy_wh": 100, "watts": 400, "price_per_kwh": Decimal(1)}
            job = v.Job(id="bid", device="home", start=start, end=start + quarter, **terms)
            await head_end.fleet.write(lambda tx, job=job: tx.publish(JobReceived(job, True)))
        await clock.advance(1)
        assert bids() == ["bid/20300603T1300Z/home"]
        await clock.advance(2 * quarter)
        assert bids() == []


async def test_an_upgrade_deletes_nothing_that_1_0_0_kept(tmp_path, database_url):
    folder, clock = tmp_path / "node", SimulatedClock(STOPPED + 4000 * DAY)
    database = stored_folder("0001", folder, database_url)
    async with opened(folder, database, clock, readings={"roll_up_after_days": None}) as head_end:
        before = rows_of(head_end.folder.database())
        await retention.apply(head_end.core.store, head_end.config.settings)
        after = rows_of(head_end.folder.database())
    # 1.0.0 deleted these two when it stored the next.
    assert {name for name in before if after[name] != before[name]} == {
        "sessions",
        "upstream_orders",
    }


@pytest.mark.parametrize(
    ("setting", "tables"),
    [
        ("market_runs_days", {"market_runs", "dated_prices"}),
        ("ledger_days", {"ledger"}),
        ("audit_days", {"audit_log"}),
        ("parked_facts_days", {"parked_facts"}),
        ("openadr_days", {"openadr_events", "openadr_event_holders"}),
        (
            "timeline_days",
            {"dispatches", "dispatch_targets", "replies", "opt_outs", "instructions"}
            | {"backstop_replies", "past_groups", "past_memberships", "past_ratings"},
        ),
    ],
)
async def test_a_setting_deletes_its_own_and_only_when_it_is_due(tmp_path, setting, tables):
    folder, clock = tmp_path / "node", SimulatedClock(STOPPED + 40 * DAY)
    stored_folder(known_formats()[-1], folder, "sqlite")
    async with opened(folder, None, clock) as head_end:
        store, settings, found = head_end.core.store, head_end.config.settings, []
        for days in (None, 41, 38):
            kept = RetentionSettings(**{setting: days})
            await retention.apply(store, replace(settings, retention=kept))
            found.append(rows_of(head_end.folder.database()) | {"changes": None})
    assert found[1] == found[0]
    assert {name for name in found[0] if found[2][name] != found[0][name]} == tables
    assert any(run["status"] == "committed" for run in found[2]["market_runs"])
