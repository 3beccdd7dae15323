# The jackknife over clusters.
#
# With g a cluster's total score, H its Hessian and B the bread, Newton's step without the cluster
# is (I - B H)^-1 B g. Two sweeps give every cluster the first two terms, B g + B H B g, and the
# rest are taken to shrink at the same rate. A cluster takes the exact step (exact_step.pxd) if it
# has high leverage, if the second term is large, or if the clusters are few.
#
# Absorbed effects that several clusters share are counted as HC1 counts them. They are held
# fixed, but for the few clusters that have a large share in a coefficient.

from libc.math cimport sqrt
from libc.stdint cimport int64_t
from libc.string cimport memchr, memset

from mvr._engine.base.arena cimport Arena, allocate, allocate_doubles
from mvr._engine.base.linalg cimport add_multiple, clear, copy, dot, mirror_lower, multiply, rescale
from mvr._engine.base.options cimport Options
from mvr._engine.base.request cimport ALL_ROWS, GRADIENT, SCORES, Request, Unit
from mvr._engine.base.sums cimport Shape, share_count
from mvr._engine.base.tuning cimport CLUSTER_LEVERAGE, FEW_CLUSTERS, SLOW_SERIES
from mvr._engine.base.types cimport OK, RIGHT_MEAN, Grouping, Status, has_constant_scale
from mvr._engine.covariance.degrees cimport (
    Degrees,
    find_degrees,
    has_large_share,
    request_shares,
    sum_shares,
)
from mvr._engine.covariance.exact_step cimport ExactStep, finish_step, fit_effects_without, sum_unit
from mvr._engine.covariance.parts cimport Sandwich, request_held
from mvr._engine.solve.state cimport Solver


cdef enum:
    WITH_EFFECTS = 2  # in Clusters.is_exact: the shared effects are fitted anew for its step


cdef struct Clusters:
    const int64_t* codes
    int64_t count
    int64_t row_count
    double* scores  # a row for each: its total
    double* steps  # and its step
    double* products  # and its Hessian times the step's first term
    unsigned char* is_exact
    int64_t* rows  # those of the clusters that take the exact step, one cluster's after another's
    int64_t* ends  # of each one's rows there


cdef inline void allocate_clusters(
    Clusters* self, Arena* arena, int64_t rows, const Grouping* grouping, Shape shape
) noexcept nogil:
    self.codes, self.count, self.row_count = grouping.codes, grouping.count, rows
    self.steps = allocate_doubles(arena, self.count * (shape.x + shape.z))
    self.products = allocate_doubles(arena, self.count * (shape.x + shape.z))
    self.is_exact = <unsigned char*>allocate(arena, self.count)
    self.rows = <int64_t*>allocate(arena, rows * sizeof(int64_t))
    self.ends = <int64_t*>allocate(arena, self.count * sizeof(int64_t))


cdef inline Status sum_by_cluster(
    double* totals, const Clusters* self, Solver* solver, Request request
) noexcept nogil:
    request.groups.codes, request.groups.totals = self.codes, totals
    clear(totals, self.count * solver.size)
    return solver.source.sweep(solver.source.context, &request, &solver.trial.sums)


cdef inline Status sum_series(Clusters* self, Sandwich* sandwich, Solver* solver) noexcept nogil:
    """Set the steps from their first two terms, and mark those for which that will not do."""
    cdef Request request = request_held(sandwich, solver, SCORES, 0, ALL_ROWS)
    cdef double* second = sandwich.scratch[0]
    cdef double* step
    cdef double ratio  # of the terms' squared lengths
    cdef int p = solver.size
    cdef Status status
    cdef int64_t g
    for g in range(self.count):
        multiply(self.steps + g * p, self.scores + g * p, sandwich.bread, 1, p, p, solver.monitor)
    request.groups.steps = self.steps
    if has_constant_scale(solver.design):  # beta is then OLS, whatever the scale is
        request.assume = RIGHT_MEAN
    status = sum_by_cluster(self.products, self, solver, request)
    for g in range(self.count):
        step = self.steps + g * p
        multiply(second, self.products + g * p, sandwich.bread, 1, p, p, solver.monitor)
        ratio = dot(second, self.products + g * p, p) / dot(step, self.scores + g * p, p)
        if ratio > SLOW_SERIES:
            self.is_exact[g] = max(self.is_exact[g], 1)
        elif ratio > 0:
            add_multiple(step, 1 / (1 - sqrt(ratio)), second, p)
    return status


cdef inline bint takes_exact_step(const Clusters* self, int64_t row) noexcept nogil:
    """A row without weight may have any code."""
    return 0 <= self.codes[row] < self.count and self.is_exact[self.codes[row]]


cdef inline void list_rows(Clusters* self) noexcept nogil:
    cdef int64_t row, g, start = 0
    memset(self.ends, 0, self.count * sizeof(int64_t))
    for row in range(self.row_count):
        if takes_exact_step(self, row):
            self.ends[self.codes[row]] += 1
    for g in range(self.count):
        self.ends[g], start = start, start + self.ends[g]
    for row in range(self.row_count):
        if takes_exact_step(self, row):
            self.rows[self.ends[self.codes[row]]] = row
            self.ends[self.codes[row]] += 1


cdef inline Status take_exact_steps(Clusters* self, ExactStep* exact) noexcept nogil:
    cdef int64_t g, first = 0
    cdef int p = exact.solver.size
    cdef Status status
    if memchr(self.is_exact, True, self.count) == memchr(self.is_exact, WITH_EFFECTS, self.count):
        return OK  # neither occurs
    list_rows(self)
    for g in range(self.count):
        if self.ends[g] > first:
            status = sum_unit(exact, self.rows + first, self.ends[g] - first)
            if status != OK:
                return status
            copy(exact.step, self.scores + g * p, p)  # with any first step's part, or the effects'
            if self.is_exact[g] == WITH_EFFECTS:
                status = fit_effects_without(exact, Unit(self.codes, g))
                if status != OK:
                    return status
            finish_step(exact)
            copy(self.steps + g * p, exact.step, p)
        first = self.ends[g]
    return OK


cdef inline Status leave_clusters_out(
    Clusters* self, ExactStep* exact, Degrees* degrees, const Options* options,
    const double* correction,
) noexcept nogil:
    """Set sandwich.meat to the covariance, and find the degrees of freedom."""
    cdef Sandwich* sandwich = exact.sandwich
    cdef Solver* solver = exact.solver
    cdef Request request = request_shares(degrees, sandwich, solver, options.groupings)
    cdef int i, p = solver.size, pitch = share_count(solver.design)
    cdef bint is_heavy, shares_effects = options.absorbed != NULL and options.absorbed.degrees > 1
    cdef double rows = solver.observations - solver.design.x.width
    cdef Status status
    cdef int64_t g
    request.outputs, request.correction = GRADIENT, correction
    status = sum_by_cluster(self.scores, self, solver, request)
    if status != OK:
        return status
    copy(exact.gradient, solver.trial.sums.gradient, p)
    find_degrees(degrees, &solver.trial.sums, solver, self.count)
    if shares_effects:
        sum_shares(degrees, solver, self.count)
    for g in range(self.count):
        is_heavy = degrees.shares[(g + 1) * pitch - 1] > CLUSTER_LEVERAGE
        self.is_exact[g] = is_heavy or self.count <= FEW_CLUSTERS
        if shares_effects and has_large_share(degrees, solver, g):
            self.is_exact[g] = WITH_EFFECTS
    if memchr(self.is_exact, False, self.count) != NULL:
        status = sum_series(self, sandwich, solver)
    if status == OK:
        status = take_exact_steps(self, exact)
    clear(sandwich.meat, p * p)
    for g in range(self.count):
        for i in range(p):
            add_multiple(sandwich.meat + i * p, self.steps[g * p + i], self.steps + g * p, i + 1)
    mirror_lower(sandwich.meat, p)
    if options.absorbed != NULL:
        rescale(sandwich.meat, (rows - 1) / (rows - options.absorbed.degrees), p * p)
    return status
