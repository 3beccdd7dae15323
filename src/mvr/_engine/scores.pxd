# Sums that need a block's whole scores, or each row's effect on the estimate.

from libc.math cimport fabs, sqrt
from libc.stdint cimport int64_t, uint64_t

from mvr._engine.linalg cimport clear
from mvr._engine.loader cimport mean_columns, spread_columns
from mvr._engine.products cimport combine, weighted_products
from mvr._engine.scales cimport evaluate_scale
from mvr._engine.selection cimport mark
from mvr._engine.simd cimport LANES, load, store
from mvr._engine.terms cimport Terms
from mvr._engine.types cimport PITCH, Design, Request, Sums, has_constant_scale


cdef extern from *:
    const double HIGH_LEVERAGE "0.2"


cdef inline void first_step_terms(
    Terms* terms, const double* panel, const Design* design, int rows
) noexcept nogil:
    """Set terms.first. The score is times s, because the rows' weights are now divided by it."""
    cdef int k = design.mean.width
    cdef const double* x = mean_columns(panel)
    cdef double* s = terms.first
    cdef double r, e, s1
    cdef int i
    combine(terms.other, spread_columns(panel, design), design.spread.width, design.first + k, rows)
    evaluate_scale(&design.scale, terms.other, rows, s)
    combine(terms.other, x, k, design.first, rows)
    for i in range(rows):
        r, s1 = x[k * PITCH + i] - terms.other[i], s[PITCH + i]
        e = r / s[i]
        terms.first[2 * PITCH + i] = s1 / s[i]
        terms.first[PITCH + i] = 0.5 * (1 - e * e) * s1 * s[i]
        terms.first[i] = -r


cdef inline void drift_terms(Terms* terms, int rows) noexcept nogil:
    """The derivative of the second step's gradient in the first step's gamma."""
    cdef int i
    for i in range(rows):
        terms.outer[i] = 0
        terms.outer[PITCH + i] = -terms.slope[i] * terms.first[2 * PITCH + i]
        terms.outer[2 * PITCH + i] = -terms.slope[PITCH + i] * terms.first[2 * PITCH + i]


cdef inline void expand_score(
    double* out, const double* panel, const Design* design, const double* score, int rows
) noexcept nogil:
    cdef int k = design.mean.width
    cdef const double* column
    cdef const double* factor
    cdef int i, j
    for j in range(k + design.spread.width):
        column = mean_columns(panel) + j * PITCH
        factor = score
        if j >= k:
            column, factor = spread_columns(panel, design) + (j - k) * PITCH, score + PITCH
        for i from 0 <= i < rows by LANES:
            store(out + j * PITCH + i, load(column + i) * load(factor + i))


cdef inline void add_scores(
    Terms* terms, const double* panel, int rows, int64_t first_row, const Request* request,
    const double* squared_weights, Sums* sums,
) noexcept nogil:
    """Add the scores to their groups' totals, or else their outer products to the meat."""
    cdef const Design* design = request.design
    cdef int p = design.mean.width + design.spread.width
    cdef double* scores = terms.scores
    cdef double* group
    cdef int i, j
    expand_score(scores, panel, design, terms.score, rows)
    if request.correction != NULL:
        first_step_terms(terms, panel, design, rows)
        expand_score(scores + p * PITCH, panel, design, terms.first, rows)
        for j in range(p):
            combine(terms.other, scores + p * PITCH, p, request.correction + j * p, rows)
            for i in range(rows):
                scores[j * PITCH + i] -= terms.other[i]
    if request.totals == NULL:
        weighted_products(
            sums.meat, scores, p, scores, p, True, squared_weights, 1, rows, terms.weighted
        )
        return
    for i in range(rows):
        if panel[i] != 0:
            group = request.totals + p * (
                first_row + i if request.groups == NULL else request.groups[first_row + i]
            )
            for j in range(p):
                group[j] += panel[i] * scores[j * PITCH + i]


cdef inline void add_quadratic_form(
    double* out, const double* left, int height, const double* right, int width,
    const double* matrix, int pitch, int rows, double* scratch,
) noexcept nogil:
    """out += left' matrix right for each row. A width of -1 means a lower triangle."""
    cdef int i, j
    for j in range(height):
        combine(scratch, right, j + 1 if width < 0 else width, matrix + j * pitch, rows)
        for i from 0 <= i < rows by LANES:
            store(out + i, load(out + i) + load(scratch + i) * load(left + j * PITCH + i))


cdef inline void leave_out_terms(
    Terms* terms, const double* panel, int rows, const Request* request, const double* v,
    Sums* sums, uint64_t* marks,
) noexcept nogil:
    """Turn each score into the one whose product with the bread is Newton's step without the row.

    A row's Hessian is A W A' with A = diag(x, z) and W 2 by 2, so by Woodbury's identity that step
    is bread A (I - W K)^-1 g, where K = A' bread A. Rows for which one step will not do are marked,
    and get a score of zero.
    """
    cdef const Design* design = request.design
    cdef int k = design.mean.width, m = design.spread.width, p = k + m
    cdef const double* x = mean_columns(panel)
    cdef const double* z = spread_columns(panel, design)
    cdef const double* below = request.bread + k * p
    cdef double* kxx = terms.first
    cdef double* kxz = terms.first + PITCH
    cdef double* kzz = terms.first + 2 * PITCH
    cdef double share, wxx, wxz, wzz, a, b, c, d, gx, gz, inverse, move, s1
    cdef bint constant_scale = has_constant_scale(design)
    cdef int i
    clear(terms.first, 3 * PITCH)
    add_quadratic_form(kxx, x, k, x, -1, request.bread, p, rows, terms.other)
    add_quadratic_form(kxz, z, m, x, k, below, p, rows, terms.other)
    add_quadratic_form(kzz, z, m, z, -1, below + k, p, rows, terms.other)
    for i in range(rows):
        if panel[i] == 0:
            continue
        share = (1 if v == NULL else v[i]) / panel[i]  # a row with a count loses one copy
        wxx, wxz = share * terms.outer[i], share * terms.outer[PITCH + i]
        wzz = share * terms.outer[2 * PITCH + i]
        a, b = wxx * kxx[i] + wxz * kxz[i], wxx * kxz[i] + wxz * kzz[i]
        c, d = wxz * kxx[i] + wzz * kxz[i], wxz * kxz[i] + wzz * kzz[i]
        inverse = 1 / ((1 - a) * (1 - d) - b * c)
        gx = ((1 - d) * terms.score[i] + b * terms.score[PITCH + i]) * inverse
        gz = (c * terms.score[i] + (1 - a) * terms.score[PITCH + i]) * inverse
        if constant_scale:
            gx = terms.score[i] / (1 - a)  # beta is then OLS, for which this is exact
        move = gx * gx * kxx[i] + 2 * gx * gz * kxz[i] + gz * gz * kzz[i]
        move *= (share * panel[i]) ** 2
        s1 = terms.s[PITCH + i]
        sums.mobility = max(sums.mobility, (kxx[i] + s1 * s1 * kzz[i]) / terms.s[i] ** 2)
        if not max(fabs(a), fabs(d)) + sqrt(fabs(b * c)) < HIGH_LEVERAGE or move > request.high:
            mark(marks, i)
            gx = gz = 0
        else:
            sums.movement += move * panel[i] / (1 if v == NULL else v[i])
        terms.score[i], terms.score[PITCH + i] = gx, gz
