# The term that a shrunk fit adds to each squared residual: the variance of the row's fitted mean.
#
# The term is a quadratic form in the row's columns, plus a share for any absorbed effects. The
# first term takes every row to have the variance of OLS, and so is that variance times the row's
# leverage. A later one takes the scales of a fit. With its own Z, the scale's form counts if that
# is larger. The design holds the form, and the source turns it into each row's value.
#
# Absorbed effects take a share of each squared residual, however many rows there are. So that is
# put back as a share, by Absorbed.inflation, and little or none of it is left to the term.

from libc.math cimport log, round, sqrt

from mvr._engine.base.arena cimport Arena, allocate_doubles
from mvr._engine.base.linalg cimport (
    add_multiple,
    cholesky,
    clear,
    copy,
    dot,
    invert_chol,
    rescale,
    solve_lower,
)
from mvr._engine.base.request cimport (
    GRADIENT,
    GRAM,
    LEVERAGES,
    LIKELIHOOD,
    Request,
    Source,
    Sums,
    Total,
    request_for,
)
from mvr._engine.base.sums cimport Shape, scale_gram_offset, unpack_triangle
from mvr._engine.base.tuning cimport NEGLIGIBLE_WEIGHT
from mvr._engine.base.types cimport (
    NOT_CONVERGED,
    OK,
    Design,
    Monitor,
    Status,
    has_constant_scale,
    has_entries,
)
from mvr._engine.blocks.regressors cimport write_square
from mvr._engine.design.columns cimport Columns, decompose_gram


cdef struct Term:
    double* roots  # as Design.roots
    double* theta  # whose scales weigh the rows, unless this is the first term
    bint is_first


cdef struct Shrinkage:
    Term terms[4]  # the one in use, the one before, one that is proposed, and the last firm one
    double leverage  # the weighted sum of the first term's leverages
    double mean_weight  # over the rows whose weight is not negligible
    double* kept  # the estimate before a round
    double* firm_estimate  # that of the last firm round
    double* given  # the caller's parameters, with Options.stay


cdef inline void allocate_shrinkage(Shrinkage* self, Arena* arena, Shape shape) noexcept nogil:
    cdef int i, size = shape.x * shape.x + shape.z * shape.z
    for i in range(4):
        self.terms[i].roots = allocate_doubles(arena, (1 + shape.few_entries) * size)
        self.terms[i].theta = allocate_doubles(arena, shape.x + shape.z)
    self.firm_estimate = allocate_doubles(arena, shape.x + shape.z)
    self.kept = allocate_doubles(arena, shape.x + shape.z)
    self.given = allocate_doubles(arena, shape.x + shape.z)


cdef inline Status use_term(
    const Term* term, Design* design, Source* source, double weight, double least_weight, Sums* sums
) noexcept nogil:
    """Have the source give its rows this term. `weight` is that of all the rows."""
    cdef Request request = request_for(design, NULL if term.is_first else term.theta, LEVERAGES, 0)
    cdef Status status
    cdef int k = design.x.width, m = design.z.width
    cdef double added
    if has_entries(design):
        write_square(term.roots + k * k + m * m, term.roots, k)
    if has_entries(design) and design.root_count == 2:
        write_square(term.roots + 2 * k * k + m * m, term.roots + k * k, m)
    design.roots, design.shrunk, request.least_weight = term.roots, False, least_weight
    status = source.sweep(source.context, &request, sums)
    # With equal weights the first is n / (n - k), the variance of OLS.
    design.added_unit = 1 / (1 - sums.total.leverage[0] / weight) if term.is_first else 1
    # An inflation adds about as much as the leverage that it stands for.
    added = max(sums.total.leverage[0], sums.total.leverage[1])
    design.loss_at_ols = 1 + 0.5 * design.added_unit * added / weight
    design.shrunk = True
    design.version += 1
    return status


cdef inline Status use_first_term(
    Shrinkage* self, Design* design, Source* source, const Columns* sides, const Total* columns,
    Sums* sums, double** scratch, const Monitor* monitor,
) noexcept nogil:
    """Once the columns are final. `columns` has the totals of their last Gram matrix."""
    cdef double* root = self.terms.roots
    cdef double observations = round(columns.observations)
    cdef double least_weight = NEGLIGIBLE_WEIGHT * columns.squared_weight / sides.weight
    cdef int side, width
    cdef Status status
    design.root_count = 1 if design.shared or has_constant_scale(design) else 2
    for side in range(design.root_count):
        width = sides[side].side.width
        decompose_gram(scratch[0], sides + side, monitor)
        invert_chol(root, scratch[0], width, monitor)
        rescale(root, 1 / sqrt(sides.weight), width * width)
        root += width * width
    self.terms.is_first = True
    status = use_term(self.terms, design, source, sides.weight, least_weight, sums)
    self.leverage = sums.total.leverage[1]
    if design.sampling_weights:
        observations = sums.total.observations
    self.mean_weight = sides.weight / observations
    return status


cdef inline Status propose_term(
    Term* term, double* likelihood, const double* theta, const Design* design, Source* source,
    double mean_weight, Sums* sums, double* scratch, const Monitor* monitor,
) noexcept nogil:
    """The term under theta's scales, and their restricted log-likelihood, less a constant.

    That is -sum log s - log det(X'X / s^2) / 2 - (the least of sum (y - x'b)^2 / s^2) / 2.
    """
    cdef Request request = request_for(design, theta, LIKELIHOOD, GRAM | GRADIENT)
    cdef Status status = source.sweep(source.context, &request, sums)
    cdef int k = design.x.width, m = design.z.width
    cdef int j
    if status != OK:
        return status
    copy(term.theta, theta, k + m)
    term.is_first = False
    unpack_triangle(scratch, k, sums.gram, k)
    if cholesky(scratch, k, 0, True, monitor).floored > 0:
        return NOT_CONVERGED  # the scales span more than a Gram matrix resolves
    solve_lower(scratch, k, sums.gradient)
    likelihood[0] = (0.5 * dot(sums.gradient, sums.gradient, k) - sums.total.loss) / mean_weight
    likelihood[0] -= 0.5 * sums.total.log_levels
    for j in range(k):
        likelihood[0] += log(scratch[j * k + j])  # the reciprocal of a pivot's root
    invert_chol(term.roots, scratch, k, monitor)
    if design.root_count == 2:
        unpack_triangle(scratch, m, sums.gram + scale_gram_offset(design), m)
        cholesky(scratch, m, 0, True, monitor)
        invert_chol(term.roots + k * k, scratch, m, monitor)
    return OK


cdef inline void write_shrinkage(double* out, const Design* design) noexcept nogil:
    """A root of the added term's quadratic form, block diagonal.

    It is for the caller's weights, and for the columns times Result.basis over the OLS loss.
    """
    cdef int k = design.x.width, m = design.z.width, q = k + m
    cdef double scaling = sqrt(design.added_unit * design.weight_scaling)
    cdef double units = design.scale.sigma / design.scale.unit
    cdef int i
    clear(out, q * q)
    for i in range(k):
        add_multiple(out + i * q, scaling, design.roots + i * k, k)
    if design.root_count == 2:
        for i in range(m):
            add_multiple(out + (k + i) * q + k, scaling * units, design.roots + k * k + i * m, m)
