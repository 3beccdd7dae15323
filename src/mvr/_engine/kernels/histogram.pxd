# A block's part in the distribution of the standardised residuals.
#
# Each residual's weight is divided between the two nodes around it, so that the histogram changes
# smoothly with the data. The nodes lie as floating-point numbers do: they are close near zero,
# where most residuals are if a few are huge, and a node's number needs no logarithm.

from libc.stdint cimport int64_t

from mvr._engine.base.linalg cimport clear, fill
from mvr._engine.base.request cimport Members, Request, Standardise, Sums
from mvr._engine.base.simd cimport (
    LANES,
    ROUNDER,
    from_exponent,
    greater,
    least,
    lesser,
    load,
    splat,
    square_root,
    store,
    to_exponent,
    total,
    vec,
    vector_exp,
    vector_log,
    where_less,
)
from mvr._engine.base.sums cimport MIDDLE_NODE, NODES_PER_OCTAVE, OCTAVES
from mvr._engine.base.types cimport BLOCK, PITCH, outcome_unit
from mvr._engine.blocks.loader cimport inflation_column, unit_weights, x_columns
from mvr._engine.blocks.regressors cimport mean_regressors, set_forms_of_rows
from mvr._engine.kernels.derivatives cimport PerRow


cdef inline double node_value(int node) noexcept nogil:
    cdef int step = node - MIDDLE_NODE if node > MIDDLE_NODE else MIDDLE_NODE - node
    cdef int64_t units = (NODES_PER_OCTAVE + step % NODES_PER_OCTAVE) << (step // NODES_PER_OCTAVE)
    cdef double size = (units - NODES_PER_OCTAVE) * (1.0 / NODES_PER_OCTAVE / NODES_PER_OCTAVE)
    return size if node > MIDDLE_NODE else -size


cdef inline vec place_among_nodes(vec e) noexcept nogil:
    """The inverse of node_value, between the nodes too."""
    cdef vec size = greater(e, -e) * <double>NODES_PER_OCTAVE + 1.0
    cdef vec octave, steps
    size = lesser(size, splat((1 << OCTAVES) - 1))
    octave = from_exponent(size) - 1023.0
    steps = (octave + size * to_exponent(ROUNDER - octave) - 1.0) * <double>NODES_PER_OCTAVE
    return where_less(e, splat(0.0), -steps, steps) + <double>MIDDLE_NODE


cdef inline void count_residuals(
    PerRow* per_row, const double* e, const double* w, int count, Sums* sums
) noexcept nogil:
    """Both arrays go on to a whole vector, with zeros in w."""
    cdef vec zero = splat(0.0), weight = zero, second = zero, fourth = zero, value, square
    cdef double* node
    cdef double upper
    cdef int i, below
    for i from 0 <= i < count by LANES:
        value = where_less(zero, load(w + i), load(e + i), zero)
        square = value * value
        weight, second = weight + load(w + i), second + load(w + i) * square
        fourth = fourth + load(w + i) * square * square
        store(per_row.temporary + i, place_among_nodes(value))
    sums.total.moments[0] += total(weight)
    sums.total.moments[1] += total(second)
    sums.total.moments[2] += total(fourth)
    for i in range(count):
        below = <int>per_row.temporary[i]
        node, upper = sums.histogram + below, w[i] * (per_row.temporary[i] - below)
        node[0] += w[i] - upper
        node[1] += upper


cdef inline void count_members(
    PerRow* per_row, const double* w, const Request* request, Sums* sums
) noexcept nogil:
    """For rows that stand for others."""
    cdef const Members* members = request.leave_out.members
    cdef const int64_t* starts = members.starts + per_row.span.first
    cdef double unit = 1 / outcome_unit(&request.design.x)
    cdef double* e = per_row.outer
    cdef double* ones = per_row.squared
    cdef int64_t first
    cdef int i, a, count
    fill(ones, 1, BLOCK)
    for i in range(min(<int64_t>per_row.span.count, members.count - per_row.span.first)):
        for first from starts[i] <= first < (starts[i + 1] if w[i] != 0 else 0) by BLOCK:
            count = min(starts[i + 1] - first, <int64_t>BLOCK)
            for a from 0 <= a < count by LANES:
                store(
                    e + a,
                    load(members.deviations + first + a) * (unit * per_row.slope[i])
                    + per_row.score[i],
                )
            store(ones + count, splat(0.0))
            count_residuals(per_row, e, ones, count, sums)
            store(ones + count, splat(1.0))


cdef inline void add_residuals(
    PerRow* per_row, const double* block, const double* w, int rows, const Request* request,
    Sums* sums,
) noexcept nogil:
    """Each is divided by the root of v, as in predictive/distribution.pxd."""
    cdef int i, k = request.design.x.width
    cdef const double* y = x_columns(block) + k * PITCH
    cdef const double* inflation = inflation_column(block, request.design)
    cdef const double* v = unit_weights(block, request.design)
    cdef vec zero = splat(0.0), logs = zero, squares = zero, lowest = splat(1e300), highest = zero
    cdef Standardise rule = request.standardise
    cdef vec s, variance, log_variance, factor
    if rule.mean_root == NULL:
        clear(per_row.forms, rows)
    else:
        set_forms_of_rows(
            per_row.forms, mean_regressors(block, request.design, per_row.entries), rule.mean_root,
            rule.mean_root + k * k, rows, per_row.temporary,
        )
    for i from 0 <= i < rows by LANES:
        s = where_less(zero, load(w + i), load(per_row.s + i), splat(1.0))
        lowest = lesser(lowest, where_less(zero, load(w + i), s, lowest))
        highest = greater(highest, where_less(zero, load(w + i), s, zero))
        variance = greater(s * s * rule.inflation, load(per_row.forms + i))
        log_variance = vector_log(variance)
        logs = logs + load(w + i) * log_variance
        if rule.trust < 1:
            variance = vector_exp(rule.trust * log_variance + (1 - rule.trust) * rule.log_pooled)
        factor = splat(1.0) if inflation == NULL else load(inflation + i)
        factor = square_root(factor / variance)
        store(per_row.slope + i, factor)
        store(per_row.score + i, (load(y + i) - load(per_row.fitted + i)) * factor)
        if v != NULL:
            squares = squares + load(w + i) * load(v + i)
    sums.total.log_variance += total(logs)
    sums.total.squared_weight += total(squares)
    sums.least.scale = min(sums.least.scale, least(lowest))
    sums.greatest.scale = max(sums.greatest.scale, -least(-highest))
    if request.leave_out.members == NULL:
        count_residuals(per_row, per_row.score, w, rows, sums)
    else:
        count_members(per_row, w, request, sums)
