"""Numbers, text and identifiers in the forms that the schema wants."""

import hashlib
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

_INT16 = 2**15 - 1
INT32 = 2**31 - 1
_NOT_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")

_ISO_4217 = """
AED 784 ARS 32 AUD 36 BDT 50 BGN 975 BRL 986 CAD 124 CHF 756 CLP 152 CNY 156 COP 170 CRC 188
CZK 203 DKK 208 EGP 818 EUR 978 FJD 242 GBP 826 GHS 936 HKD 344 HUF 348 IDR 360 ILS 376 INR 356
ISK 352 JMD 388 JPY 392 KES 404 KRW 410 LKR 144 MAD 504 MXN 484 MYR 458 NGN 566 NOK 578 NZD 554
PEN 604 PHP 608 PKR 586 PLN 985 QAR 634 RON 946 RSD 941 RUB 643 SAR 682 SEK 752 SGD 702 THB 764
TRY 949 TWD 901 UAH 980 USD 840 UYU 858 VND 704 ZAR 710
"""
_NO_CURRENCY = 999


def currency_number(code: str) -> int:
    found = re.search(rf"{code} (\d+)", _ISO_4217)
    return int(found[1]) if found else _NO_CURRENCY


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


def token(*parts: object) -> str:
    """A piece of a path that stands for any text."""
    return digest(*parts)[:8].hex()
