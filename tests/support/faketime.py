"""A process whose time of day is wrong and can be stepped, by libfaketime.

Its monotonic clock is left alone, as it is when a real clock is set.
"""

import os
from pathlib import Path

from tests.support.environment import missing_peer


class FakeTime:
    """Start the process with `env`. `off` is how far its clock is ahead, in seconds."""

    def __init__(self, folder, off=0):
        library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"), None)
        if library is None:
            missing_peer("libfaketime is not installed")
        self._file, self.off = folder / "faketime", 0
        self.step(off)
        self.env = os.environ | {
            "LD_PRELOAD": str(library),
            "FAKETIME_TIMESTAMP_FILE": str(self._file),
            "FAKETIME_NO_CACHE": "1",
            "FAKETIME_DONT_FAKE_MONOTONIC": "1",
        }

    def step(self, seconds):
        self.off += seconds
        draft = self._file.with_suffix(".new")
        draft.write_text(f"{self.off:+.0f}\n")
        draft.replace(self._file)  # the process must never read half of it
