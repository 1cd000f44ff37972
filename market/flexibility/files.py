"""The market file, and feeders from CSV files and from pandapower networks."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from gridcore.errors import TielineError
from gridcore.settings import load_settings
from gridcore.sheets import read_sheet
from gridcore.text import FileError, parse_json, read_text
from market.flexibility.case import Market
from market.flexibility.feeder import Branch, Feeder, FeederError, outwards
from market.sheets import refuse_sums

_NAMES = ("branch", "from_node", "to_node")
_NUMBERS = ("r", "x", "p_min", "p_max", "q_min", "q_max", "v_min", "v_max")
_LOADS = ("load_kw", "load_kvar")
_UNMODELLED = (
    *("gen", "trafo3w", "impedance", "shunt", "ward", "xward", "dcline", "motor"),
    *("svc", "ssc", "tcsc", "vsc"),
)
_DRAWS = {"load": 1000, "storage": 1000, "sgen": -1000}  # kW for each MW
_DRAWS |= {"asymmetric_load": 1000, "asymmetric_sgen": -1000}
_ACTIVE_SHARE = 0.9  # of a rating: the corner of the box of P and Q lies on its circle
_KVA = 1000.0
_NO_NETWORK = "it is not a pandapower network; save one with pandapower.to_json"


def read_market(path: Path | str) -> Market:
    """Read the day's prices, loads, generators and facilities from the TOML file at `path`.

    Raises TielineError, naming the line at fault.
    """
    return load_settings(Path(path), Market)


def read_feeder(path: Path | str, encoding: str | None = None) -> Feeder:
    """Read a CSV file in per unit of 1 MVA or, if `path` ends in .json, a pandapower network.

    `encoding` is the code page of a CSV file that is not Unicode. Raises TielineError, naming the
    row at fault.
    """
    path = Path(path)
    if path.suffix.lower() == ".json":
        return _read_network(path)
    required = [*_NAMES, *(f"{key}_pu" for key in _NUMBERS)]
    sheet = read_sheet(path, required, optional=_LOADS, encoding=encoding)
    if len(sheet.titles.keys() & _LOADS) == 1:
        raise sheet.fault(None, "the header needs both load_kw and load_kvar, or neither")
    refuse_sums(sheet, "branch")
    branches, loads = [], {}
    for row in sheet.rows:
        if not row["branch"]:
            raise sheet.fault(row, "the branch has no name; give one, or remove a row of sums")
        name = f"branch {_label(row['branch'])}"
        for column in (*_NAMES, *(f"{key}_pu" for key in _NUMBERS), *_LOADS):
            if column in sheet.titles and not row[column]:
                raise sheet.fault(row, f"{name} has no value for {column}; fill it in")
        numbers = [sheet.number(row, f"{key}_pu") for key in _NUMBERS]
        parent, node = _label(row["from_node"]), _label(row["to_node"])
        branches.append(Branch(name, parent, node, *numbers))
        if load := complex(*(sheet.number(row, key) if row[key] else 0.0 for key in _LOADS)):
            loads[node] = load
    starts, fed = [b.parent for b in branches], {b.node for b in branches}
    root = "0" if "0" in {*starts, *fed} else next((n for n in starts if n not in fed), "0")
    try:
        return Feeder(root, tuple(branches), _KVA, loads=loads)
    except FeederError as error:
        row_at_fault = None if error.index is None else sheet.rows[error.index]
        raise sheet.fault(row_at_fault, str(error)) from None


def _label(cell: str) -> str:
    """A spreadsheet may have made 7 into 7.0."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", " ".join(cell.split()))


def _read_network(path: Path) -> Feeder:
    import pandapower

    text = read_text(path)
    try:
        parse_json(path, text)  # pandapower would not name the line of a fault
    except FileError as error:
        raise TielineError(f"{error}, so {_NO_NETWORK}") from None
    try:
        net = pandapower.from_json_string(text, convert=True)
    except Exception:  # its decoder lets any kind through
        net = None
    if not isinstance(net, pandapower.pandapowerNet):
        raise FileError(path, _NO_NETWORK)
    try:
        return from_pandapower(net)
    except FeederError as error:
        raise FileError(path, str(error)) from None


def from_pandapower(net: Any) -> Feeder:
    """Nodes are named by bus index. Line charging and transformers' iron losses are left out.

    Storage keeps the power that it has in the network, and the phases of a load are added up.
    """
    for table in _UNMODELLED:
        if table in net and len(found := net[table].index[net[table].in_service]):
            raise FeederError(f"{table} {found[0]} has no model here; take it out of service")
    grids = net.ext_grid[net.ext_grid.in_service]
    if len(grids) != 1:
        raise FeederError(
            f"the network has {len(grids)} external grids in service, and a feeder has one; "
            "save one grid's buses alone, with pandapower.toolbox.select_subnet"
        )
    live = {str(bus) for bus in net.bus.index[net.bus.in_service]}
    root = str(grids.bus.iloc[0])
    branches = [b for b in _branches(net) if {b.parent, b.node} <= live]
    for index, backwards in outwards(root, [(b.parent, b.node) for b in branches]):
        branch = branches[index]
        if backwards:
            branch = replace(branch, parent=branch.node, node=branch.parent)
        bus = net.bus.loc[int(branch.node)]
        low, high = (float(bus.get(key, math.nan)) for key in ("min_vm_pu", "max_vm_pu"))
        # pandapower fills in 0 and 2 where a bus has no limits.
        branches[index] = replace(
            branch, v_min=low if low > 0 else 0.95, v_max=high if high < 2 else 1.05
        )
    loads: dict[str, complex] = defaultdict(complex)
    for table, sign in _DRAWS.items():
        for one in net[table][net[table].in_service].itertuples():
            phases = ("_a", "_b", "_c") if table.startswith("asymmetric") else ("",)
            mva = sum(complex(getattr(one, f"p{x}_mw"), getattr(one, f"q{x}_mvar")) for x in phases)
            if math.isnan(abs(mva) + one.scaling):
                raise FeederError(f"{table} {one.Index} has no value for its power; fill it in")
            if str(one.bus) in live:
                loads[str(one.bus)] += sign * one.scaling * mva
    feeder = Feeder(root, tuple(branches), _KVA, float(grids.vm_pu.iloc[0]), dict(loads))
    if stranded := loads.keys() - set(feeder.nodes):
        raise FeederError(f"bus {min(stranded)} is an island with a load; connect it by a line")
    return feeder


def _rated(name: str, ends: tuple[int, int], z: complex, mva: float, element: Any) -> Branch:
    percent = getattr(element, "max_loading_percent", math.nan)
    mva *= element.parallel * element.df * (percent / 100 if percent > 0 else 1)
    if math.isnan(mva):
        raise FeederError(f"{name} has no value for its rating; fill it in")
    p, q, z = _ACTIVE_SHARE * mva, math.sqrt(1 - _ACTIVE_SHARE**2) * mva, z / element.parallel
    return Branch(name, str(ends[0]), str(ends[1]), z.real, z.imag, -p, p, -q, q)


def _branches(net: Any) -> Iterator[Branch]:
    opened = {(s.et, s.element) for s in net.switch.itertuples() if not s.closed}
    for line in net.line[net.line.in_service].itertuples():
        if ("l", line.Index) not in opened:
            kv, name = net.bus.vn_kv[line.from_bus], f"line {line.Index}"
            for key in ("r_ohm_per_km", "x_ohm_per_km", "length_km"):
                if math.isnan(getattr(line, key)):
                    raise FeederError(f"{name} has no value for {key}; fill it in")
            z = complex(line.r_ohm_per_km, line.x_ohm_per_km) * line.length_km / kv**2
            mva = math.sqrt(3) * kv * line.max_i_ka
            yield _rated(name, (line.from_bus, line.to_bus), z, mva, line)
    for one in net.trafo[net.trafo.in_service].itertuples():
        if ("t", one.Index) not in opened:
            name = f"transformer {one.Index}"
            high, low = net.bus.vn_kv[[one.hv_bus, one.lv_bus]]
            ratio = one.vn_hv_kv / one.vn_lv_kv * low / high
            if abs(ratio - 1) > 1e-6 or abs(one.tap_pos - one.tap_neutral) > 0:
                raise FeederError(
                    f"{name} is off its buses' ratio, which has no model here; "
                    "put the external grid at its low side, with that side's voltage"
                )
            x = math.sqrt(max(one.vk_percent**2 - one.vkr_percent**2, 0))
            z = complex(one.vkr_percent, x) / 100 / one.sn_mva * (one.vn_lv_kv / low) ** 2
            yield _rated(name, (one.hv_bus, one.lv_bus), z, one.sn_mva, one)
    for switch in net.switch.itertuples():
        if switch.et == "b" and switch.closed:
            yield Branch(f"switch {switch.Index}", str(switch.bus), str(switch.element), 0, 0)
