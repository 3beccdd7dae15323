# Make a covariance positive semidefinite, which one from clusters in several ways need not be.
#
# The mean's block and the scale's each lose their own negative eigenvalues, and then their
# correlations are held within 1. So trouble in the scale changes no error of the mean. The
# eigenvalues are those for orthonormal columns, which no coding of the regressors changes.

from libc.math cimport isfinite, sqrt

from mvr._engine.base.eigen cimport find_eigenvectors
from mvr._engine.base.linalg cimport (
    add_multiple,
    add_outer_product,
    clear,
    congruence,
    copy,
    dot,
    invert_chol,
    largest_magnitude,
    multiply,
    rescale,
    transpose,
)
from mvr._engine.base.tuning cimport EIGENVALUE_NOISE
from mvr._engine.covariance.parts cimport Sandwich
from mvr._engine.design.columns cimport decompose_gram
from mvr._engine.solve.state cimport Solver


cdef inline void write_roots(
    double* root, double* inverse, const Solver* solver, double** scratch
) noexcept nogil:
    """The matrix that takes theta to its coefficients on orthonormal columns, and its inverse."""
    cdef int side, i, j, width, first = 0, q = solver.size
    cdef double* chol = scratch[0]
    clear(root, q * q)
    clear(inverse, q * q)
    for side in range(2):
        width = solver.sides[side].side.width
        decompose_gram(chol, solver.sides + side, solver.monitor)
        invert_chol(scratch[1], chol, width, solver.monitor)
        for i in range(width):
            chol[i * width + i] = 1 / chol[i * width + i]
            for j in range(i + 1):
                root[(first + j) * q + first + i] = chol[i * width + j]
                inverse[(first + j) * q + first + i] = scratch[1][i * width + j]
        first += width


cdef inline bint is_semidefinite(const double* matrix, int q, double** scratch) noexcept nogil:
    cdef double* values = scratch[2]
    cdef double noise
    cdef int i
    copy(scratch[0], matrix, q * q)
    find_eigenvectors(values, scratch[1], scratch[0], q, values + q)
    noise = EIGENVALUE_NOISE * largest_magnitude(values, q)
    for i in range(q):
        if values[i] < -noise:
            return False
    return True


cdef inline void write_whitening(
    double* whitening, double* roots, const double* matrix, const Solver* solver, double** scratch
) noexcept nogil:
    """For each block: its eigenvectors, and the roots of the eigenvalues that are positive."""
    cdef int side, i, width, first = 0, q = solver.size
    cdef double noise
    clear(whitening, q * q)
    for side in range(2):
        width = solver.sides[side].side.width
        for i in range(width):
            copy(scratch[0] + i * width, matrix + (first + i) * q + first, width)
        find_eigenvectors(roots, scratch[1], scratch[0], width, scratch[2])
        noise = EIGENVALUE_NOISE * largest_magnitude(roots, width)
        for i in range(width):
            roots[i] = sqrt(roots[i]) if roots[i] > noise else 0
            if roots[i] > 0:
                add_multiple(
                    whitening + (first + i) * q + first, 1 / roots[i], scratch[1] + i * width, width
                )
        first, roots = first + width, roots + width


cdef inline void hold_correlations(double* matrix, int q, double** scratch) noexcept nogil:
    """Its eigenvalues are 1 plus and minus each canonical correlation of the two blocks."""
    cdef double* values = scratch[2]
    cdef int i
    find_eigenvectors(values, scratch[1], matrix, q, values + q)
    clear(matrix, q * q)
    for i in range(q):
        add_outer_product(matrix, min(max(values[i], 0.0), 2.0), scratch[1] + i * q, q)


cdef inline bint make_semidefinite(
    double* room, Sandwich* sandwich, const Solver* solver
) noexcept nogil:
    """Whether it changed sandwich.meat. `room` has three squares, and starts with the old one."""
    cdef int i, q = solver.size
    cdef double** scratch = sandwich.scratch
    cdef double* matrix = sandwich.meat
    cdef double* change = room + q * q
    cdef double* inverse = room + 2 * q * q
    cdef double* roots = scratch[3]
    if not isfinite(dot(matrix, matrix, q * q)):
        return False
    copy(room, matrix, q * q)
    write_roots(change, inverse, solver, scratch)
    congruence(matrix, change, matrix, q, q, scratch[0], solver.monitor)
    if is_semidefinite(matrix, q, scratch):
        copy(matrix, room, q * q)
        return False
    write_whitening(change, roots, matrix, solver, scratch)
    congruence(matrix, change, matrix, q, q, scratch[0], solver.monitor)
    hold_correlations(matrix, q, scratch)
    for i in range(q):
        rescale(change + i * q, roots[i] * roots[i], q)
    transpose(scratch[0], change, q, q)
    multiply(change, inverse, scratch[0], q, q, q, solver.monitor)
    congruence(matrix, change, matrix, q, q, scratch[0], solver.monitor)
    return True
