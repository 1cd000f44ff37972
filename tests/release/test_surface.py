"""A program written against a release keeps working: docs/compatibility.md."""

import importlib

import griffe
import pytest

from tests.release import surface


@pytest.mark.parametrize("name", surface.PARTS)
def test_the_public_surface_is_that_of_the_snapshot(name):
    before, now = surface.snapshot(name), list(surface.PARTS[name]())
    assert surface.broken(before, now) == [], "released, and now removed or changed"
    assert surface.grown(before, now) == before, "new; if that is meant, run `make surface`"


@pytest.mark.parametrize(
    ("current", "holds"),
    [
        ("m.f(a: int, b: int = 1, *, c: str = 'x', d: int = 0) -> None", True),
        ("m.f(a: int, b: int = 1, d: int | None = None, *, c: str = 'x') -> None", True),
        ("m.f(a: int, b: int = 1, *, d: int = 0, c: str = 'x') -> None", True),
        ("m.f(a: int, b: int = 1, *, c: str = 'x', d: int) -> None", False),
        ("m.f(a: int, d: int = 0, b: int = 1, *, c: str = 'x') -> None", False),
        ("m.f(a: int, b: int = 2, *, c: str = 'x') -> None", False),
        ("m.f(a: int, *, b: int = 1, c: str = 'x') -> None", False),
        ("m.f(a: int, b: int = 1) -> None", False),
        ("m.f(z: int, b: int = 1, *, c: str = 'x') -> None", False),
        ("m.f(a: str, b: int = 1, *, c: str = 'x') -> None", False),
        ("m.f(a: int, b: int = 1, *, c: str = 'x') -> int", False),
        ("m.f(a: int, b: int = 1, *, c: str = 'x') -> None async", False),
        ("m.g(a: int, b: int = 1, *, c: str = 'x') -> None", False),
    ],
)
def test_a_released_signature_may_only_gain_optional_arguments(current, holds):
    released = "m.f(a: int, b: int = 1, *, c: str = 'x') -> None"
    assert surface.broken([released], [current]) == ([] if holds else [released])


def test_a_snapshot_grows_without_losing_or_moving_a_line():
    assert surface.grown(["a", "old", "c"], ["c", "a", "new"]) == ["a", "new", "old", "c"]


def test_every_public_name_can_be_imported():
    for path, thing in surface.exported().items():
        module, _, name = path.rpartition(".")
        found = getattr(importlib.import_module(module), name)
        assert thing.is_attribute or found.__name__ == thing.name


def types_in(thing):
    if thing.is_function:
        given = [one.annotation for one in thing.parameters if not one.name.startswith("_")]
        annotations = [thing.returns, *given]
    else:
        annotations = [getattr(thing, "annotation", None)]
    for annotation in annotations:
        if isinstance(annotation, griffe.Expr):
            for part in annotation.iterate(flat=True):
                if isinstance(part, griffe.ExprName):
                    yield part.canonical_path


def test_no_public_signature_names_an_internal_class():
    public = {thing.path for thing in surface.exported().values()}
    leaks = set()
    for path, thing in surface.public_things():
        for named in types_in(thing):
            if named.partition(".")[0] in surface.PACKAGES and ".model." not in named:
                found = thing.modules_collection[named]
                found = found.final_target if found.is_alias else found
                if found.is_class and found.path not in public:
                    leaks.add(f"{path}: {found.path}")
    assert not leaks, "\n".join(sorted(leaks))
