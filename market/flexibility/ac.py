"""Checking a schedule with a full AC power flow, as the market's model has no losses."""

from dataclasses import dataclass

import numpy as np

from market.flexibility.case import ClearingError
from market.flexibility.feeder import Feeder
from market.flexibility.network import Flows
from market.history import Floats

_LEAST_PU = 1e-7  # a closed switch has no impedance, which a power flow cannot take


@dataclass(frozen=True)
class AcCheck:
    voltages: Floats  # by node and slot
    error: float  # the linear model's largest, in pu
    violation: float  # the furthest that a voltage is outside its limits, in pu
    losses_kw: Floats


def check(feeder: Feeder, linear: Flows, past: int = 0) -> AcCheck:
    """Each slot is an island of one pandapower network, so that one run solves them all.

    The limits are not applied to the `past` slots.
    """
    import pandapower

    mva, (nodes, slots) = feeder.base_kva / 1000, linear.voltages.shape
    net = pandapower.create_empty_network(sn_mva=mva)
    buses = np.reshape(pandapower.create_buses(net, nodes * slots, vn_kv=1.0), (nodes, slots))
    for root in buses[0]:
        pandapower.create_ext_grid(net, root, vm_pu=feeder.source_voltage)
    ohms = np.repeat([complex(b.r, b.x or _LEAST_PU) / mva for b in feeder.branches], slots)
    parents = buses[[feeder.row(branch.parent) for branch in feeder.branches]]
    pandapower.create_lines_from_parameters(
        net, parents.ravel(), buses[1:].ravel(), 1.0, ohms.real, ohms.imag, 0.0, max_i_ka=1.0
    )
    mw, mvar = linear.load.reshape(2, -1) / 1000
    pandapower.create_loads(net, buses.ravel(), mw, mvar)
    try:
        pandapower.runpp(net, numba=False, init="flat", tolerance_mva=1e-7, max_iteration=30)
    except pandapower.LoadflowNotConverged:
        raise ClearingError(
            "the AC power flow has no solution for this schedule; raise the feeder's v_min"
        ) from None
    voltages = net.res_bus.vm_pu.to_numpy()[buses]
    low, high = np.array([[[b.v_min], [b.v_max]] for b in feeder.branches]).swapaxes(0, 1)
    return AcCheck(
        voltages,
        error=float(np.abs(voltages - linear.voltages).max()),
        violation=float(
            np.maximum(low - voltages[1:], voltages[1:] - high)[:, past:].max(initial=0)
        ),
        losses_kw=1000 * net.res_line.pl_mw.to_numpy().reshape(-1, slots).sum(0),
    )
