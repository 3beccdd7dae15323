# The jackknife over rows, which is HC3.
#
# Its covariance is the sum of the outer products of the changes in theta when each row is left out.
# A row's leverages give its change (kernels/leave_out.pxd), so one sweep sums them all. It sets
# aside the boundary rows and the others for which that is too rough, and those take exact steps
# (exact_step.pxd).

from libc.stdint cimport int64_t

from mvr._engine.base.arena cimport Arena, allocate
from mvr._engine.base.linalg cimport add_outer_product, copy
from mvr._engine.base.options cimport Options
from mvr._engine.base.request cimport GRADIENT, MEAT, Request, Sums, Unit
from mvr._engine.base.sums cimport Shape, has_whole_scores, unpack, unpack_symmetric
from mvr._engine.base.tuning cimport LEVERAGE_BESIDE_EFFECTS
from mvr._engine.base.types cimport OK, RowSink, Status, has_entries
from mvr._engine.covariance.degrees cimport Degrees, find_degrees, request_shares
from mvr._engine.covariance.exact_step cimport (
    ExactStep,
    finish_step,
    fit_effects_without,
    keep_one_copy,
    sum_unit,
)
from mvr._engine.covariance.meat cimport correct_meat
from mvr._engine.covariance.parts cimport Sandwich
from mvr._engine.covariance.sandwich cimport form_sandwich
from mvr._engine.solve.state cimport Solver


cdef struct RowList:
    int64_t* rows
    int count
    int room


cdef inline void allocate_row_list(RowList* self, Arena* arena, Shape shape) noexcept nogil:
    """A side's leverages sum to its number of columns, which limits the rows that are set aside."""
    self.room = <int>((shape.x + shape.z) / LEVERAGE_BESIDE_EFFECTS)
    self.rows = <int64_t*>allocate(arena, self.room * sizeof(int64_t))


cdef inline void add_row(void* context, int64_t row) noexcept nogil:
    cdef RowList* self = <RowList*>context
    if self.count < self.room:
        self.rows[self.count] = row
        self.count += 1


cdef inline Status sweep_and_list(RowList* self, Solver* solver, Request request) noexcept nogil:
    cdef RowSink sink = RowSink(accept=add_row, context=self)
    cdef Status status
    while True:
        request.rows.sink, self.count = &sink, 0
        status = solver.source.sweep(solver.source.context, &request, &solver.trial.sums)
        if status != OK or not solver.trial.sums.greatest.is_void:
            return status


cdef inline Status sum_steps_of_rows(
    Sandwich* sandwich, Solver* solver, Request request, const double* correction
) noexcept nogil:
    """Set sandwich.meat to the covariance, from the sums that the request has given."""
    cdef Sums* sums = &solver.trial.sums
    cdef int p = solver.size
    cdef Status status = OK
    if has_whole_scores(&request):
        unpack_symmetric(sandwich.meat, sums.meat, p)
    else:
        unpack(sandwich.meat, sums.meat, solver.design)
    if correction != request.correction:
        status = correct_meat(sandwich, solver, request, correction)
    if status != OK or form_sandwich(sandwich, solver):
        return status
    request.bread, request.correction = sandwich.bread, correction
    status = solver.source.sweep(solver.source.context, &request, sums)
    unpack_symmetric(sandwich.meat, sums.meat, p)
    return status


cdef inline Status leave_rows_out(
    RowList* aside, ExactStep* exact, Degrees* degrees, const Options* options,
    const double* correction,
) noexcept nogil:
    """Set sandwich.meat to the covariance, and find the degrees of freedom."""
    cdef Sandwich* sandwich = exact.sandwich
    cdef Solver* solver = exact.solver
    cdef Request request = request_shares(degrees, sandwich, solver, NULL)
    cdef const Sums* sums = &solver.trial.sums
    cdef double copies = 1
    cdef Status status
    cdef int i
    request.outputs = GRADIENT | MEAT
    if not has_entries(solver.design):  # whose meat is corrected afterwards
        request.correction = correction
    status = sweep_and_list(aside, solver, request)
    if status != OK:
        return status
    copy(exact.gradient, sums.gradient, solver.size)
    find_degrees(degrees, sums, solver, 0)
    status = sum_steps_of_rows(sandwich, solver, request, correction)
    for i in range(aside.count):
        if status == OK:
            status = sum_unit(exact, aside.rows + i, 1)
            copies = keep_one_copy(exact)
        if status == OK and options.absorbed != NULL:
            status = fit_effects_without(exact, Unit(NULL, aside.rows[i]))
        if status != OK:
            break
        finish_step(exact)
        add_outer_product(sandwich.meat, copies, exact.step, solver.size)
    return status
