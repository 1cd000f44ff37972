"""Random histories, judged by the arrays and again second by second from `in-force`."""

import contextlib
import random
from datetime import timedelta

import numpy as np
import pytest

from gridcore import vocabulary as v
from gridcore.errors import TielineError
from gridcore.verification.compliance import axis, limits, scan
from tests.support.headend import NOON
from tests.support.telemetry import admit, opened, post

SECOND, T0, LENGTH = timedelta(seconds=1), int(NOON.timestamp()), 3000
WATTS = (0, 500, 1500, 1500, 4000)
ACTIONS = (v.ExportLimit, v.ExportLimit, v.ImportLimit, v.GenerationLimit)


async def random_history(head_end, rng, ramps):
    """Three CSIP-AUS sites, a plain one that is rated at some time, and a VEN."""
    await admit(head_end, "a", "b", "c", "plain", groups=("street",))
    await head_end.operator.amend("plain", profile="csip")
    await head_end.operator.enroll(
        "ven", kind="ven", fingerprint="00:" * 9 + "01", groups=("street",)
    )
    fleet, clock, names = head_end.fleet, head_end.core.clock, ["a", "b", "c", "plain", "ven"]
    plain, sent = await fleet.device("plain"), []

    async def envelopes():
        rows = []
        for name in rng.sample(names, 3):
            start = fleet.now() + rng.randrange(-100, 200) * SECOND
            for _ in range(4):
                seconds = rng.choice([60, 300, 301])
                cells = {f"{kind}_w": rng.choice([None, *WATTS]) for kind in ("export", "import")}
                cells["generation_w"] = rng.choice(WATTS[1:])
                cells["ramp_s"] = rng.choice([None, 30, 400]) if ramps else None
                rows.append({"site": name, "start": start, "duration_s": seconds, **cells})
                start += (seconds + rng.choice([0, 0, 90])) * SECOND
        await head_end.envelopes.load(rows)

    async def dispatch():
        action = rng.choice(ACTIONS)(rng.choice(WATTS))
        if ramps:
            action = rng.choice(
                [
                    action,
                    action,
                    v.Modes((action, v.Ramp(100))),
                    v.Setpoint(rng.choice([-2000, 1500])),
                ]
            )
        made = await fleet.dispatch(
            action,
            to=rng.choice([*names, "street", "all"]),
            start=fleet.now() + rng.randrange(300) * SECOND,
            duration=rng.randrange(30, 900) * SECOND,
            mandatory=rng.random() < 0.4,
            randomize=60 * SECOND * (ramps and rng.random() < 0.2),
        )
        sent.append(made.id)

    rating = v.Capability(max_watts=5000, kind="generator")
    changes = (
        *(envelopes, envelopes, dispatch, dispatch),
        lambda: fleet.cancel(rng.choice(sent or ["none"])),
        lambda: head_end.operator.set_defaults(
            rng.choice(["all", "a"]), export_watts=rng.choice(WATTS)
        ),
        lambda: head_end.operator.move(["b"], to=rng.choice([[], ["street"]])),
        lambda: fleet.write(lambda tx: head_end.core.record_capability(tx, plain, rating)),
        lambda: fleet.start_backstop(
            v.Limits(export_watts=rng.choice(WATTS)), to="street", duration=200 * SECOND
        ),
    )
    while clock.time() < T0 + LENGTH:
        with contextlib.suppress(TielineError):  # no target can take it, or it is over
            await rng.choice(changes)()
        await clock.skip_to(clock.now() + rng.randrange(200) * SECOND)
    return await fleet.devices()


@pytest.mark.parametrize("seed", range(6))
async def test_envelopes_laid_over_a_probe_give_the_timeline(tmp_path, seed):
    async with opened(tmp_path, sep2={"profile": "csip-aus"}) as head_end:
        devices = await random_history(head_end, random.Random(seed), ramps=True)
        first = seed * 271 % (LENGTH // 2)
        keys = axis.key_of(np.arange(len(devices))[:, None], T0 + np.arange(LENGTH)).ravel()

        def by_second(db, probing):
            sources, period = limits.Sources(), (T0 + first, T0 + first + LENGTH // 2)
            steps = scan.limits_of(db, head_end.core.adapters, devices, period, sources, probing)
            names, found = list(sources), set()
            for kind, own in steps.items():
                columns = (column[axis.place_of(own.edges, keys)].tolist() for column in own[1:])
                for key, watts, source, *rest in zip(keys.tolist(), *columns, strict=True):
                    if watts == watts:
                        found.add((kind, key, watts, names[source], *rest))
            return found

        quick, plain = await head_end.fleet.read(
            lambda db: [by_second(db, x) for x in (True, False)]
        )
        assert len(plain) > LENGTH // 2 and quick == plain


@pytest.mark.parametrize("seed", range(6))
async def test_verdicts_are_those_of_a_count_by_the_second(tmp_path, seed):
    rng, grace, free = random.Random(seed), 75, 5000
    async with opened(tmp_path, sep2={"profile": "csip-aus"}) as head_end:
        expected, end = [], NOON + LENGTH * SECOND
        for device in await random_history(head_end, rng, ramps=False):
            able = v.Capability(max_watts=free)
            await head_end.fleet.write(
                lambda tx, a=(device, able): head_end.core.record_capability(tx, *a)
            )
            held, unsent = [], []
            for period in await head_end.fleet.timeline(device.name, start=NOON, until=end):
                held += [period.export_watts] * ((period.end - period.start) // SECOND)
                unsent += ["export" in period.not_sent] * ((period.end - period.start) // SECOND)
            known = [None] * grace + [None if no else w for w, no in zip(held, unsent, strict=True)]
            counted = [free if watts is None else watts for watts in known]
            step, readings = rng.choice([60, 300, 1000]), []
            for start in range(0, LENGTH, step):
                seconds = range(start, start + step)
                allowed = sum(max(counted[t : t + grace + 1]) for t in seconds) / step + 100
                watts = min(free, round(allowed) + rng.choice([-200, -1, 1, 200]))
                times = {"start": NOON + start * SECOND, "duration": step * SECOND}
                readings.append(v.Reading(quantity="power", value=-watts, **times))
                if any(held[t] is not None for t in seconds):
                    limit = sum(free if held[t] is None else held[t] for t in seconds) / step
                    verdict = "exceeded" if watts > allowed else "within"
                    verdict = "not_sent" if any(unsent[t] for t in seconds) else verdict
                    expected.append(
                        (device.name, times["start"], pytest.approx(limit, abs=0.06), verdict)
                    )
            await post(head_end, device, readings)
        found = [
            (row.device, row.start, row.limit_w, row.verdict)
            async for row in head_end.compliance.rows("all", NOON, end)
            if row.limit == "export"
        ]
        assert found == expected
        assert {"within", "exceeded"} <= {verdict for *_, verdict in found}
