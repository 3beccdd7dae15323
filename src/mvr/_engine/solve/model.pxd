# The working set's model of the loss, as a Source.
#
# The rows of extreme t, in the two tails, are the working set's members. The other rows are the
# bulk. The model is the members' exact loss plus a quadratic in theta for the bulk, so a sweep of
# the model reads only the members.

from libc.math cimport INFINITY, log
from libc.stdint cimport int64_t

from mvr._engine.base.arena cimport Arena, allocate, allocate_doubles
from mvr._engine.base.linalg cimport add_multiple, copy, dot, rescale
from mvr._engine.base.request cimport BOUNDARY_ROWS, BULK_ROWS, GRADIENT, Request, Source, Sums
from mvr._engine.base.sums cimport Shape, add_sums, allocate_sums, parameter_count, unpack
from mvr._engine.base.tuning cimport (
    CROWDED_SHARE,
    CROWDED_T,
    GREATEST_TAIL,
    LEAST_TAIL,
    MAX_APPROACHES,
    MAX_WORKING_SET,
    SETBACK,
    SMALL_SCALE,
    STEP_KEEP,
    TAIL_SHARE,
    TAIL_VALUES,
    WILD_FALL,
    WORKING_SET_SHARE,
)
from mvr._engine.base.types cimport FALL_BACK, NO_DESCENT, OK, RowSink, Scale, Status
from mvr._engine.solve.primal_dual cimport can_keep_duals
from mvr._engine.solve.state cimport Point, Solver, distance, request_at


cdef struct WorkingSet:
    Source source  # the model
    Source* whole  # all the rows
    Source* members
    int64_t* rows  # the members' positions
    int64_t count  # and their number, which may exceed the room for them
    Point bulk  # the point at which the bulk was summed, with its sums
    Request split  # the request that those sums answer
    double* hessian  # the bulk's, dense
    double* offset  # of the theta in hand from the bulk's point
    double* change  # of the bulk's gradient over that offset
    double* anchor  # the last theta at which the bulk's sums were sound
    double anchor_low  # the limit of the lower tail there
    int rounds  # that had such a theta
    bint widened  # the members include every small scale, since a whole group's seem to vanish
    bint valid  # the last call of minimise_with_working_set succeeded


cdef inline void allocate_working_set(WorkingSet* self, Arena* arena, Shape shape) noexcept nogil:
    cdef int size = shape.x + shape.z
    self.bulk.theta = allocate_doubles(arena, size)
    allocate_sums(&self.bulk.sums, arena, shape)
    self.hessian = allocate_doubles(arena, size * size)
    self.anchor = allocate_doubles(arena, size)
    self.offset = allocate_doubles(arena, size)
    self.change = allocate_doubles(arena, size)
    self.rows = <int64_t*>allocate(arena, MAX_WORKING_SET * sizeof(int64_t))


cdef inline void add_member(void* context, int64_t row) noexcept nogil:
    cdef WorkingSet* self = <WorkingSet*>context
    if self.count < MAX_WORKING_SET:
        self.rows[self.count] = row
    self.count += 1


cdef inline double quadratic_term(WorkingSet* self, const double* theta, int p) noexcept nogil:
    """Set the offset and the change at theta, and return their product."""
    cdef int j
    for j in range(p):
        self.offset[j] = theta[j] - self.bulk.theta[j]
    for j in range(p):
        self.change[j] = dot(self.hessian + j * p, self.offset, p)
    return dot(self.offset, self.change, p)


cdef inline double model_distance(WorkingSet* self, const Solver* solver) noexcept nogil:
    """How far the bulk's rows are at solver.here from where they were summed."""
    return distance(solver, &self.bulk, abs(quadratic_term(self, solver.here.theta, solver.size)))


cdef inline Status sweep_working_set(
    void* context, const Request* request, Sums* sums
) noexcept nogil:
    cdef WorkingSet* self = <WorkingSet*>context
    cdef int p = parameter_count(request.design)
    cdef Status status = self.members.sweep(self.members.context, request, sums)
    if status != OK or request.rows.selection == BOUNDARY_ROWS:
        return status
    add_sums(sums, &self.bulk.sums, request)
    if request.want & GRADIENT:
        sums.loss += 0.5 * quadratic_term(self, request.theta, p)
        sums.loss += dot(self.bulk.sums.gradient, self.offset, p)
        add_multiple(sums.gradient, 1, self.change, p)
    return OK


cdef inline void open_working_set(WorkingSet* self, const Solver* solver) noexcept nogil:
    self.whole, self.rounds, self.valid, self.widened = solver.source, 0, False, False
    copy(self.anchor, solver.ols_point, solver.size)
    self.anchor_low = solver.design.scale.level
    self.source = Source(
        context=self, rows=self.whole.rows, dual_rows=0, samples=False, distant=False,
        sweep=sweep_working_set, locate=NULL, find_tails=NULL, subset=NULL,
    )


cdef inline void step_back(WorkingSet* self, Solver* solver, double share) noexcept nogil:
    """Keep only this share of the way from the anchor to solver.here."""
    rescale(solver.here.theta, share, solver.size)
    add_multiple(solver.here.theta, 1 - share, self.anchor, solver.size)
    solver.state.on_path = False


cdef inline Status find_limits(WorkingSet* self, Solver* solver) noexcept nogil:
    """Set where the tails begin at solver.here. Step back first if the bulk's t fell too far."""
    cdef Source* whole = self.whole
    cdef const Scale* scale = &solver.design.scale
    cdef int each = min(whole.rows // TAIL_SHARE, <int64_t>(TAIL_VALUES // solver.size))
    cdef double room = min(<double>whole.rows / WORKING_SET_SHARE, 0.75 * MAX_WORKING_SET)
    cdef double small = CROWDED_T if scale.bounded else scale.level + log(SMALL_SCALE)
    cdef double below = 0, kept
    cdef Status status
    cdef int _attempt
    each = max(min(each, <int>GREATEST_TAIL), <int>LEAST_TAIL)
    for _attempt in range(MAX_APPROACHES):
        copy(self.bulk.theta, solver.here.theta, solver.size)
        self.split.rows.low = small
        status = whole.find_tails(whole.context, &self.split, each, &below)
        if status != OK or not scale.bounded:
            if self.widened and below <= room:
                self.split.rows.low = max(self.split.rows.low, small)
            return status
        if self.split.rows.low > 0 and below * CROWDED_SHARE > whole.rows:
            return FALL_BACK  # a large category is on the boundary
        self.split.rows.high, kept = INFINITY, self.split.rows.low / self.anchor_low
        if kept > (STEP_KEEP if self.rounds > 0 else 0):
            return OK
        if self.rounds > 0 and kept < -WILD_FALL and can_keep_duals(solver):
            break  # many scales are far too small, which the primal-dual barrier mends sooner
        step_back(self, solver, (1 - SETBACK) / (1 - kept))
    return FALL_BACK


cdef inline Status split_rows(
    WorkingSet* self, Solver* solver, int want, double ceiling
) noexcept nogil:
    """Sum the bulk at solver.here, and make the model around that point.

    NO_DESCENT if its mean loss is above the ceiling, so that the last model misled.
    """
    cdef Source* whole = self.whole
    cdef RowSink sink = RowSink(accept=add_member, context=self)
    cdef Status status
    self.split = request_at(solver, self.bulk.theta, want)
    status = find_limits(self, solver)
    if status != OK:
        return status
    self.split.rows.selection, self.split.rows.sink, self.count = BULK_ROWS, &sink, 0
    status = whole.sweep(whole.context, &self.split, &self.bulk.sums)
    self.split.rows.sink, self.bulk.holds = NULL, want
    if status != OK:
        return status
    if not self.bulk.sums.loss <= ceiling * self.bulk.sums.weight:
        return NO_DESCENT
    if self.count > MAX_WORKING_SET or self.bulk.sums.vanished > 0:
        return FALL_BACK
    copy(self.anchor, self.bulk.theta, solver.size)
    self.anchor_low = self.split.rows.low
    self.rounds += 1
    unpack(self.hessian, self.bulk.sums.hessian, solver.design)
    self.members = whole.subset(whole.context, self.rows, self.count)
    return OK


cdef inline bint is_member(const WorkingSet* self, int64_t row) noexcept nogil:
    cdef int64_t i
    for i in range(self.count if self.valid else 0):
        if self.rows[i] == row:
            return True
    return False


cdef inline void restore_row(WorkingSet* self, int64_t row) noexcept nogil:
    """Put a row that the last model was made without into the set, for the next refit."""
    if self.valid and not is_member(self, row):
        add_member(self, row)
        self.valid = self.count <= MAX_WORKING_SET


cdef inline void copy_tail_limits(Request* request, const WorkingSet* self) noexcept nogil:
    if self.valid:
        request.rows.low, request.rows.high = self.split.rows.low, self.split.rows.high
