"""What devices, groups, sites and tags may be called."""

import re
from collections.abc import Iterable, Mapping

from gridcore.vocabulary import InvalidValueError

ALL = "all"

_LONGEST_NAME = 64
_NMI = re.compile(r"([0-9A-HJ-NP-Z]{10})([0-9])?", re.ASCII | re.IGNORECASE)


def check_name(name: str) -> None:
    if not name or name != name.strip() or not name.isprintable():
        raise InvalidValueError(
            f"{name!r} cannot be a name: use printable text with no space at either end"
        )
    if len(name.encode()) > _LONGEST_NAME:
        raise InvalidValueError(f"the name {name!r} is too long: the most is {_LONGEST_NAME} bytes")
    if not name.strip("."):
        raise InvalidValueError("a name of dots alone cannot stand in a URL: choose another")
    if name.lower() == ALL:
        raise InvalidValueError("`all` stands for the whole fleet: choose another name")


def nmi_check_digit(nmi: str) -> int:
    """The checksum of an Australian National Metering Identifier: Luhn's, on character codes."""
    codes = (ord(c) * (1 if place % 2 else 2) for place, c in enumerate(reversed(nmi)))
    return -sum(int(digit) for code in codes for digit in str(code)) % 10


def as_nmi(text: str) -> str | None:
    """The ten characters of an NMI, in capitals and without its checksum; None if it is none."""
    if not (found := _NMI.fullmatch(text)):
        return None
    nmi = found[1].upper()
    return nmi if not found[2] or int(found[2]) == nmi_check_digit(nmi) else None


def parse_nmi(text: str) -> str:
    """As `as_nmi`, but raises InvalidValueError."""
    if nmi := as_nmi(text.strip()):
        return nmi
    if nmi := as_nmi(text.strip()[:-1]) if _NMI.fullmatch(text.strip()) else None:
        raise InvalidValueError(
            f"the checksum of the NMI {nmi} is {nmi_check_digit(nmi)}, not {text.strip()[-1]}; "
            "look for a typing error"
        )
    raise InvalidValueError(
        f"{text[:40]!r} is no NMI: write ten digits or letters other than I and O, and perhaps "
        "the checksum. Another kind of site number can be a tag"
    )


def parse_tags(pairs: Iterable[str]) -> dict[str, str]:
    """From texts of the form `KEY=VALUE`. Raises InvalidValueError."""
    tags: dict[str, str] = {}
    for pair in pairs:
        key, equals, value = (part.strip() for part in pair.partition("="))
        if not equals:
            raise InvalidValueError(f"a tag is written KEY=VALUE, not {pair[:80]!r}")
        if tags.setdefault(key, value) != value:
            raise InvalidValueError(f"the tag {key!r} has two values; a device can have only one")
    tag_names(tags)
    return tags


def tag_names(tags: Mapping[str, str]) -> list[str]:
    """The audience `KEY=VALUE` of each tag that has a value."""
    for key, value in tags.items():
        if not key or "=" in key or key != key.strip() or value != value.strip():
            raise InvalidValueError(
                f"{f'{key}={value}'[:80]!r} cannot be a tag: write KEY=VALUE, with no space "
                "around either"
            )
        check_name(f"{key}={value}")
    return [f"{key}={value}" for key, value in tags.items() if value]
