# Which of the solver's forms runs.

from libc.math cimport INFINITY

from mvr._engine.barrier cimport minimise
from mvr._engine.columns cimport has_constant
from mvr._engine.linalg cimport copy
from mvr._engine.newton cimport newton
from mvr._engine.solver cimport Solver, approach
from mvr._engine.start cimport Start, has_many_rows
from mvr._engine.tails cimport Model, minimise_with_tails
from mvr._engine.types cimport BLOCKED, NOT_CONVERGED, OK, Status


cdef enum:
    SOME_ROWS = 768  # from here on the tail model pays, once the constraint is in the way


cdef inline Status solve_from(Solver* solver, Model* model, Start start) noexcept nogil:
    """Minimise the loss. This may overwrite start.theta."""
    cdef bint can_split = solver.source.subset != NULL
    cdef bint split = can_split and has_many_rows(solver)
    cdef Status status
    if not has_constant(&solver.design.spread):
        start.ceiling = INFINITY  # OLS is then no special case of the model
    if can_split and not split and solver.design.scale.bounded:
        status = approach(solver, start.theta, start.ceiling)
        if status == OK:
            status = newton(solver, 0)
        if status != BLOCKED:
            return status
        copy(start.theta, solver.here.theta, solver.size)
        split = True
    if split:
        copy(solver.here.theta, start.theta, solver.size)
        status = minimise_with_tails(model, solver, start.error)
        if status != NOT_CONVERGED:
            return status
    status = approach(solver, start.theta, start.ceiling)
    return minimise(solver) if status == OK else status
