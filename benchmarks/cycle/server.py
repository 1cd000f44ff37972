"""A head-end with default settings, whose clock the benchmark moves on a minute at a time."""

import mmap
import struct
import sys
import time
from pathlib import Path

from gridcore.clock import SystemClock
from tieline.cli.serve import prepare_process
from tieline.cli.session import run_loop, until_stopped
from tieline.config import Config
from tieline.server.headend import HeadEnd

_SETTING = struct.Struct("dd")  # the time that was set, and when by the machine's clock


class SetClock(SystemClock):
    """It runs on from where it was set, for less than a minute. Processes share it in a file."""

    _LONGEST_NAP = 0.2

    def __init__(self, path: Path) -> None:
        if not path.exists():
            path.write_bytes(_SETTING.pack(time.time(), time.time()))
        with path.open("r+b") as file:
            self._shared = mmap.mmap(file.fileno(), _SETTING.size)

    def set(self, moment: float) -> None:
        self._shared[:] = _SETTING.pack(moment, time.time())

    def monotonic(self) -> float:
        return self.time()

    def time(self) -> float:
        moment, set_at = _SETTING.unpack_from(self._shared)
        return float(moment + min(time.time() - set_at, 54))


async def serve(config: Config) -> None:
    with until_stopped() as stopped:
        async with HeadEnd(config, SetClock(config.folder / "clock")):
            print("Ready.", flush=True)
            await stopped.wait()


if __name__ == "__main__":
    loaded = Config.load(sys.argv[1], {})
    prepare_process(loaded, verbose=False)
    run_loop(serve(loaded))
