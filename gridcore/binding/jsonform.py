"""Models as JSON data, and back. Hex, times, durations and ids are strings."""

import dataclasses
import difflib
import math
import types
import typing
from collections.abc import Callable
from datetime import datetime, timedelta
from decimal import Decimal
from functools import cache
from typing import Any

from gridcore.binding.errors import MessageError, shown
from gridcore.binding.model import Model, RawXml, field_names
from gridcore.binding.parsing import MAX_DEPTH
from gridcore.binding.values import Simple

_TYPE = "@type"
_SIMPLE = {
    python: Simple((), kind)
    for python, kind in (
        (bytes, "hex"),
        (datetime, "datetime"),
        (timedelta, "duration"),
        (Decimal, "decimal"),
        (float, "float"),
        (int, "integer"),
        (bool, "boolean"),
        (str, "string"),
    )
}


_hints: Callable[[type], dict[str, Any]] = cache(typing.get_type_hints)


def _options(hint: Any) -> list[Any]:
    options = typing.get_args(hint) if isinstance(hint, types.UnionType) else (hint,)
    return [option for option in options if option is not types.NoneType]


def to_json(model: Model) -> dict[str, Any]:
    """Data for `json.dumps`. Absent fields are left out; `@type` names a class where needed."""
    data: dict[str, Any] = _dump(model, None)
    return data


def _dump(value: Any, hint: Any) -> Any:
    if isinstance(value, Model):
        cls = type(value)
        data = {} if cls in _options(hint) else {_TYPE: cls.__name__}
        for field in dataclasses.fields(cls):
            part = getattr(value, field.name)
            if part is not None and not (part == [] and field.default_factory is list):
                data[field.name] = _dump(part, _hints(cls)[field.name])
        return data
    if isinstance(value, list | tuple):
        return [_dump(item, typing.get_args(_options(hint)[0])[0]) for item in value]
    if isinstance(value, RawXml):
        return value.xml
    if isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return next(s.format(value) for python, s in _SIMPLE.items() if isinstance(value, python))


def from_json(data: Any, models: types.ModuleType, expect: type[Model] = Model) -> Any:
    """The model that `data` describes. Keys may also be spelt as in the standard (`mRID`)."""
    return _load(data, expect, models, "")


def _load(data: Any, hint: Any, models: types.ModuleType, path: str) -> Any:
    options = _options(hint)
    if typing.get_origin(options[0]) is list:
        if not isinstance(data, list):
            raise MessageError(f"needs a list, not {shown(data)}", path)
        item = typing.get_args(options[0])[0]
        return [_load(part, item, models, f"{path}[{n}]") for n, part in enumerate(data, 1)]
    for option in options:
        if issubclass(option, Model) and isinstance(data, dict):
            return _load_model(data, option, models, path)
        if option is RawXml and isinstance(data, str):
            return RawXml(data)
        if option in _SIMPLE and isinstance(data, str):
            try:
                return _SIMPLE[option].parse(data)
            except ValueError as error:
                raise MessageError(str(error), path) from None
        if option is type(data):
            return data
        if option is int and type(data) is float and data.is_integer():
            return int(data)
        if option in (float, Decimal) and type(data) in (int, float):
            return option(str(data))
    needed = "an object" if issubclass(options[0], Model) else options[0].__name__
    needed = {"bytes": "a string of hex digits", "int": "a whole number"}.get(needed, needed)
    raise MessageError(f"needs {needed}, not {shown(data)}", path)


def _plain(name: str) -> str:
    return name.replace("_", "").replace("-", "").lower()


def _load_model(data: dict[str, Any], cls: type[Model], models: types.ModuleType, path: str) -> Any:
    if path.count("/") > MAX_DEPTH:
        raise MessageError(f"objects are nested more than {MAX_DEPTH} deep", path)
    if _TYPE in data:
        named = getattr(models, str(data[_TYPE]), None)
        if not (isinstance(named, type) and issubclass(named, cls)):
            kind = "message" if cls is Model else cls.__name__
            known = {name.lower(): name for name in dir(models)}
            close = difflib.get_close_matches(str(data[_TYPE])[:100].lower(), known, n=1)
            advice = f"; did you mean {known[close[0]]}?" if close and named is None else ""
            raise MessageError(f"{shown(data[_TYPE])} is not a kind of {kind}{advice}", path)
        cls = named
    elif cls is Model:
        raise MessageError(f'"{_TYPE}" is missing; it names the kind of message', path)
    path = path or f"/{cls.__name__}"
    names = {_plain(name): name for name in field_names(cls)}
    values = {}
    for key, part in data.items():
        if key == _TYPE:
            continue
        name = names.get(_plain(key))
        if name is None:
            close = difflib.get_close_matches(_plain(key), names, n=1)
            advice = f"; did you mean {names[close[0]]}?" if close else ""
            raise MessageError(f"{cls.__name__} has no field {shown(key)}{advice}", path)
        if name in values:
            raise MessageError(f"{name} is given twice", path)
        if part is not None:
            values[name] = _load(part, _hints(cls)[name], models, f"{path}/{name}")
    for field in dataclasses.fields(cls):
        required = field.default is field.default_factory is dataclasses.MISSING
        if required and field.name not in values:
            raise MessageError(f"{field.name} is missing", path)
    return cls(**values)
