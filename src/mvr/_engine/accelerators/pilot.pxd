# A rough fit on a share of the rows, from which all the rows need about two Newton steps.

from libc.math cimport sqrt

from mvr._engine.base.request cimport Total
from mvr._engine.base.tuning cimport ANY_LOSS, MAX_PILOT_ITERATIONS, PILOT_STRIDE, PILOT_TOLERANCE
from mvr._engine.base.types cimport FALL_BACK, INTERRUPTED, OK, Status
from mvr._engine.solve.solver cimport minimise
from mvr._engine.solve.start cimport Start
from mvr._engine.solve.state cimport Solver, side_run


cdef inline Status run_pilot(Solver* solver) noexcept nogil:
    """Leave the fit in solver.here, with the sample's sums. FALL_BACK if it is no use."""
    cdef Solver pilot = side_run(solver, MAX_PILOT_ITERATIONS)
    cdef const Total* total = &solver.here.sums.total
    cdef Status status
    pilot.stride, pilot.rough, pilot.baseline = PILOT_STRIDE, True, NULL
    pilot.tolerance = PILOT_TOLERANCE * sqrt(
        sqrt(<double>solver.size * PILOT_STRIDE / solver.source.rows)
    )
    status = minimise(&pilot, Start(theta=solver.ols_point, ceiling=ANY_LOSS))
    solver.state.on_path = False
    if status == INTERRUPTED:
        return status
    return OK if total.weight > 0 and total.vanished == 0 else FALL_BACK
