"""What a device remembers over a restart, as JSON and back."""

import dataclasses
from functools import cached_property
from typing import Any

from gridcore.binding import Model
from ieee2030_5 import codec
from ieee2030_5.client.entries import Entry
from ieee2030_5.client.programs import Listed, Program
from ieee2030_5.client.session import Session

# The names are those in the state files.
_KINDS: dict[str, Any] = {"Entry": Entry, "Listed": Listed, "Program": Program}


def packed(value: Any) -> Any:
    match value:
        case Model():
            return codec.to_json(value)
        case Entry() | Listed() | Program():
            parts = {f.name: packed(getattr(value, f.name)) for f in dataclasses.fields(value)}
            return {"@kind": type(value).__name__, **parts}
        case frozenset():
            return {"@claims": sorted(value)}
        case dict():
            return {key: packed(part) for key, part in value.items()}
        case list():
            return [packed(part) for part in value]
    return value


def unpacked(data: Any) -> Any:
    match data:
        case {"@type": _}:
            return codec.from_json(data)
        case {"@kind": kind, **parts}:
            return _KINDS[kind](**unpacked(parts))
        case {"@claims": claims}:
            return frozenset(map(tuple, claims))
        case dict():
            return {key: unpacked(part) for key, part in data.items()}
        case list():
            return [unpacked(part) for part in data]
    return data


class Notes:
    """One device's values by key, written to the state file as they change."""

    def __init__(self, session: Session, lfdi: bytes) -> None:
        self.kind, self._session = f"note {lfdi.hex()}", session

    @cached_property
    def _values(self) -> dict[str, Any]:
        return dict(unpacked(self._session.state.load(self.kind)))

    def get(self, key: str, default: Any = None) -> Any:
        return self._values.get(key, default)

    def put(self, key: str, value: Any) -> None:
        if self._values.get(key) != value:
            self._session.state.put(self.kind, key, packed(value))
            self._values[key] = value
