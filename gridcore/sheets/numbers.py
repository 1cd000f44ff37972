"""Numbers with either decimal mark, and with or without grouped thousands."""

import re
from collections.abc import Iterable

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,2})?", re.ASCII)
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SPACES = str.maketrans({"−": "-", " ": None, "\u00a0": None, "\u202f": None, "'": None, "’": None})


def _read(text: str, mark: str) -> str | None:
    whole, found, fraction = text.partition(mark)
    grouping = "," if mark == "." else "."
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(\{grouping}\d{{3}})+", whole):
        whole = whole.replace(grouping, "")
    if grouping in whole:
        return None
    text = f"{whole}.{fraction}" if found else whole
    return text if _PLAIN.fullmatch(text) else None


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of the first cell that can be read only one way."""
    for cell in cells:
        if "." in cell or "," in cell:
            text = cell.translate(_SPACES)
            marks = [mark for mark in ".," if _read(text, mark)]
            if len(marks) == 1:
                return marks[0]
    return None


def plain(cell: str, mark: str | None) -> str:
    """The number as Python spells it. Raises ValueError with the cause."""
    if mark != "," and _PLAIN.fullmatch(cell):
        return cell
    text = cell.translate(_SPACES)
    if not text:
        raise ValueError("the value is missing; fill it in")
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    if mark is None and "," in text and _EITHER_WAY.fullmatch(text):
        raise ValueError(
            f"{cell!r} could be {text.replace(',', '.')} or {text.replace(',', '')}; "
            "write it with a decimal point and no grouping"
        )
    if (number := _read(text, mark or ".")) is not None:
        return number
    if mark and _read(text, "," if mark == "." else "."):
        raise ValueError(f"{cell!r} does not use {mark!r} as its decimal mark, as other cells do")
    raise ValueError(f"{cell!r} is not a number; give digits only, with no unit")
