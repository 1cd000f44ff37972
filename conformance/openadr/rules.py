"""The numbered conformance rules of the OpenADR 2.0b profile."""

from typing import Literal

from conformance.cases import Rule
from conformance.catalogue import read_rules


def named(*numbers: int) -> tuple[str, ...]:
    return tuple(f"OADR-{number}" for number in numbers)


def rules_for(side: Literal["vtn", "ven"]) -> tuple[Rule, ...]:
    return read_rules("conformance.openadr", side)
