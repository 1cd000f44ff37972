"""The editions and profiles of IEEE 2030.5, each as a schema over the one class tree."""

from dataclasses import dataclass
from functools import cache

from gridcore.binding import MessageError
from gridcore.binding.reader import Reader
from gridcore.binding.schema import Facts, Schema, load_facts
from gridcore.binding.writer import Writer
from ieee2030_5 import model

NAMESPACE = "urn:ieee:std:2030.5:ns"
EDITIONS = ("2018", "2023")
# Version 1.3 of CSIP-AUS has the elements of 1.2 in a namespace of its own.
PROFILES = {
    "csip-aus": "https://csipaus.org/ns",
    "csip-aus-1.3": "https://csipaus.org/ns/v1.3",
    "csip-aus-storage": "https://csipaus.org/ns/v1.3-beta/storage",
}
_NO_EXTENSION = (None, "", "csip")


@dataclass(frozen=True, slots=True)
class Dialect:
    edition: str
    profile: str | None
    schema: Schema
    reader: Reader
    writer: Writer


@cache
def dialect(edition: int | str, profile: str | None, /) -> Dialect:
    if str(edition) not in EDITIONS:
        raise MessageError(f"IEEE 2030.5 has no edition {edition!r}; choose 2018 or 2023")
    if profile not in (*_NO_EXTENSION, *PROFILES):
        raise MessageError(f"there is no profile {profile!r}; choose from {', '.join(PROFILES)}")
    usual = str(edition), None if profile in _NO_EXTENSION else profile
    if usual != (edition, profile):
        return dialect(*usual)
    facts = load_facts(model, str(edition))
    if profile:
        _extend(facts, usual[0], load_facts(model, profile.removesuffix("-1.3")))
        facts["prefixes"]["csipaus"] = PROFILES[profile]
    schema = Schema(f"IEEE 2030.5-{edition}" + (f" {profile}" if profile else ""), facts, model)
    return Dialect(*usual, schema, Reader(schema), Writer(schema))


def _extend(facts: Facts, edition: str, extension: Facts) -> None:
    types = facts["types"]
    for name, element in extension["elements"].items():
        # In 2023 only a resource may be a root, and not a part such as a limit.
        if edition == "2018" or element["type"] in extension["types"]:
            facts["elements"][name] = element
    types |= extension["types"]
    for name, added in extension["additions"].items():
        members: list[Facts] = []
        owner = name
        while owner:
            members[:0] = types[owner]["members"]
            owner = types[owner].get("base")
        # 2018 has no wildcards, so additions go last; in 2023 only the wildcard's place is valid.
        at = next((i for i, member in enumerate(members) if "any" in member), len(members))
        types[name] |= {"members": members[:at] + added + members[at:], "restricts": True}
