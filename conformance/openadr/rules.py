"""The catalogue of the profile's conformance rules, from rules.csv."""

import csv
from importlib.resources import files
from typing import Literal

from conformance.cases import Rule

_UNSEEN = {
    "": "",
    "acts": "it shows in what the device does, not in its messages",
    "meaning": "it says what a value means, which no message confirms",
    "inside": "it concerns inner state, which no message reveals",
    "deployment": "each deployment decides it",
    "permits": "on this side it permits, and demands nothing",
    "other": "only the other side's messages or actions show it",
}


def named(*numbers: int) -> tuple[str, ...]:
    return tuple(f"OADR-{number}" for number in numbers)


def rules_for(side: Literal["vtn", "ven"]) -> tuple[Rule, ...]:
    text = files(__package__).joinpath("rules.csv").read_text(encoding="utf-8")
    return tuple(
        Rule(f"OADR-{row['rule']}", row["words"], _UNSEEN[row[side]], bool(row["should"]))
        for row in csv.DictReader(text.splitlines())
        if row["side"] in (side, "both")
    )
