# The inverse Hessian and the meat at the solution, boundary rows included.
#
# A boundary row adds a term of order 1/s to the Hessian, which would swamp the other rows in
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
    LOSS,
    MEAT,
    ORDINARY_ROWS,
    Request,
    Total,
)
from mvr._engine.base.sums cimport add_total, cross_offset, packed_size, unpack
from mvr._engine.base.tuning cimport NULL_HESSIAN
from mvr._engine.base.types cimport OK, Assumption, Status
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


cdef inline Status interior_parts(
    Sandwich* sandwich, Solver* solver, Request request
) noexcept nogil:
    cdef Status status = OK
    cdef bint with_meat = request.outputs & MEAT
    if solver.here.barrier == 0:
        request.outputs &= ~solver.here.holds
    if request.outputs:
        status = solver.source.sweep(solver.source.context, &request, &solver.here.sums)
    if with_meat:
        sandwich.total = solver.here.sums.total
        unpack(sandwich.meat, solver.here.sums.meat, solver.design)
    copy(sandwich.weighted_gram, solver.here.sums.hessian, cross_offset(solver.design))
    unpack(sandwich.scratch[0], solver.here.sums.hessian, solver.design)
    invert_hessian(sandwich, solver, sandwich.scratch[0], NULL)
    if status == OK and not request.assume and may_be_flat(sandwich, solver):
        unpack(sandwich.scratch[0], solver.here.sums.hessian, solver.design)
        status = hold_flat_directions(sandwich, solver, sandwich.scratch[0], NULL)
        invert_hessian(sandwich, solver, sandwich.scratch[0], NULL)
    return status


cdef inline Status boundary_parts(
    Sandwich* sandwich, Solver* solver, Request request
) noexcept nogil:
    cdef int p = solver.size
    cdef Status status = solver.source.sweep(solver.source.context, &request, &solver.here.sums)
    cdef double* hessian = sandwich.scratch[0]
    cdef double* basis = sandwich.scratch[1]
    cdef double* stiff = sandwich.scratch[3]
    cdef double weight = solver.here.sums.total.weight
    cdef int j
    request.rows.selection = BOUNDARY_ROWS
    # On the boundary s2 tends to zero or to infinity, and either way its sign is of no account.
    request.semidefinite = True
    if status == OK:
        status = solver.source.sweep(solver.source.context, &request, &solver.trial.sums)
    if status != OK:
        return status
    if request.outputs & MEAT:
        sandwich.total = solver.here.sums.total
        add_total(&sandwich.total, &solver.trial.sums.total)
        add_multiple(solver.here.sums.meat, 1, solver.trial.sums.meat, packed_size(solver.design))
        unpack(sandwich.meat, solver.here.sums.meat, solver.design)
    copy(sandwich.weighted_gram, solver.here.sums.hessian, cross_offset(solver.design))
    add_multiple(sandwich.weighted_gram, 1, solver.trial.sums.hessian, cross_offset(solver.design))

    # No score has a part along an unidentified direction, so any curvature there will do.
    unpack(hessian, solver.here.sums.hessian, solver.design)
    for j in range(sandwich.unidentified - sandwich.flat):
        add_outer_product(hessian, weight, sandwich.directions + j * p, p)
    unpack(stiff, solver.trial.sums.hessian, solver.design)
    if not request.assume:
        status = hold_flat_directions(sandwich, solver, hessian, stiff)
    separate_range(stiff, p, NULL_HESSIAN * largest_magnitude(stiff, p * p), basis, solver.monitor)
    congruence(hessian, basis, hessian, p, p, sandwich.scratch[2], solver.monitor)
    add_multiple(hessian, 1, stiff, p * p)
    invert_hessian(sandwich, solver, hessian, basis)
    return status


cdef inline Status sandwich_parts(
    Sandwich* sandwich, Solver* solver, int outputs, Assumption assume, double barrier
) noexcept nogil:
    """Set the bread, and the meat if wanted, after find_boundary."""
    cdef Request request = request_part(solver, LOSS, outputs, ORDINARY_ROWS)
    request.assume, request.barrier = assume, barrier
    if not assume:  # flat directions are found anew, but only a true Hessian shows them
        sandwich.unidentified, sandwich.flat = sandwich.unidentified - sandwich.flat, 0
    if sandwich.boundary_rows > 0:
        request.owned = owned_direction(sandwich)
        return boundary_parts(sandwich, solver, request)
    request.rows.selection = ALL_ROWS
    return interior_parts(sandwich, solver, request)
