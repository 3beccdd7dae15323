# The inverse Hessian and the meat at the solution, boundary rows included.
#
# A boundary row adds a term of order 1/s to the Hessian, which would hide the other rows in
# rounding. So those rows are summed apart, and added in a basis where their terms are diagonal.
# In the limit this inverts the other rows' Hessian on the null space of theirs.

from mvr._engine.base.linalg cimport (
    Pivots,
    add_multiple,
    add_outer_product,
    cholesky,
    congruence,
    copy,
    invert_chol,
    largest_magnitude,
    multiply,
    separate_range,
    transpose,
)
from mvr._engine.base.request cimport (
    ALL_ROWS,
    BOUNDARY_ROWS,
    HESSIAN,
    INFORMATION,
    LOSS,
    MEAT,
    ORDINARY_ROWS,
    SCALE_SCORES,
    Request,
    Sums,
    Total,
)
from mvr._engine.base.sums cimport cross_offset, packed_size, triangle, unpack
from mvr._engine.base.tuning cimport NULL_HESSIAN
from mvr._engine.base.types cimport OK, Assumption, Design, Status
from mvr._engine.covariance.flat cimport hold_flat_directions, may_be_flat
from mvr._engine.covariance.parts cimport Sandwich, owned_direction, request_part
from mvr._engine.solve.state cimport Solver


cdef inline void invert_hessian(
    Sandwich* sandwich, Solver* solver, double* hessian, const double* basis
) noexcept nogil:
    """bread = basis.T @ inverse(hessian) @ basis, where no basis means the identity."""
    cdef int p = solver.size
    cdef double* root = sandwich.scratch[2]
    cdef Pivots pivots = cholesky(hessian, p, 0, False, solver.monitor)
    cdef const Total* total = &solver.here.sums.total
    sandwich.usual_scale = min(total.weight / total.inverse_scale, 1.0)
    sandwich.singular = pivots.negative >= 0 or pivots.floored > 0
    if sandwich.singular:
        return
    invert_chol(root, hessian, p, solver.monitor)
    if basis != NULL:
        copy(hessian, root, p * p)
        multiply(root, hessian, basis, p, p, p, solver.monitor)
    transpose(hessian, root, p, p)
    multiply(sandwich.bread, hessian, root, p, p, p, solver.monitor)


cdef inline void add_stiff(
    double* hessian, double* stiff, double largest, double* basis, double* scratch,
    const Solver* solver,
) noexcept nogil:
    """Add the boundary rows' Hessian, in a basis that makes it diagonal."""
    cdef int p = solver.size
    separate_range(stiff, p, NULL_HESSIAN * largest, basis, solver.monitor)
    congruence(hessian, basis, hessian, p, p, scratch, solver.monitor)
    add_multiple(hessian, 1, stiff, p * p)


cdef inline void set_bread(Sandwich* sandwich, Solver* solver, double* stiff) noexcept nogil:
    """From sandwich.hessian, and from the boundary rows' in sandwich.scratch[3] or else NULL."""
    cdef double** scratch = sandwich.scratch
    cdef int square = solver.size * solver.size
    copy(scratch[0], sandwich.hessian, square)
    if stiff != NULL:
        add_stiff(
            scratch[0], stiff, largest_magnitude(stiff, square), scratch[1], scratch[2], solver
        )
    invert_hessian(sandwich, solver, scratch[0], NULL if stiff == NULL else scratch[1])


cdef inline void keep_sums(
    Sandwich* sandwich, const Solver* solver, int outputs, const Sums* boundary
) noexcept nogil:
    """Those of the ordinary rows in solver.here, plus any of the boundary rows."""
    cdef const Design* design = solver.design
    cdef Sums* sums = &solver.here.sums
    cdef int m = design.z.width
    if outputs & MEAT:
        if boundary != NULL:
            add_multiple(sums.meat, 1, boundary.meat, packed_size(design))
        unpack(sandwich.meat, sums.meat, design)
    if outputs & INFORMATION:
        copy(sandwich.information, sums.scale_gram, triangle(m))
        if boundary != NULL:
            add_multiple(sandwich.information, 1, boundary.scale_gram, triangle(m))
    if outputs & SCALE_SCORES:
        copy(sandwich.scale_scores, sums.scale_scores, m + 1)
        if boundary != NULL:
            add_multiple(sandwich.scale_scores, 1, boundary.scale_scores, m + 1)
    copy(sandwich.weighted_gram, sums.hessian, cross_offset(design))
    if boundary != NULL:
        add_multiple(sandwich.weighted_gram, 1, boundary.hessian, cross_offset(design))
    unpack(sandwich.hessian, sums.hessian, design)


cdef inline Status interior_parts(
    Sandwich* sandwich, Solver* solver, Request request
) noexcept nogil:
    cdef Status status = OK
    cdef int outputs = request.outputs
    if solver.here.barrier == 0:
        request.outputs &= ~solver.here.holds
    if request.outputs:
        status = solver.source.sweep(solver.source.context, &request, &solver.here.sums)
    keep_sums(sandwich, solver, outputs, NULL)
    set_bread(sandwich, solver, NULL)
    if status == OK and not request.assume and may_be_flat(sandwich, solver):
        status = hold_flat_directions(sandwich, solver, sandwich.hessian, NULL)
        set_bread(sandwich, solver, NULL)
    return status


cdef inline Status boundary_parts(
    Sandwich* sandwich, Solver* solver, Request request
) noexcept nogil:
    cdef int j, p = solver.size
    cdef Status status = solver.source.sweep(solver.source.context, &request, &solver.here.sums)
    cdef double* stiff = sandwich.scratch[3]
    cdef double weight = solver.here.sums.total.weight
    sandwich.mean_scale = solver.here.sums.total.loss / weight
    request.rows.selection = BOUNDARY_ROWS
    # On the boundary s2 tends to zero or to infinity, and either way its sign is of no account.
    request.semidefinite = True
    if status == OK:
        status = solver.source.sweep(solver.source.context, &request, &solver.trial.sums)
    if status != OK:
        return status
    keep_sums(sandwich, solver, request.outputs, &solver.trial.sums)

    # No score has a part along an unidentified direction, so any curvature there will do.
    for j in range(sandwich.unidentified - sandwich.flat):
        add_outer_product(sandwich.hessian, weight, sandwich.directions + j * p, p)
    unpack(stiff, solver.trial.sums.hessian, solver.design)
    if not request.assume:
        status = hold_flat_directions(sandwich, solver, sandwich.hessian, stiff)
    set_bread(sandwich, solver, stiff)
    return status


cdef inline Status sandwich_parts(
    Sandwich* sandwich, Solver* solver, int outputs, Assumption assume
) noexcept nogil:
    """Set the bread, and keep the other outputs, after find_boundary."""
    cdef Request request = request_part(solver, LOSS, HESSIAN | outputs, ORDINARY_ROWS)
    request.assume = assume
    if not assume:  # flat directions are found anew, but only a true Hessian shows them
        sandwich.unidentified, sandwich.flat = sandwich.unidentified - sandwich.flat, 0
    if sandwich.boundary_rows > 0:
        request.owned = owned_direction(sandwich)
        return boundary_parts(sandwich, solver, request)
    request.rows.selection = ALL_ROWS
    return interior_parts(sandwich, solver, request)
