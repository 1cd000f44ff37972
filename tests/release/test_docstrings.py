"""Every public function and class has a docstring, which names the arguments that need it."""

import re

import griffe
import pytest

from tests.release import surface


def own_or_inherited(thing):
    """A constructor is described by its class too, and an override by what it overrides."""
    sources = [thing]
    if thing.parent.is_class and thing.name == "__init__":
        sources.append(thing.parent)
    elif thing.parent.is_class:
        sources += [base.members.get(thing.name) for base in thing.parent.mro()]
    return " ".join(one.docstring.value for one in sources if one and one.docstring)


def needs_explaining(function):
    """An argument is self-evident if it is the only one, or is named after its class."""
    given = [one for one in function.parameters if not re.match("self$|cls$|_", one.name)]
    for one in given if len(given) > 1 else ():
        name, classes = one.name.replace("_", ""), re.findall(r"[A-Z]\w+", str(one.annotation))
        if not any(kind.lower().endswith((name, name.removesuffix("s"))) for kind in classes):
            yield one.name


def faults(thing):
    is_generated = thing.name == "__init__" and not thing.lineno
    if is_generated or not (thing.is_class or thing.is_function):
        return []
    if not (text := own_or_inherited(thing)):
        return [] if thing.name.startswith("__") else ["no docstring"]
    names = needs_explaining(thing) if thing.is_function else ()
    return [name for name in names if not re.search(rf"`\**{name}\b", text)]


def test_the_public_api_is_documented():
    found = {
        thing.path: missing for _, thing in surface.public_things() if (missing := faults(thing))
    }
    assert not found, "\n".join(f"{path}: {', '.join(missing)}" for path, missing in found.items())


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("def f(): ...", ["no docstring"]),
        ("class f: ...", ["no docstring"]),
        ("def f(to: str, key: str): 'Send it to `key`.'", ["to"]),
        ("def f(to: str, clock: Clock): 'Send it `to` a device.'", []),
        ("def f(name: str): 'Find it.'", []),
    ],
)
def test_a_gap_would_be_found(source, expected):
    with griffe.temporary_visited_module(source) as module:
        assert faults(module["f"]) == expected
