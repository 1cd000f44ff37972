"""The IEEE 2030.5 rules."""

from typing import Literal

from conformance.cases import Rule
from conformance.catalogue import read_rules


def rules_for(side: Literal["server", "client"]) -> tuple[Rule, ...]:
    return read_rules("conformance.sep2", side)
