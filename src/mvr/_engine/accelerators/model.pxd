# A model of the loss that is exact for a few rows, as a Source.
#
# Those rows are its members, and the others are the bulk. The model is the members' loss plus a
# quadratic in theta for the bulk, so a sweep of the model reads only the members.

from libc.stdint cimport int64_t

from mvr._engine.accelerators.route cimport Route, route_of, side_route
from mvr._engine.base.arena cimport Arena, allocate, allocate_doubles
from mvr._engine.base.linalg cimport add_multiple, dot
from mvr._engine.base.request cimport BOUNDARY_ROWS, GRADIENT, Request, Source, Sums
from mvr._engine.base.sums cimport Shape, add_sums, allocate_sums, parameter_count, unpack
from mvr._engine.base.tuning cimport (
    MAX_INNER_ITERATIONS,
    MAX_RESUMED_ITERATIONS,
    MAX_WORKING_SET,
    MODEL_CEILING,
    ROUGH_BARRIER,
)
from mvr._engine.base.types cimport OK, RowSink, Status
from mvr._engine.solve.barrier cimport follow_path
from mvr._engine.solve.solver cimport minimise
from mvr._engine.solve.start cimport Start
from mvr._engine.solve.state cimport (
    ABANDONED,
    DONE,
    INTERIOR,
    UNFINISHED,
    Checkpoint,
    Point,
    Solver,
    after_sweep,
)


cdef struct Model:
    Source source
    Source* whole  # all the rows
    Source* members
    int64_t* rows  # the members' positions
    int64_t count  # and their number, which may exceed the room for them
    Point bulk  # the point at which the bulk was summed, with its sums
    double* hessian  # the bulk's, dense
    double* offset  # of the theta in hand from the bulk's point
    double* change  # of the bulk's gradient over that offset


cdef inline void allocate_model(Model* self, Arena* arena, Shape shape) noexcept nogil:
    cdef int size = shape.x + shape.z
    self.bulk.theta = allocate_doubles(arena, size)
    allocate_sums(&self.bulk.sums, arena, shape)
    self.hessian = allocate_doubles(arena, size * size)
    self.offset = allocate_doubles(arena, size)
    self.change = allocate_doubles(arena, size)
    self.rows = <int64_t*>allocate(arena, MAX_WORKING_SET * sizeof(int64_t))


cdef inline void add_member(void* context, int64_t row) noexcept nogil:
    cdef Model* self = <Model*>context
    if self.count < MAX_WORKING_SET:
        self.rows[self.count] = row
    self.count += 1


cdef inline double quadratic_term(Model* self, const double* theta, int p) noexcept nogil:
    """Set the offset and the change at theta, and return their product."""
    cdef int j
    for j in range(p):
        self.offset[j] = theta[j] - self.bulk.theta[j]
    for j in range(p):
        self.change[j] = dot(self.hessian + j * p, self.offset, p)
    return dot(self.offset, self.change, p)


cdef inline Status sweep_model(void* context, const Request* request, Sums* sums) noexcept nogil:
    cdef Model* self = <Model*>context
    cdef int p = parameter_count(request.design)
    cdef Status status = self.members.sweep(self.members.context, request, sums)
    if status != OK or request.rows.selection == BOUNDARY_ROWS:
        return status
    add_sums(sums, &self.bulk.sums, request)
    sums.total.loss += 0.5 * quadratic_term(self, request.theta, p)
    sums.total.loss += dot(self.bulk.sums.gradient, self.offset, p)
    if request.outputs & GRADIENT:
        add_multiple(sums.gradient, 1, self.change, p)
    return OK


cdef inline Checkpoint make_model(Model* self, Solver* solver, Request split) noexcept nogil:
    """Around bulk.theta, with the rows that the request selects as the bulk."""
    cdef RowSink sink = RowSink(accept=add_member, context=self)
    cdef Source* whole = solver.source
    cdef Checkpoint reached
    split.rows.sink, self.count, self.whole = &sink, 0, whole
    reached = after_sweep(solver, whole.sweep(whole.context, &split, &self.bulk.sums))
    if reached != DONE:
        return reached
    if self.count > MAX_WORKING_SET or self.bulk.sums.total.vanished > 0:
        return ABANDONED
    self.bulk.holds = split.outputs
    unpack(self.hessian, self.bulk.sums.hessian, split.design)
    self.source = Source(
        context=self, rows=whole.rows, samples=False, guesses=False, distant=False,
        sweep=sweep_model, locate=NULL, find_tails=NULL, subset=NULL,
    )
    return DONE


cdef inline Checkpoint resume_path(Solver* solver, double barrier) noexcept nogil:
    """Go on from the end of a similar problem's path. Quick if the same rows are at zero."""
    cdef Route brief = route_of(solver)[0]
    cdef bint from_afar = barrier >= 0.5 * ROUGH_BARRIER  # most of the path is still to go
    cdef Checkpoint reached
    solver.state.on_path = False
    if not from_afar:
        brief.solver.max_iterations = min(
            solver.max_iterations, solver.iterations + MAX_RESUMED_ITERATIONS
        )
    reached = follow_path(&brief.solver, &barrier, from_afar)
    solver.iterations = brief.solver.iterations
    return ABANDONED if reached == INTERIOR or reached == UNFINISHED else reached


cdef inline Checkpoint minimise_model(Model* self, Solver* solver, bint rough) noexcept nogil:
    """From solver.here if that ends a barrier path, and otherwise from the bulk's point."""
    cdef Route inner = side_route(solver, MAX_INNER_ITERATIONS)
    cdef Checkpoint reached = ABANDONED
    self.members = self.whole.subset(self.whole.context, self.rows, self.count)
    inner.solver.source, inner.solver.enough_barrier = &self.source, ROUGH_BARRIER if rough else 0
    if solver.state.on_path:
        reached = resume_path(&inner.solver, solver.here.barrier)
    if reached == ABANDONED:
        reached = minimise(&inner.solver, Start(theta=self.bulk.theta, ceiling=MODEL_CEILING))
    return ABANDONED if reached == UNFINISHED else reached
