# Find the directions along which the loss does not change, so that the minimum is not unique.

from libc.math cimport fabs

from mvr._engine.base.linalg cimport (
    add_multiple,
    cholesky,
    copy,
    dot,
    largest_magnitude,
    pivot_direction,
    quadratic_form,
    rescale,
)
from mvr._engine.base.request cimport COLUMNS, GRAM, ORDINARY_ROWS, Request, Sums
from mvr._engine.base.tuning cimport (
    BOUNDARY_CURVATURE,
    DIRECTION_NOISE,
    FLAT_CURVATURE,
    FLAT_FLOOR,
    ORDINARY_SCALE,
)
from mvr._engine.base.types cimport INTERRUPTED, LINEAR, OK, Status
from mvr._engine.covariance.parts cimport Sandwich, request_part
from mvr._engine.solve.state cimport Solver, scale_gram


cdef inline double flat_curvature(const Sandwich* sandwich, const Solver* solver) noexcept nogil:
    """The curvature in t, for each unit of weight, below which the loss counts as flat."""
    cdef const Sums* sums = &solver.here.sums
    cdef double curvature = min(1 / sums.greatest.scale, 1.0)
    if solver.design.scale.kind != LINEAR:
        curvature = min(curvature, ORDINARY_SCALE if sandwich.boundary_rows else sums.least.scale)
    return FLAT_CURVATURE * curvature


cdef inline bint may_be_flat(const Sandwich* sandwich, const Solver* solver) noexcept nogil:
    cdef double least = flat_curvature(sandwich, solver) * solver.here.sums.total.weight
    cdef int j
    for j in range(solver.design.x.width, solver.size):
        if sandwich.singular or sandwich.bread[j * solver.size + j] * least > 1:
            return True
    return False


cdef inline void clean_direction(
    double* direction, const double* chol, int p, int j
) noexcept nogil:
    """That of the j-th pivot, with a largest entry of 1 and no entries that are only rounding."""
    cdef int i
    pivot_direction(direction, chol, p, j)
    rescale(direction, 1 / largest_magnitude(direction, p), p)
    for i in range(j):
        direction[i] *= fabs(direction[i]) > DIRECTION_NOISE


cdef inline void add_curvature(
    double* hessian, const double* gram, const double* direction, int k, int p, double* scratch
) noexcept nogil:
    """Curve a flat direction through the rows whose t it moves, which changes no other error."""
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
    cdef Request request = request_part(solver, COLUMNS, GRAM, ORDINARY_ROWS)
    cdef double* chol = sandwich.scratch[2]
    cdef double* gram = NULL
    cdef double* direction
    cdef double size, weight = solver.here.sums.total.weight
    cdef double least = flat_curvature(sandwich, solver)
    cdef int j, k = solver.design.x.width, p = solver.size
    copy(chol, hessian, p * p)
    if stiff != NULL:
        add_multiple(
            chol, BOUNDARY_CURVATURE * weight / largest_magnitude(stiff, p * p), stiff, p * p
        )
    cholesky(chol, p, FLAT_FLOOR * least * weight, True, solver.monitor)
    for j in range(k, p):
        if not least * weight * chol[j * p + j] ** 2 > 1 or sandwich.unidentified == p - k:
            continue
        # A pivot is also small along a direction that hardly moves the ordinary rows' t.
        if gram == NULL:
            gram = sandwich.scratch[1]
            if scale_gram(gram, solver, solver.whole, &request) != OK:
                return INTERRUPTED
        direction = sandwich.directions + sandwich.unidentified * p
        clean_direction(direction, chol, p, j)
        size = quadratic_form(gram, direction + k, p - k)
        if quadratic_form(hessian, direction, p) < least * size:
            sandwich.unidentified += 1
            sandwich.flat += 1
    for j in range(sandwich.unidentified - sandwich.flat, sandwich.unidentified):
        add_curvature(hessian, gram, sandwich.directions + j * p, k, p, chol)
    return OK
