import asyncio

import pytest

from gridcore.clock import Clock, SimulatedClock


@pytest.mark.parametrize(("step", "alarm_after"), [(-3600, 3700), (0, 100), (70, 30)])
async def test_a_step_moves_a_time_of_day_and_leaves_a_sleep_alone(step, alarm_after):
    clock, woke = SimulatedClock(1_000_000), {}
    began = clock.monotonic()

    async def note(name, waiting):
        await waiting
        woke[name] = clock.monotonic() - began

    clock.spawn(note("sleep", clock.sleep(100)))
    clock.spawn(note("alarm", clock.wait(asyncio.Event(), 1_000_100)))
    await clock.settle()
    clock.jump(step)
    await clock.advance(4000)
    assert woke == {"sleep": 100, "alarm": alarm_after}
    assert clock.time() == 1_004_000 + step


async def test_a_clock_that_knows_only_the_time_of_day_still_sleeps():
    class Own(Clock):
        at = 50.0

        def time(self):
            return self.at

        async def wait(self, wake, until):
            self.at = until

    clock = Own()
    await clock.sleep(7)
    assert clock.time() == clock.monotonic() == 57
