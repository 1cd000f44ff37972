"""The Accept and Content-Type headers."""

import re
from functools import lru_cache
from typing import Literal, NamedTuple

XML = "application/sep+xml"
EXI = "application/sep-exi"

_EDITIONS = {"S1": "2018", "S2": "2023"}
_ENCODINGS: dict[str, Literal["xml", "exi"]] = {XML: "xml", EXI: "exi"}


class Media(NamedTuple):
    encoding: Literal["xml", "exi"] = "xml"
    edition: str | None = None  # as a `level` parameter names it


def edition_of(level: str) -> str | None:
    return _EDITIONS.get(level.strip(' "').lstrip("+-").upper())


def content_type(encoding: str, edition: str) -> str:
    return XML if encoding == "xml" else f"{EXI}; level=-S{1 if edition == '2018' else 2}"


def _parts(media_range: str) -> tuple[str, dict[str, str]]:
    kind, *parameters = (part.strip() for part in media_range.lower().split(";"))
    pairs = (parameter.partition("=") for parameter in parameters)
    return kind, {name.strip(): value.strip() for name, _, value in pairs}


@lru_cache(256)
def accepted(header: str) -> Media | None:
    """What the client likes best of what we speak. It is XML where either would do."""
    ranges = [_parts(part) for part in (header.strip() or "*/*").split(",")]
    best, choice = 0.0, None
    for kind, encoding in _ENCODINGS.items():
        for pattern in (kind, "application/*", "*/*"):  # the most specific range decides
            if matches := [given for name, given in ranges if name == pattern]:
                given = max(matches, key=_weight)
                if _weight(given) > best:
                    best = _weight(given)
                    choice = Media(encoding, edition_of(given.get("level", "")))
                break
    return choice


def _weight(parameters: dict[str, str]) -> float:
    given = parameters.get("q", "1")
    return float(given) if re.fullmatch(r"[0-9]+\.?[0-9]*|\.[0-9]+", given) else 1.0


@lru_cache(256)
def received(header: str) -> Media | None:
    kind, parameters = _parts(header)
    encoding = _ENCODINGS.get(kind)
    return Media(encoding, edition_of(parameters.get("level", ""))) if encoding else None
