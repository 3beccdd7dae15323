# Write a solution out in the caller's units.

from libc.math cimport INFINITY, NAN, fabs, sqrt
from libc.string cimport memcpy

from mvr._engine.base.flags cimport NEGATIVE_VARIANCE
from mvr._engine.base.linalg cimport (
    clear,
    congruence,
    copy,
    largest_magnitude,
    quadratic_form,
    rescale,
)
from mvr._engine.base.options cimport Options, Result
from mvr._engine.base.tuning cimport (
    LOOSE_VARIANCE,
    MOVED_VARIANCE,
    PINNED,
    SOLVER_NOISE,
    USUAL_TOLERANCE,
    VARIANCE_NOISE,
)
from mvr._engine.base.types cimport Design
from mvr._engine.covariance.parts cimport Sandwich, is_identified
from mvr._engine.design.columns cimport Columns, added_constant, has_constant
from mvr._engine.design.units cimport (
    Units,
    coefficient_count,
    outcome_units,
    to_caller,
    write_basis,
)
from mvr._engine.solve.barrier cimport final_estimate
from mvr._engine.solve.state cimport Solver


cdef inline Units side_units(const Design* design, int side) noexcept nogil:
    if side == 0:
        return outcome_units(&design.x)
    return Units(origin=design.scale.origin, unit=design.scale.unit)


cdef inline int result_size(const Columns* sides) noexcept nogil:
    return coefficient_count(sides) + coefficient_count(sides + 1)


cdef inline void write_params(
    double* params, const Columns* sides, const Design* design, const double* theta, double* scratch
) noexcept nogil:
    cdef int side
    for side in range(2):
        to_caller(params, sides + side, theta, side_units(design, side), scratch)
        params += coefficient_count(sides + side)
        theta += sides[side].side.width


cdef inline void write_unidentified(Result* result, const Sandwich* sandwich, int q) noexcept nogil:
    result.report.unidentified, result.report.flat = sandwich.unidentified, sandwich.flat
    result.report.lone = sandwich.lone
    if result.unidentified != NULL:
        copy(result.unidentified, sandwich.directions, sandwich.unidentified * q)


cdef inline void write_estimates(
    Result* result, const Columns* sides, const Solver* solver, const Sandwich* sandwich
) noexcept nogil:
    cdef const Design* design = solver.design
    cdef int written = 0, side
    cdef double* theta = sandwich.scratch[1]
    cdef double loss = final_estimate(theta, solver)
    cdef bint added
    for side in range(2):
        result.report.added_constant[side] = added = added_constant(sides + side)
        result.report.has_constant[side] = has_constant(sides[side].side)
        result.report.width[side] = sides[side].side.width
        if result.dropped != NULL:
            result.dropped[written] = False
            memcpy(result.dropped + written + added, sides[side].dropped, sides[side].inputs)
        written += coefficient_count(sides + side)
    write_params(result.params, sides, design, theta, sandwich.scratch[0])
    result.report.ols_loss = outcome_units(&design.x).unit
    result.report.loss = loss * result.report.ols_loss
    result.report.lower_loss *= result.report.ols_loss
    result.report.boundary_rows = sandwich.boundary_rows
    if result.working_params != NULL:
        copy(result.working_params, theta, solver.size)
    write_unidentified(result, sandwich, solver.size)


cdef inline void write_full_basis(
    double* basis, const Columns* sides, const Solver* solver, double* scratch
) noexcept nogil:
    cdef int q = solver.size
    cdef double* lower_right = basis + coefficient_count(sides) * q + solver.design.x.width
    clear(basis, result_size(sides) * q)
    write_basis(basis, q, sides, side_units(solver.design, 0).unit, scratch)
    write_basis(lower_right, q, sides + 1, side_units(solver.design, 1).unit, scratch)


cdef inline void find_rounding_noise(
    double* noise, const double* basis, const double* working, int p, int q
) noexcept nogil:
    """For each row of the basis, the variance below which rounding decides it."""
    cdef double terms
    cdef int i, j
    for i in range(p):
        terms = 0
        for j in range(q):
            if basis[i * q + j] != 0:
                terms += basis[i * q + j] * basis[i * q + j] * fabs(working[j * q + j])
        noise[i] = VARIANCE_NOISE * terms


cdef inline double solver_noise(
    const double* row, const Sandwich* sandwich, int q, double share, double trace, double variance
) noexcept nogil:
    """The variance that the solver's tolerance alone could give, or 0 if far under `variance`."""
    if variance > 2 * share * q * trace:  # of the bread. No entry of the row is above 1
        return 0
    return share * quadratic_form(sandwich.bread, row, q)


cdef inline void mark(unsigned char* parameters, int i, bint value) noexcept nogil:
    if parameters != NULL:
        parameters[i] = value


cdef inline void normalise_basis(
    double* basis, double* sizes, Result* result, const Sandwich* sandwich, int p, int q
) noexcept nogil:
    """A variance can overflow where its root does not, so the units come back last.

    A parameter that is to have no error gets a size of NaN.
    """
    cdef bint undecided
    cdef int i
    for i in range(p):
        sizes[i] = largest_magnitude(basis + i * q, q)
        if sizes[i] > 0:
            rescale(basis + i * q, 1 / sizes[i], q)
        undecided = sizes[i] > 0 and not is_identified(basis + i * q, sandwich, q)
        mark(result.undecided, i, undecided)
        if sizes[i] == 0 or undecided:
            sizes[i] = NAN


cdef inline double write_covariance(
    Result* result, const Solver* solver, Sandwich* sandwich, const Options* options,
    const double* unrepaired,
) noexcept nogil:
    """From sandwich.meat, which holds it in working coordinates and is overwritten.

    `unrepaired` is what that held before a repair, or NULL. Returns the least ratio of a variance
    to its rounding.
    """
    cdef const Columns* sides = solver.sides
    cdef double* working = sandwich.meat
    cdef int p = result_size(sides), q = solver.size
    cdef double* basis = sandwich.scratch[0]
    cdef double* sizes = sandwich.scratch[2]
    cdef double* noise = sandwich.scratch[3]
    # Any other covariance is a sum of squares, so that only rounding makes a variance negative.
    cdef bint is_zero, indefinite = options.assume or options.grouping_count > 1
    cdef double least, variance, before, trace = 0, observations = result.report.observations
    cdef double tolerance = max(options.tolerance, USUAL_TOLERANCE)
    cdef double share = min(tolerance * tolerance, LOOSE_VARIANCE / observations)
    cdef double margin = INFINITY
    cdef int i, j
    write_unidentified(result, sandwich, q)
    write_full_basis(basis, sides, solver, sandwich.scratch[1])
    if result.basis != NULL:
        copy(result.basis, basis, p * q)
    if result.working_cov != NULL:
        copy(result.working_cov, working, q * q)
    normalise_basis(basis, sizes, result, sandwich, p, q)
    find_rounding_noise(
        noise, basis, unrepaired if unrepaired != NULL else <const double*>working, p, q
    )
    for j in range(q):
        trace += sandwich.bread[j * q + j]
    share *= SOLVER_NOISE * sides.weight * sandwich.usual_scale
    congruence(working, basis, working, p, q, sandwich.scratch[1], solver.monitor)
    for i in range(p):
        variance = working[i * p + i]
        before = variance if unrepaired == NULL else quadratic_form(unrepaired, basis + i * q, q)
        if sizes[i] > 0 and noise[i] > 0 and before < margin * noise[i]:
            margin = before / noise[i]
        noise[i] += solver_noise(basis + i * q, sandwich, q, share, trace, fabs(before))
        noise[i] += PINNED * (sandwich.boundary_rows > 0) / observations
        least = -max(noise[i], VARIANCE_NOISE) if indefinite else -INFINITY
        is_zero = sizes[i] > 0 and (least < before < noise[i] or least < variance < noise[i])
        mark(result.errorless, i, is_zero)
        if is_zero:
            result.report.zero_errors[i >= coefficient_count(sides)] += 1
            sizes[i] = NAN
        if sizes[i] > 0 and variance < 0:
            result.report.flags |= NEGATIVE_VARIANCE
        mark(result.repaired, i, sizes[i] > 0 and fabs(before / variance - 1) > MOVED_VARIANCE)
        if result.se != NULL:
            result.se[i] = sqrt(variance) * sizes[i]
        if result.cov != NULL:
            for j in range(i + 1):
                result.cov[i * p + j] = working[i * p + j] * sizes[i] * sizes[j]
                result.cov[j * p + i] = result.cov[i * p + j]
    return margin
