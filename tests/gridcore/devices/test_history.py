"""The history of the network, against a plain record of what the test itself did."""

import math
import random

import pytest

from gridcore.devices import history, registry, topology
from gridcore.fleet import ConflictError, grouping
from gridcore.vocabulary import Capability

GROUPS = ["region", "north", "south", "feeder", "spur"]


def expected(parents, primacies, direct):
    """(name, primacy, distance, parent) of each group, the best rank first."""
    nearest = {}
    for group in direct:
        distance = 0
        while group:
            nearest[group] = min(distance, nearest.get(group, distance))
            group, distance = parents[group], distance + 1
    order = sorted(nearest, key=lambda g: (primacies[g], nearest[g], GROUPS.index(g)))
    return [(g, primacies[g], nearest[g], parents[g]) for g in order]


def plain(groups):
    return [(g.name, g.primacy, g.distance, g.parent) for g in groups]


@pytest.mark.parametrize("seed", range(3))
async def test_any_moment_of_a_random_history_is_answered_as_it_was(core, clock, admit, seed):
    rng, write, read = random.Random(seed), core.store.write, core.store.read
    await write(lambda tx: [grouping.add_group(tx, name) for name in GROUPS])
    parents, primacies = dict.fromkeys(GROUPS), dict.fromkeys(GROUPS, 128)
    direct = {f"d{n}": rng.sample(GROUPS, n % 3) for n in range(5)}
    devices = [await admit(name, *own) for name, own in direct.items()]
    states = {}

    def change(tx, group, other, name):
        found = registry.group_named(tx, group)
        if other in (70, 128):
            grouping.set_primacy(tx, core.adapters, found, other)
            primacies[group] = other
        elif isinstance(other, list):
            grouping.regroup(tx, core.adapters, {name: other})
            direct[name] = other
        else:
            grouping.set_parent(tx, core.adapters, found, other or "all")
            parents[group] = other

    for _ in range(40):
        group, name = rng.choice(GROUPS), rng.choice([*direct])
        other = rng.choice([70, 128, None, *GROUPS, [], rng.sample(GROUPS, 2), [group]])
        work = write(lambda tx, how=(group, other, name): change(tx, *how))
        if other in GROUPS and group in [g for g, *_ in expected(parents, primacies, [other])]:
            with pytest.raises(ConflictError, match="beneath itself"):
                await work
        else:
            await work
        now = {name: expected(parents, primacies, own) for name, own in direct.items()}
        states[clock.time()] = now
        assert {d.name: plain(d.groups) for d in await core.fleet.devices()} == now
        assert plain((await core.fleet.device(name)).groups) == now[name]
        await clock.advance(rng.choice([0, 10, 10]))

    times = sorted(states)
    whole = await read(lambda db: history.groups_of(db, devices, 0, math.inf))
    for _ in range(12):
        start = rng.choice(times) + rng.choice([0, 5])
        end, some = start + rng.choice([0, 5, 10, 80]), rng.sample(devices, rng.choice([1, 5]))
        held = [max(t for t in times if t <= start), *(t for t in times if start < t < end)]
        found = await read(lambda db, a=(some, start, end): history.groups_of(db, *a))
        for device in some:
            periods = found[device.id]
            assert [p[1] for p in periods] == [*(p[0] for p in periods[1:]), math.inf]
            assert periods[0][0] == max(p[0] for p in whole[device.id] if p[0] <= start)
            for moment in (start, *held[1:]):
                (groups,) = [groups for since, until, groups in periods if since <= moment < until]
                assert plain(groups) == states[max(t for t in held if t <= moment)][device.name]
        for number, group in enumerate(GROUPS, 1):
            members = await read(lambda db, a=(number, start, end): history.members_of(db, *a))
            assert members == {
                d.id for d in devices for t in held if group in [g for g, *_ in states[t][d.name]]
            }


async def test_ratings_and_removed_groups_are_remembered_until_they_are_pruned(core, clock, admit):
    home, start, write = await admit("home", "old"), clock.time(), core.store.write
    for reported in ({"max_watts": 5000}, {"online": True}, {"max_watts": 3000}):
        await clock.advance(10)
        await write(lambda tx, r=reported: core.record_capability(tx, home, Capability(**r)))
    await write(lambda tx: grouping.regroup(tx, core.adapters, {"home": []}))
    await write(lambda tx: topology.remove(tx, home.groups[0]))

    async def past(of, since):
        found = await core.store.read(lambda db: of(db, [home], start + since, math.inf))
        return [(a - start, b - start, value) for a, b, value in found[home.id]]

    ratings = [(0, 10, None), (10, 30, 5000), (30, math.inf, 3000)]
    assert await past(history.ratings_of, -50) == ratings
    assert await past(history.groups_of, 5) == [(0, 30, home.groups), (30, math.inf, ())]
    assert not await write(lambda tx: history.prune(tx, start + 20))
    assert await past(history.ratings_of, 0) == ratings[1:]
    await write(lambda tx: history.prune(tx, start + 31))
    assert await past(history.ratings_of, 0) == ratings[2:]
    assert await past(history.groups_of, 0) == [(30, math.inf, ())]
