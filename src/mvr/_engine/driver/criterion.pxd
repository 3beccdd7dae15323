# The loss, its derivatives and the scores at given parameters, in the caller's own units.

from libc.math cimport isfinite

from mvr._engine.base.linalg cimport copy, dot, rescale
from mvr._engine.base.options cimport Options
from mvr._engine.base.request cimport GRADIENT, HESSIAN, MEAT, SCORES, Request, Sums
from mvr._engine.base.sums cimport parameter_count, unpack
from mvr._engine.base.types cimport (
    NO_POSITIVE_SCALE,
    NOT_FINITE,
    OK,
    TOO_FEW_ROWS,
    Data,
    Design,
    Status,
)
from mvr._engine.design.columns cimport list_columns, share_columns
from mvr._engine.driver.workspace cimport Workspace, open_workspace, source_of
from mvr._engine.solve.state cimport Solver, evaluate_here, open_solver, request_at


cdef inline void open_as_given(
    Workspace* work, void* memory, const Data* data, const Options* options, const bint* constants
) noexcept nogil:
    cdef int side
    open_workspace(work, memory, data, options)
    work.rows.cache = NULL  # no use to a single sweep
    for side in range(1 if work.design.shared else 2):
        list_columns(&work.sides[side], constants != NULL and constants[side])
    share_columns(&work.design)
    open_solver(&work.solver, source_of(work, options), &work.design, options)


cdef inline void write_mean(
    double* out, const double* packed, const Design* design, double weight
) noexcept nogil:
    if out != NULL:
        unpack(out, packed, design)
        rescale(out, 1 / weight, parameter_count(design) * parameter_count(design))


cdef inline Status criterion(
    void* memory, const Data* data, const Options* options, const double* theta, double* loss,
    double* gradient, double* hessian, double* meat,
) noexcept nogil:
    """Means over the rows, with the columns as given."""
    cdef Workspace work
    cdef Solver* solver = &work.solver
    cdef Status status
    cdef const Sums* sums = &work.state.here.sums
    cdef int outputs = GRADIENT | HESSIAN * (hessian != NULL) | MEAT * (meat != NULL)
    cdef int p
    open_as_given(&work, memory, data, options, NULL)
    p = solver.size
    copy(solver.here.theta, theta, p)
    status = evaluate_here(solver, outputs)
    if status != OK:
        return status
    if options.scale.bounded and sums.least.t <= 0:
        return NO_POSITIVE_SCALE
    if sums.total.weight == 0:
        return TOO_FEW_ROWS
    if not isfinite(sums.total.loss / sums.total.weight + dot(sums.gradient, theta, p)):
        return NOT_FINITE
    if loss != NULL:
        loss[0] = sums.total.loss / sums.total.weight
    if gradient != NULL:
        copy(gradient, sums.gradient, p)
        rescale(gradient, 1 / sums.total.weight, p)
    write_mean(hessian, sums.hessian, &work.design, sums.total.weight)
    write_mean(meat, sums.meat, &work.design, sums.total.weight)
    return OK


cdef inline Status scores(
    void* memory, const Data* data, const Options* options, const bint* constants,
    const double* theta, double* out,
) noexcept nogil:
    """Add each row's weighted score to its row of out."""
    cdef Workspace work
    cdef Request request
    open_as_given(&work, memory, data, options, constants)
    request = request_at(&work.solver, theta, SCORES, 0)
    request.groups.totals = out
    return work.solver.source.sweep(work.solver.source.context, &request, &work.solver.here.sums)
