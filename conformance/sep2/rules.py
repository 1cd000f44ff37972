"""The catalogue of IEEE 2030.5 rules, from rules.csv."""

import csv
from importlib.resources import files
from typing import Literal

from conformance.cases import Rule

_UNSEEN = {
    "": "",
    "meaning": "it says what a value means, which no message confirms",
    "physical": "it shows in what the device does, not in its messages",
    "inside": "it concerns the product's inner state or set-up",
    "issuer": "it concerns the certificate authority",
}


def rules_for(side: Literal["server", "client"]) -> tuple[Rule, ...]:
    text = files(__package__).joinpath("rules.csv").read_text(encoding="utf-8")
    return tuple(
        Rule(row["id"], row["words"], _UNSEEN[row["unseen"]], advisory=row["confirmed"] == "no")
        for row in csv.DictReader(text.splitlines())
        if row["side"] in (side, "both")
    )
