# Each coefficient's degrees of freedom, and the floor under the jackknife's variances of gamma.
#
# A unit is a row or a cluster. With A a row's share in a coefficient (kernels/shares.pxd), a the
# sum of a unit's A^2, and kappa the kurtosis of e, Satterthwaite's (1946) degrees of freedom are
#   2 (sum of a)^2 / (2 sum of a^2 + max(kappa - 3, 0) sum of A^4)
# Where a few rows carry a coefficient of the mean, their scale can be tiny by chance. So the mean's
# are also held to 1 less than those of A / s, which have no term for the kurtosis.
# The coefficients here are the caller's, without any that were dropped.

from libc.math cimport NAN, sqrt
from libc.stdint cimport int64_t

from mvr._engine.base.arena cimport Arena, allocate_doubles
from mvr._engine.base.linalg cimport (
    add_multiple,
    add_outer_product,
    cholesky,
    clear,
    congruence,
    copy,
    invert_gram,
    multiply,
    quadratic_form,
    set_identity,
)
from mvr._engine.base.request cimport (
    ALL_ROWS,
    FOURTH,
    LEAVE_OUT,
    OTHER_FOURTH,
    OTHER_SQUARE,
    Request,
    Sums,
)
from mvr._engine.base.simd cimport LANES
from mvr._engine.base.sums cimport Shape, kurtosis, share_count, unpack_symmetric
from mvr._engine.base.tuning cimport (
    LEAST_DEGREES,
    LEAST_MEAN_DEGREES,
    LOST_CURVATURE,
    MOST_STRETCH,
    NORMAL_TAILS,
    POOLED_DEGREES,
    SUSPECT_SHARE,
)
from mvr._engine.base.types cimport Grouping
from mvr._engine.covariance.parts cimport Sandwich, is_identified, request_held
from mvr._engine.design.columns cimport Columns, added_constant
from mvr._engine.design.units cimport Units, coefficient_count, to_working, write_kept_basis
from mvr._engine.kernels.shares cimport Forms, forms_of, forms_size, has_one_form, padded_width
from mvr._engine.solve.state cimport Solver


cdef struct Degrees:
    double* basis  # p by p: each coefficient in working ones, divided by its size
    double* sizes
    double* forms  # as in LeaveOut
    double* shares  # likewise, with clusters
    double* squares  # for each of share_count: the sum over the units of the square of their sums
    double* totals  # and for each coefficient of the mean, the sum of their shares
    double* values
    double* pooled  # the variance that the tails of the whole sample would give gamma's


cdef inline void allocate_degrees(
    Degrees* self, Arena* arena, Shape shape, int64_t clusters
) noexcept nogil:
    cdef int size = shape.x + shape.z
    self.basis = allocate_doubles(arena, size * size)
    self.forms = allocate_doubles(arena, forms_size(shape.x) + forms_size(shape.z))
    self.shares = allocate_doubles(arena, clusters * (size + shape.x + 1) + 2 * LANES)
    self.squares = allocate_doubles(arena, size + shape.x + 1)
    self.sizes, self.values = allocate_doubles(arena, size), allocate_doubles(arena, size)
    self.pooled, self.totals = allocate_doubles(arena, size), allocate_doubles(arena, shape.x)


cdef inline void invert_side(
    Forms forms, Sandwich* sandwich, const Solver* solver, int side
) noexcept nogil:
    cdef int p = solver.size, width = solver.sides[side].side.width
    cdef double** scratch = sandwich.scratch
    cdef const double* direction
    cdef int i
    unpack_symmetric(scratch[0], sandwich.information if side else sandwich.weighted_gram, width)
    # No row has a share along a direction that only boundary rows identify, so where their
    # curvature is lost in rounding, any other will do.
    if side:
        for i in range(sandwich.unidentified - sandwich.flat):
            direction = sandwich.directions + i * p + p - width
            if quadratic_form(scratch[0], direction, width) < LOST_CURVATURE * solver.sides.weight:
                add_outer_product(scratch[0], solver.sides.weight, direction, width)
    cholesky(scratch[0], width, 0, True, solver.monitor)
    invert_gram(forms.inverse, scratch[1], scratch[0], width, scratch[2], solver.monitor)


cdef inline void project_side(
    Forms forms, const double* basis, int width, const Solver* solver
) noexcept nogil:
    cdef int i, j, pitch = padded_width(width)
    multiply(forms.projections, basis, forms.inverse, width, width, width, solver.monitor)
    for i in range(width):
        forms.is_working[i] = basis[i * width + i] != 0
        for j in range(width):
            if j != i and basis[i * width + j] != 0:
                forms.is_working[i] = 0
    if solver.design.sparse:
        clear(forms.transposed, width * pitch)
        for i in range(width):
            for j in range(width):
                forms.transposed[j * pitch + i] = forms.projections[i * width + j]


cdef inline void set_forms(Degrees* self, Sandwich* sandwich, const Solver* solver) noexcept nogil:
    """After sandwich_parts, which must have kept the INFORMATION unless there is one form."""
    cdef int side, i, first, width, p = solver.size
    cdef double* basis = sandwich.scratch[2]
    cdef Forms forms
    clear(self.basis, p * p)
    for side in range(2):
        first, width = side * solver.design.x.width, solver.sides[side].side.width
        forms = forms_of(self.forms, solver.design, side)
        if side == 0 or not has_one_form(solver.design):
            invert_side(forms, sandwich, solver, side)
        write_kept_basis(basis, self.sizes + first, solver.sides + side, 1, sandwich.scratch[3])
        if side == 0 or not has_one_form(solver.design):
            project_side(forms, basis, width, solver)
        for i in range(width):
            copy(self.basis + (first + i) * p + first, basis + i * width, width)


cdef inline Request request_shares(
    Degrees* self, const Sandwich* sandwich, const Solver* solver, const Grouping* clusters
) noexcept nogil:
    """After set_forms. Without clusters, or without their codes, it is by rows."""
    cdef Request request = request_held(sandwich, solver, LEAVE_OUT, 0, ALL_ROWS)
    request.leave_out.forms = self.forms
    if clusters != NULL and clusters.codes != NULL:
        request.groups.codes, request.leave_out.shares = clusters.codes, self.shares
        clear(self.shares, clusters.count * share_count(solver.design) + 2 * LANES)
    return request


cdef inline void sum_shares(
    const Degrees* self, const Solver* solver, int64_t clusters
) noexcept nogil:
    cdef int k = solver.design.x.width
    cdef int64_t g
    clear(self.totals, k)
    for g in range(clusters):
        add_multiple(self.totals, 1, self.shares + g * share_count(solver.design), k)


cdef inline bint has_large_share(
    const Degrees* self, const Solver* solver, int64_t cluster
) noexcept nogil:
    """In some coefficient of the mean, after sum_shares. Only a few clusters can."""
    cdef const double* shares = self.shares + cluster * share_count(solver.design)
    cdef int j
    for j in range(solver.design.x.width):
        if shares[j] > SUSPECT_SHARE * self.totals[j]:
            return True
    return False


cdef inline void find_degrees(
    Degrees* self, const Sums* sums, const Solver* solver, int64_t clusters
) noexcept nogil:
    """From the sums of a LEAVE_OUT. With no clusters, the units are the rows."""
    cdef int j, p = solver.size, k = solver.design.x.width, pitch = share_count(solver.design)
    cdef const double* powers = sums.powers
    cdef const double* moments = &sums.total.moments[0]
    cdef double units = clusters if clusters > 0 else solver.observations
    cdef double excess = max(kurtosis(&sums.total) - 3, 0.0)
    cdef double tails = max((moments[2] - 2 * moments[1]) / moments[0] + 1, NORMAL_TAILS)
    cdef double degrees, other
    cdef int64_t g
    copy(self.squares, powers + FOURTH * p, p)
    copy(self.squares + p, powers + OTHER_FOURTH * p, k)
    if clusters > 0:
        clear(self.squares, pitch)
    for g in range(clusters):
        for j in range(pitch):
            self.squares[j] += self.shares[g * pitch + j] * self.shares[g * pitch + j]
    for j in range(p):
        degrees = powers[j] * powers[j] / (self.squares[j] + excess / 2 * powers[FOURTH * p + j])
        degrees = degrees if degrees > LEAST_DEGREES else LEAST_DEGREES  # NaN too
        other = powers[OTHER_SQUARE * p + j]
        self.pooled[j] = other * tails
        if j < k:
            other = other * other / self.squares[p + j] - 1
            degrees = min(degrees, other if other > LEAST_MEAN_DEGREES else LEAST_MEAN_DEGREES)
        self.values[j] = min(degrees, units - 1)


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
            out[j] = NAN
            if j < added or not sides[side].dropped[j - added]:
                out[j] = value[0]
                value += 1
        out += coefficient_count(sides + side)
