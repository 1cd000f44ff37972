"""Reading a TOML file into typed settings, with faults named by key and line."""

import copy
import re
import tomllib
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import msgspec
from msgspec import inspect as types

from gridcore.errors import TielineError
from gridcore.text import FileError, read_text, syntax_error
from gridcore.vocabulary import InvalidValueError

T = TypeVar("T")
KeyPath = list[str | int]

_PREFIX = "TIELINE_"
_WORDS = {
    " | null": "",  # first, so that an optional key reads like any other
    "`int`": "a whole number",
    "`float`": "a number",
    "`str`": "text in quotes",
    "`bool`": "true or false",
    "`array`": "a list in [ ]",
    "`object`": "a table",
    "`object | array`": "a table",
    "`bool | int | float | str`": "a single value",
    "`decimal`": "a number",
    "`datetime`": "a date and time",
}


def load_settings(
    path: Path,
    kind: type[T],
    environment: Mapping[str, str] | None = None,
    missing_ok: bool = False,
) -> T:
    """Read `path` as the struct or dataclass `kind`.

    With an `environment`, TIELINE_LIMITS__BODY_BYTES overrides `body_bytes` under [limits].
    """
    text = "" if missing_ok and not path.exists() else read_text(path)
    try:
        values = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        where = re.search(r" \(at line (\d+), column \d+\)", str(error))
        problem = str(error).replace(where[0], "") if where else str(error)
        if problem.startswith("Cannot declare"):
            problem += "; move these keys into the first table of that name"
        line = int(where[1]) if where else None
        raise syntax_error(path, text, f"not valid TOML: {problem}", line) from error
    variables = _override(values, kind, environment or {})
    try:
        return msgspec.convert(values, kind, strict=False, dec_hook=_decode)
    except msgspec.ValidationError as error:
        keys, problem = _explain(error, kind, values)
        for set_keys, variable in variables.items():
            if all(key == own for key, own in zip(keys, set_keys, strict=False)):
                raise TielineError(f"the environment variable {variable}: {problem}") from error
        raise FileError(path, problem, _line_of(text, keys)) from error


def convert_settings(values: Mapping[str, Any], kind: type[T]) -> T:
    """As `load_settings`, for values that are already in memory."""
    try:
        return msgspec.convert(values, kind, strict=False, dec_hook=_decode)
    except msgspec.ValidationError as error:
        raise TielineError(_explain(error, kind, values)[1]) from error


def _decode(kind: type, value: object) -> object:
    if kind is Path and isinstance(value, str):
        return Path(value).expanduser()
    raise TypeError("expected text in quotes")


def _concrete(info: types.Type | None) -> types.Type | None:
    while isinstance(info, types.Metadata | types.UnionType):
        info = info.type if isinstance(info, types.Metadata) else info.types[0]
    return info


def _fields(info: types.Type | None) -> dict[str, types.Type]:
    return {field.encode_name: field.type for field in getattr(info, "fields", ())}


def _type_at(kind: type, keys: KeyPath) -> types.Type | None:
    info = _concrete(types.type_info(kind))
    for key in keys:
        inner = getattr(info, "item_type", None) or getattr(info, "value_type", None)
        info = _concrete(inner or _fields(info).get(str(key)))
    return info


def _override(
    values: dict[str, Any], kind: type, environment: Mapping[str, str]
) -> dict[tuple[str, ...], str]:
    """Lay the environment over `values`. Returns the variable that set each key."""
    top = _fields(_type_at(kind, []))
    used = {}
    for variable, text in environment.items():
        keys = variable.removeprefix(_PREFIX).lower().split("__")
        if not variable.startswith(_PREFIX) or (len(keys) == 1 and keys[0] not in top):
            continue
        table = values
        for key in keys[:-1]:
            if not isinstance(table.get(key), dict):
                table[key] = {}
            table = table[key]
        wanted = _type_at(kind, [*keys])
        if isinstance(wanted, types.StrType | types.LiteralType):
            table[keys[-1]] = text
        else:
            table[keys[-1]] = _from_text(text, isinstance(wanted, types.CollectionType))
        used[tuple(keys)] = variable
    return used


def _from_text(text: str, is_list: bool) -> object:
    if is_list and not text.lstrip().startswith("["):
        return [item.strip() for item in text.split(",") if item.strip()]
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def _name_keys(keys: KeyPath, values: Any, kind: type, error: Exception) -> None:
    """msgspec does not say which key of a free table is at fault, so each is tried alone."""
    values = table = copy.deepcopy(values)
    for depth, key in enumerate(keys):
        for name, value in list(table.items()) if key == "*" else ():
            table.clear()
            table[name] = value
            try:
                msgspec.convert(values, kind, strict=False, dec_hook=_decode)
            except msgspec.ValidationError as again:
                if str(again) == str(error):
                    keys[depth] = name
                    break
        try:
            table = table[keys[depth]]
        except (LookupError, TypeError):
            return


def _explain(error: msgspec.ValidationError, kind: type, values: object) -> tuple[KeyPath, str]:
    problem, _, where = str(error).partition(" - at `")
    keys: KeyPath = [
        name or (int(index) if index.isdigit() else "*")
        for name, index in re.findall(r"\.(\w+)|\[([^]]*)]", where)
    ]
    if "*" in keys and isinstance(values, dict):
        _name_keys(keys, values, kind, error)
    info = _type_at(kind, keys)
    if unknown := re.match(r"Object contains unknown field `(.*)`", problem):
        known = list(_fields(info))
        close = get_close_matches(unknown[1].lower(), known, n=1)
        keys.append(unknown[1])
        remedy = (
            f"did you mean {close[0]}?" if close else f"the settings here are {', '.join(known)}"
        )
        problem = f"no such setting; {remedy}"
    elif missing := re.match(r"Object missing required field `(.*)`", problem):
        problem = f"`{missing[1]}` is missing"
    elif isinstance(info, types.LiteralType):
        problem = "choose one of " + ", ".join(f'"{value}"' for value in info.values)
    else:
        for term, words in _WORDS.items():
            problem = problem.replace(term, words)
        problem = problem.replace("Expected", "expected")
    name = "".join(f"[{k + 1}]" if isinstance(k, int) else f".{k}" for k in keys).lstrip(".")
    return keys, f"{name}: {problem}" if name else problem


def _line_of(text: str, keys: KeyPath) -> int | None:
    """The line that sets the longest beginning of `keys`. tomllib keeps no positions."""
    best, best_depth = None, 0
    table: KeyPath = []
    counts: dict[tuple[str | int, ...], int] = {}
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(r"\s*(\[\[?)\s*([^][]+?)\s*]", line):
            table = []
            parts = _split(header[2])
            for position, part in enumerate(parts, 1):
                table.append(part)
                if header[1] == "[[" and position == len(parts):
                    counts[tuple(table)] = counts.get(tuple(table), -1) + 1
                if tuple(table) in counts:
                    table.append(counts[tuple(table)])
            here = table
        elif assignment := re.match(r"\s*([^=#\s][^=#]*?)\s*=", line):
            here = [*table, *_split(assignment[1])]
        else:
            continue
        same = all(wanted in ("*", key) for wanted, key in zip(keys, here, strict=False))
        if same and (depth := min(len(here), len(keys))) > best_depth:
            best, best_depth = number, depth
    return best


def _split(dotted: str) -> list[str]:
    return [part.strip().strip("\"'") for part in dotted.split(".")]


def check_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InvalidValueError(
            f"the timezone {name!r} is unknown; give one such as Australia/Sydney"
        ) from None
