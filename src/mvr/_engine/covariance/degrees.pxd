# Each coefficient's degrees of freedom, and the floor under the jackknife's variances of gamma.
#
# A unit is a row or a cluster. With A a row's share in a coefficient (kernels/shares.pxd), a the
# sum of a unit's A^2, and kappa the kurtosis of e, Satterthwaite's (1946) degrees of freedom are
#   2 (sum of a)^2 / (2 sum of a^2 + max(kappa - 3, 0) sum of A^4)
# The coefficients here are the caller's, without any that were dropped.

from libc.math cimport INFINITY, sqrt

from mvr._engine.base.arena cimport Arena, allocate_doubles
from mvr._engine.base.linalg cimport (
    add_multiple,
    add_outer_product,
    cholesky,
    clear,
    congruence,
    copy,
    fill,
    invert_gram,
    multiply,
    quadratic_form,
    rescale,
    set_identity,
)
from mvr._engine.base.options cimport Options, clustering_ways
from mvr._engine.base.request cimport (
    HESSIAN,
    LOSS,
    MEAT,
    SHARES,
    Request,
    Source,
    Sums,
    Total,
    request_for,
)
from mvr._engine.base.sums cimport Shape, gamma_offset, kurtosis, unpack_triangle
from mvr._engine.base.tuning cimport LEAST_DEGREES, LOST_CURVATURE, MOST_STRETCH, POOLED_DEGREES
from mvr._engine.base.types cimport JACKKNIFE, LINEAR, OK, RIGHT_MEAN_AND_VARIANCE, Design, Status
from mvr._engine.covariance.meat cimport sum_score_products
from mvr._engine.covariance.parts cimport Sandwich, is_identified, owned_direction
from mvr._engine.design.columns cimport Columns, added_constant
from mvr._engine.design.units cimport Units, coefficient_count, to_working, write_kept_basis
from mvr._engine.solve.state cimport Solver, request_at


cdef struct Degrees:
    double* basis  # p by p: each coefficient in working ones, divided by its size
    double* sizes
    double* projections  # as in Shares
    double* roots
    double* values
    double* pooled  # the variance that the tails of the whole sample would give gamma's
    double mobility  # as in Greatest


cdef inline void allocate_degrees(Degrees* self, Arena* arena, Shape shape) noexcept nogil:
    cdef int size = shape.x + shape.z
    self.basis = allocate_doubles(arena, size * size)
    self.projections = allocate_doubles(arena, max(shape.x, shape.z) * size)
    self.roots = allocate_doubles(arena, max(shape.x, shape.z) * size)
    self.sizes, self.values = allocate_doubles(arena, size), allocate_doubles(arena, size)
    self.pooled = allocate_doubles(arena, size)


cdef inline Status sum_expected_hessian(
    Solver* solver, Source* source, const double* theta
) noexcept nogil:
    """Leave in solver.trial.sums the Hessian that theta would have on average, if it were true."""
    cdef Request request = request_for(solver.design, theta, LOSS, HESSIAN)
    request.assume = RIGHT_MEAN_AND_VARIANCE
    return source.sweep(source.context, &request, &solver.trial.sums)


cdef inline void project_side(
    Degrees* self, Sandwich* sandwich, const Solver* solver, int side, const double* gram
) noexcept nogil:
    """Set one side's part of the basis, the projections and the roots."""
    cdef int p = solver.size, width = solver.sides[side].side.width
    cdef int i, first = side * solver.design.x.width
    cdef double** scratch = sandwich.scratch
    cdef const double* direction
    unpack_triangle(scratch[0], width, gram, width)
    # No row has a share along a direction that only boundary rows identify, so where their
    # curvature is lost in rounding, any other will do.
    for i in range(side * (sandwich.unidentified - sandwich.flat)):
        direction = sandwich.directions + i * p + first
        if quadratic_form(scratch[0], direction, width) < LOST_CURVATURE * solver.sides.weight:
            add_outer_product(scratch[0], solver.sides.weight, direction, width)
    cholesky(scratch[0], width, 0, True, solver.monitor)
    invert_gram(scratch[0], scratch[1], scratch[0], width, scratch[2], solver.monitor)
    write_kept_basis(scratch[2], self.sizes + first, solver.sides + side, 1, scratch[3])
    multiply(scratch[3], scratch[2], scratch[0], width, width, width, solver.monitor)
    for i in range(width):
        copy(self.basis + (first + i) * p + first, scratch[2] + i * width, width)
        copy(self.roots + i * p + first, scratch[1] + i * width, width)
        copy(self.projections + i * p + first, scratch[3] + i * width, width)


cdef inline Status set_shares(Degrees* self, Sandwich* sandwich, Solver* solver) noexcept nogil:
    cdef const Design* design = solver.design
    cdef const double* gram = sandwich.weighted_gram
    cdef int p = solver.size, most = max(design.x.width, design.z.width)
    cdef Status status = OK
    clear(self.basis, p * p)
    clear(self.projections, most * p)
    clear(self.roots, most * p)
    project_side(self, sandwich, solver, 0, gram)
    if not (design.shared and design.scale.kind == LINEAR):  # where the two are the same
        status = sum_expected_hessian(solver, solver.source, solver.here.theta)
        gram = solver.trial.sums.hessian + gamma_offset(design)
    project_side(self, sandwich, solver, 1, gram)
    return status


cdef inline Status find_degrees(
    Degrees* self, Sandwich* sandwich, Solver* solver, const Options* options, double* totals
) noexcept nogil:
    """After sandwich_parts. With clusters in several ways, the least in any way counts.

    For the jackknife, each cluster's leverage is left last in its row of the totals.
    """
    cdef bint grouped = options.grouping_count > 0
    cdef Request request = request_at(solver, solver.here.theta, SHARES, MEAT if grouped else 0)
    cdef const Sums* sums = &solver.trial.sums
    cdef const Total* total = &sums.total
    cdef Status status = set_shares(self, sandwich, solver)
    cdef int way, j, p = solver.size
    cdef double units, squares, excess, degrees
    request.shares.projections, request.owned = self.projections, owned_direction(sandwich)
    if options.covariance == JACKKNIFE:
        request.shares.roots = self.roots
    fill(self.values, INFINITY, p)
    for way in range(clustering_ways(options)):
        if status == OK:
            status = sum_score_products(solver, request, options, way, totals, sandwich.scratch[0])
        units = total.groups if grouped else solver.observations
        excess = max(kurtosis(total) - 3, 0.0)
        for j in range(p):
            squares = sums.meat[j] if grouped else sums.powers[p + j]
            degrees = 2 * sums.powers[j] ** 2 / (2 * squares + excess * sums.powers[p + j])
            degrees = degrees if degrees > LEAST_DEGREES else LEAST_DEGREES  # NaN too
            self.values[j] = min(self.values[j], degrees, units - 1)
    self.mobility = sums.greatest.mobility
    copy(self.pooled, sums.powers, p)
    rescale(self.pooled, (total.moments[2] - 2 * total.moments[1]) / total.moments[0] + 1, p)
    return status


cdef inline void raise_to_floor(
    const Degrees* self, Sandwich* sandwich, const Solver* solver
) noexcept nogil:
    """Raise gamma's variances in sandwich.meat towards the pooled ones, and keep the correlations.

    A small group seldom shows its own tail, so its variance is too small just when its scale is.
    """
    cdef int i, j, p = solver.size, k = solver.design.x.width
    cdef double* stretch = sandwich.scratch[0]
    cdef double* added = sandwich.scratch[1]
    cdef double* unit = sandwich.scratch[2]
    cdef double* change = unit + p  # in the working gamma, that moves one coefficient alone by 1
    cdef const double* row
    cdef double variance, floor, ratio
    set_identity(stretch, p)
    clear(added, p * p)
    for j in range(k, p):
        row = self.basis + j * p
        variance = quadratic_form(sandwich.meat, row, p)
        floor = self.values[j] * variance + POOLED_DEGREES * self.pooled[j]
        floor /= self.values[j] + POOLED_DEGREES
        if not (floor > variance and is_identified(row, sandwich, p)):
            continue
        clear(unit, p - k)
        unit[j - k] = self.sizes[j]
        to_working(change, solver.sides + 1, unit, False, Units(0, 1), sandwich.scratch[3])
        ratio = floor / variance if floor < MOST_STRETCH * variance else MOST_STRETCH
        for i in range(p - k):
            add_multiple(stretch + (k + i) * p, (sqrt(ratio) - 1) * change[i], row, p)
            add_multiple(
                added + (k + i) * p + k, (floor - ratio * variance) * change[i], change, p - k
            )
    congruence(sandwich.meat, stretch, sandwich.meat, p, p, sandwich.scratch[2], solver.monitor)
    add_multiple(sandwich.meat, 1, added, p * p)


cdef inline void write_degrees(
    double* out, const Degrees* self, const Columns* sides
) noexcept nogil:
    """Laid out as Result.params."""
    cdef const double* value = self.values
    cdef int side, j, added
    for side in range(2):
        added = added_constant(sides + side)
        for j in range(coefficient_count(sides + side)):
            if j < added or not sides[side].dropped[j - added]:
                out[j] = value[0]
                value += 1
        out += coefficient_count(sides + side)
