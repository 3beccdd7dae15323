# The inverse Hessian and the meat at the solution, boundary rows included.
#
# A boundary row adds a term of order 1/s to the Hessian, which would swamp the other rows in
# rounding. So those rows are summed apart, and added in a basis where their terms are diagonal.
# In the limit this inverts the other rows' Hessian on the null space of theirs.

from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t

from mvr._engine.base.arena cimport Arena, allocate_doubles
from mvr._engine.base.linalg cimport (
    Pivots,
    add_multiple,
    cholesky,
    clear,
    congruence,
    copy,
    dot,
    invert_factor,
    largest_magnitude,
    multiply,
    rescale,
    separate_range,
    solve_upper,
    transpose,
)
from mvr._engine.base.sums cimport (
    Shape,
    cross_offset,
    packed_size,
    triangle,
    unpack,
)
from mvr._engine.base.tuning cimport (
    BOUNDARY_CURVATURE,
    DIRECTION_NOISE,
    FLAT_CURVATURE,
    FLAT_FLOOR,
    NULL_GRAM,
    NULL_HESSIAN,
    ORDINARY_SCALE,
)
from mvr._engine.base.types cimport (
    ALL_ROWS,
    BOUNDARY_ROWS,
    GRAM,
    INTERRUPTED,
    LINEAR,
    MEAT,
    OK,
    ORDINARY_ROWS,
    Assumption,
    Request,
    RowSink,
    Selection,
    Source,
    Status,
    Sums,
)
from mvr._engine.solve.state cimport Solver, request_at, scale_gram


cdef struct Sandwich:
    # Dense, in working coordinates, and for sums rather than means.
    double* bread
    double* meat
    double* scratch[4]  # square matrices that hold nothing from one function to the next
    double* weighted_gram  # the Hessian's beta-beta block over all the rows; packed
    bint singular
    double fewest_groups  # in any grouping of the meat
    int64_t boundary_rows
    int unidentified
    int flat  # the last so many of those are directions along which the loss does not change
    double* directions  # in which theta has no standard error
    double* owned  # a generic combination of those in gamma that no ordinary row identifies
    bint has_owners
    const RowSink* listener


cdef inline void allocate_sandwich(Sandwich* sandwich, Arena* arena, Shape shape) noexcept nogil:
    cdef int size = shape.x + shape.z + 1
    cdef int i
    sandwich.bread = allocate_doubles(arena, size * size)
    sandwich.meat = allocate_doubles(arena, size * size)
    for i in range(4):
        sandwich.scratch[i] = allocate_doubles(arena, size * size)
    sandwich.directions = allocate_doubles(arena, size * size)
    sandwich.weighted_gram = allocate_doubles(arena, triangle(shape.x))
    sandwich.owned = allocate_doubles(arena, shape.z)


cdef inline double* owned_direction(const Sandwich* sandwich) noexcept nogil:
    return sandwich.owned if sandwich.has_owners else NULL


cdef inline Request request_part(
    const Solver* solver, int want, Selection selection
) noexcept nogil:
    cdef Request request = request_at(solver, solver.here.theta, want)
    request.selection = selection
    request.limit = solver.limit if solver.on_path else NULL
    return request


cdef inline void count_boundary_row(void* context, int64_t row) noexcept nogil:
    cdef Sandwich* sandwich = <Sandwich*>context
    sandwich.boundary_rows += 1
    if sandwich.listener.accept != NULL:
        sandwich.listener.accept(sandwich.listener.context, row)


cdef inline void add_direction(
    Sandwich* sandwich, const Solver* solver, int side, const double* part
) noexcept nogil:
    """Note an unidentified direction of beta (side 0) or of gamma."""
    cdef int k = solver.design.x.width, p = solver.size
    cdef double* direction = sandwich.directions + sandwich.unidentified * p
    if sandwich.unidentified < p:
        clear(direction, p)
        copy(direction + side * k, part, p - k if side else k)
        rescale(direction, 1 / largest_magnitude(direction, p), p)
        sandwich.unidentified += 1


cdef inline Status find_boundary(
    Sandwich* sandwich, Solver* solver, Source* whole, const RowSink* listener
) noexcept nogil:
    """List the boundary rows, and the directions of gamma that only they identify."""
    cdef RowSink sink = RowSink(accept=count_boundary_row, context=sandwich)
    cdef Request request = request_part(solver, GRAM, ORDINARY_ROWS)
    cdef double* gram = sandwich.scratch[0]
    cdef double* basis = sandwich.scratch[1]
    cdef int m = solver.design.z.width
    cdef Status status
    cdef int j
    sandwich.boundary_rows, sandwich.unidentified, sandwich.listener = 0, 0, listener
    sandwich.has_owners, sandwich.flat = False, 0
    if not solver.on_path and solver.here.sums.vanished == 0:
        return OK
    request.sink = &sink
    status = scale_gram(gram, solver, whole, &request)
    if status != OK or sandwich.boundary_rows == 0:
        return status
    separate_range(gram, m, NULL_GRAM * solver.here.sums.weight, basis, solver.monitor)
    clear(sandwich.owned, m)
    for j in range(m):
        if gram[j * m + j] == 0:
            add_direction(sandwich, solver, 1, basis + j * m)
            add_multiple(sandwich.owned, 1 / sqrt(sandwich.unidentified + 0.618), basis + j * m, m)
            sandwich.has_owners = True
    return OK


cdef inline double flat_curvature(const Sandwich* sandwich, const Solver* solver) noexcept nogil:
    """In t, for each unit of weight: far less than any row has while its mean stays fixed."""
    cdef const Sums* sums = &solver.here.sums
    cdef double curvature = min(1 / sums.greatest_scale, 1.0)
    if solver.design.scale.kind != LINEAR:
        curvature = min(curvature, ORDINARY_SCALE if sandwich.boundary_rows else sums.least_scale)
    return FLAT_CURVATURE * curvature


cdef inline bint may_be_flat(const Sandwich* sandwich, const Solver* solver) noexcept nogil:
    cdef double least = flat_curvature(sandwich, solver) * solver.here.sums.weight
    cdef int j
    for j in range(solver.design.x.width, solver.size):
        if sandwich.singular or sandwich.bread[j * solver.size + j] * least > 1:
            return True
    return False


cdef inline double quadratic_form(const double* matrix, const double* v, int n) noexcept nogil:
    cdef double form = 0
    cdef int i
    for i in range(n):
        if v[i] != 0:
            form += v[i] * dot(matrix + i * n, v, n)
    return form


cdef inline void direction_of_pivot(
    double* direction, const double* factor, int p, int j
) noexcept nogil:
    cdef int i
    clear(direction, p)
    add_multiple(direction, -1, factor + j * p, j)
    solve_upper(factor, p, j, direction)
    direction[j] = 1
    rescale(direction, 1 / largest_magnitude(direction, p), p)
    for i in range(j):
        direction[i] *= fabs(direction[i]) > DIRECTION_NOISE


cdef inline void add_curvature(
    double* hessian, const double* gram, const double* direction, int k, int p, double* scratch
) noexcept nogil:
    """Only through the rows whose t it moves, so that the other coefficients keep their errors."""
    cdef int i, m = p - k
    cdef double size = quadratic_form(gram, direction + k, m)
    for i in range(m):
        scratch[i] = dot(gram + i * m, direction + k, m)
    for i in range(m):
        add_multiple(hessian + (k + i) * p + k, scratch[i] / size, scratch, m)


cdef inline Status hold_flat_directions(
    Sandwich* sandwich, Solver* solver, double* hessian, const double* stiff
) noexcept nogil:
    """Note where the minimum is not unique, and give the Hessian some curvature there.

    Two rows that share a mean of their own fix only the sum of their scales, for example.
    `stiff` is the boundary rows' Hessian, or NULL.
    """
    cdef Request request = request_part(solver, GRAM, ORDINARY_ROWS)
    cdef double* factor = sandwich.scratch[2]
    cdef double* gram = NULL
    cdef double* direction
    cdef double size, weight = solver.here.sums.weight, least = flat_curvature(sandwich, solver)
    cdef int j, k = solver.design.x.width, p = solver.size
    copy(factor, hessian, p * p)
    if stiff != NULL:
        add_multiple(
            factor, BOUNDARY_CURVATURE * weight / largest_magnitude(stiff, p * p), stiff, p * p
        )
    cholesky(factor, p, FLAT_FLOOR * least * weight, True, solver.monitor)
    for j in range(k, p):
        if not least * weight * factor[j * p + j] ** 2 > 1 or sandwich.unidentified == p - k:
            continue
        # A pivot is also small along a direction that hardly moves the ordinary rows' t.
        if gram == NULL:
            gram = sandwich.scratch[1]
            if scale_gram(gram, solver, solver.whole, &request) != OK:
                return INTERRUPTED
        direction = sandwich.directions + sandwich.unidentified * p
        direction_of_pivot(direction, factor, p, j)
        size = quadratic_form(gram, direction + k, p - k)
        if quadratic_form(hessian, direction, p) < least * size:
            sandwich.unidentified += 1
            sandwich.flat += 1
    for j in range(sandwich.unidentified - sandwich.flat, sandwich.unidentified):
        add_curvature(hessian, gram, sandwich.directions + j * p, k, p, factor)
    return OK


cdef inline void invert_hessian(
    Sandwich* sandwich, Solver* solver, double* hessian, const double* basis
) noexcept nogil:
    """bread = basis.T @ inverse(hessian) @ basis, where no basis means the identity."""
    cdef int p = solver.size
    cdef double* root = sandwich.scratch[2]
    cdef Pivots pivots = cholesky(hessian, p, 0, False, solver.monitor)
    sandwich.singular = pivots.negative >= 0 or pivots.floored > 0
    if sandwich.singular:
        return
    invert_factor(root, hessian, p, solver.monitor)
    if basis != NULL:
        copy(hessian, root, p * p)
        multiply(root, hessian, basis, p, p, p, solver.monitor)
    transpose(hessian, root, p, p)
    multiply(sandwich.bread, hessian, root, p, p, p, solver.monitor)


cdef inline Status interior_parts(
    Sandwich* sandwich, Solver* solver, Request request
) noexcept nogil:
    cdef Status status = OK
    cdef bint with_meat = request.want & MEAT
    if solver.here.barrier == 0:
        request.want &= ~solver.here.holds
    if request.want:
        status = solver.source.sweep(solver.source.context, &request, &solver.here.sums)
    if with_meat:
        unpack(sandwich.meat, solver.here.sums.meat, solver.design)
    copy(sandwich.weighted_gram, solver.here.sums.hessian, cross_offset(solver.design))
    unpack(sandwich.scratch[0], solver.here.sums.hessian, solver.design)
    invert_hessian(sandwich, solver, sandwich.scratch[0], NULL)
    if status == OK and not request.assume and may_be_flat(sandwich, solver):
        unpack(sandwich.scratch[0], solver.here.sums.hessian, solver.design)
        status = hold_flat_directions(sandwich, solver, sandwich.scratch[0], NULL)
        invert_hessian(sandwich, solver, sandwich.scratch[0], NULL)
    return status


cdef inline Status boundary_parts(
    Sandwich* sandwich, Solver* solver, Request request
) noexcept nogil:
    cdef int p = solver.size
    cdef Status status = solver.source.sweep(solver.source.context, &request, &solver.here.sums)
    cdef double* hessian = sandwich.scratch[0]
    cdef double* basis = sandwich.scratch[1]
    cdef double* stiff = sandwich.scratch[3]
    cdef const double* direction
    cdef int i, j
    request.selection = BOUNDARY_ROWS
    # On the boundary s2 tends to zero or to infinity, and either way its sign is of no account.
    request.semidefinite = True
    if status == OK:
        status = solver.source.sweep(solver.source.context, &request, &solver.trial.sums)
    if status != OK:
        return status
    if request.want & MEAT:
        add_multiple(solver.here.sums.meat, 1, solver.trial.sums.meat, packed_size(solver.design))
        unpack(sandwich.meat, solver.here.sums.meat, solver.design)
    copy(sandwich.weighted_gram, solver.here.sums.hessian, cross_offset(solver.design))
    add_multiple(sandwich.weighted_gram, 1, solver.trial.sums.hessian, cross_offset(solver.design))

    # No score has a part along an unidentified direction, so any curvature there will do.
    unpack(hessian, solver.here.sums.hessian, solver.design)
    for j in range(sandwich.unidentified - sandwich.flat):
        direction = sandwich.directions + j * p
        for i in range(p):
            add_multiple(hessian + i * p, solver.here.sums.weight * direction[i], direction, p)
    unpack(stiff, solver.trial.sums.hessian, solver.design)
    if not request.assume:
        status = hold_flat_directions(sandwich, solver, hessian, stiff)
    separate_range(stiff, p, NULL_HESSIAN * largest_magnitude(stiff, p * p), basis, solver.monitor)
    congruence(hessian, basis, hessian, p, p, sandwich.scratch[2], solver.monitor)
    add_multiple(hessian, 1, stiff, p * p)
    invert_hessian(sandwich, solver, hessian, basis)
    return status


cdef inline Status sandwich_parts(
    Sandwich* sandwich, Solver* solver, int want, Assumption assume, double barrier
) noexcept nogil:
    """Set the bread, and the meat if wanted, after find_boundary."""
    cdef Request request = request_part(solver, want, ORDINARY_ROWS)
    request.assume, request.barrier = assume, barrier
    if not assume:  # they are found anew. A simplified Hessian would not show them
        sandwich.unidentified, sandwich.flat = sandwich.unidentified - sandwich.flat, 0
    if sandwich.boundary_rows > 0:
        request.owned = owned_direction(sandwich)
        return boundary_parts(sandwich, solver, request)
    request.selection = ALL_ROWS
    return interior_parts(sandwich, solver, request)
