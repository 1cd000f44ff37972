"""Python names for what the standards name."""

import keyword
import re


def local(name: str) -> str:
    return name.rpartition(":")[2].rstrip("*")


def field_name(name: str) -> str:
    """`opModFixedPFAbsorbW` is `op_mod_fixed_pf_absorb_w`; `mRID` is `mrid`."""
    word = local(name)
    if not re.fullmatch("[a-z][A-Z]+", word):
        word = re.sub("(?<=[a-z0-9])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|-", "_", word)
    word = word.lower()
    return f"{word}_" if keyword.iskeyword(word) else word


def openadr_class(name: str) -> str:
    """`oadrPollType` is `OadrPoll`. Borrowed schemas reuse names, so theirs get a prefix."""
    word = local(name).removesuffix("Type")
    family = {"ds": "Ds", "ds11": "Ds", "atom": "Atom", "espi": "Espi", "gml": "Gml"}
    return family.get(name.partition(":")[0], "") + word[0].upper() + word[1:]
