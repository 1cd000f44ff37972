"""The values that only the server makes, beside those that it shares with the client."""

import re

from ieee2030_5.values import amount, bits, digest, exact, scaled, text, times_ten  # noqa: F401

INT32 = 2**31 - 1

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


def token(*parts: object) -> str:
    """A piece of a path that stands for any text."""
    return digest(*parts)[:8].hex()
