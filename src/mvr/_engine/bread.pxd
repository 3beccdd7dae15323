# The inverse Hessian and the meat at the solution, boundary rows included.
#
# A boundary row adds a term of order 1/s to the Hessian, which would swamp the other rows in
# rounding. So those rows are summed apart, and added in a basis where their terms are diagonal.
# In the limit this inverts the other rows' Hessian on the null space of theirs.

from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t

from mvr._engine.arena cimport Arena, take_doubles
from mvr._engine.linalg cimport (
    Pivots,
    add_multiple,
    cholesky,
    clear,
    congruence,
    copy,
    invert_factor,
    largest_magnitude,
    mirror_lower,
    multiply,
    rescale,
    separate_range,
    transpose,
)
from mvr._engine.solver cimport Solver, request_at
from mvr._engine.sums cimport Shape, packed_size, triangle, unpack, unpack_triangle
from mvr._engine.types cimport (
    BOUNDARY_ROWS,
    GRAM,
    HESSIAN,
    MEAT,
    OK,
    ORDINARY_ROWS,
    Request,
    RowSink,
    Selection,
    Source,
    Status,
)


cdef struct Sandwich:
    # Dense, in working coordinates, and for sums rather than means.
    double* bread
    double* meat
    double* scratch[3]
    bint singular
    int64_t boundary_rows
    int unidentified
    double* directions  # of gamma, that no ordinary row identifies
    double* owned  # a generic combination of them
    const RowSink* listener


cdef inline void take_sandwich(Sandwich* sandwich, Arena* arena, Shape shape) noexcept nogil:
    cdef int size = shape.mean + shape.spread + 1
    cdef int i
    sandwich.bread = take_doubles(arena, size * size)
    sandwich.meat = take_doubles(arena, size * size)
    for i in range(3):
        sandwich.scratch[i] = take_doubles(arena, size * size)
    sandwich.directions = take_doubles(arena, shape.spread * shape.spread)
    sandwich.owned = take_doubles(arena, shape.spread)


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


cdef inline Status find_boundary(
    Sandwich* sandwich, Solver* solver, Source* whole, const RowSink* listener
) noexcept nogil:
    """List the boundary rows, and the directions of gamma that only they identify."""
    cdef RowSink sink = RowSink(accept=count_boundary_row, context=sandwich)
    cdef Request request = request_part(solver, GRAM, ORDINARY_ROWS)
    cdef const double* packed = solver.trial.sums.hessian
    cdef double* gram = sandwich.scratch[0]
    cdef double* basis = sandwich.scratch[1]
    cdef int m = solver.design.spread.width
    cdef double* direction
    cdef Status status
    cdef int j
    sandwich.boundary_rows, sandwich.unidentified, sandwich.listener = 0, 0, listener
    if not solver.on_path and solver.here.sums.vanished == 0:
        return OK
    request.sink = &sink
    status = whole.sweep(whole.context, &request, &solver.trial.sums)
    if status != OK or sandwich.boundary_rows == 0:
        return status
    if not solver.design.shared:
        packed += triangle(solver.design.mean.count)
    unpack_triangle(gram, m, packed, m)
    mirror_lower(gram, m)
    separate_range(gram, m, 1e-12 * solver.here.sums.weight, basis, solver.monitor)
    clear(sandwich.owned, m)
    for j in range(m):
        if gram[j * m + j] == 0:
            direction = sandwich.directions + sandwich.unidentified * m
            copy(direction, basis + j * m, m)
            sandwich.unidentified += 1
            add_multiple(sandwich.owned, 1 / sqrt(sandwich.unidentified + 0.618), direction, m)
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


cdef inline Status bake_interior(Sandwich* sandwich, Solver* solver) noexcept nogil:
    cdef Request request = request_at(solver, solver.here.theta, MEAT)
    cdef Status status = OK
    if solver.here.barrier > 0:
        request.want |= HESSIAN
    if not solver.here.holds & MEAT:
        status = solver.source.sweep(solver.source.context, &request, &solver.here.sums)
    unpack(sandwich.meat, solver.here.sums.meat, solver.design)
    unpack(sandwich.scratch[0], solver.here.sums.hessian, solver.design)
    invert_hessian(sandwich, solver, sandwich.scratch[0], NULL)
    return status


cdef inline Status bake_boundary(Sandwich* sandwich, Solver* solver) noexcept nogil:
    cdef int k = solver.design.mean.width, m = solver.design.spread.width, p = solver.size
    cdef Request request = request_part(solver, HESSIAN | MEAT, ORDINARY_ROWS)
    cdef Status status = solver.source.sweep(solver.source.context, &request, &solver.here.sums)
    cdef double* hessian = sandwich.scratch[0]
    cdef double* basis = sandwich.scratch[1]
    cdef double* stiff = sandwich.bread
    cdef const double* direction
    cdef int i, j
    request.selection = BOUNDARY_ROWS
    request.owned = sandwich.owned if sandwich.unidentified > 0 else NULL
    if status == OK:
        status = solver.source.sweep(solver.source.context, &request, &solver.trial.sums)
    if status != OK:
        return status
    add_multiple(solver.here.sums.meat, 1, solver.trial.sums.meat, packed_size(solver.design))
    unpack(sandwich.meat, solver.here.sums.meat, solver.design)

    # No score has a part along an unidentified direction, so any curvature there will do.
    unpack(hessian, solver.here.sums.hessian, solver.design)
    for j in range(sandwich.unidentified):
        direction = sandwich.directions + j * m
        for i in range(m):
            add_multiple(
                hessian + (k + i) * p + k, solver.here.sums.weight * direction[i], direction, m
            )
    unpack(stiff, solver.trial.sums.hessian, solver.design)
    separate_range(stiff, p, 1e-13 * largest_magnitude(stiff, p * p), basis, solver.monitor)
    congruence(hessian, basis, hessian, p, p, sandwich.scratch[2], solver.monitor)
    add_multiple(hessian, 1, stiff, p * p)
    invert_hessian(sandwich, solver, hessian, basis)
    return OK


cdef inline Status bake(Sandwich* sandwich, Solver* solver) noexcept nogil:
    """Set the bread and the meat, after find_boundary."""
    if sandwich.boundary_rows > 0:
        return bake_boundary(sandwich, solver)
    return bake_interior(sandwich, solver)
