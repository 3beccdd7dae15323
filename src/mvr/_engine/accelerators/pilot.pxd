# A rough fit on a share of the rows, from which all the rows need about two Newton steps.

from libc.math cimport sqrt

from mvr._engine.accelerators.route cimport Route, side_route
from mvr._engine.base.request cimport Request, Source, Sums, Total
from mvr._engine.base.tuning cimport (
    ANY_LOSS,
    MAX_PILOT_ITERATIONS,
    PILOT_STRIDE,
    PILOT_TOLERANCE,
    ROUGH_BARRIER,
)
from mvr._engine.base.types cimport Status
from mvr._engine.solve.solver cimport minimise
from mvr._engine.solve.start cimport Start
from mvr._engine.solve.state cimport ABANDONED, DONE, SWEEP_FAILED, Checkpoint, Solver


cdef inline Status sweep_share(void* context, const Request* request, Sums* sums) noexcept nogil:
    cdef Source* whole = <Source*>context
    cdef Request thinned = request[0]
    thinned.stride = PILOT_STRIDE
    return whole.sweep(whole.context, &thinned, sums)


cdef inline Source share_of(Source* whole) noexcept nogil:
    """One row in PILOT_STRIDE. It only sweeps."""
    cdef Source share = whole[0]
    share.context, share.sweep, share.rows = whole, sweep_share, whole.rows // PILOT_STRIDE
    return share


cdef inline Checkpoint run_pilot(Solver* solver) noexcept nogil:
    """Leave the fit in solver.here, with the sample's sums. ABANDONED if it is no use."""
    cdef Route pilot = side_route(solver, MAX_PILOT_ITERATIONS)
    cdef Source share = share_of(solver.source)
    cdef const Total* total = &solver.here.sums.total
    cdef Checkpoint reached
    pilot.solver.source, pilot.solver.enough_barrier, pilot.baseline = &share, ROUGH_BARRIER, NULL
    pilot.solver.tolerance = PILOT_TOLERANCE * sqrt(
        sqrt(<double>solver.size * PILOT_STRIDE / solver.source.rows)
    )
    reached = minimise(&pilot.solver, Start(theta=solver.ols_point, ceiling=ANY_LOSS))
    solver.state.on_path = False
    if reached == SWEEP_FAILED:
        return reached
    return DONE if total.weight > 0 and total.vanished == 0 else ABANDONED
