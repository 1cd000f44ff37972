"""Handing a linear or mixed-integer program to HiGHS."""

import highspy
from scipy.sparse import csc_array

from market.history import Floats

# With a good start given, these searches for one would take most of the time.
NO_HEURISTICS = {
    f"mip_heuristic_run_{name}": False
    for name in ("rins", "rens", "root_reduced_cost", "feasibility_jump")
}


def solver_for(
    cost: Floats,
    matrix: csc_array,
    *,
    rows: tuple[Floats, Floats],
    columns: tuple[Floats, Floats],
    integer: list[bool],
    **options: bool | float | str,
) -> highspy.Highs:
    """Ready to minimise. `rows` and `columns` are lower and upper bounds."""
    model = highspy.HighsLp()
    model.num_row_, model.num_col_ = matrix.shape
    model.col_cost_ = cost
    model.row_lower_, model.row_upper_ = rows
    model.col_lower_, model.col_upper_ = columns
    model.a_matrix_.start_, model.a_matrix_.index_ = matrix.indptr, matrix.indices
    model.a_matrix_.value_ = matrix.data
    model.integrality_ = [highspy.HighsVarType(int(flag)) for flag in integer]
    solver = highspy.Highs()  # type: ignore[no-untyped-call]
    for name, value in {"output_flag": False, **options}.items():
        solver.setOptionValue(name, value)
    solver.passModel(model)
    return solver
