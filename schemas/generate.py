"""Generates both model packages: dataclasses to program with, and facts for the runtime."""

import importlib.util
import json
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

from gridcore.errors import TielineError
from schemas.classes import HEADER, ClassTree, package_source
from schemas.naming import local
from schemas.shape import openadr_facts, sep2_facts
from schemas.xsd import Facts

_PACKAGES = ("ieee2030_5", "openadr")
# The 2023 XSD lists its types by function set; each of these opens a run of them.
_FUNCTION_SETS = {
    "DeviceCapability": "devices",
    "Condition": "subscription",
    "ResponseSetList": "response",
    "Time": "device_support",
    "IEEE_802_15_4": "network_status",
    "LogEvent": "device_support",
    "File": "software_download",
    "LoadShedAvailabilityList": "load_control",
    "MeterReading": "metering",
    "ConsumptionTariffInterval": "pricing",
    "MessagingProgram": "messaging",
    "BillingPeriod": "billing",
    "AccountBalance": "prepayment",
    "RequestStatus": "flow_reservation",
    "DERList": "der",
    "ActivePower": "der_quantities",
    "AggregationPriority": "aggregation",
    "IdentifiedObject": "common",
    "MirrorMeterReading": "metering",
}
_OTHER_TYPES = {"ServiceSupplierList": "billing", "ConnectionPoint": "devices"}
_OPENADR_MODULES = {
    "oadr": "payloads",
    "pyld": "interop",
    "ei": "interop",
    "emix": "emix",
    "power": "emix",
    "xcal": "calendar",
    "strm": "calendar",
    "gml": "geography",
    "atom": "atom",
    "espi": "green_button",
    "ds": "signature",
    "ds11": "signature",
    "dsp": "signature",
}


def generate(folder: Path | None = None) -> dict[str, str]:
    """Every generated file's text, by its path in the repository."""
    return _formatted(_sep2(folder) | _openadr(folder))


def stale(files: Mapping[str, str], root: Path) -> list[str]:
    """The files under `root` that are missing, different or left over."""
    present = {
        path.relative_to(root).as_posix(): path.read_text(encoding="utf-8")
        for package in _PACKAGES
        for pattern in ("*.py", "*.json")
        for path in (root / package / "model").glob(pattern)
    }
    return sorted(name for name in {*files, *present} if files.get(name) != present.get(name))


def _edition_tag(schemas: list[str]) -> str:
    if "2018" in schemas:
        return ""
    return {"2023": "2023", "csip-aus": "CSIP-AUS"}.get(schemas[0], "CSIP-AUS storage")


def _sep2(folder: Path | None) -> dict[str, str]:
    schemas = sep2_facts(folder)
    tree = ClassTree(schemas, _edition_tag)
    homes, module = dict(_OTHER_TYPES), ""
    for name in schemas["2023"]["types"]:
        module = _FUNCTION_SETS.get(name, module)
        homes[name] = "links" if name.endswith("Link") else module
    modules: dict[str, list[str]] = {}
    for name in tree.classes:
        modules.setdefault(homes[name], []).append(name)
    aliases = {
        local(name): tree.python_type(name)
        for facts in schemas.values()
        for name, type_ in facts["types"].items()
        if "class" not in type_ and ("content" in type_ or "members" not in type_)
    }
    files = _package("ieee2030_5", "IEEE 2030.5", tree, modules, {"values": list(aliases)})
    files["ieee2030_5/model/values.py"] = (
        f'"""IEEE 2030.5: plain values. {HEADER}"""\n\n'
        + "".join(f"{name} = {python}\n" for name, python in aliases.items())
    )
    return files | {f"ieee2030_5/model/{name}.json": _json(f) for name, f in schemas.items()}


def _openadr(folder: Path | None) -> dict[str, str]:
    facts = openadr_facts(folder)
    tree = ClassTree({"2.0b": facts}, lambda _: "")
    modules: dict[str, list[str]] = {}
    for name, entry in tree.classes.items():
        modules.setdefault(_OPENADR_MODULES[entry.source.partition(":")[0]], []).append(name)
    files = _package("openadr", "OpenADR 2.0b", tree, modules, {})
    return files | {"openadr/model/2.0b.json": _json(facts)}


def _package(
    package: str,
    title: str,
    tree: ClassTree,
    modules: dict[str, list[str]],
    others: dict[str, list[str]],
) -> dict[str, str]:
    files = {
        f"{package}/model/{module}.py": tree.module(
            package, f"{title}: {module.replace('_', ' ')}", names
        )
        for module, names in modules.items()
    }
    index = package_source(package, f"The {title} model", modules | others)
    return files | {f"{package}/model/__init__.py": index}


def _json(facts: Facts) -> str:
    """One line per type, so that a change in a standard shows as a small difference."""
    sections = []
    for section, entries in facts.items():
        lines = ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        sections.append(f' "{section}": {{\n{lines}\n }}')
    return "{\n" + ",\n".join(sections) + "\n}\n"


def _formatted(files: dict[str, str]) -> dict[str, str]:
    if importlib.util.find_spec("ruff") is None:
        raise TielineError("The generator formats its output with ruff. Run: pip install ruff")
    with tempfile.TemporaryDirectory() as scratch:
        for name, text in files.items():
            Path(scratch, name).parent.mkdir(parents=True, exist_ok=True)
            Path(scratch, name).write_text(text, encoding="utf-8")
        ours = f"lint.isort.known-first-party={['gridcore', *_PACKAGES]}"
        common = ["--quiet", "--isolated", "--no-cache", "--line-length=100", "--config", ours]
        for step in (["check", "--select=F401,I", "--fix-only"], ["format"]):
            subprocess.run([sys.executable, "-m", "ruff", *step, *common, scratch], check=True)
        return {name: Path(scratch, name).read_text(encoding="utf-8") for name in files}
