"""Builds one Python function from lines of source. Only generated facts ever go into them."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

K = TypeVar("K")


class Source:
    def __init__(self, label: str, signature: str, **names: Any) -> None:
        self._label = label
        self._lines = [f"def function({signature}):"]
        self._names = names

    def add(self, depth: int, *lines: str) -> None:
        self._lines += ["    " * depth + line for line in lines]

    def constant(self, value: object) -> str:
        """A name by which the function can use `value`."""
        name = f"_{len(self._names)}"
        self._names[name] = value
        return name

    def deferred(self, find: Callable[[], Callable[..., Any]]) -> str:
        """A name for a function that is looked up at its first call, as most never run."""

        def first_call(*arguments: Any) -> Any:
            function = self._names[name] = find()
            return function(*arguments)

        name = self.constant(first_call)
        return name

    def compile(self) -> Callable[..., Any]:
        exec(compile("\n".join(self._lines), f"<{self._label}>", "exec"), self._names)
        function: Callable[..., Any] = self._names["function"]
        return function


class Compiled(dict[K, Callable[..., Any]], Generic[K]):
    """Functions by key, each built on first use."""

    def __init__(self, build: Callable[[K], Callable[..., Any]]) -> None:
        self._build = build

    def __missing__(self, key: K) -> Callable[..., Any]:
        function = self[key] = self._build(key)
        return function
