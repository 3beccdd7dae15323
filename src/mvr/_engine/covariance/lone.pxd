# Find the directions of theta that a lone unit decides: a single row, or a single cluster.
#
# Such a unit's residuals say nothing of its error, so a sandwich gives those directions a variance
# that is far too small. They get no standard error.
#
# Give each unit a random number u. If x'd is zero outside one unit, then u x'd is a multiple of
# x'd, so the regression of u x'd on x leaves nothing. With G0, G1 and G2 the Gram matrices under 1,
# u and u^2, what it leaves is d' (G2 - G1 G0^-1 G1) d. The lone directions are the null space of
# that matrix, summed over draws of u until another draw takes no direction away. So a few sweeps
# find them all, however many units are lone.

from libc.stdint cimport int64_t

from mvr._engine.base.arena cimport Arena, allocate_doubles
from mvr._engine.base.linalg cimport (
    add_multiple,
    cholesky,
    clear,
    congruence,
    copy,
    dot,
    invert_chol,
    largest_magnitude,
    multiply,
    rescale,
    separate_range,
)
from mvr._engine.base.options cimport Options
from mvr._engine.base.request cimport COLUMNS, GRAM, HESSIAN, LOSS, Request, Unit
from mvr._engine.base.sums cimport Shape, scale_gram_offset, share_count, unpack_symmetric
from mvr._engine.base.tuning cimport DIRECTION_NOISE, LEAST_ROOM, LONE_SHARE
from mvr._engine.base.types cimport OK, RIGHT_MEAN, Grouping, Status
from mvr._engine.covariance.degrees cimport Degrees, has_large_share, sum_shares
from mvr._engine.covariance.parts cimport Sandwich, add_direction
from mvr._engine.design.columns cimport decompose_gram
from mvr._engine.solve.state cimport Solver, request_at


cdef struct LoneSearch:
    # For each side.
    double* roots[2]  # the inverse Cholesky triangle of G0
    double* residuals[2]  # the sum of that matrix over the draws, in the basis of the root


cdef inline void allocate_lone_search(LoneSearch* self, Arena* arena, Shape shape) noexcept nogil:
    cdef int side, width
    for side in range(2):
        width = shape.z if side else shape.x
        self.roots[side] = allocate_doubles(arena, width * width)
        self.residuals[side] = allocate_doubles(arena, width * width)


cdef inline bint make_orthogonal(double* directions, int count, int p) noexcept nogil:
    """Take the first `count` out of the next one. False if they span it."""
    cdef double* direction = directions + count * p
    cdef const double* other
    cdef int j
    for j in range(count):
        other = directions + j * p
        add_multiple(direction, -dot(direction, other, p) / dot(other, other, p), other, p)
    if largest_magnitude(direction, p) < DIRECTION_NOISE:
        return False
    rescale(direction, 1 / largest_magnitude(direction, p), p)
    return True


cdef inline int find_null_space(
    Sandwich* sandwich, const Solver* solver, const double* matrix, int width
) noexcept nogil:
    """Leave its basis in the first rows of sandwich.scratch[1], and return their number."""
    cdef double* diagonal = sandwich.scratch[0]
    cdef double* basis = sandwich.scratch[1]
    cdef int j, count = 0
    copy(diagonal, matrix, width * width)
    separate_range(diagonal, width, LONE_SHARE, basis, solver.monitor)
    for j in range(width):
        if diagonal[j * width + j] == 0:
            if count < j:
                copy(basis + count * width, basis + j * width, width)
            count += 1
    return count


cdef inline void add_lone_directions(
    Sandwich* sandwich, const Solver* solver, int side, const double* matrix, const double* root
) noexcept nogil:
    """The null space of a matrix in the basis of the root, but for what is already unidentified."""
    cdef int j, p = solver.size, width = solver.sides[side].side.width
    cdef int count = find_null_space(sandwich, solver, matrix, width)
    multiply(sandwich.scratch[0], sandwich.scratch[1], root, count, width, width, solver.monitor)
    if count > 0 and sandwich.lone == 0:
        for j in range(sandwich.unidentified):
            make_orthogonal(sandwich.directions, j, p)
    for j in range(count):
        add_direction(sandwich, solver, side, sandwich.scratch[0] + j * width)
        if make_orthogonal(sandwich.directions, sandwich.unidentified - 1, p):
            sandwich.lone += 1
        else:
            sandwich.unidentified -= 1


cdef inline void unpack_side(double* out, const Solver* solver, int side) noexcept nogil:
    """Its Gram matrix, from solver.trial."""
    cdef int width = solver.sides[side].side.width
    unpack_symmetric(out, solver.trial.sums.gram + side * scale_gram_offset(solver.design), width)


cdef inline Status add_draw(
    LoneSearch* self, Sandwich* sandwich, Solver* solver, Request request, int sides
) noexcept nogil:
    cdef double** scratch = sandwich.scratch
    cdef Status status
    cdef int power, side, width
    for power in range(1, 3):
        request.groups.power = power
        status = solver.source.sweep(solver.source.context, &request, &solver.trial.sums)
        if status != OK:
            return status
        for side in range(sides):
            width = solver.sides[side].side.width
            unpack_side(scratch[0], solver, side)
            congruence(
                scratch[0], self.roots[side], scratch[0], width, width, scratch[1], solver.monitor
            )
            if power == 1:
                multiply(scratch[1], scratch[0], scratch[0], width, width, width, solver.monitor)
                add_multiple(self.residuals[side], -1, scratch[1], width * width)
            else:
                add_multiple(self.residuals[side], 1, scratch[0], width * width)
    return OK


cdef inline Status find_lone_directions(
    LoneSearch* self, Sandwich* sandwich, Solver* solver, const Options* options, int way
) noexcept nogil:
    """In one way of clustering, or by rows if there is none."""
    cdef Request request = request_at(solver, solver.here.theta, COLUMNS, GRAM)
    cdef Status status = solver.source.sweep(solver.source.context, &request, &solver.trial.sums)
    cdef int side, width, sides = 1 if solver.design.shared else 2
    cdef int before = solver.size + 1, found = solver.size
    for side in range(sides):
        width = solver.sides[side].side.width
        unpack_side(sandwich.scratch[0], solver, side)
        cholesky(sandwich.scratch[0], width, 0, True, solver.monitor)
        invert_chol(self.roots[side], sandwich.scratch[0], width, solver.monitor)
        clear(self.residuals[side], width * width)
    request.groups.by_rows, request.groups.way = options.grouping_count == 0, way
    if options.grouping_count > 0:
        request.groups.codes = options.groupings[way].codes
        request.groups.by_source = options.source != NULL
    while status == OK and 0 < found and (found < before or request.groups.draw < 2):
        status = add_draw(self, sandwich, solver, request, sides)
        before, found, request.groups.draw = found, 0, request.groups.draw + 1
        for side in range(sides):
            width = solver.sides[side].side.width
            found += find_null_space(sandwich, solver, self.residuals[side], width)
    if status == OK and found > 0:
        for side in range(2):
            add_lone_directions(
                sandwich, solver, side, self.residuals[side % sides], self.roots[side % sides]
            )
    return status


cdef inline Status check_beside_effects(
    LoneSearch* self, Sandwich* sandwich, Solver* solver, Unit unit
) noexcept nogil:
    """Add the directions of beta that the other units and the absorbed effects leave open.

    The search above misses those, since taking off the effects spreads them over other units.
    """
    cdef Request request = request_at(solver, solver.ols_point, LOSS, HESSIAN)
    cdef double* gram = self.residuals[0]
    cdef int k = solver.design.x.width
    cdef Status status
    request.assume, request.rows.omitted = RIGHT_MEAN, &unit  # only the mean's block is wanted
    status = solver.source.sweep(solver.source.context, &request, &solver.trial.sums)
    if status != OK:
        return status
    decompose_gram(gram, solver.sides, solver.monitor)
    invert_chol(self.roots[0], gram, k, solver.monitor)
    unpack_side(gram, solver, 0)
    rescale(gram, 1 / solver.trial.sums.total.inverse_scale, k * k)
    congruence(gram, self.roots[0], gram, k, k, sandwich.scratch[0], solver.monitor)
    add_lone_directions(sandwich, solver, 0, gram, self.roots[0])
    return OK


cdef inline Status check_heavy_clusters(
    LoneSearch* self, Sandwich* sandwich, Solver* solver, const Degrees* degrees,
    const Grouping* clusters, bint* suspect,
) noexcept nogil:
    """One that decides a coefficient of the scale has a leverage of 1, and makes them suspect."""
    cdef int pitch = share_count(solver.design)
    cdef Status status = OK
    cdef int64_t g
    sum_shares(degrees, solver, clusters.count)
    for g in range(clusters.count):
        if status == OK and has_large_share(degrees, solver, g):
            status = check_beside_effects(self, sandwich, solver, Unit(clusters.codes, g))
        if degrees.shares[(g + 1) * pitch - 1] > 1 - LEAST_ROOM:
            suspect[0] = True
    return status
