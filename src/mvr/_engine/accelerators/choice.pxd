# Which accelerators a fit uses. One may change the time, never the answer.
#
# - With many columns, BFGS steps replace most of the Hessians (bfgs.pxd).
# - With many rows, a pilot fit on a share of them is the start (pilot.pxd).
# - A working set of the rows of extreme t spares the other rows most sweeps (working_set.pxd).
#
# A true Hessian always decides convergence. An accelerator that does not suit the data gives up,
# and the solver starts afresh.
#
# The linear scale's loss is convex, so every route leads to its minimum. Any other loss can have
# several, and the route decides which is reached. They differ in which rows the mean passes near.
# So once a fit has left the plain method's route, Route.baseline is OLS, and the fit is kept only
# if every row's mean stays near that. A route from another start, as a pilot's or the stand-ins',
# also needs data in which no row of z is remote enough to steer the plain method elsewhere.

from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from mvr._engine.accelerators.bfgs cimport (
    Bfgs,
    allocate_bfgs,
    bfgs_from_newton,
    bfgs_from_ols,
    return_to_newton,
)
from mvr._engine.accelerators.pilot cimport run_pilot
from mvr._engine.accelerators.route cimport Route, leaves_ols_route, new_route, route_of
from mvr._engine.accelerators.working_set cimport (
    WorkingSet,
    allocate_working_set,
    has_hard_rows,
    minimise_with_working_set,
)
from mvr._engine.base.arena cimport Arena, allocate_doubles
from mvr._engine.base.linalg cimport add_multiple, copy
from mvr._engine.base.options cimport Options, turns_on
from mvr._engine.base.sums cimport Shape
from mvr._engine.base.tuning cimport (
    BFGS_ERROR,
    BFGS_PARAMETERS,
    CHECKED_PILOT_ROWS,
    CONVEX_CEILING,
    DISTANT_PILOT_ROWS,
    GIVEN_CEILING,
    HARD_T,
    MANY_ROWS,
    OLS_CEILING,
    ONE_NEWTON_STEP,
    PILOT_ROWS,
    SOME_ROWS,
    WIDE_PARAMETERS,
)
from mvr._engine.base.types cimport (
    BFGS,
    EXPONENTIAL,
    LINEAR,
    PILOT,
    POWER,
    SOFTPLUS,
    WORKING_SET,
    Scale,
    has_constant_scale,
)
from mvr._engine.design.columns cimport has_constant
from mvr._engine.solve.solver cimport minimise
from mvr._engine.solve.start cimport Start, guess_start
from mvr._engine.solve.state cimport (
    ABANDONED,
    BLOCKED,
    DONE,
    PAUSED,
    UNFINISHED,
    Checkpoint,
    Solver,
)


cdef struct Accelerators:
    const Options* options
    Bfgs bfgs
    WorkingSet working_set
    double* start  # the theta that one accelerator leaves for the next
    const double* baseline  # OLS, or NULL for a convex loss


cdef inline void allocate_accelerators(
    Accelerators* self, Arena* arena, Shape shape
) noexcept nogil:
    allocate_bfgs(&self.bfgs, arena, shape)
    allocate_working_set(&self.working_set, arena, shape)
    self.start = allocate_doubles(arena, shape.x + shape.z)


cdef inline bint may_accelerate(const Options* options, int64_t rows) noexcept nogil:
    return (rows >= SOME_ROWS or options.forced) and options.absorbed == NULL


cdef inline bint suits_bfgs(
    const Accelerators* self, const Solver* solver, int parameters
) noexcept nogil:
    cdef bint pays = solver.source.rows >= MANY_ROWS and solver.size >= parameters
    # It trades Hessians for more sweeps, which is a loss where the rows are far away.
    cdef bint near = solver.source.samples and not solver.source.distant
    return near and turns_on(self.options, BFGS, pays)


cdef inline bint suits_pilot(const Accelerators* self, const Solver* solver) noexcept nogil:
    """With fewer rows its sampling error is large, and Glejser's start is better."""
    cdef int64_t each = DISTANT_PILOT_ROWS if solver.source.distant else PILOT_ROWS
    cdef bint pays
    # Only the working set checks its route, and where the rows are far away a failed one is dear.
    if self.baseline != NULL:
        each = CHECKED_PILOT_ROWS
        if solver.source.distant or not suits_working_set(self, solver, MANY_ROWS):
            return False
    pays = solver.source.rows >= max(each * solver.size, <int64_t>MANY_ROWS)
    return solver.source.samples and turns_on(self.options, PILOT, pays)


cdef inline bint suits_working_set(
    const Accelerators* self, const Solver* solver, int64_t rows
) noexcept nogil:
    cdef bint pays = solver.source.rows >= rows
    return solver.source.subset != NULL and turns_on(self.options, WORKING_SET, pays)


cdef inline Start start_here(
    Accelerators* self, const Solver* solver, double ceiling
) noexcept nogil:
    copy(self.start, solver.here.theta, solver.size)
    return Start(theta=self.start, ceiling=ceiling)


cdef inline Checkpoint go_on_with_working_set(
    Accelerators* self, Solver* solver, Start start
) noexcept nogil:
    route_of(solver).baseline = self.baseline
    return minimise_with_working_set(&self.working_set, solver, start)


cdef inline Checkpoint go_on_from_pilot(Accelerators* self, Solver* solver) noexcept nogil:
    cdef Start start = start_here(self, solver, OLS_CEILING)
    # Such a route goes on to its end, since a lower minimum there is worth a warning.
    route_of(solver).is_from_pilot = self.baseline != NULL
    if suits_working_set(self, solver, MANY_ROWS):
        return go_on_with_working_set(self, solver, start)
    return minimise(solver, start)


cdef inline Checkpoint go_on_from_start(
    Accelerators* self, Solver* solver, Start* start
) noexcept nogil:
    """Set the start if there is none, which spares the plain method a sweep if it is needed."""
    cdef Checkpoint reached = DONE
    if solver.source.guesses:
        return minimise(solver, start[0])
    if route_of(solver).baseline != NULL:  # this is the plain method's route
        route_of(solver).baseline, route_of(solver).uses_working_set = NULL, False
    if start.theta == NULL:
        reached = guess_start(start, solver)
    if reached != DONE:
        return reached
    if suits_working_set(self, solver, MANY_ROWS):
        if has_hard_rows(&self.working_set, solver, start.theta):
            return go_on_with_working_set(self, solver, start[0])
    return minimise(solver, start[0])


cdef inline Checkpoint finish_by_bfgs(Accelerators* self, Solver* solver) noexcept nogil:
    cdef const double* baseline = route_of(solver).baseline
    cdef Checkpoint reached
    if route_of(solver).uses_working_set and solver.here.sums.least.t < HARD_T:
        add_multiple(solver.here.theta, 1, solver.step, solver.size)
        return BLOCKED
    route_of(solver).baseline, route_of(solver).pauses_at = self.baseline, 0
    reached = bfgs_from_newton(&self.bfgs, solver)
    if self.bfgs.count <= 1:  # the first step is Newton's own
        route_of(solver).baseline = baseline
    elif reached == DONE and self.baseline != NULL and self.bfgs.error > ONE_NEWTON_STEP:
        return ABANDONED  # only quick convergence shows that Newton would end at the same point
    return return_to_newton(&self.bfgs, solver) if reached == DONE else reached


cdef inline Checkpoint shorten(Accelerators* self, Solver* solver, Start* start) noexcept nogil:
    cdef bint given = start.theta != NULL
    cdef Checkpoint reached = ABANDONED
    cdef Route* route = route_of(solver)
    route.baseline = self.baseline
    route.uses_working_set = suits_working_set(self, solver, SOME_ROWS)
    route.pauses_at = BFGS_ERROR if suits_bfgs(self, solver, BFGS_PARAMETERS) else 0

    # 1. BFGS from OLS, or else Newton's method from a pilot or from its own start.
    if not given and has_constant(&solver.design.z) and suits_bfgs(self, solver, WIDE_PARAMETERS):
        reached = bfgs_from_ols(&self.bfgs, solver)
    if reached == DONE:
        reached = return_to_newton(&self.bfgs, solver)
    elif reached == ABANDONED:
        if not given and suits_pilot(self, solver):
            reached = run_pilot(solver)
        if reached == DONE:
            reached = go_on_from_pilot(self, solver)
        elif reached == ABANDONED:
            reached = go_on_from_start(self, solver, start)

    # 2. BFGS near the minimum.
    if reached == PAUSED:
        reached = finish_by_bfgs(self, solver)

    # 3. The working set, if a few rows have held the steps back.
    if reached == BLOCKED and route.uses_working_set:
        return go_on_with_working_set(
            self, solver, start_here(self, solver, GIVEN_CEILING if given else CONVEX_CEILING)
        )
    return ABANDONED if reached == BLOCKED or reached == UNFINISHED else reached


cdef inline bint is_convex_in_gamma(const Scale* scale) noexcept nogil:
    """With beta held. Otherwise the loss can have several minima even at the mean of OLS."""
    return scale.kind in (EXPONENTIAL, SOFTPLUS) or scale.kind == POWER and scale.exponent >= 1


cdef inline Checkpoint minimise_quickly(
    Accelerators* self, Solver* solver, Start start, double* other_loss
) noexcept nogil:
    """As `minimise`. Afterwards solver.source may be the working set's model."""
    cdef bint convex = solver.design.scale.kind == LINEAR
    cdef Route plain = new_route(solver), quick = plain
    cdef Checkpoint reached = ABANDONED
    self.baseline, self.working_set.left_ols_route = NULL if convex else solver.ols_point, False
    if may_accelerate(self.options, solver.source.rows) and not has_constant_scale(solver.design):
        if convex or start.theta == NULL and is_convex_in_gamma(&solver.design.scale):
            reached = shorten(self, &quick.solver, &start)
    if reached == DONE:
        if leaves_ols_route(&plain, &solver.here.sums) or self.working_set.left_ols_route:
            other_loss[0], reached = solver.here.sums.total.loss, ABANDONED
    if reached == ABANDONED:
        solver.state.best_loss = INFINITY
        return minimise(solver, start)
    solver.source, solver.iterations = quick.solver.source, quick.solver.iterations
    return reached
