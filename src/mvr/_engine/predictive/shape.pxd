# From the histogram of the standardised residuals to Predictive.shape.
#
# The i-th of n residuals has the normal score at the share (i - 3/8) / (n + 1/4).
# The residuals' quantile at a score is their mean over a window around its rank. That is one row
# wide, which interpolates between neighbours, or wider where a node has many rows.

from libc.math cimport M_PI, M_SQRT1_2, NAN, erfc, exp, fabs, log, sqrt

from mvr._engine.base.predictions cimport POINTS_PER_UNIT, SHAPE_POINTS
from mvr._engine.base.request cimport Sums
from mvr._engine.base.sums cimport NODES
from mvr._engine.base.tuning cimport SHAPE_ROWS
from mvr._engine.kernels.histogram cimport node_value


cdef inline double normal_share(double z) noexcept nogil:
    return 0.5 * erfc(-z * M_SQRT1_2)


cdef inline double normal_density(double z) noexcept nogil:
    return exp(-0.5 * z * z) / sqrt(2 * M_PI)


cdef inline double normal_score(double share) noexcept nogil:
    """The inverse of normal_share, by Newton's method on its log, which is concave."""
    cdef double tail = max(min(share, 1 - share), 1e-300)
    cdef double z = -sqrt(-2 * log(2 * tail)), step = 1, below
    while fabs(step) > 1e-8:
        below = normal_share(z)
        step = log(tail / below) * below / normal_density(z)
        z += step
    return z if share < 0.5 else -z


cdef struct Cursor:
    # A place in a histogram, which only moves up.
    int node
    double weight  # of the nodes before it
    double total  # and their weighted sum


cdef inline double sum_up_to(Cursor* at, const double* histogram, double weight) noexcept nogil:
    """Of the least residuals that have this weight between them."""
    while at.node < NODES - 1 and at.weight + histogram[at.node] < weight:
        if histogram[at.node] != 0:
            at.weight += histogram[at.node]
            at.total += histogram[at.node] * node_value(at.node)
        at.node += 1
    return at.total + (weight - at.weight) * node_value(at.node)


cdef inline void find_shape(double* shape, const Sums* sums, double rows) noexcept nogil:
    """`rows` counts them by their weight. A few rows' shape counts for little."""
    cdef double weight = sums.total.moments[0], size = sqrt(sums.total.moments[1] / weight)
    cdef double last = -normal_score(0.625 / (rows + 0.25)), counted = rows / (rows + SHAPE_ROWS)
    cdef Cursor lower = Cursor(0, 0, 0), upper = lower
    cdef double z, before = NAN, middle, half, mean = 0
    cdef int j
    size = min(size, 1.0)  # overfitting makes residuals too small, but never too large
    for j in range(SHAPE_POINTS):
        z = min(max((j - SHAPE_POINTS // 2) / <double>POINTS_PER_UNIT, -last), last)
        if z != before:
            middle = weight * (normal_share(z) * (rows + 0.25) - 0.125) / rows
            half = weight * max(0.5 / rows, normal_density(z) / (4 * POINTS_PER_UNIT))
            half = min(half, min(middle, weight - middle))
            mean = sum_up_to(&upper, sums.histogram, middle + half)
            mean = (mean - sum_up_to(&lower, sums.histogram, middle - half)) / (2 * half)
        shape[j], before = counted * (mean / size - z) if size > 0 else 0, z
