# The solver: a start, damped Newton, and a barrier for t > 0.
#
# It never sees a row. It asks a Source for sums, in coordinates where OLS has a loss of 1.
#
# This is the whole method, and it defines the answer. The folder accelerators has ways to reach
# that answer in fewer sweeps.

from mvr._engine.base.types cimport BLOCKED, OK, Status
from mvr._engine.solve.barrier cimport minimise_under_barrier
from mvr._engine.solve.newton cimport newton
from mvr._engine.solve.start cimport Start, approach, guess_start
from mvr._engine.solve.state cimport Solver


cdef inline Status minimise(Solver* solver, Start start) noexcept nogil:
    """Leave solver.here at the minimum of the loss."""
    cdef Status status = OK
    solver.state.on_path = False

    # 1. Start from OLS, with the scale from a regression of its absolute residuals (start.pxd).
    if start.theta == NULL:
        status = guess_start(&start, solver)
    if status == OK:
        status = approach(solver, start)

    # 2. Take Newton steps with a line search (newton.pxd). The loss is convex only for the linear
    #    scale, so an indefinite Hessian gets a positive definite stand-in (state.pxd).
    if status == OK:
        status = newton(solver, 1)

    # 3. Only if the steps run into t = 0, follow a log barrier to its end (barrier.pxd).
    if status == BLOCKED and not solver.hands_over:
        status = minimise_under_barrier(solver)
    return status
