"""Decides how each type looks in Python, and records that in its facts."""

from pathlib import Path

from schemas.locate import find_xsd
from schemas.naming import field_name, local, openadr_class
from schemas.xsd import Facts, XsdReader

_SEP = "urn:ieee:std:2030.5:ns"
_AUS = "https://csipaus.org/ns"
_EI = "http://docs.oasis-open.org/ns/energyinterop/201110"
_EMIX = "http://docs.oasis-open.org/ns/emix/2011/06"
_OPENADR_PREFIXES = {
    "oadr": "http://openadr.org/oadr-2.0b/2012/07",
    "ei": _EI,
    "pyld": f"{_EI}/payloads",
    "emix": _EMIX,
    "power": f"{_EMIX}/power",
    "scale": f"{_EMIX}/siscale",
    "xcal": "urn:ietf:params:xml:ns:icalendar-2.0",
    "strm": "urn:ietf:params:xml:ns:icalendar-2.0:stream",
    "gml": "http://www.opengis.net/gml/3.2",
    "iso4217": "urn:un:unece:uncefact:codelist:standard:5:ISO42173A:2010-04-07",
    "atom": "http://www.w3.org/2005/Atom",
    "espi": "http://naesb.org/espi",
    "ds": "http://www.w3.org/2000/09/xmldsig#",
    "ds11": "http://www.w3.org/2009/xmldsig11#",
    "dsp": "http://openadr.org/oadr-2.0b/2012/07/xmldsig-properties",
    "xml": "http://www.w3.org/XML/1998/namespace",
}


def sep2_facts(folder: Path | None) -> dict[str, Facts]:
    """The two editions whole, and each extension as what it adds."""
    found = {e: XsdReader(find_xsd(e, folder), {"": _SEP}).facts for e in ("2018", "2023")}
    for name, uri in (("csip-aus", _AUS), ("csip-aus-storage", f"{_AUS}/v1.3-beta/storage")):
        found[name] = XsdReader(find_xsd(name, folder), {"": _SEP, "csipaus": uri}, _SEP).facts
    for facts in found.values():
        for name, type_ in facts["types"].items():
            if "members" in type_:
                if "content" in facts["types"].get(type_.get("base"), {}):
                    type_["content"] = type_.pop("base")  # spelt as complex, yet holds a value
                _shape_sep2(name, type_)
        for members in facts.get("additions", {}).values():
            for member in members:
                member["field"] = field_name(member["name"])
    _narrow_modes(found["2018"], found["2023"])
    return found


def _shape_sep2(name: str, type_: Facts) -> None:
    if name == "Revision2_3Type" or ("content" in type_ and not type_["attributes"]):
        return  # an empty slot, or a bare value: neither needs a class
    type_["class"] = local(name).replace("ConnectionPointType", "ConnectionPoint")
    for part in type_["attributes"] + type_["members"]:
        if "name" in part and part["name"] != "schemaVer" and part["type"] != "Revision2_3Type":
            part["field"] = field_name(part["name"])


def _narrow_modes(old: Facts, new: Facts) -> None:
    """2023 wraps a DER mode to add `disabled`. Without it, the value is what it was in 2018."""
    for name, type_ in new["types"].items():
        if name.endswith("ControlType") and type_["attributes"]:
            type_["plain"] = type_.get("base") or type_["content"]
    now = {m.get("name"): m.get("type") for m in new["types"]["DERControlBase"]["members"]}
    for member in old["types"]["DERControlBase"]["members"]:
        if now[member["name"]] != member["type"]:
            member["later"] = now[member["name"]]


def openadr_facts(folder: Path | None) -> Facts:
    entry = find_xsd("openadr", folder)
    facts = XsdReader(entry, _OPENADR_PREFIXES).facts
    replay = XsdReader(entry.with_name("oadr_xmldsig-properties-schema.xsd"), _OPENADR_PREFIXES)
    for part in ("elements", "types"):
        facts[part] |= replay.facts[part]
    types = facts["types"]
    types["xcal:DurationValueType"]["kind"] = "duration"
    for name, type_ in types.items():
        if "members" in type_:
            _shape_openadr(name, type_, types)
    # These share one type; a class each lets the model say which element it is.
    for name, element in facts["elements"].items():
        if element["type"] == "oadr:currencyType" and name != "oadr:currency":
            element["type"] = f"{name}*"
            types[f"{name}*"] = {
                "base": "oadr:currencyType",
                "attributes": [],
                "members": [],
                "class": openadr_class(name),
            }
    return facts


def _shape_openadr(name: str, type_: Facts, types: Facts) -> None:
    members = type_["members"]
    for part in type_["attributes"] + members:
        if "any" in part:
            part["field"] = "any"
        elif part["type"] != "xs:anyType" or part["min"] == 0:  # xcal:components is always empty
            part["field"] = field_name(part["name"])
    # <dtstart><date-time>…</date-time></dtstart> and its like are just their value.
    if name.startswith("xcal:") and len(members) == 1 and members[0]["min"] == 1:
        inner = members[0]["type"]
        if inner.startswith("xs:") or "members" not in types[inner]:
            type_["wraps"] = True
            return
    type_["class"] = openadr_class(name)
