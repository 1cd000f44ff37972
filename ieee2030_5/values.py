"""Numbers, text and identifiers in the forms that the schema wants."""

import hashlib
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

_INT16 = 2**15 - 1
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


def times_ten(value: float, exponent: int) -> float:
    # Dividing keeps -23456 at one decimal exact to the last digit; multiplying by 0.1 does not.
    return float(value * 10**exponent if exponent >= 0 else value / 10**-exponent)


def amount(quantity: Any) -> float | None:
    """The plain value of anything with a `value` and a `multiplier`."""
    return None if quantity is None else times_ten(quantity.value, quantity.multiplier)


def exact(quantity: Any) -> Decimal:
    return Decimal(quantity.value).scaleb(quantity.multiplier)


def scaled(
    value: float, most: int = _INT16, rounding: Callable[[float], int] = round
) -> dict[str, int]:
    """The `value` and the least `multiplier` with which it fits."""
    multiplier = 0
    while abs(number := rounding(value / 10**multiplier)) > most:
        multiplier += 1
    return {"multiplier": multiplier, "value": number}


def bits(bitmap: bytes | None) -> int:
    return int.from_bytes(bitmap or b"")


def text(value: str, octets: int = 32) -> str:
    """As much of a text as XML can carry in a StringN."""
    return _NOT_XML.sub("", value).encode()[:octets].decode(errors="ignore")


def digest(*parts: object) -> bytes:
    return hashlib.sha256(repr(parts).encode()).digest()
