"""The public surface as lines of text. `make surface` adds what is new to the snapshots."""

import ast
import contextlib
import dataclasses
import functools
import inspect
import json
import re
import shutil
import sys
import tempfile
import tomllib
from collections import Counter
from pathlib import Path
from typing import get_args
from unittest import mock

import click
import griffe
import msgspec
from click.testing import CliRunner

import ieee2030_5.model
import openadr.model
from gridcore.clock import SimulatedClock
from gridcore.vocabulary import Instruction
from tests.release.stored import FORMATS, STOPPED, load
from tests.support.environment import ROOT
from tests.support.pki import copy_pki
from tieline.agents.gateway.settings import GatewaySettings
from tieline.agents.site.settings import SiteSettings
from tieline.api import ROUTES
from tieline.api.openapi import document
from tieline.cli import cli
from tieline.config import Settings

SNAPSHOTS = Path(__file__).parent / "surface"
PACKAGES = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["mypy"]["packages"]


@functools.cache
def exported():
    """What stands in each `__all__`, read from the source so that any Python gives the same."""
    loader = griffe.GriffeLoader(search_paths=[ROOT], allow_inspection=False)
    modules, found = [loader.load(package) for package in PACKAGES], {}
    for module in modules:
        modules += [inner for inner in module.members.values() if _is_submodule(inner)]
        for name in module.exports or ():
            member = module.members[name]
            if not member.is_module:
                found[f"{module.path}.{name}"] = member.final_target if member.is_alias else member
    return dict(sorted(found.items()))


def _is_submodule(member):
    return not member.is_alias and member.is_module


def _hidden(cls):
    internal = (cls.docstring.value if cls.docstring else "").partition("Internal:")[2]
    hidden = {"__post_init__", *re.findall(r"`(\w+)`", internal)}
    if "dataclass" in cls.labels and hidden & {one.name for one in cls.parameters}:
        hidden.add("__init__")  # it takes what is internal, so only Tieline can call it
    return hidden


def members_of(cls):
    """Without those that have an underscore, or that their class lists after `Internal:`."""
    members = {n: one.final_target if one.is_alias else one for n, one in cls.all_members.items()}
    return {
        name: member
        for name, member in members.items()
        if name not in _hidden(cls) | _hidden(member.parent)
        and not re.match(r"_[^_]|__\w+[^_]$", name)
    }


def _line(path, thing):
    if thing.is_function:
        signature = re.sub(r"(, \*)?, _\w+: [^,)]*", "", thing.signature(name=path))
        return signature + (" async" if "async" in thing.labels else "")
    if thing.is_class:
        by_keyword = ["kw_only"] if "kw_only" in str([thing.keywords, thing.decorators]) else []
        return f"{path} class({', '.join([*map(str, thing.bases), *by_keyword])})"
    is_declared = thing.labels != {"instance-attribute"}  # else __init__ works its value out
    annotation = f": {thing.annotation}" if thing.annotation else ""
    return path + annotation + (f" = {thing.value}" if is_declared and thing.value else "")


def public_things():
    for path, thing in exported().items():
        yield path, thing
        if thing.is_class:
            yield from ((f"{path}.{name}", member) for name, member in members_of(thing).items())


def python():
    return [_line(path, thing) for path, thing in public_things()]


def models():
    for package in (ieee2030_5.model, openadr.model):
        for name in package.__all__:
            cls = getattr(package, name)
            if not dataclasses.is_dataclass(cls):  # an alias of int, str or bytes
                yield f"{package.__name__}.{name} = {cls.__name__}"
                continue
            own = inspect.get_annotations(cls)
            fields = [
                f"{field.name}: {own[field.name]}"
                for field in dataclasses.fields(cls)
                if field.name in own
            ]
            yield f"{package.__name__}.{name}({cls.__base__.__name__}) {', '.join(fields)}".strip()


def commands(command=cli, path="tieline"):
    yield path
    for one in command.params:
        info = one.to_info_dict()
        words = ["/".join([*one.opts, *one.secondary_opts]) if one.opts[0][0] == "-" else one.name]
        words += ["|".join(info["type"].get("choices", ())) or one.type.name]
        words += ["required"] * one.required
        has_default = isinstance(one.default, str | int | float) and one.default is not False
        default = [f"default={one.default}"] * has_default
        yield f"{path}: {' '.join([*words, *default])}"
        if one.multiple or one.nargs < 0:  # a second promise, which may be added to the first
            yield f"{path}: {' '.join([*words, 'many', *default])}"
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in sorted(command.list_commands(context)):
            yield from commands(command.get_command(context, name), f"{path} {name}")


PRINTING = (
    *("audit", "defaults list", "devices list", "devices show inverter", "devices show ven-home"),
    *("events list", "groups list", "handlers parked", "market ledger", "market runs"),
    *("openadr events", "openadr vens", "openadr reports ven-home", "programs list", "tokens list"),
    *(
        "readings street",
        "enroll device new-1",
        "enroll ven new-2",
        "devices rekey new-1 --out new",
    ),
    *("certs show new", "dispatch --to new-2 --for 5m --level 1", "conformance list vtn"),
)
_BY_NAME = (
    "options",
    "replies",
    "tally",
    "unreached",
    "not_sent",
    "outranked",
    "fact",
)  # whose keys are data


def _key_paths(value, path=""):
    if isinstance(value, list):
        return {found for item in value for found in _key_paths(item, f"{path}[]")}
    if isinstance(value, dict) and not path.endswith(_BY_NAME):
        return {found for key in value for found in _key_paths(value[key], f"{path}.{key}")}
    return {path}


def printed():
    """The keys that `--json` prints, on the first release's data."""
    then = mock.patch("tieline.server.headend.SystemClock", lambda: SimulatedClock(STOPPED))
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch), then:
        folder = shutil.copytree(FORMATS / "0001" / "folder", Path("tieline-data"))
        load(FORMATS / "0001" / "tieline.sql", folder / "tieline.db")
        copy_pki(folder / "pki")
        for line in PRINTING:
            done = CliRunner().invoke(cli, [*line.split(), "--json"], catch_exceptions=False)
            assert done.exit_code == 0, done.output
            yield from (f"{line}: {key}" for key in sorted(_key_paths(json.loads(done.stdout))))


def _short(schema):
    def bare(node):
        if isinstance(node, list):
            return [bare(item) for item in node]
        if not isinstance(node, dict):
            return node
        if "$ref" in node:
            return node["$ref"].rpartition("/")[2]
        return {k: bare(v) for k, v in node.items() if k not in ("description", "examples")}

    return json.dumps(bare(schema), sort_keys=True).replace('"', "")


def _fields(components):
    for name, schema in sorted(components.items()):
        for field, form in schema["properties"].items():
            yield f"{name}.{field}{' required' * (field in schema['required'])}: {_short(form)}"


def routes():
    api = document([route for route in ROUTES if route.path.startswith("/api/")])
    for route in sorted(ROUTES, key=lambda route: (route.path, route.method)):
        line = f"{route.method} {route.path}"
        yield f"{line} needs {route.needs}"
        if operation := api["paths"].get(route.path, {}).get(route.method.lower()):
            for one in operation["parameters"]:
                if one["in"] != "path":
                    yield f"{line} {one['in']} {one['name']}: {_short(one['schema'])}"
            if "requestBody" in operation:
                yield f"{line} takes {_short(operation['requestBody']['content'])}"
            status, answer = next(iter(operation["responses"].items()))
            yield f"{line} gives {status} {_short(answer.get('content', {}))}"
    yield from _fields(api["components"]["schemas"])


def settings():
    files = {"tieline.toml": Settings, "gateway.toml": GatewaySettings, "site.toml": SiteSettings}
    for name, kind in files.items():
        components = msgspec.json.schema(kind, schema_hook=lambda _: {"type": "string"})["$defs"]
        yield from _keys(name, components[kind.__name__], components)


def _keys(path, table, components):
    for key, form in table["properties"].items():
        if inner := re.search(r"#/\$defs/(\w+)", json.dumps(form)):
            yield from _keys(f"{path} {key}", components[inner[1]], components)
        else:
            yield f"{path} {key}: {_short(form)}"


PARTS = {part.__name__: part for part in (python, models, commands, printed, routes, settings)}


def snapshot(name):
    path = SNAPSHOTS / f"{name}.txt"
    return path.read_text().splitlines() if path.exists() else []


def _signature(line):
    """A function's positional and keyword-only arguments as text, and the rest of its line."""
    name, _, rest = line.partition("(")
    if not rest or " " in name:
        return None
    function = ast.parse(f"def f({rest.removesuffix(' async')}: ...").body[0]
    given = function.args

    def texts(arguments, defaults):
        defaults = [None] * (len(arguments) - len(defaults)) + defaults
        pairs = zip(arguments, defaults, strict=True)
        return [(ast.unparse(one), default and ast.unparse(default)) for one, default in pairs]

    positional = texts(given.posonlyargs + given.args, given.defaults)
    others = [one and ast.unparse(one) for one in (given.vararg, given.kwarg, function.returns)]
    others += [name, line.endswith(" async"), len(given.posonlyargs)]
    others += [given.vararg and len(positional)]  # one more would take what *args was given
    return positional, set(texts(given.kwonlyargs, given.kw_defaults)), others


def only_adds_optional_arguments(released, current):
    if not (old := _signature(released)) or not (new := _signature(current)):
        return False
    count = len(old[0])
    added = [*new[0][count:], *(new[1] - old[1])]
    is_kept = new[0][:count] == old[0] and old[1] <= new[1] and old[2] == new[2]
    return is_kept and all(default for _, default in added)


def only_adds_instructions(released, current):
    """Whether it is a union of instructions that has all its old members, and new kinds too."""
    old, new = (re.findall(r"\w+", line) for line in (released, current))
    kinds = {one.__name__ for one in get_args(Instruction)}
    words = {*kinds, "components", "schemas"} | {
        one.__struct_config__.tag for one in get_args(Instruction)
    }
    rest = iter(new)
    added = (Counter(new) - Counter(old)).keys()
    return all(word in rest for word in old) and bool(added & kinds) and added <= words


def broken(before, now):
    """The lines of a snapshot that no longer hold."""
    present = set(now)
    by_name = {line.partition("(")[0]: line for line in now}
    by_head = {line.partition(":")[0]: line for line in now}
    # A class that had no base loses nothing by getting one.
    present |= {
        f"{line.partition('(')[0]}()"
        for line in now
        if re.search(r" class\(\w+\)$", line) and "kw_only" not in line
    }
    return [
        line
        for line in before
        if line not in present
        and not only_adds_optional_arguments(line, by_name.get(line.partition("(")[0], ""))
        and not only_adds_instructions(line, by_head.get(line.partition(":")[0], ""))
    ]


def grown(before, now):
    """A snapshot with each new line after the one that it now follows. No old line moves."""
    lines, known, previous = list(before), set(before), None
    for line in now:
        if line not in known:
            lines.insert(lines.index(previous) + 1 if previous else 0, line)
            known.add(line)
        previous = line
    return lines


if __name__ == "__main__":
    SNAPSHOTS.mkdir(exist_ok=True)
    for name, part in PARTS.items():
        lines = list(part())
        if gone := broken(snapshot(name), lines):
            print("Removed or changed:", *gone, sep="\n  ")
            sys.exit(f"Bring them back. Only a line that no release has may leave {name}.txt.")
        (SNAPSHOTS / f"{name}.txt").write_text("\n".join(grown(snapshot(name), lines)) + "\n")
