# Refits without one unit, which is a row or a cluster.
#
# A jackknife's covariance is the sum of the outer products of the changes in theta when each unit
# is left out. Newton's method gives most of those changes without a refit: see jackknife.pxd for
# rows, and jackknife_clusters.pxd for clusters. The other units come here.
#
# With many rows, a refit without a row first tries a model of the loss that is exact for the rows
# to be refitted and for those that a step can move furthest. It is trusted if the rest hardly move.

from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t

from mvr._engine.accelerators.choice cimport Accelerators, minimise_quickly
from mvr._engine.accelerators.model cimport Model, allocate_model, minimise_model, quadratic_term
from mvr._engine.base.arena cimport Arena, allocate_doubles
from mvr._engine.base.linalg cimport add_multiple, add_outer_product, copy, quadratic_form
from mvr._engine.base.options cimport Report
from mvr._engine.base.request cimport HESSIAN, Source
from mvr._engine.base.sums cimport Shape
from mvr._engine.base.tuning cimport (
    MAX_REFIT_ITERATIONS,
    NOT_IDENTIFIED,
    REFIT_PRECISION,
    REFIT_TOLERANCE,
    SMALL_BULK_MOVE,
    USEFUL_BULK_MOVE,
)
from mvr._engine.base.types cimport (
    FALL_BACK,
    FIRST_STEP_ON_BOUNDARY,
    INTERRUPTED,
    NOTHING,
    OK,
    Design,
    Status,
    has_constant_scale,
)
from mvr._engine.covariance.bread cimport sandwich_parts
from mvr._engine.covariance.parts cimport Sandwich
from mvr._engine.solve.barrier cimport final_estimate, resume_path
from mvr._engine.solve.start cimport given_start
from mvr._engine.solve.state cimport Solver


cdef struct FirstStep:
    # Of an efficient fit.
    double* theta
    double* bread
    double* correction  # as in Request


cdef struct Refits:
    Solver* solver
    Sandwich* sandwich
    Accelerators* accelerators
    Design* design
    Report* report
    const FirstStep* first  # or NULL
    double* refitted_first  # its theta without the unit in hand
    double* base  # the solver's point on all the rows
    double barrier  # and its mu, if it ends a barrier path
    double* estimate
    double* start
    double* change
    Model model
    bint has_model
    double* metric  # its bulk's Hessian if the model were right, which measures how far rows move
    double bulk_mobility  # a bound on that of the rows which the model does not hold


cdef inline void allocate_refits(
    Refits* self, Arena* arena, Shape shape, bint with_model
) noexcept nogil:
    cdef int size = shape.x + shape.z
    if with_model:
        allocate_model(&self.model, arena, shape)
        self.metric = allocate_doubles(arena, size * size)
    self.base, self.estimate = allocate_doubles(arena, size), allocate_doubles(arena, size)
    self.start, self.change = allocate_doubles(arena, size), allocate_doubles(arena, size)
    self.refitted_first = allocate_doubles(arena, size)


cdef inline Status open_refits(Refits* self, Source* source) noexcept nogil:
    """Take over the solver, and leave in the sandwich the bread that a refit's first step has."""
    cdef Solver* solver = self.solver
    self.barrier, self.has_model = solver.here.barrier if solver.state.on_path else 0, False
    solver.source = solver.whole = source
    copy(self.base, solver.here.theta, solver.size)
    final_estimate(self.estimate, solver)
    if not has_constant_scale(solver.design):
        solver.tolerance = min(
            REFIT_TOLERANCE * solver.observations, REFIT_PRECISION / sqrt(solver.observations)
        )
    solver.max_iterations = max(solver.max_iterations, <int>MAX_REFIT_ITERATIONS)
    solver.announces = solver.wants_meat = False
    if self.barrier == 0:
        return OK
    # Unlike the sandwich, a refit keeps a boundary row's t at zero.
    return sandwich_parts(self.sandwich, solver, HESSIAN, NOTHING, self.barrier)


cdef inline void weigh_by_first(Refits* self, const double* theta) noexcept nogil:
    """In an efficient fit, divide the weights by this theta's scales; or with NULL, by none."""
    if self.first != NULL:
        self.design.first = theta
        self.design.version += 1


cdef inline void close_refits(Refits* self) noexcept nogil:
    """Leave the solver at the estimate, without its sums."""
    copy(self.solver.here.theta, self.estimate, self.solver.size)
    self.solver.state.on_path = False
    if self.first != NULL:
        weigh_by_first(self, self.first.theta)


cdef inline Status refit_first_step(Refits* self) noexcept nogil:
    """If it ends with a scale of zero, which can weigh no row, the fit's own scales stand in."""
    cdef Solver* solver = self.solver
    cdef Status status
    weigh_by_first(self, NULL)
    solver.source, solver.iterations = solver.whole, 0
    status = minimise_quickly(self.accelerators, solver, given_start(self.first.theta))
    if status == OK and (solver.state.on_path or solver.here.sums.total.vanished > 0):
        status = FIRST_STEP_ON_BOUNDARY
    copy(self.refitted_first, solver.here.theta if status == OK else self.first.theta, solver.size)
    weigh_by_first(self, self.refitted_first)
    return status


cdef inline Status refit(Refits* self) noexcept nogil:
    cdef Solver* solver = self.solver
    cdef Model* model = &self.model
    cdef Status status = FALL_BACK
    cdef double length
    solver.source, solver.iterations = solver.whole, 0
    solver.here.barrier, solver.state.on_path = self.barrier, self.barrier > 0
    copy(solver.here.theta, self.base, solver.size)
    if self.has_model:
        status = minimise_model(model, solver, False)
        length = fabs(quadratic_term(model, solver.here.theta, solver.size))
        length = max(length, quadratic_form(self.metric, model.offset, solver.size))
        if status == OK and length * self.bulk_mobility < SMALL_BULK_MOVE * SMALL_BULK_MOVE:
            return OK
        if status == OK and length * self.bulk_mobility < USEFUL_BULK_MOVE * USEFUL_BULK_MOVE:
            copy(self.start, solver.here.theta, solver.size)
        solver.state.on_path = False
    elif self.barrier > 0:
        status = resume_path(solver, self.barrier)
        if status != FALL_BACK:
            return status
    if status == INTERRUPTED:
        return status
    return minimise_quickly(self.accelerators, solver, given_start(self.start))


cdef inline Status add_refit(Refits* self, double copies) noexcept nogil:
    """Refit on solver.whole from self.start, and add the change to sandwich.meat."""
    cdef Solver* solver = self.solver
    cdef Report* report = self.report
    cdef Status first = OK if self.first == NULL else refit_first_step(self)
    cdef Status status = INTERRUPTED if first == INTERRUPTED else refit(self)
    report.failed_refits += status != OK or first not in (OK, FIRST_STEP_ON_BOUNDARY)
    report.vanished_refits += (
        solver.here.sums.total.vanished > (1 + NOT_IDENTIFIED) * self.sandwich.vanished
        or first == FIRST_STEP_ON_BOUNDARY
    )
    final_estimate(self.change, solver)
    add_multiple(self.change, -1, self.estimate, solver.size)
    add_outer_product(self.sandwich.meat, copies, self.change, solver.size)
    return INTERRUPTED if status == INTERRUPTED else OK


cdef inline void note_leverage_of_one(Report* report, int64_t row) noexcept nogil:
    if report.leverage_rows == 0:
        report.first_leverage_row = row
    report.leverage_rows += 1
