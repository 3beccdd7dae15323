# Dense linear algebra on row-major matrices as large as the number of parameters.
# The cubic routines stop early when the monitor says so; their callers ask it again.

from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from mvr._engine.base.simd cimport LANES, add_totals, load, splat, store, total, vec
from mvr._engine.base.tuning cimport NEGATIVE_PIVOT, PIVOT_NOISE
from mvr._engine.base.types cimport Monitor, interrupted


cdef enum:
    BAND = 16  # rows that share one pass over a large matrix


cdef inline void clear(double* x, int64_t count) noexcept nogil:
    memset(x, 0, count * sizeof(double))


cdef inline void copy(double* target, const double* source, int64_t count) noexcept nogil:
    memcpy(target, source, count * sizeof(double))


cdef inline void fill(double* x, double value, int64_t count) noexcept nogil:
    cdef int64_t i
    for i in range(count):
        x[i] = value


cdef inline void rescale(double* x, double multiple, int64_t count) noexcept nogil:
    cdef int64_t i
    for i in range(count):
        x[i] *= multiple


cdef inline void add_multiple(
    double* target, double multiple, const double* x, int64_t count
) noexcept nogil:
    cdef int64_t i, whole = count - count % LANES
    for i from 0 <= i < whole by LANES:
        store(target + i, load(target + i) + multiple * load(x + i))
    for i in range(whole, count):
        target[i] += multiple * x[i]


cdef inline void add_outer_product(
    double* matrix, double multiple, const double* v, int p
) noexcept nogil:
    cdef int i
    for i in range(p):
        add_multiple(matrix + i * p, multiple * v[i], v, p)


cdef inline double dot(const double* a, const double* b, int count) noexcept nogil:
    cdef vec even = splat(0.0)
    cdef vec odd = splat(0.0)
    cdef double result = 0
    cdef int i = 0
    if count >= 2 * LANES:
        while i + 2 * LANES <= count:
            even = even + load(a + i) * load(b + i)
            odd = odd + load(a + i + LANES) * load(b + i + LANES)
            i += 2 * LANES
        result = total(even + odd)
    while i < count:
        result += a[i] * b[i]
        i += 1
    return result


cdef inline double quadratic_form(const double* matrix, const double* v, int n) noexcept nogil:
    cdef double form = 0
    cdef int i
    for i in range(n):
        if v[i] != 0:
            form += v[i] * dot(matrix + i * n, v, n)
    return form


cdef inline double largest_magnitude(const double* x, int count) noexcept nogil:
    cdef double largest = 0
    cdef int i
    for i in range(count):
        largest = max(largest, fabs(x[i]))
    return largest


cdef inline void set_identity(double* a, int n) noexcept nogil:
    cdef int i
    clear(a, n * n)
    for i in range(n):
        a[i * n + i] = 1


cdef inline void transpose(double* target, const double* a, int rows, int columns) noexcept nogil:
    cdef int i, j
    for i in range(rows):
        for j in range(columns):
            target[j * rows + i] = a[i * columns + j]


cdef inline void mirror_lower(double* a, int n) noexcept nogil:
    cdef int i, j
    for i in range(n):
        for j in range(i):
            a[j * n + i] = a[i * n + j]


cdef inline void multiply_small(
    double* out, const double* a, const double* b, int rows, int inner, int columns
) noexcept nogil:
    """For one to two vectors of columns. The second overlaps the first, so as not to overhang."""
    cdef int last = columns - LANES
    cdef vec left, right
    cdef int i, k
    for i in range(rows):
        left = right = splat(0.0)
        for k in range(inner):
            if a[i * inner + k] != 0:
                left = left + a[i * inner + k] * load(b + k * columns)
                right = right + a[i * inner + k] * load(b + k * columns + last)
        store(out + i * columns, left)
        store(out + i * columns + last, right)


cdef inline void multiply_tile(
    double* out, const double* a, const double* b, int inner, int columns, int depth
) noexcept nogil:
    """Four rows of out += four rows of a @ up to four of b, with one pass over each."""
    cdef double left[4][4]
    cdef const double* right[4]
    cdef vec x[4]
    cdef vec sums
    cdef bint needed = False
    cdef int whole = columns // LANES * LANES, h, k, j
    for k in range(4):
        right[k] = b + min(k, depth - 1) * columns
        for h in range(4):
            left[h][k] = a[h * inner + k] if k < depth else 0
            needed |= left[h][k] != 0
    if not needed:
        return
    for j from 0 <= j < whole by LANES:
        for k in range(4):
            x[k] = load(right[k] + j)
        for h in range(4):
            sums = load(out + h * columns + j)
            for k in range(4):
                sums = sums + left[h][k] * x[k]
            store(out + h * columns + j, sums)
    for j in range(whole, columns):
        for h in range(4):
            for k in range(4):
                out[h * columns + j] += left[h][k] * right[k][j]


cdef inline void multiply(
    double* out, const double* a, const double* b, int rows, int inner, int columns,
    const Monitor* monitor,
) noexcept nogil:
    """out = a @ b. Zeros of a cost nothing, which suits triangular and nearly diagonal ones."""
    cdef int first, last, tiled, i, k
    if LANES <= columns <= 2 * LANES:
        multiply_small(out, a, b, rows, inner, columns)
        return
    clear(out, rows * columns)
    for first from 0 <= first < rows by BAND:
        if first > 0 and interrupted(monitor):
            return
        last = min(first + <int>BAND, rows)
        tiled = first + (last - first) // 4 * 4 if columns > 4 * LANES else first
        for k from 0 <= k < inner by 4:
            for i from first <= i < tiled by 4:
                multiply_tile(
                    out + i * columns, a + i * inner + k, b + k * columns, inner, columns,
                    min(inner - k, 4),
                )
        for k in range(inner):
            for i in range(tiled, last):
                if a[i * inner + k] != 0:
                    add_multiple(out + i * columns, a[i * inner + k], b + k * columns, columns)


cdef inline void congruence(
    double* out, const double* a, const double* middle, int rows, int inner, double* scratch,
    const Monitor* monitor,
) noexcept nogil:
    """out = a @ middle @ a.T for a symmetric middle, which may be out. rows >= inner."""
    multiply(scratch, a, middle, rows, inner, inner, monitor)
    transpose(out, scratch, rows, inner)
    multiply(scratch, a, out, rows, inner, rows, monitor)
    copy(out, scratch, rows * rows)
    mirror_lower(out, rows)


cdef struct Pivots:
    int negative  # the row at which the decomposition stopped, or -1
    int floored  # pivots that were lost in rounding


cdef inline void eliminate_four(double* rows, int n, const double* above, int j) noexcept nogil:
    """Entry j of four rows of a Cholesky triangle. Four sums at once hide their latency."""
    cdef vec sums[4]
    cdef double found[4]
    cdef int whole = j // LANES * LANES, i, h
    for h in range(4):
        sums[h], found[h] = splat(0.0), 0
    for i from 0 <= i < whole by LANES:
        for h in range(4):
            sums[h] = sums[h] + load(rows + h * n + i) * load(above + i)
    add_totals(found, 4, sums)
    for i in range(whole, j):
        for h in range(4):
            found[h] += rows[h * n + i] * above[i]
    for h in range(4):
        rows[h * n + j] = (rows[h * n + j] - found[h]) * above[j]


cdef inline Pivots cholesky(
    double* a, int n, double floor, bint semidefinite, const Monitor* monitor
) noexcept nogil:
    """Overwrite the lower half with Cholesky's L, and the diagonal with L's reciprocals.

    A pivot lost in rounding is raised to that level, or to `floor`. A clearly negative one stops
    the work, unless the matrix is known to be semidefinite.
    """
    cdef Pivots pivots = Pivots(negative=-1, floored=0)
    cdef int first, last, i, j
    cdef double pivot, noise, inverse
    cdef double* row
    for first from 0 <= first < n by BAND:
        if first > 0 and interrupted(monitor):
            break
        last = min(first + <int>BAND, n)
        for j in range(last):
            row = a + j * n
            if j >= first:
                pivot = row[j] - dot(row, row, j)
                noise = PIVOT_NOISE * fabs(row[j]) + floor
                if not semidefinite and not pivot > -NEGATIVE_PIVOT * noise:
                    pivots.negative = j
                    return pivots
                if not pivot > noise:
                    pivots.floored += 1
                    pivot = max(fabs(pivot), noise)
                row[j] = 1 / sqrt(pivot)
            i = max(first, j + 1)
            while i + 4 <= last and j >= LANES:
                eliminate_four(a + i * n, n, row, j)
                i += 4
            inverse = row[j]  # which the compiler cannot tell is apart from the entries below
            for i in range(i, last):
                a[i * n + j] = (a[i * n + j] - dot(a + i * n, row, j)) * inverse
    return pivots


cdef inline void solve_leading(const double* chol, int n, int size, double* x) noexcept nogil:
    """Solve with the triangle's leading `size` rows."""
    cdef int i
    for i in range(size):
        x[i] = (x[i] - dot(chol + i * n, x, i)) * chol[i * n + i]


cdef inline void solve_lower(const double* chol, int n, double* x) noexcept nogil:
    solve_leading(chol, n, n, x)


cdef inline void solve_upper(const double* chol, int n, int size, double* x) noexcept nogil:
    """Solve with the transpose of the triangle's leading `size` rows."""
    cdef int i, j
    for i in range(size - 1, -1, -1):
        x[i] *= chol[i * n + i]
        for j in range(i):
            x[j] -= x[i] * chol[i * n + j]


cdef inline void solve(const double* chol, int n, double* x) noexcept nogil:
    solve_lower(chol, n, x)
    solve_upper(chol, n, n, x)


cdef inline void solve_symmetric(
    double* a, int n, double* x, const double* least, double* scratch
) noexcept nogil:
    """Solve with a matrix of any sign. Its diagonal is left with the reciprocals of the pivots.

    A pivot no larger than its entry of `least` gets a zero there, and so does its unknown. But if
    the right side has a part along it, the pivot is taken to be `least`, and the unknown is huge.
    """
    cdef double* row
    cdef double pivot
    cdef int i, j
    for i in range(n):
        row = a + i * n
        for j in range(i):
            scratch[j] = row[j] - dot(scratch, a + j * n, j)
            row[j] = scratch[j] * a[j * n + j]
        pivot = row[i] - dot(row, scratch, i)
        x[i] -= dot(row, x, i)
        if fabs(pivot) > least[i]:
            row[i] = 1 / pivot
        else:
            row[i] = 1 / least[i] if x[i] * x[i] > least[i] > 0 else 0
    for i in range(n):
        x[i] *= a[i * n + i]
    for i in range(n - 1, 0, -1):
        add_multiple(x, -x[i], a + i * n, i)


cdef inline void pivot_direction(double* out, const double* chol, int n, int j) noexcept nogil:
    """The vector along which the matrix's curvature is its j-th pivot. Its j-th entry is 1."""
    clear(out, n)
    add_multiple(out, -1, chol + j * n, j)
    solve_upper(chol, n, j, out)
    out[j] = 1


cdef inline void invert_chol(
    double* out, const double* chol, int n, const Monitor* monitor
) noexcept nogil:
    cdef int i, k
    set_identity(out, n)
    for i in range(n):
        if i % BAND == BAND - 1 and interrupted(monitor):
            return
        for k in range(i):
            if chol[i * n + k] != 0:
                add_multiple(out + i * n, -chol[i * n + k], out + k * n, k + 1)
        rescale(out + i * n, chol[i * n + i], i + 1)


cdef inline void invert_gram(
    double* inverse, double* root, const double* chol, int k, double* scratch,
    const Monitor* monitor,
) noexcept nogil:
    invert_chol(root, chol, k, monitor)
    transpose(scratch, root, k, k)
    multiply(inverse, scratch, root, k, k, k, monitor)


cdef inline void separate_range(
    double* a, int n, double negligible, double* basis, const Monitor* monitor
) noexcept nogil:
    """Diagonalise a semidefinite matrix by pivoted elimination.

    On return basis @ (the old a) @ basis.T is the diagonal matrix in a. Pivots up to `negligible`
    become exact zeros, so their rows of the basis span the null space.
    """
    cdef int _pivot, i, best
    cdef double ratio
    cdef double* pivot_row
    set_identity(basis, n)
    for i in range(n):
        a[i * n + i] = max(a[i * n + i], 0.0)  # lest rounding pass for a finished pivot
    for _pivot in range(n):
        # A finished pivot waits on the diagonal with its sign flipped.
        best = 0
        for i in range(n):
            if a[i * n + i] > a[best * n + best]:
                best = i
        pivot_row = a + best * n
        if not pivot_row[best] > negligible or interrupted(monitor):
            break
        for i in range(n):
            if i != best and a[i * n + best] != 0:
                ratio = a[i * n + best] / pivot_row[best]
                add_multiple(a + i * n, -ratio, pivot_row, n)
                add_multiple(basis + i * n, -ratio, basis + best * n, n)
                a[i * n + best] = 0
                a[i * n + i] = max(a[i * n + i], 0.0)
        ratio = pivot_row[best]
        clear(pivot_row, n)
        pivot_row[best] = -ratio
    for i in range(n):
        ratio = max(-a[i * n + i], 0.0)
        clear(a + i * n, n)
        a[i * n + i] = ratio
