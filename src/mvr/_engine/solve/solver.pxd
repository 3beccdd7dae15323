# The solver: damped Newton, a barrier for t > 0, and ways to need fewer sweeps.
#
# It never sees a row. It asks a Source for sums, in coordinates where OLS has a loss of 1.
#
# 1. Start (start.pxd) from OLS, with the scale from a regression of its absolute residuals.
# 2. Take Newton steps with a line search (newton.pxd). The loss is convex only for the linear
#    scale, so an indefinite Hessian gets a positive definite stand-in (state.pxd).
# 3. Only if steps run into t = 0, follow a log barrier to its end (barrier.pxd).
#
# That is the whole method. These accelerators shorten it:
#
# - With many rows, a pilot fit on a share of them is the start (start.pxd).
# - With many columns, BFGS from the Gram matrix replaces the early Hessians (bfgs.pxd).
# - A working set holds the few rows of extreme t. Steps 2 and 3 then run on their exact loss plus
#   a quadratic model of the rest, and only renewing the model takes a sweep (working_set.pxd,
#   model.pxd).
# - For the linear scale, primal-dual steps go most of the barrier's way (primal_dual.pxd).
# - For exp, scales that are bound for zero jump there (vanishing.pxd).
#
# An accelerator that does not suit the data gives up, and the plain method goes on.
# None decides convergence: a true Hessian always does. bench/accelerators.py measures each.

from libc.math cimport INFINITY

from mvr._engine.base.linalg cimport copy
from mvr._engine.base.tuning cimport SOME_ROWS
from mvr._engine.base.types cimport BLOCKED, FALL_BACK, OK, WORKING_SET, Status
from mvr._engine.design.columns cimport has_constant
from mvr._engine.solve.barrier cimport minimise, minimise_under_barrier, resume_path
from mvr._engine.solve.model cimport WorkingSet
from mvr._engine.solve.primal_dual cimport can_keep_duals
from mvr._engine.solve.start cimport Start
from mvr._engine.solve.state cimport Solver, approach, has_many_rows, uses
from mvr._engine.solve.vanishing cimport newton_with_jumps
from mvr._engine.solve.working_set cimport minimise_with_working_set


cdef inline Status solve_from(Solver* solver, WorkingSet* working_set, Start start) noexcept nogil:
    """Minimise the loss. This may overwrite start.theta."""
    cdef Status status
    if not has_constant(&solver.design.z):
        start.ceiling = INFINITY  # OLS is then no special case of the model
    if not suits_working_set(solver, start):
        return minimise_from(solver, start)
    if not has_many_rows(solver):
        status = newton_while_easy(solver, start)
        if status != BLOCKED:
            return status
    copy(solver.here.theta, start.theta, solver.size)
    status = minimise_with_working_set(working_set, solver, start.error, start.ceiling)
    return do_without_working_set(solver, working_set, start) if status == FALL_BACK else status


cdef inline bint suits_working_set(const Solver* solver, Start start) noexcept nogil:
    cdef bint offered = solver.source.subset != NULL and uses(solver, WORKING_SET)
    return offered and solver.source.rows >= SOME_ROWS and not start.crowded


cdef inline Status minimise_from(Solver* solver, Start start) noexcept nogil:
    """The plain method, on all the rows."""
    cdef Status status = approach(solver, start.theta, start.ceiling)
    return minimise(solver) if status == OK else status


cdef inline Status newton_while_easy(Solver* solver, Start start) noexcept nogil:
    """BLOCKED as soon as a few rows hold the steps back, with start.theta moved up to there."""
    cdef Status status = approach(solver, start.theta, start.ceiling)
    if status == OK:
        status = newton_with_jumps(solver, 0, True)
    if status == BLOCKED:
        copy(start.theta, solver.here.theta, solver.size)
    return status


cdef inline Status do_without_working_set(
    Solver* solver, const WorkingSet* working_set, Start start
) noexcept nogil:
    """After the working set has given up, since too many of the rows are hard."""
    cdef Status status
    if can_keep_duals(solver):
        copy(solver.here.theta, solver.ols_point, solver.size)
        return minimise_under_barrier(solver)
    if working_set.rounds > 0:
        copy(start.theta, working_set.anchor, solver.size)
    elif start.barrier > 0:
        copy(solver.here.theta, start.theta, solver.size)
        status = resume_path(solver, start.barrier)
        if status != FALL_BACK:
            return status
    return minimise_from(solver, start)
