# The solver: a start, damped Newton, and a barrier for t > 0.
#
# It never sees a row. It asks a Source for sums, in coordinates where OLS has a loss of 1.
#
# This is the whole method, and it defines the answer.

from mvr._engine.solve.barrier cimport minimise_under_barrier
from mvr._engine.solve.newton cimport newton
from mvr._engine.solve.start cimport Start, approach, guess_start
from mvr._engine.solve.state cimport BARRIER_NEXT, BLOCKED, DONE, Checkpoint, Solver, tell


cdef inline Checkpoint minimise(Solver* solver, Start start) noexcept nogil:
    """Leave solver.here at the minimum of the loss."""
    cdef Checkpoint reached = DONE
    solver.state.on_path = False

    # 1. Start from OLS, with the scale from a regression of its absolute residuals (start.pxd).
    if start.theta == NULL:
        reached = guess_start(&start, solver)
    if reached == DONE:
        reached = approach(solver, start)

    # 2. Take Newton steps with a line search (newton.pxd). The loss is convex only for the linear
    #    scale, so an indefinite Hessian gets a positive definite stand-in (state.pxd).
    if reached == DONE:
        reached = newton(solver, 1)

    # 3. Only if the steps run into t = 0, follow a log barrier to its end (barrier.pxd).
    if reached == BLOCKED and tell(solver, BARRIER_NEXT, solver.here, 0) == DONE:
        reached = minimise_under_barrier(solver)
    return reached
