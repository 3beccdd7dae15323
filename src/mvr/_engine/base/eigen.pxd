# The eigenvalues and eigenvectors of a symmetric matrix: Householder's reduction to a tridiagonal
# one, and then QR steps with Wilkinson's shift (Golub and Van Loan, Matrix Computations, 8.3).

from libc.math cimport copysign, fabs, sqrt

from mvr._engine.base.linalg cimport (
    add_multiple,
    clear,
    copy,
    dot,
    largest_magnitude,
    rescale,
    set_identity,
)


cdef inline void tridiagonalise(
    double* a, double* vectors, int n, double* v, double* w
) noexcept nogil:
    """Afterwards `a` is vectors @ a @ vectors.T, in its diagonal and the one above."""
    cdef double norm, half
    cdef double* rest
    cdef int i, j, size
    set_identity(vectors, n)
    for j in range(n - 2):
        size, rest = n - j - 1, a + (j + 1) * n + j + 1
        copy(v, a + j * n + j + 1, size)
        norm = copysign(sqrt(dot(v, v, size)), v[0])
        if fabs(norm) < 1e-150:
            continue
        v[0] += norm
        rescale(v, 1 / sqrt(norm * v[0]), size)  # so that the reflection is I - v v'
        a[j * n + j + 1] = -norm
        for i in range(size):
            w[i] = dot(rest + i * n, v, size)
        half = 0.5 * dot(v, w, size)
        add_multiple(w, -half, v, size)
        for i in range(size):
            add_multiple(rest + i * n, -v[i], w, size)
            add_multiple(rest + i * n, -w[i], v, size)
        clear(w, n)
        for i in range(size):
            add_multiple(w, v[i], vectors + (j + 1 + i) * n, n)
        for i in range(size):
            add_multiple(vectors + (j + 1 + i) * n, -v[i], w, n)


cdef inline void rotate(double* upper, double* lower, double c, double s, int n) noexcept nogil:
    cdef int i
    for i in range(n):
        upper[i], lower[i] = c * upper[i] + s * lower[i], c * lower[i] - s * upper[i]


cdef inline void take_qr_step(
    double* d, double* e, int first, int last, double* vectors, int n
) noexcept nogil:
    """On the diagonal d and the off-diagonal e, by chasing a bulge from the first row down."""
    cdef double gap = 0.5 * (d[last - 1] - d[last]), square = e[last - 1] * e[last - 1]
    cdef double shift = d[last] - square / (gap + copysign(sqrt(gap * gap + square), gap))
    cdef double x = d[first] - shift, bulge = e[first], length, c, s, moved
    cdef int i
    for i in range(first, last):
        length = sqrt(x * x + bulge * bulge)
        c, s = (x / length, bulge / length) if length > 0 else (1.0, 0.0)
        if i > first:
            e[i - 1] = length
        moved = s * (s * (d[i + 1] - d[i]) + 2 * c * e[i])
        e[i] = c * s * (d[i + 1] - d[i]) + (c * c - s * s) * e[i]
        d[i], d[i + 1] = d[i] + moved, d[i + 1] - moved
        if i + 1 < last:
            x, bulge, e[i + 1] = e[i], s * e[i + 1], c * e[i + 1]
        rotate(vectors + i * n, vectors + (i + 1) * n, c, s, n)


cdef inline void find_eigenvectors(
    double* values, double* vectors, double* a, int n, double* scratch
) noexcept nogil:
    """Each row of `vectors` is one, in no order. `a` is overwritten, and scratch has n values."""
    cdef double size = max(largest_magnitude(a, n * n), 1e-300)
    cdef double* beside = scratch
    cdef int i, first, last = n - 1, steps = 0
    rescale(a, 1 / size, n * n)
    tridiagonalise(a, vectors, n, values, scratch)
    for i in range(n):
        values[i], beside[i] = a[i * n + i], a[i * n + i + 1] if i < last else 0
    while last > 0 and steps < 30 * n:  # it takes about two for each eigenvalue
        first = last
        while first > 0 and fabs(beside[first - 1]) > 1e-16:
            first -= 1
        if first == last:
            last -= 1
        else:
            take_qr_step(values, beside, first, last, vectors, n)
            steps += 1
    rescale(values, size, n)
