"""What is stored is what a second-by-second model says, whether or not it has been folded."""

import math
import random
from datetime import timedelta

import numpy as np
import pytest
from sqlalchemy import func, select

from gridcore.control import envelopes
from gridcore.control.envelopes import folding, runs, tables
from tests.support.headend import NOON
from tests.support.telemetry import admit, opened
from tieline.server import retention

T0 = int(NOON.timestamp())


def row(site, start, seconds, export, **more):
    start = NOON + timedelta(seconds=start)
    return {"site": site, "start": start, "duration_s": seconds, "export_w": export, **more}


async def stored(head_end, ids, start=0, end=math.inf):
    return await head_end.core.store.read(lambda db: envelopes.rows_of(db, ids, start, end))


async def count(head_end, table):
    query = select(func.count()).select_from(table)
    return await head_end.core.store.read(lambda db: db.execute(query).scalar_one())


async def fold_only_when_asked(head_end, monkeypatch):
    async def later():
        pass

    monkeypatch.setattr(head_end.envelopes, "_tidy", later)


@pytest.mark.parametrize("seed", range(3))
async def test_random_runs_agree_with_a_model(tmp_path, database_url, monkeypatch, seed):
    chance = random.Random(seed)
    async with opened(tmp_path, database_url) as head_end:
        await fold_only_when_asked(head_end, monkeypatch)
        ids = {device.name: device.id for device in await admit(head_end, "a", "b")}
        model, now = {name: {} for name in ids}, 0  # second: (issued, watts)
        for step in range(45):
            now += (waited := chance.choice([0, 1, 7, 20]))
            await head_end.core.clock.advance(waited)
            if chance.random() < 0.1:
                await head_end.envelopes.clear(name := chance.choice(list(ids)))
                model[name] = {t: held for t, held in model[name].items() if t < now}
            else:
                issued, rows = now - chance.choice([0, 0, 0, 5, 40]), []
                for name in chance.sample(list(ids), chance.randint(1, 2)):
                    at = now + chance.randint(-12, 10)
                    for _ in range(chance.randint(1, 6)):
                        seconds, watts = chance.randint(1, 9), chance.choice([0, 1500.5, None])
                        rows.append(row(name, at, seconds, watts))
                        for t in range(max(at, now), at + seconds):
                            if model[name].get(t, (-99,))[0] <= issued:
                                model[name][t] = issued, watts
                        at += seconds + chance.choice([0, 0, 3])
                chance.shuffle(rows)
                when = NOON + timedelta(seconds=issued)
                await head_end.envelopes.load(rows, run=f"r{step}", issued=when)
            if chance.random() < 0.4:
                await folding.tidy(head_end.core.store)
            found = await stored(head_end, list(ids.values()))
            for name, number in ids.items():
                seconds = [
                    (t - T0, r.export_w) for r in found[number] for t in range(r.start, r.end)
                ]
                assert seconds == sorted((t, watts) for t, (_, watts) in model[name].items())
                start, end = sorted(T0 + chance.uniform(0, now + 30) for _ in range(2))
                some = [r for r in found[number] if r.end > start and r.start < end]
                assert await stored(head_end, [number], start, end) == {number: some}
        assert await count(head_end, tables.history)


async def test_a_running_row_is_cut_only_if_it_changes(tmp_path):
    async with opened(tmp_path) as head_end:
        same, other = (device.id for device in await admit(head_end, "same", "other"))
        await head_end.envelopes.load([row(s, 0, 300, 5000) for s in ("same", "other")], run="1")
        await head_end.core.clock.advance(100)
        again = [row("same", 0, 300, 5000), row("other", 0, 300, 10, ramp_s=5)]
        await head_end.envelopes.load(again, run="2")
        assert await stored(head_end, [same, other]) == {
            same: [(T0, T0 + 300, T0, "1", 5000, None, None, None, None)],
            other: [
                (T0, T0 + 100, T0, "1", 5000, None, None, None, None),
                (T0 + 100, T0 + 300, T0, "2", 10, None, None, None, 5),
            ],
        }
        packed = await head_end.core.store.read(
            lambda db: envelopes.packed_rows_of(db, [other], 0, math.inf)
        )
        records = np.frombuffer(packed[other], envelopes.RECORD_FIELDS)
        assert records["export_w"].tolist() == [5000, 10] and np.isnan(records["load_w"]).all()


async def test_a_run_touches_its_own_sites_or_one_key_for_all(tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "_MOST_NAMED_SITES", 1)
    async with opened(tmp_path) as head_end:
        devices, touched, seen = await admit(head_end, "a", "b"), set(), []
        head_end.core.store.on_change(touched.update)
        for names in ("a", "ab"):
            touched.clear()
            await head_end.envelopes.load([row(name, 0, 300, 1) for name in names])
            seen.append([not touched.isdisjoint(envelopes.change_keys(d.id)) for d in devices])
        assert seen == [[True, False], [True, True]]


async def test_a_run_whose_loader_died_is_never_seen_and_is_dropped(tmp_path, monkeypatch):
    async with opened(tmp_path) as head_end:
        (device,) = await admit(head_end, "a")
        monkeypatch.setattr(runs, "_activate", lambda *_: 1 / 0)
        monkeypatch.setattr(runs, "_abandon", lambda *_: None)
        with pytest.raises(ZeroDivisionError):
            await head_end.envelopes.load([row("a", 0, 86_400, 1)])
        assert await folding.tidy(head_end.core.store) == T0 + folding.STAGING_SECONDS
        assert await stored(head_end, [device.id]) == {device.id: []}
        assert await count(head_end, tables.layers) == 1
        await head_end.core.clock.advance(folding.STAGING_SECONDS)
        assert await folding.tidy(head_end.core.store) is None
        assert await count(head_end, tables.layers) == await count(head_end, tables.runs) == 0


async def test_history_is_kept_for_its_days(tmp_path):
    async with opened(tmp_path, envelopes={"history_days": 2}) as head_end:
        (device,) = await admit(head_end, "a")
        kept = []
        for day in range(7):
            if day < 3:
                rows = [row("a", day * 86_400 + n * 300, 300, n) for n in range(288)]
                await head_end.envelopes.load(rows)
            await retention.apply(head_end.core.store, head_end.config.settings)
            kept.append(len((await stored(head_end, [device.id]))[device.id]) / 288)
            await head_end.core.clock.advance(86_400)
        assert kept == [1, 2, 3, 3, 2, 1, 0]
        assert await count(head_end, tables.runs) == 0
