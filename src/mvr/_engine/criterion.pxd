# The loss, its derivatives and the scores at given parameters, in the caller's own units.

from mvr._engine.columns cimport list_columns, share_columns
from mvr._engine.linalg cimport copy, rescale
from mvr._engine.solver cimport Solver, evaluate, open_solver, request_at
from mvr._engine.sums cimport unpack
from mvr._engine.types cimport (
    GRADIENT,
    HESSIAN,
    MEAT,
    NO_POSITIVE_SCALE,
    OK,
    SCORES,
    Data,
    Options,
    Request,
    Status,
)
from mvr._engine.workspace cimport Workspace, open_workspace


cdef inline void open_as_given(
    Workspace* work, void* memory, const Data* data, const Options* options, const bint* constants
) noexcept nogil:
    cdef int side
    open_workspace(work, memory, data, options)
    for side in range(1 if work.design.shared else 2):
        list_columns(&work.sides[side], constants != NULL and constants[side])
    share_columns(&work.design)
    open_solver(&work.solver, &work.rows.source, &work.design, options)


cdef inline Status criterion(
    void* memory, const Data* data, const Options* options, const double* theta, double* loss,
    double* gradient, double* hessian, double* meat,
) noexcept nogil:
    """Means over the rows, with the columns as given."""
    cdef Workspace work
    cdef Solver* solver = &work.solver
    cdef Status status
    cdef double share
    cdef int p
    open_as_given(&work, memory, data, options, NULL)
    p = solver.size
    copy(solver.here.theta, theta, p)
    status = evaluate(solver, &solver.here, GRADIENT | HESSIAN | MEAT, 0, NULL, 0)
    if status != OK:
        return status
    if options.scale.bounded and not solver.here.sums.lowest > 0:
        return NO_POSITIVE_SCALE
    share = 1 / solver.here.sums.weight
    loss[0] = solver.here.sums.loss * share
    copy(gradient, solver.here.sums.gradient, p)
    rescale(gradient, share, p)
    unpack(hessian, solver.here.sums.hessian, &work.design)
    rescale(hessian, share, p * p)
    unpack(meat, solver.here.sums.meat, &work.design)
    rescale(meat, share, p * p)
    return OK


cdef inline Status scores(
    void* memory, const Data* data, const Options* options, const bint* constants,
    const double* theta, double* out,
) noexcept nogil:
    """Add each row's weighted score to its row of out. The options must be those of a CLUSTER."""
    cdef Workspace work
    cdef Request request
    open_as_given(&work, memory, data, options, constants)
    request = request_at(&work.solver, theta, SCORES)
    request.totals = out
    return work.rows.source.sweep(&work.rows, &request, &work.solver.here.sums)
