import numpy as np
import pandapower
import pytest

from gridcore.errors import TielineError
from market.flexibility import ac, network
from market.flexibility.case import Case, Market
from market.flexibility.files import from_pandapower, read_feeder
from tests.support.environment import shared
from tieline.simulation.markets.flexibility.examples import feeder15, feeder33

HEADER = "branch,from_node,to_node,r_pu,x_pu,p_min_pu,p_max_pu,q_min_pu,q_max_pu,v_min_pu,v_max_pu"
REST = "0.01,0.02,-0.2,0.2,-0.2,0.2,0.95,1.05"


def saved(folder, *rows, header=HEADER):
    path = folder / "feeder.csv"
    path.write_text("\n".join([header, *rows]) + "\n")
    return path


def own_loads_only(feeder):
    case = Case(feeder, Market(prices=(0.1,), facilities=()))
    return network.flows(case, np.zeros((0, 1)), np.zeros((0, 1)))


def test_the_built_in_feeder_is_the_papers():
    assert read_feeder(shared("data/feeder15.csv")) == feeder15()


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (f"3,2,2,{REST}", "line 4: branch 3, from node 2 to node 2, closes a loop"),
        (f"3,2,0,{REST}", "line 4: branch 3, from node 2 to node 0, closes a loop"),
        (f"3,1,2,{REST}", "line 4: branch 3, .* closes a loop"),
        (f"3,7,8,{REST}", "line 4: branch 3, from node 7 to node 8, is on an island"),
        (f"3,3,2,{REST}", "line 4: branch 3, .* points towards the substation"),
        (f"3,,3,{REST}", "line 4: branch 3 has no value for from_node"),
        ("3,2,3,0.01,,-0.2,0.2,-0.2,0.2,0.95,1.05", "line 4: branch 3 has no value for x_pu"),
        ("Total,,,0.02,0.04", "line 4: 'Total' looks like a row of sums"),
        (",,,0.02,0.04", "line 4: the branch has no name"),
        ("3,2,3,0.01,0.02", "line 4: branch 3 has no value for p_min_pu"),
        ("3,2,3,NaN,0.02,-0.2,0.2,-0.2,0.2,0.95,1.05", "line 4: .*r_pu: 'NaN' is not a number"),
        ("3,2,3,0.01,0.02,0.2,-0.2,-0.2,0.2,0.95,1.05", "line 4: branch 3 has p_min above p_max"),
        ("3,2,3,0.01,0.02,-0.2,0.2,-0.2,0.2,220,240", "line 4: branch 3 .* per unit"),
    ],
)
def test_a_fault_is_named_by_line_and_branch(tmp_path, row, message):
    with pytest.raises(TielineError, match=message):
        read_feeder(saved(tmp_path, f"1,0,1,{REST}", f"2,1,2,{REST}", row))


def test_rows_come_in_any_order_with_named_nodes_and_loads(tmp_path):
    rows = (f"b,mill,farm,{REST},30,10", f"a,station,mill,{REST},70,0")
    feeder = read_feeder(saved(tmp_path, *rows, header=f"{HEADER},Load kW,load_kvar"))
    flows = own_loads_only(feeder)
    assert feeder.nodes == ["station", "farm", "mill"]
    assert flows.kw[:, 0].tolist() == [100, 30, 100]
    mill = 1 - 2 * (0.01 * 0.1 + 0.02 * 0.01)
    farm = mill - 2 * (0.01 * 0.03 + 0.02 * 0.01)
    assert flows.voltages[:, 0] ** 2 == pytest.approx([1, farm, mill])


def test_half_a_load_is_refused(tmp_path):
    with pytest.raises(TielineError, match="both load_kw and load_kvar"):
        read_feeder(saved(tmp_path, f"1,0,1,{REST},5", header=f"{HEADER},load_kw"))


def test_a_spreadsheets_copy_reads_the_same(tmp_path):
    plain = saved(tmp_path, f"1,0,1,{REST}", f"2,1,2,{REST}")
    text = (
        plain.read_text()
        .replace("1,0,1,", "1.0,0.0,1.0,")
        .replace(",", ";")
        .replace(".", ",")
        .upper()
    )
    (other := tmp_path / "other.csv").write_text(f"North feeder\n\n{text}\n", "utf-16")
    assert read_feeder(other) == read_feeder(plain)


def test_the_33_bus_feeder_has_its_published_voltage_and_losses():
    feeder = feeder33()
    check = ac.check(feeder, own_loads_only(feeder))
    assert len(feeder.branches) == 32
    assert check.voltages.min() == pytest.approx(0.9131, abs=1e-4)
    assert check.losses_kw[0] == pytest.approx(202.7, abs=0.1)
    assert 0.002 < check.error < 0.004


def village():
    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 5, [20, 0.4, 0.4, 0.4, 0.4])
    pandapower.create_ext_grid(net, 0, vm_pu=1.02)
    pandapower.create_transformer_from_parameters(net, 0, 1, 0.4, 20, 0.4, 1.4, 6, 0, 0)
    for ends in ((2, 1), (2, 3), (1, 3)):
        pandapower.create_line_from_parameters(net, *ends, 0.2, 0.2, 0.08, 0, 0.27)
    pandapower.create_switch(net, 3, 2, "l", closed=False)
    pandapower.create_switch(net, 3, 4, "b")
    pandapower.create_load(net, 4, 0.06, 0.02)
    pandapower.create_sgen(net, 2, 0.01)
    return net


def test_a_saved_network_gives_the_voltages_that_pandapower_finds_in_it(tmp_path):
    net = village()
    pandapower.to_json(net, str(tmp_path / "net.json"))
    feeder = read_feeder(tmp_path / "net.json")
    pandapower.runpp(net, numba=False)
    theirs = net.res_bus.vm_pu[[int(node) for node in feeder.nodes]].to_numpy()
    assert ac.check(feeder, own_loads_only(feeder)).voltages[:, 0] == pytest.approx(theirs, 1e-5)
    assert np.hypot(feeder.branches[0].p_max, feeder.branches[0].q_max) == pytest.approx(
        0.187, 1e-3
    )


@pytest.mark.parametrize(
    ("table", "index", "column", "value", "message"),
    [
        ("switch", 0, "closed", True, "line 2, .* closes a loop"),
        ("line", 0, "in_service", False, "line 1, .* is on an island"),
        ("switch", 1, "closed", False, "bus 4 is an island"),
        ("line", 1, "x_ohm_per_km", np.nan, "line 1 has no value for x_ohm_per_km"),
        ("load", 0, "p_mw", np.nan, "load 0 has no value"),
        ("trafo", 0, "vn_lv_kv", 0.42, "transformer 0 is off its buses' ratio"),
        ("ext_grid", 0, "in_service", False, "0 external grids"),
    ],
)
def test_a_networks_fault_is_named(table, index, column, value, message):
    net = village()
    net[table].loc[index, column] = value
    with pytest.raises(TielineError, match=message):
        from_pandapower(net)


@pytest.mark.parametrize("text", ["{}", "[1", ""])
def test_other_json_is_refused(tmp_path, text):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(TielineError, match="not a pandapower network"):
        read_feeder(tmp_path / "net.json")


def test_a_network_that_is_no_json_is_named_by_line(tmp_path):
    (tmp_path / "net.json").write_text('{\n"bus": [,]\n}')
    with pytest.raises(TielineError, match="line 2: not valid JSON"):
        read_feeder(tmp_path / "net.json")


@pytest.mark.parametrize("name", ["cigre", "european"])
def test_pandapowers_own_feeders_load_with_all_their_power(name):
    from pandapower import networks

    if name == "cigre":
        net = networks.create_cigre_network_mv("all")
        mw = net.load.p_mw.sum() + net.storage.p_mw.sum() - net.sgen.p_mw.sum()
    else:
        net = networks.ieee_european_lv_asymmetric()
        mw = net.asymmetric_load[["p_a_mw", "p_b_mw", "p_c_mw"]].sum().sum()
    assert sum(from_pandapower(net).loads.values()).real == pytest.approx(1000 * mw)


def test_a_network_of_two_feeders_is_refused_with_the_way_to_split_it():
    import pandapower

    net = pandapower.create_empty_network()
    for _ in range(2):
        pandapower.create_ext_grid(net, pandapower.create_bus(net, 20))
    with pytest.raises(TielineError, match=r"2 external grids .*select_subnet"):
        from_pandapower(net)
