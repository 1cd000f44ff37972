"""The file in which a vendor states what the product supports."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import msgspec

from gridcore.settings import load_settings


class _File(msgspec.Struct, forbid_unknown_fields=True):
    product: str = ""
    supports: dict[str, bool] = {}
    settings: dict[str, str | int | float | bool] = {}


@dataclass(frozen=True)
class Capabilities:
    """`supports` names function sets and features; `settings` are the suite's own."""

    product: str = ""
    supports: dict[str, bool] = field(default_factory=dict)
    settings: dict[str, str] = field(default_factory=dict)

    @classmethod
    def load(cls, path: Path) -> Self:
        """Read the vendor's TOML file at `path`. Raises TielineError, naming the line at fault."""
        stated = load_settings(path, _File)
        settings = {name: _as_text(value) for name, value in stated.settings.items()}
        return cls(stated.product, stated.supports, settings)


def _as_text(value: object) -> str:
    return ("yes" if value else "no") if isinstance(value, bool) else str(value)
