"""What the generated model packages stand on."""

import importlib
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any


@dataclass(slots=True)
class Model:
    """The root of every generated class."""


@dataclass(frozen=True, slots=True)
class RawXml:
    """One element that the schema leaves open, kept as text."""

    xml: str


def field_names(cls: type[Model]) -> list[str]:
    return [part.name for part in fields(cls)]


def lazy_exports(
    package: str, modules: Mapping[str, str]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A package's `__getattr__` and `__dir__`: defining hundreds of dataclasses takes time."""

    def get(name: str) -> Any:
        if name not in modules:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        value = getattr(importlib.import_module(f"{package}.{modules[name]}"), name)
        setattr(sys.modules[package], name, value)
        return value

    return get, lambda: list(modules)
