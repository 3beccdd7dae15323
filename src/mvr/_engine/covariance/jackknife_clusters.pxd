# The jackknife over clusters.
#
# With g a cluster's total score, H its Hessian and B the bread, Newton's step without the cluster
# is (I - B H)^-1 B g. Two sweeps give every cluster the first two terms, B g + B H B g. A cluster
# is refitted (refits.pxd) if it has high leverage; or if those terms may be some way off, and it
# makes up enough of some coefficient's variance for that to matter.

from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int64_t

from mvr._engine.base.arena cimport Arena, allocate_doubles
from mvr._engine.base.linalg cimport (
    add_multiple,
    clear,
    copy,
    dot,
    mirror_lower,
    multiply,
    quadratic_form,
)
from mvr._engine.base.request cimport SCORES, Request
from mvr._engine.base.sums cimport Shape
from mvr._engine.base.tuning cimport (
    CLUSTER_LEVERAGE,
    CLUSTER_REFIT_TOLERANCE,
    HIGH_LEVERAGE,
    MOVE_ERROR,
    SAFE_STEP_ERROR,
    SLOW_SERIES,
    SMALL_ERROR_SHARE,
)
from mvr._engine.base.types cimport OK, Absorbed, Grouping, Status
from mvr._engine.covariance.degrees cimport Degrees
from mvr._engine.covariance.omission cimport (
    Omission,
    allocate_omission,
    omit_cluster,
    open_omission,
    use_counts,
)
from mvr._engine.covariance.parts cimport Sandwich, owned_direction
from mvr._engine.covariance.refits cimport (
    FirstStep,
    Refits,
    add_refit,
    close_refits,
    open_refits,
    weigh_by_first,
)
from mvr._engine.solve.state cimport Solver, request_at


cdef struct Clusters:
    const int64_t* codes
    int64_t count
    double* totals  # a row for each
    double* steps  # and another
    double* errors  # each step's, as a share of it; infinite where the cluster is to be refitted
    double* lengths  # squared, under the Hessian
    double* variances  # of the coefficients, as Degrees.basis has them
    Omission omission


cdef inline void allocate_clusters(
    Clusters* self, Arena* arena, int64_t rows, const Grouping* grouping, Shape shape
) noexcept nogil:
    self.codes, self.count = grouping.codes, grouping.count
    self.steps = allocate_doubles(arena, self.count * (shape.x + shape.z))
    self.errors = allocate_doubles(arena, self.count)
    self.lengths = allocate_doubles(arena, self.count)
    self.variances = allocate_doubles(arena, shape.x + shape.z)
    allocate_omission(&self.omission, arena, rows, shape)


cdef inline Status sum_by_cluster(Clusters* self, Solver* solver, Request request) noexcept nogil:
    request.groups.codes, request.groups.totals = self.codes, self.totals
    clear(self.totals, self.count * solver.size)
    return solver.source.sweep(solver.source.context, &request, &solver.trial.sums)


cdef inline Status find_steps(
    Clusters* self, Refits* refits, const double* theta, const double* bread,
    const double* correction, double mobility,
) noexcept nogil:
    """Set the steps, and raise the errors to theirs."""
    cdef Solver* solver = refits.solver
    cdef Request request = request_at(solver, theta, SCORES, 0)
    cdef double* second = refits.change
    cdef int p = solver.size
    cdef Status status
    cdef double ratio, error
    cdef int64_t g
    request.owned, request.correction = owned_direction(refits.sandwich), correction
    status = sum_by_cluster(self, solver, request)
    refits.sandwich.total = solver.trial.sums.total
    for g in range(self.count):
        multiply(self.steps + g * p, self.totals + g * p, bread, 1, p, p, solver.monitor)
        self.lengths[g] = fabs(dot(self.steps + g * p, self.totals + g * p, p))
    request.correction, request.groups.steps = NULL, self.steps
    request.barrier = refits.barrier if theta == refits.base else 0
    if status == OK:
        status = sum_by_cluster(self, solver, request)
    for g in range(self.count):
        multiply(second, self.totals + g * p, bread, 1, p, p, solver.monitor)
        add_multiple(self.steps + g * p, 1, second, p)
        ratio = fabs(dot(second, self.totals + g * p, p))
        ratio = ratio / self.lengths[g] if ratio > 0 else 0
        # The next term is about `ratio` of the first. An efficient fit's lack a part of the second.
        error = ratio if refits.first == NULL else sqrt(ratio)
        error += MOVE_ERROR * sqrt(mobility * self.lengths[g])
        self.errors[g] = max(self.errors[g], error) if ratio < SLOW_SERIES else INFINITY
    return status


cdef inline void sum_steps(const Clusters* self, double* out, int p) noexcept nogil:
    """The outer products of those that are not to be refitted."""
    cdef const double* step
    cdef int64_t g
    cdef int i
    clear(out, p * p)
    for g in range(self.count):
        step = self.steps + g * p
        for i in range(p if self.errors[g] < INFINITY else 0):
            add_multiple(out + i * p, step[i], step, i + 1)
    mirror_lower(out, p)


cdef inline void keep_safe_steps(
    Clusters* self, Sandwich* sandwich, const Degrees* degrees, int p
) noexcept nogil:
    """Mark the others for a refit, and set sandwich.meat to the safe ones' share of the sum."""
    cdef bint changed = False
    cdef double change
    cdef int64_t g
    cdef int j
    sum_steps(self, sandwich.meat, p)
    for j in range(p):
        self.variances[j] = quadratic_form(sandwich.meat, degrees.basis + j * p, p)
    for g in range(self.count):
        for j in range(p if SAFE_STEP_ERROR < self.errors[g] < INFINITY else 0):
            change = dot(degrees.basis + j * p, self.steps + g * p, p)
            if min(self.errors[g], 1.0) * change * change > SMALL_ERROR_SHARE * self.variances[j]:
                self.errors[g], changed = INFINITY, True
                break
    if changed:
        sum_steps(self, sandwich.meat, p)


cdef inline Status refit_clusters(Clusters* self, Refits* refits) noexcept nogil:
    cdef Omission* omission = &self.omission
    cdef Status status = OK
    cdef bint opened = False
    cdef int64_t g
    refits.solver.tolerance = min(refits.solver.tolerance, CLUSTER_REFIT_TOLERANCE)
    copy(refits.start, refits.base, refits.solver.size)
    for g in range(self.count):
        if self.errors[g] < INFINITY:
            continue
        if not opened:
            status, opened = open_omission(omission, refits), True
        status = omit_cluster(omission, refits, self.codes, g) if status == OK else status
        status = add_refit(refits, 1) if status == OK else status
        if status != OK:
            break
        if omission.absorber != NULL:
            refits.report.failed_refits += omission.absorber.levels.unsolved
    if opened:
        use_counts(omission, omission.own_counts, refits.design)
    refits.solver.source = refits.solver.whole = omission.whole
    return status


cdef inline Status leave_clusters_out(
    Clusters* self, Refits* refits, const Degrees* degrees, const Absorbed* absorbed
) noexcept nogil:
    """Set sandwich.meat to the covariance. The totals are as find_degrees left them."""
    cdef const FirstStep* first = refits.first
    cdef Sandwich* sandwich = refits.sandwich
    cdef Status status = open_refits(refits, self.omission.whole)
    cdef int p = refits.solver.size
    cdef int64_t g
    sandwich.most_unidentified = p + refits.design.z.width
    for g in range(self.count):
        # The steps take other clusters' absorbed effects to stay as they are.
        self.errors[g] = 0 if absorbed == NULL else absorbed.cluster_shares[g]
        if self.errors[g] > HIGH_LEVERAGE or self.totals[g * (p + 1) + p] > CLUSTER_LEVERAGE:
            self.errors[g] = INFINITY
    if status == OK and first != NULL:
        weigh_by_first(refits, NULL)
        status = find_steps(self, refits, first.theta, first.bread, NULL, degrees.mobility)
        weigh_by_first(refits, first.theta)
    if status == OK:
        status = find_steps(
            self, refits, refits.base, sandwich.bread, NULL if first == NULL else first.correction,
            degrees.mobility,
        )
    if status == OK:
        keep_safe_steps(self, sandwich, degrees, p)
        status = refit_clusters(self, refits)
    close_refits(refits)
    return status
