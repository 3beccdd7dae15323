# What the parts of the sandwich share, and the search for boundary rows.

from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t

from mvr._engine.base.arena cimport Arena, allocate_doubles
from mvr._engine.base.linalg cimport (
    add_multiple,
    cholesky,
    clear,
    copy,
    dot,
    largest_magnitude,
    rescale,
    separate_range,
)
from mvr._engine.base.request cimport (
    COLUMNS,
    GRAM,
    ORDINARY_ROWS,
    Request,
    Selection,
    Source,
    SweepKind,
)
from mvr._engine.base.sums cimport Shape, triangle
from mvr._engine.base.tuning cimport NOT_IDENTIFIED, NULL_GRAM, SUSPECT_PIVOT
from mvr._engine.base.types cimport OK, RowSink, Status
from mvr._engine.solve.state cimport Solver, request_at, scale_gram


cdef struct Sandwich:
    # Dense, in working coordinates, and for sums rather than means.
    double* bread
    double* meat
    double* scratch[4]  # square matrices that hold nothing from one function to the next
    double* hessian  # of the ordinary rows, with some curvature where it has none
    # These are over all the rows, where they were asked for.
    double* weighted_gram  # the Hessian's beta-beta block; packed
    double* information
    double* scale_scores
    bint singular
    double usual_scale  # the harmonic mean over the rows off the boundary, and at most 1
    double fewest_groups  # in any grouping of the meat
    double mean_scale  # the mean loss off the boundary, which is about those rows' mean scale
    int64_t boundary_rows
    int unidentified
    int flat  # the last so many of those are directions along which the loss does not change,
    int lone  # until these follow them: those that a single row or cluster decides
    bint suspects[3]  # for each way of clustering, or for the rows: some unit may be lone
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
    sandwich.information = allocate_doubles(arena, triangle(shape.z))
    sandwich.scale_scores = allocate_doubles(arena, shape.z + 1)
    sandwich.hessian = allocate_doubles(arena, size * size)
    sandwich.owned = allocate_doubles(arena, shape.z)


cdef inline double* owned_direction(const Sandwich* sandwich) noexcept nogil:
    return sandwich.owned if sandwich.has_owners else NULL


cdef inline Request request_part(
    const Solver* solver, SweepKind kind, int outputs, Selection selection
) noexcept nogil:
    cdef Request request = request_at(solver, solver.here.theta, kind, outputs)
    request.rows.selection = selection
    request.rows.limit = solver.limit if solver.state.on_path else NULL
    return request


cdef inline Request request_held(
    const Sandwich* sandwich, const Solver* solver, SweepKind kind, int outputs, Selection selection
) noexcept nogil:
    """For the jackknife, whose steps keep the boundary rows on the boundary."""
    cdef Request request = request_part(solver, kind, outputs, selection)
    request.rows.holds_boundary = sandwich.boundary_rows > 0
    request.owned, request.mean_scale = owned_direction(sandwich), sandwich.mean_scale
    return request


cdef inline bint has_null_direction(
    const double* meat, const Solver* solver, double* scratch
) noexcept nogil:
    """In the mean's block or the scale's. A lone unit has no score along what it decides."""
    cdef int side, i, width, p = solver.size
    cdef double trace
    for side in range(2):
        width, trace = solver.sides[side].side.width, 0
        for i in range(width):
            copy(scratch + i * width, meat + i * p, i + 1)
            trace += fabs(meat[i * p + i])
        if side == 0:  # all of it can be rounding, where every direction is lone
            trace = max(trace, width * solver.sides.weight)
        if cholesky(scratch, width, SUSPECT_PIVOT * trace / width, True, solver.monitor).floored:
            return True
        meat += width * (p + 1)
    return False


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
    clear(direction, p)
    copy(direction + side * k, part, p - k if side else k)
    rescale(direction, 1 / largest_magnitude(direction, p), p)
    sandwich.unidentified += 1


cdef inline bint is_identified(const double* row, const Sandwich* sandwich, int q) noexcept nogil:
    cdef int j
    for j in range(sandwich.unidentified):
        if fabs(dot(row, sandwich.directions + j * q, q)) > NOT_IDENTIFIED:
            return False
    return True


cdef inline Status find_boundary(
    Sandwich* sandwich, Solver* solver, Source* whole, const RowSink* listener
) noexcept nogil:
    """List the boundary rows, and the directions of gamma that only they identify."""
    cdef RowSink sink = RowSink(accept=count_boundary_row, context=sandwich)
    cdef Request request = request_part(solver, COLUMNS, GRAM, ORDINARY_ROWS)
    cdef double* gram = sandwich.scratch[0]
    cdef double* basis = sandwich.scratch[1]
    cdef int m = solver.design.z.width
    cdef Status status
    cdef int j
    sandwich.boundary_rows, sandwich.unidentified, sandwich.listener = 0, 0, listener
    sandwich.has_owners, sandwich.flat, sandwich.lone = False, 0, 0
    sandwich.suspects[0] = sandwich.suspects[1] = sandwich.suspects[2] = False
    sandwich.mean_scale = solver.here.sums.total.loss / solver.here.sums.total.weight
    if not solver.state.on_path and solver.here.sums.total.vanished == 0:
        return OK
    request.rows.sink = &sink
    status = scale_gram(gram, solver, whole, &request)
    if status != OK or sandwich.boundary_rows == 0:
        return status
    separate_range(gram, m, NULL_GRAM * solver.here.sums.total.weight, basis, solver.monitor)
    clear(sandwich.owned, m)
    for j in range(m):
        if gram[j * m + j] == 0:
            add_direction(sandwich, solver, 1, basis + j * m)
            add_multiple(sandwich.owned, 1 / sqrt(sandwich.unidentified + 0.618), basis + j * m, m)
            sandwich.has_owners = True
    return OK
