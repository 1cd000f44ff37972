"""A device's own clock, beside the simulated one that its server runs on."""

from gridcore.clock import Clock

_LOOK_EVERY = 30  # as the machine's clock does


class DeviceClock(Clock):
    """It runs with `base`, but its time of day is `off` seconds wrong, and can be stepped.

    Its monotonic clock starts anew, as after a boot, so make a new one for each restart.
    """

    def __init__(self, base, off=0.0):
        self._base, self.off, self._booted = base, off, base.monotonic()

    def step(self, seconds):
        self.off += seconds

    def time(self):
        return self._base.time() + self.off

    def monotonic(self):
        return self._base.monotonic() - self._booted

    async def wait(self, wake, until):
        if until is None:
            return await self._base.wait_for(wake, None)
        while True:
            await self._base.wait_for(wake, min(until - self.time(), _LOOK_EVERY))
            if wake.is_set() or self.time() >= until - 1e-6:
                return None

    async def wait_for(self, wake, seconds):
        await self._base.wait_for(wake, seconds)

    def spawn(self, work, name=None):
        return self._base.spawn(work, name)
