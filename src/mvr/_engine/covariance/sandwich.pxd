# The covariance is the sandwich bread @ meat @ bread, times a small-sample adjustment.
#
# The bread is the inverse Hessian (bread.pxd). The meat is the sum of the outer products of the
# rows' scores, or of their totals over clusters or periods (meat.pxd).

from libc.math cimport fabs, pow, sqrt

from mvr._engine.base.linalg cimport clear, congruence
from mvr._engine.base.options cimport Options
from mvr._engine.base.request cimport Sums
from mvr._engine.base.tuning cimport (
    BARRIER_RATIO,
    CANCELLATION,
    QUIET_ROWS,
    SIMPLIFIED_RATIO,
    WIDE_RATIO,
    WIDEST_RATIO,
)
from mvr._engine.base.types cimport CLUSTER, HC1, POWER, Scale
from mvr._engine.covariance.parts cimport Sandwich
from mvr._engine.solve.state cimport Solver


cdef inline bint is_root(const Scale* scale) noexcept nogil:
    return scale.kind == POWER and scale.exponent < 1


cdef inline double greatest_over(const Solver* solver, double other) noexcept nogil:
    """The greatest scale over another, as the ratio of the rows' curvatures in t.

    That is s'^2 / s, which a root magnifies.
    """
    cdef const Scale* scale = &solver.design.scale
    cdef double ratio = solver.here.sums.greatest.scale / other
    return pow(ratio, 2 / scale.exponent - 1) if is_root(scale) else ratio


cdef inline bint has_wide_scales(const Sandwich* sandwich, const Solver* solver) noexcept nogil:
    cdef const Sums* sums = &solver.here.sums
    cdef double least = sandwich.usual_scale if sandwich.boundary_rows else sums.least.scale
    return greatest_over(solver, least) > WIDE_RATIO


cdef inline bint form_sandwich(Sandwich* sandwich, const Solver* solver) noexcept nogil:
    """Put it in the meat's place. False if rounding in the meat may have spoilt it.

    Rows of a far larger scale can hide the others there. The remedy is to multiply each score by
    the bread first, with Request.bread.
    """
    cdef double* meat = sandwich.meat
    cdef double* terms = sandwich.scratch[1]  # what each variance would be if none cancelled
    cdef double root
    cdef int i, j, p = solver.size
    clear(terms, p)
    if has_wide_scales(sandwich, solver):
        for j in range(p):
            root = sqrt(fabs(meat[j * p + j]))
            for i in range(p):
                terms[i] += fabs(sandwich.bread[j * p + i]) * root
    congruence(meat, sandwich.bread, meat, p, p, sandwich.scratch[0], solver.monitor)
    for i in range(p):
        if terms[i] * terms[i] > CANCELLATION * fabs(meat[i * p + i]):
            return False
    return True


cdef inline bint is_lost_to_rounding(
    const Sandwich* sandwich, const Solver* solver, const Options* options
) noexcept nogil:
    """Whether the scales are too far apart even for that remedy."""
    cdef double limit = SIMPLIFIED_RATIO if options.assume else WIDEST_RATIO
    cdef const Sums* sums = &solver.here.sums
    cdef double quiet_rows = solver.observations * sums.least.scale / sandwich.usual_scale
    if sandwich.boundary_rows > 0:
        return False
    if solver.state.on_path and sums.greatest.scale > BARRIER_RATIO * sums.least.scale:
        return True
    return quiet_rows > QUIET_ROWS and (
        sums.greatest.scale > limit * sandwich.usual_scale
        or greatest_over(solver, sandwich.usual_scale) > BARRIER_RATIO
    )


cdef inline double small_sample_adjustment(
    const Sandwich* sandwich, const Solver* solver, const Options* options
) noexcept nogil:
    cdef double n = solver.observations, k = solver.design.x.width
    cdef double clusters = sandwich.fewest_groups
    if options.absorbed != NULL:
        k += options.absorbed.degrees
    if options.covariance == HC1:
        return n / (n - k)
    if options.covariance == CLUSTER:
        return clusters / (clusters - 1) * (n - 1) / (n - k)
    return 1
