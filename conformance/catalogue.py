"""Reads a protocol's rules.csv.

| Column | Holds |
|---|---|
| `id`, `words` | The rule, and what it says in our words |
| `side` | Whom it binds: one side's name, or `both` |
| `should`, `confirmed` | `yes` in the one or `no` in the other makes breaking it a warning |
| `unseen`, or a side's name | Why no case can show it, for either side or for that one |
"""

import csv
from importlib.resources import files
from types import MappingProxyType

from conformance.cases import Rule

_UNSEEN = MappingProxyType(
    {
        "": "",
        "meaning": "it says what a value means, which no message confirms",
        "physical": "it shows in what the device does, not in its messages",
        "inside": "it concerns inner state or set-up, which no message reveals",
        "issuer": "it concerns the certificate authority",
        "deployment": "each deployment decides it",
        "permits": "on this side it permits, and demands nothing",
        "other": "only the other side's messages or actions show it",
    }
)


def read_rules(package: str, side: str) -> tuple[Rule, ...]:
    text = files(package).joinpath("rules.csv").read_text(encoding="utf-8")
    return tuple(
        Rule(
            row["id"],
            row["words"],
            unseen=_UNSEEN[row.get(side) or row.get("unseen", "")],
            advisory=row.get("should") == "yes" or row.get("confirmed") == "no",
        )
        for row in csv.DictReader(text.splitlines())
        if row["side"] in (side, "both")
    )
