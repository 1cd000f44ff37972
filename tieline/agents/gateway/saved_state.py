"""What the gateway must still know after a restart, kept beside its identity."""

from datetime import datetime
from pathlib import Path

import msgspec

from gridcore.files import replace_file
from gridcore.text import FileError
from gridcore.vocabulary import Grant, Job
from tieline.agents.gateway.policy import Value

_MEMORY = "gateway.json"
_OPT_OUT = "opt-out-until"


class Override(msgspec.Struct):
    own: Value  # the household's value, to be restored
    sent: Value = None
    confirmed: bool = False


class SavedState(msgspec.Struct):
    overrides: dict[str, dict[str, Override]] = {}  # by appliance and control
    baselines: dict[str, float] = {}  # the home's demand when each shed began
    jobs: dict[str, Job] = {}  # as sent, by appliance
    grants: dict[str, Grant] = {}  # by job

    @classmethod
    def load(cls, folder: Path) -> "SavedState":
        try:
            return msgspec.json.decode((folder / _MEMORY).read_bytes(), type=cls)
        except FileNotFoundError:
            return cls()
        except msgspec.DecodeError as error:
            raise FileError(folder / _MEMORY, f"it is damaged ({error}); delete it") from error

    def save(self, folder: Path) -> None:
        replace_file(folder / _MEMORY, msgspec.json.encode(self))


def opt_out_until(folder: Path) -> datetime | None:
    try:
        return datetime.fromisoformat((folder / _OPT_OUT).read_text().strip())
    except (FileNotFoundError, ValueError):
        return None


def set_opt_out(folder: Path, until: datetime) -> None:
    replace_file(folder / _OPT_OUT, until.isoformat().encode())
