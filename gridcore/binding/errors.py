"""How a fault in a message is told: by element path, line and cause."""

from dataclasses import dataclass

from lxml import etree

from gridcore.errors import TielineError


def _told(cause: str, path: str, line: int | None) -> str:
    where = ", ".join(filter(None, (path, f"line {line}" if line else "")))
    return f"{where}: {cause}" if where else cause


class MessageError(TielineError):
    """A message that cannot be read, or a model that cannot be written.

    `cause` says what is wrong, `path` in which element, and `line` where in the text, if known.

    Internal: `at`, `under`.
    """

    def __init__(self, cause: str, path: str = "", line: int | None = None) -> None:
        super().__init__(cause)
        self.cause = cause
        self.path = path
        self.line = line

    def __str__(self) -> str:
        return _told(self.cause, self.path, self.line)

    @classmethod
    def at(cls, element: etree._Element, cause: str, step: str = "") -> "MessageError":
        return cls(cause, path_of(element) + step, element.sourceline)

    def under(self, step: str) -> "MessageError":
        """The same fault, seen from one element further out."""
        self.path = f"/{step}{self.path}"
        return self


@dataclass(frozen=True, slots=True)
class MessageWarning:
    """Something that was read although it is not as the standard wants it."""

    cause: str
    path: str
    line: int | None

    def __str__(self) -> str:
        return _told(self.cause, self.path, self.line)


def local_name(tag: object) -> str:
    return str(tag).rpartition("}")[2]


def namespace_of(tag: object) -> str:
    return str(tag).rpartition("}")[0][1:]


def path_of(element: etree._Element) -> str:
    """`/DERControlList/DERControl[2]/interval`: local names, numbered where they repeat."""
    steps = []
    for node in (element, *element.iterancestors()):
        tag = str(node.tag)
        before = len(list(node.itersiblings(tag, preceding=True)))
        repeats = before or next(node.itersiblings(tag), None) is not None
        steps.append(local_name(node.tag) + (f"[{before + 1}]" if repeats else ""))
    return "/" + "/".join(reversed(steps))


def shown(value: object) -> str:
    """A peer's value, short and on one line, fit for a log."""
    if isinstance(value, int) and value.bit_length() > 200:
        return "a huge number"
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:77]}..."
