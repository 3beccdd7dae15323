# Which accelerators a fit uses. One may change the time, never the answer.
#
# - With many columns, BFGS from the Gram matrix replaces the early Hessians (bfgs.pxd).
# - Otherwise, with many rows, a pilot fit on a share of them is the start (pilot.pxd).
# - A working set of the rows of extreme t spares the other rows most sweeps (working_set.pxd).
#
# A true Hessian always decides convergence. An accelerator that does not suit the data gives up,
# and the solver starts afresh.
#
# The linear scale's loss is convex, so every route leads to its minimum. Any other loss can have
# several, and the route decides which is reached. They differ in which rows the mean passes near,
# so a fit is kept only if it leaves every row's mean close to that of OLS.

from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from mvr._engine.accelerators.bfgs cimport Bfgs, allocate_bfgs, run_bfgs
from mvr._engine.accelerators.pilot cimport run_pilot
from mvr._engine.accelerators.working_set cimport (
    WorkingSet,
    allocate_working_set,
    minimise_with_working_set,
)
from mvr._engine.base.arena cimport Arena, allocate_doubles
from mvr._engine.base.linalg cimport copy
from mvr._engine.base.options cimport Options, turns_on
from mvr._engine.base.request cimport Sums
from mvr._engine.base.sums cimport Shape
from mvr._engine.base.tuning cimport (
    BFGS_PARAMETERS,
    CONVEX_CEILING,
    DISTANT_PILOT_ROWS,
    HOPELESS_SHIFT,
    MANY_ROWS,
    OLS_CEILING,
    PILOT_ROWS,
    SAFE_SHIFT,
    SOME_ROWS,
)
from mvr._engine.base.types cimport (
    BFGS,
    BLOCKED,
    EXPONENTIAL,
    FALL_BACK,
    LINEAR,
    NOT_CONVERGED,
    OK,
    PILOT,
    POWER,
    SOFTPLUS,
    WORKING_SET,
    Scale,
    Status,
    has_constant_scale,
)
from mvr._engine.design.columns cimport has_constant
from mvr._engine.solve.solver cimport minimise
from mvr._engine.solve.start cimport Start
from mvr._engine.solve.state cimport Solver


cdef struct Accelerators:
    const Options* options
    Bfgs bfgs
    WorkingSet working_set
    double* start  # the theta that one accelerator leaves for the next
    double other_loss  # at a minimum that was reached and not kept; else infinite


cdef inline void allocate_accelerators(
    Accelerators* self, Arena* arena, Shape shape
) noexcept nogil:
    allocate_bfgs(&self.bfgs, arena, shape)
    allocate_working_set(&self.working_set, arena, shape)
    self.start = allocate_doubles(arena, shape.x + shape.z)


cdef inline bint suits_bfgs(const Accelerators* self, const Solver* solver) noexcept nogil:
    cdef bint pays = solver.source.rows >= MANY_ROWS and solver.size >= BFGS_PARAMETERS
    # It trades Hessians for more sweeps, which is a loss where the rows are far away.
    if solver.source.distant or not has_constant(&solver.design.z):
        return False
    return turns_on(self.options, BFGS, pays)


cdef inline bint suits_pilot(const Accelerators* self, const Solver* solver) noexcept nogil:
    """With fewer rows its sampling error is large, and Glejser's start is better."""
    cdef int64_t each = DISTANT_PILOT_ROWS if solver.source.distant else PILOT_ROWS
    cdef bint pays = solver.source.rows >= max(each * solver.size, <int64_t>MANY_ROWS)
    return turns_on(self.options, PILOT, pays)


cdef inline Status head_start(Accelerators* self, Solver* solver, double* error) noexcept nogil:
    """Bring solver.here near the optimum, and set how near if that is known."""
    cdef Status status = FALL_BACK
    if not solver.source.samples:
        return FALL_BACK
    if suits_bfgs(self, solver):
        status = run_bfgs(&self.bfgs, solver)
    if status == OK:
        error[0] = self.bfgs.error
    elif status == FALL_BACK and suits_pilot(self, solver):
        status = run_pilot(solver)
    return status


cdef inline Start start_here(
    Accelerators* self, const Solver* solver, double ceiling
) noexcept nogil:
    copy(self.start, solver.here.theta, solver.size)
    return Start(theta=self.start, ceiling=ceiling)


cdef inline bint suits_working_set(const Accelerators* self, const Solver* solver) noexcept nogil:
    cdef bint pays = solver.source.rows >= SOME_ROWS
    return solver.source.subset != NULL and turns_on(self.options, WORKING_SET, pays)


cdef inline Status go_on_from(
    Accelerators* self, Solver* solver, Start start, double error
) noexcept nogil:
    if suits_working_set(self, solver):
        return minimise_with_working_set(&self.working_set, solver, start, error)
    return minimise(solver, start)


cdef inline Status shorten_convex(Accelerators* self, Solver* solver, Start start) noexcept nogil:
    cdef double error = 1
    cdef Status status = FALL_BACK
    if start.theta == NULL:
        status = head_start(self, solver, &error)
    elif solver.source.rows >= MANY_ROWS and suits_working_set(self, solver):
        return go_on_from(self, solver, start, error)
    if status == OK:
        return go_on_from(self, solver, start_here(self, solver, OLS_CEILING), error)
    if status != FALL_BACK or not suits_working_set(self, solver):
        return status
    # Plain steps cost less for as long as no row holds them back.
    solver.hands_over = True
    status = minimise(solver, start)
    solver.hands_over = False
    if status != BLOCKED:
        return status
    start = start_here(self, solver, CONVEX_CEILING if start.theta == NULL else start.ceiling)
    return go_on_from(self, solver, start, error)


cdef inline Status shorten_near_ols(Accelerators* self, Solver* solver) noexcept nogil:
    cdef const Sums* sums = &solver.here.sums
    cdef double error = 1
    cdef Status status
    solver.baseline = solver.ols_point
    if solver.source.guesses:
        status = minimise(solver, given_start(NULL))
    else:
        status = head_start(self, solver, &error)
        if status != OK or not sums.greatest.shift <= SAFE_SHIFT:
            return FALL_BACK if status == OK else status
        status = go_on_from(self, solver, start_here(self, solver, OLS_CEILING), error)
    if status == OK and not sums.greatest.shift <= SAFE_SHIFT:
        self.other_loss = sums.total.loss
        return FALL_BACK
    return FALL_BACK if status == NOT_CONVERGED else status


cdef inline bint is_convex_in_gamma(const Scale* scale) noexcept nogil:
    """With beta held. Otherwise the loss can have several minima even at the mean of OLS."""
    return scale.kind in (EXPONENTIAL, SOFTPLUS) or scale.kind == POWER and scale.exponent >= 1


cdef inline Status minimise_quickly(Accelerators* self, Solver* solver, Start start) noexcept nogil:
    """As `minimise`. Afterwards solver.source may be the working set's model."""
    cdef Solver quick = solver[0]
    cdef Status status = FALL_BACK
    self.other_loss = INFINITY
    # With a constant scale OLS is the answer, however many rows there are.
    if not has_constant_scale(solver.design):
        if solver.design.scale.kind == LINEAR:
            status = shorten_convex(self, &quick, start)
        elif start.theta == NULL and is_convex_in_gamma(&solver.design.scale):
            status = shorten_near_ols(self, &quick)
    if status == FALL_BACK:
        solver.state.best_loss = INFINITY
        return minimise(solver, start)
    solver.source, solver.iterations = quick.source, quick.iterations
    return status
