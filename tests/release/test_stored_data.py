"""What a released format stored opens whole, and its life goes on: docs/compatibility.md."""

import contextlib
import json
import re
import shutil
from datetime import timedelta

import pytest
from alembic import command
from alembic.config import Config
from lxml import etree
from sqlalchemy import MetaData, insert, select, text

from gridcore.clock import SimulatedClock
from gridcore.store import metadata
from gridcore.store.connect import open_engine
from gridcore.telemetry.partitions import is_partition
from gridcore.uplink import Follower
from tests.release.format_0001 import as_format_0001, issued_events, with_its_set_parsed
from tests.release.stored import (
    FORMATS,
    STOPPED,
    TOKEN,
    api_of,
    identity_of,
    load,
    lost,
    pki_files,
)
from tests.support.headend import NOON, make_head_end
from tests.support.sep2 import Raw
from tieline.agents.uplinks import open_uplink
from tieline.config.formats import MIGRATIONS, known_formats


@pytest.fixture(params=known_formats())
def stored(request):
    return FORMATS / request.param


@contextlib.contextmanager
def connected(url):
    engine = open_engine(url, 1)
    with engine.connect() as db:
        yield db
    engine.dispose()


def rows_of(url):
    with connected(url) as db:
        (tables := MetaData()).reflect(db)
        return {
            table.name: [
                dict(row)
                for row in db.execute(select(table).order_by(*table.primary_key)).mappings()
            ]
            for table in tables.sorted_tables
            if table.name != "alembic_version" and not is_partition(table.name)
        }


def fill_postgresql(url, rows, format_):
    """As that format's release would have left it."""
    with connected(url) as db:
        config = Config(attributes={"connection": db})
        config.set_main_option("script_location", str(MIGRATIONS))
        command.upgrade(config, format_)
        (tables := MetaData()).reflect(db)
        for name, some in rows.items():
            db.execute(insert(tables.tables[name]), some)
            if (column := tables.tables[name].autoincrement_column) is not None:
                names = {"table": name, "column": column.name}
                names["last"] = max(row[column.name] for row in some)
                db.execute(
                    text("SELECT setval(pg_get_serial_sequence(:table, :column), :last)"), names
                )


@pytest.fixture
def rows(stored, tmp_path):
    load(stored / "tieline.sql", tmp_path / "as-stored.db")
    return rows_of(f"sqlite:///{tmp_path / 'as-stored.db'}")


@pytest.fixture
async def utility(tmp_path):
    async with make_head_end(tmp_path / "utility", SimulatedClock(STOPPED)) as head_end:
        yield head_end


@pytest.fixture
async def head_end(stored, rows, utility, database_url, tmp_path):
    """Not yet opened, and with a new PKI and a new identity at its utility."""
    folder = shutil.copytree(stored / "folder", tmp_path / "node")
    (folder / "operator-token").write_text(TOKEN)
    await utility.enroll("node", out=folder / "upstream")
    server = {"callback_targets": []}  # the stored subscription's port is no longer ours
    if database_url.startswith("sqlite"):
        load(stored / "tieline.sql", folder / "tieline.db")
    else:
        fill_postgresql(database_url, rows, stored.name)
        server["database"] = database_url
    head_end = make_head_end(folder, utility.core.clock, server=server)
    yield head_end
    await head_end.close()


def returning(stored, name, head_end):
    kept, out = stored / "clients" / name, head_end.folder.path.parent / name
    identity = identity_of(name, (kept / "cert.pem").read_bytes(), head_end, out)
    for script in kept.glob("*.sql"):
        load(script, out / script.with_suffix(".sqlite").name)
    return identity


def test_the_newest_format_has_something_in_every_table(tmp_path):
    load(FORMATS / known_formats()[-1] / "tieline.sql", tmp_path / "db")
    filled = {name for name, some in rows_of(f"sqlite:///{tmp_path / 'db'}").items() if some}
    assert filled == set(metadata.tables)


def test_no_private_key_is_kept():
    marks = re.compile(b"PRIVATE KEY|" + b"PRIVATE KEY".hex().upper().encode())
    assert [one for one in FORMATS.rglob("*.*") if marks.search(one.read_bytes())] == []


def assert_each_delivery_is_issued(issues, deliveries, now):
    events, by_stamp = issued_events(now), {row["stamp"]: row for row in issues}
    assert events.keys() == {(row["device_id"], row["stamp"]) for row in deliveries}
    for delivery in deliveries:
        issue, own = by_stamp[delivery["stamp"]], events[delivery["device_id"], delivery["stamp"]]
        own.sort(key=lambda event: event.number)
        assert [event.number for event in own] == list(range(len(own)))
        assert (own[0].start, own[-1].end) == (issue["start"], issue["until"])
        said = (issue["dispatch_id"], issue["audience"] or "", issue["label"], issue["title"])
        assert {(e.dispatches[0][0], e.audience, e.label, e.title) for e in own} == {said}
        assert own[-1].cancelled == (delivery["cancelled"] and int(delivery["cancelled"]))


async def test_events_in_flight_go_on_as_they_were_issued(head_end):
    await head_end.open()
    before = rows_of(head_end.folder.database())
    ids = [row["id"] for row in before["devices"]]
    await head_end.fleet.write(lambda tx: head_end.core.adapters.sites_changed(tx, ids))
    after = rows_of(head_end.folder.database())

    def running(rows):
        every = ((key[0], e) for key, own in issued_events(rows).items() for e in own)
        live = [(n, e) for n, e in every if e.cancelled is None and e.end > STOPPED.timestamp()]
        held = [row for row in rows["openadr_event_holders"] if row["own_body"]]
        return live, [(row["device_id"], row["own_body"]) for row in held]

    (events, held), (events_now, held_now) = running(before), running(after)
    alone = [
        (number, one)
        for number, one in events
        if not any(
            n == number and other != one and other.contends_with(one)
            for n, other in events
            if other.start < one.end and one.start < other.end
        )
    ]
    assert len(alone) > 3 and [one for one in alone if one not in events_now] == []
    assert held and held == held_now


async def test_every_row_of_every_table_is_there(head_end, rows):
    await head_end.open()
    now = rows_of(head_end.folder.database())
    if "readings" in rows:
        now |= as_format_0001(now)
        rows["sep2_documents"] = [*map(with_its_set_parsed, rows["sep2_documents"])]
        assert_each_delivery_is_issued(rows.pop("sep2_issues"), rows.pop("sep2_deliveries"), now)
    for name, some in rows.items():
        kept = [{column: row[column] for column in some[0]} for row in now[name]]
        assert sorted(kept, key=repr) == sorted(some, key=repr), name


def as_data(element):
    children = {}
    for child in element:
        children.setdefault(child.tag, []).append(as_data(child))
    return {"text": element.text, **element.attrib, **children}


async def test_it_gives_the_same_answers(stored, head_end):
    answers = json.loads((stored / "answers.json").read_text())
    async with head_end, api_of(head_end) as api:
        for path, then in answers["api"].items():
            assert lost(await api(path), then, path) == []
        inverter = returning(stored, "inverter", head_end)
        async with (client := Raw(head_end, inverter)).session:
            for href, then in answers["sep2"].items():
                now = (await client.request("GET", f"{href}?l=255")).body.decode()
                now = now.replace(head_end.sep2_url, "")
                assert lost(as_data(etree.XML(now)), as_data(etree.XML(then)), href) == []
        assert set((stored / "pki.txt").read_text().split()) <= set(pki_files(head_end.folder.path))


class Home(Follower):
    in_force = ()

    async def on_change(self, in_force, defaults):
        self.in_force = in_force


async def test_clients_come_back_and_what_was_under_way_is_finished(stored, head_end, utility):
    clock, homes = head_end.core.clock, {"sep2-home": Home(), "ven-home": Home()}
    async with head_end, api_of(head_end) as api, contextlib.AsyncExitStack() as stack:
        under_way = [r for r in await head_end.operator.market_runs() if r.status != "settled"]
        assert len({run.mechanism for run in under_way}) == 5
        assert await head_end.fleet.readings("street", NOON + timedelta(minutes=30)) == []
        for name, home in homes.items():
            uplink = open_uplink(returning(stored, name, head_end), home, clock)
            stack.push_async_callback(uplink.close)
            await uplink.start()
        await clock.advance(timedelta(minutes=3))
        assert all(home.in_force for home in homes.values())
        unsent = await head_end.fleet.readings("street", NOON + timedelta(minutes=30))
        assert {(one.device, one.value) for one in unsent} == {(name, 777) for name in homes}
        assert 4321 in [one.value for one in await utility.fleet.readings("node")]
        await stack.aclose()
        for minutes in (20, 80, 100):
            await clock.skip_to(STOPPED + timedelta(minutes=minutes))
        now = {(r.mechanism, r.run): r.status for r in await head_end.operator.market_runs()}
        ended = {r.mechanism for r in under_way if now[r.mechanism, r.run] == "settled"}
        assert ended == {"auction:street", "tdr:street", "vpp:street"}, now  # the rest last a day
        assert [one["handler"] for one in (await api("/parked-facts"))["items"]] == [
            "__main__.failing"
        ]
