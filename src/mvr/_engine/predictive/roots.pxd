# The matrices that give a new row the variance of its fitted mean, and its leverage in the scale.
#
# Each is the squared length of a root times the row's working columns.

from libc.math cimport isfinite, sqrt

from mvr._engine.base.linalg cimport (
    add_multiple,
    add_outer_product,
    cholesky,
    clear,
    congruence,
    copy,
    dot,
    invert_chol,
    multiply,
    rescale,
    set_identity,
    transpose,
)
from mvr._engine.base.request cimport COLUMNS, GRAM, Request, Source, request_for
from mvr._engine.base.sums cimport scale_gram_offset, unpack_triangle
from mvr._engine.base.tuning cimport GRAM_RESOLUTION, MOST_MEAN_VARIANCE
from mvr._engine.base.types cimport OK, Monitor, Status
from mvr._engine.covariance.lone cimport make_orthogonal
from mvr._engine.covariance.parts cimport Sandwich
from mvr._engine.design.columns cimport Columns, decompose_gram
from mvr._engine.design.units cimport coefficient_count, write_basis
from mvr._engine.solve.state cimport Solver


cdef inline void lower_root(double* root, double* matrix, int n) noexcept nogil:
    """root.T @ root = matrix, by Cholesky's method from the end. It drops what is indefinite."""
    cdef double limit, pivot
    cdef double* row
    cdef int i, j
    clear(root, n * n)
    for j in range(n - 1, -1, -1):
        row, pivot = root + j * n, matrix[j * n + j]
        if not pivot > GRAM_RESOLUTION:
            continue
        for i in range(j + 1):
            limit = sqrt(max(matrix[i * n + i], 0.0))
            row[i] = min(max(matrix[j * n + i] / sqrt(pivot), -limit), limit)
        for i in range(j):
            add_multiple(matrix + i * n, -row[i], row, i + 1)


cdef inline void add_lone_variance(
    double* covariance, const double* chol, Sandwich* sandwich, const Solver* solver
) noexcept nogil:
    """A row or a cluster that alone decides a coefficient is given the variance of OLS."""
    cdef double* directions = sandwich.scratch[2]
    cdef int j, count = 0, k = solver.design.x.width
    cdef double* last
    for j in range(sandwich.unidentified - sandwich.lone, sandwich.unidentified):
        last = directions + count * k
        multiply(last, sandwich.directions + j * solver.size, chol, 1, k, k, solver.monitor)
        if count < k and make_orthogonal(directions, count, k):
            add_outer_product(covariance, 1 / dot(last, last, k), last, k)
            count += 1


cdef inline void find_mean_root(
    double* root, Sandwich* sandwich, const Solver* solver, double pooled, double rows, double units
) noexcept nogil:
    """From the covariance in sandwich.meat, for variances in units of the square of `pooled`.

    The work is done where OLS's covariance is the identity. That stands in if there is no other.
    """
    cdef int i, j, k = solver.design.x.width
    cdef double* chol = sandwich.scratch[0]
    cdef double* covariance = sandwich.scratch[1]
    cdef double* inverse = sandwich.scratch[3]
    cdef double* factors = root
    cdef double most = MOST_MEAN_VARIANCE * rows / units, variance
    decompose_gram(chol, solver.sides, solver.monitor)
    invert_chol(inverse, chol, k, solver.monitor)
    for i in range(k):
        chol[i * k + i] = 1 / chol[i * k + i]
        clear(chol + i * k + i + 1, k - i - 1)
        copy(covariance + i * k, sandwich.meat + i * solver.size, k)
    transpose(root, chol, k, k)
    congruence(covariance, root, covariance, k, k, sandwich.scratch[2], solver.monitor)
    rescale(covariance, rows / (pooled * pooled), k * k)
    if not isfinite(dot(covariance, covariance, k * k)):
        set_identity(covariance, k)
    for i in range(k):
        variance = covariance[i * k + i]
        factors[i] = sqrt(most / variance) if variance > most else 1
    for i in range(k):
        for j in range(k):
            covariance[i * k + j] *= factors[i] * factors[j]
    add_lone_variance(covariance, chol, sandwich, solver)
    lower_root(chol, covariance, k)
    multiply(root, chol, inverse, k, k, k, solver.monitor)
    rescale(root, 1 / sqrt(rows), k * k)


cdef inline Status find_scale_root(
    double* root, Solver* solver, Source* source, double** scratch
) noexcept nogil:
    """For the leverage z'(Z'WZ)^-1 Z'W^2 Z (Z'WZ)^-1 z: 1 over the rows that s rests on."""
    cdef Request request = request_for(solver.design, NULL, COLUMNS, GRAM)
    cdef const Columns* z = solver.sides + 1
    cdef int i, m = z.side.width
    cdef Status status
    decompose_gram(scratch[0], z, solver.monitor)
    invert_chol(root, scratch[0], m, solver.monitor)
    if not solver.design.sampling_weights:
        rescale(root, 1 / sqrt(solver.observations), m * m)
        return OK
    request.squares_weights = True
    status = source.sweep(source.context, &request, &solver.trial.sums)
    transpose(scratch[1], root, m, m)
    multiply(scratch[0], scratch[1], root, m, m, m, solver.monitor)
    clear(scratch[1], m * m)
    unpack_triangle(scratch[1], m, solver.trial.sums.gram + scale_gram_offset(solver.design), m)
    cholesky(scratch[1], m, 0, True, solver.monitor)
    for i in range(m):
        scratch[1][i * m + i] = 1 / scratch[1][i * m + i]
    transpose(scratch[2], scratch[1], m, m)
    multiply(root, scratch[2], scratch[0], m, m, m, solver.monitor)
    rescale(root, 1 / z.weight, m * m)
    return status


cdef inline void write_root(
    double* out, const double* root, const Columns* columns, double** scratch,
    const Monitor* monitor,
) noexcept nogil:
    """For the caller's columns, as in Result."""
    cdef int width = columns.side.width
    write_basis(scratch[0], width, columns, 1, scratch[1])
    transpose(scratch[1], root, width, width)
    multiply(out, scratch[0], scratch[1], coefficient_count(columns), width, width, monitor)
