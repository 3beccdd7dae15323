# HC3: the sum of outer products of the changes in theta when each row is left out.
#
# One Newton step gives that change for most rows, all in a single sweep. Rows of high leverage,
# and rows that move the estimate far enough for the Hessian to change, are refitted.

from libc.math cimport INFINITY, fabs, log, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

from mvr._engine.base.arena cimport Arena, allocate, allocate_doubles, set_bit
from mvr._engine.base.linalg cimport (
    add_multiple,
    congruence,
    copy,
    dot,
    fill,
    rescale,
    solve_lower,
    solve_upper,
)
from mvr._engine.base.options cimport Report
from mvr._engine.base.request cimport HESSIAN, LEAVE_OUT, MEAT, LeaveOut, Request
from mvr._engine.base.scales cimport evaluate_scale
from mvr._engine.base.simd cimport LANES
from mvr._engine.base.sums cimport Shape, unpack
from mvr._engine.base.tuning cimport (
    HIGH_TAIL_LEVERAGE,
    LEAST_REMAINDER,
    MANY_ROWS,
    MAX_REFIT_ITERATIONS,
    NOT_IDENTIFIED,
    REFIT_PRECISION,
    REFIT_TOLERANCE,
    SMALL_BULK_MOVE,
    SMALL_MOVE,
    SMALL_SHARE,
    UNIQUE_REFIT_ROWS,
)
from mvr._engine.base.types cimport (
    EXPONENTIAL,
    FALL_BACK,
    INTERRUPTED,
    NOTHING,
    OK,
    PITCH,
    Design,
    RowSink,
    Status,
    has_constant_scale,
)
from mvr._engine.blocks.loader cimport Span, load_block, weight_of, x_columns, z_columns
from mvr._engine.covariance.bread cimport sandwich_parts
from mvr._engine.covariance.sandwich cimport Sandwich, add_direction, owned_direction
from mvr._engine.design.columns cimport Columns, decompose_gram
from mvr._engine.solve.barrier cimport final_estimate, resume_path
from mvr._engine.solve.model cimport WorkingSet, copy_tail_limits, model_distance, restore_row
from mvr._engine.solve.solver cimport solve_from
from mvr._engine.solve.start cimport given_start
from mvr._engine.solve.state cimport Solver, request_at
from mvr._engine.solve.working_set cimport step_without_row
from mvr._engine.sources.sweep cimport Rows, omit_row


cdef struct Jackknife:
    unsigned char* to_refit  # a bit for each row
    double* base  # the solver's point on all the rows
    double* estimate
    double* start
    double* change
    double* row  # the regressors of the row in hand
    double* gram_chols[2]  # of X and of Z
    # Of the row in hand, unweighted by the scale: the larger of X's and Z's. For an outlier it is
    # times the squared standardised residual, as the row's share of the Hessian is.
    double leverage


cdef inline void allocate_jackknife(
    Jackknife* jackknife, Arena* arena, int64_t rows, Shape shape
) noexcept nogil:
    jackknife.to_refit = <unsigned char*>allocate(arena, rows // 8 + 1)
    jackknife.base = allocate_doubles(arena, shape.x + shape.z)
    jackknife.estimate = allocate_doubles(arena, shape.x + shape.z)
    jackknife.start = allocate_doubles(arena, shape.x + shape.z)
    jackknife.change = allocate_doubles(arena, shape.x + shape.z)
    jackknife.row = allocate_doubles(arena, shape.x + shape.z)
    jackknife.gram_chols[0] = allocate_doubles(arena, shape.x * shape.x)
    jackknife.gram_chols[1] = allocate_doubles(arena, shape.z * shape.z)


cdef inline Status sum_single_steps(
    Jackknife* jackknife, Sandwich* sandwich, Solver* solver, const WorkingSet* working_set,
    double observations,
) noexcept nogil:
    """Set sandwich.meat to their share of the covariance, and mark the other rows."""
    cdef int k = solver.design.x.width, p = solver.size
    cdef Request request = request_at(solver, solver.here.theta, LEAVE_OUT)
    cdef RowSink sink = RowSink(accept=set_bit, context=jackknife.to_refit)
    cdef double* folded = sandwich.scratch[0]
    cdef Status status = OK
    cdef int i, first
    copy(folded, sandwich.bread, p * p)
    for i in range(p):
        first = 0 if i < k else k
        rescale(folded + i * p + first, 2, i - first)
    request.leave_out = LeaveOut(bread=folded, move=INFINITY, scale_move=INFINITY)
    request.owned = owned_direction(sandwich)
    request.rows.low, request.rows.high = -INFINITY, INFINITY
    if solver.source.rows >= MANY_ROWS and observations >= <int>MANY_ROWS:
        copy_tail_limits(&request, working_set)
    if observations < <int>MANY_ROWS:
        status = solver.source.sweep(solver.source.context, &request, &solver.trial.sums)
        request.leave_out.move = max(
            SMALL_MOVE * SMALL_MOVE / solver.trial.sums.mobility,
            SMALL_SHARE * solver.trial.sums.movement,
        )
    else:
        # Each refit costs sweeps over many rows here, so only small groups' outliers are added.
        request.leave_out.scale_move = SMALL_MOVE
    memset(jackknife.to_refit, 0, solver.source.rows // 8 + 1)
    request.want, request.rows.sink = LEAVE_OUT | MEAT, &sink
    if status == OK:
        status = solver.source.sweep(solver.source.context, &request, &solver.trial.sums)
    unpack(sandwich.meat, solver.trial.sums.meat, solver.design)
    congruence(sandwich.meat, sandwich.bread, sandwich.meat, p, p, folded, solver.monitor)
    return status


cdef inline double squared_error(
    const double* block, const Design* design, const double* theta
) noexcept nogil:
    """The squared standardised residual of the block's first row."""
    cdef int k = design.x.width
    cdef double t[LANES]
    cdef double s[3 * PITCH]
    cdef double index = 0, residual = x_columns(block)[k * PITCH]
    cdef int j
    for j in range(k):
        residual -= x_columns(block)[j * PITCH] * theta[j]
    for j in range(design.z.width):
        index += z_columns(block, design)[j * PITCH] * theta[k + j]
    fill(t, index, LANES)
    evaluate_scale(&design.scale, t, LANES, s)
    return residual * residual / (s[0] * s[0])


cdef inline bint note_leverage(
    Jackknife* jackknife, Sandwich* sandwich, const Solver* solver, Rows* rows,
    const Columns* sides, int64_t row, Report* report,
) noexcept nogil:
    """Record the directions that this row alone identifies. True if it bears on no other."""
    cdef double* block = rows.buffers.blocks
    cdef double* u = jackknife.row
    cdef Span span = Span(first=row, count=1, index=NULL, omitted=-1)
    cdef const double* columns
    cdef bint alone[2]
    cdef bint owner = False
    cdef double leverage
    cdef int side, j, width
    jackknife.leverage = 0
    load_block(block, &rows.data, solver.design, span, NULL)
    for side in range(2):
        columns = z_columns(block, solver.design) if side else x_columns(block)
        width = sides[side].side.width
        for j in range(width):
            u[j] = columns[j * PITCH]
        if side == 1 and sandwich.has_owners:
            owner = fabs(dot(u, sandwich.owned, width)) > NOT_IDENTIFIED
        solve_lower(jackknife.gram_chols[side], width, u)
        leverage = dot(u, u, width) * block[0] / weight_of(&rows.data.counts, row)
        jackknife.leverage = max(jackknife.leverage, leverage / sides[side].weight)
        alone[side] = leverage > (1 - NOT_IDENTIFIED) * sides[side].weight
        if alone[side] and not owner:
            solve_upper(jackknife.gram_chols[side], width, width, u)
            add_direction(sandwich, solver, side, u)
    jackknife.leverage *= max(1, squared_error(block, solver.design, jackknife.base))
    if alone[0] or alone[1]:
        if report.leverage_rows == 0:
            report.first_leverage_row = row
        report.leverage_rows += 1
    return alone[0] and alone[1]


cdef inline bint start_afresh(
    Jackknife* jackknife, const Solver* solver, const Rows* rows, const Columns* mean, int64_t row
) noexcept nogil:
    """Start from OLS without the row, which note_leverage left in the block, as a new fit would.

    With few rows the exp loss can have several minima, and another start could find another.
    """
    cdef const double* x = x_columns(rows.buffers.blocks)
    cdef double share = rows.buffers.blocks[0] / weight_of(&rows.data.counts, row) / mean.weight
    cdef double* u = jackknife.row
    cdef int k = solver.design.x.width
    cdef double remaining, variance, residual = x[k * PITCH]
    cdef int j
    for j in range(k):
        u[j] = x[j * PITCH]
        residual -= u[j] * mean.ols[j]
    solve_lower(jackknife.gram_chols[0], k, u)
    remaining = 1 - share * dot(u, u, k)
    solve_upper(jackknife.gram_chols[0], k, k, u)
    variance = (1 - share * residual * residual / remaining) / (1 - share)
    if not (remaining > LEAST_REMAINDER and variance > LEAST_REMAINDER):
        return False
    copy(jackknife.start, solver.ols_point, solver.size)
    add_multiple(jackknife.start, -share * residual / remaining, u, k)
    jackknife.start[k] += 0.5 * log(variance)
    return True


cdef inline Status refit(
    Jackknife* jackknife, Solver* solver, WorkingSet* working_set, Rows* rows, double barrier
) noexcept nogil:
    cdef Status status = FALL_BACK
    cdef bint many = rows.source.rows >= MANY_ROWS
    solver.source, solver.iterations = &rows.source, 0
    solver.here.barrier, solver.slack = barrier, 0
    copy(solver.here.theta, jackknife.base, solver.size)
    if barrier > 0 and not many:
        status = resume_path(solver, barrier)
    if status == FALL_BACK:
        solver.state.on_path = barrier > 0 and many
        # Leaving out a row of a small group moves its fellows far, however little the bulk moves.
        solver.slack = SMALL_BULK_MOVE if many and jackknife.leverage < HIGH_TAIL_LEVERAGE else 0
        if many and step_without_row(working_set, solver, rows.omitted) == OK:
            if model_distance(working_set, solver) < solver.slack:
                return OK
            copy(jackknife.start, solver.here.theta, solver.size)
        status = solve_from(solver, working_set, given_start(jackknife.start))
    return status


cdef inline Status leave_each_out(
    Jackknife* jackknife, Sandwich* sandwich, Solver* solver, WorkingSet* working_set, Rows* rows,
    const Columns* sides, Report* report,
) noexcept nogil:
    """Set sandwich.meat to the HC3 covariance. This uses up the solver's state."""
    cdef double barrier = solver.here.barrier if solver.state.on_path else 0
    cdef int p = solver.size
    cdef Status status = OK
    cdef bint afresh = solver.design.scale.kind == EXPONENTIAL and report.has_constant[1]
    cdef int64_t row
    cdef int i
    afresh &= report.observations < UNIQUE_REFIT_ROWS * p
    copy(jackknife.base, solver.here.theta, p)
    final_estimate(jackknife.estimate, solver)
    if barrier > 0:
        # Unlike the sandwich, a refit keeps a boundary row's t at zero.
        status = sandwich_parts(sandwich, solver, HESSIAN, NOTHING, barrier)
    if status == OK:
        status = sum_single_steps(jackknife, sandwich, solver, working_set, report.observations)
    for i in range(2):
        decompose_gram(jackknife.gram_chols[i], sides + i, solver.monitor)
    if not has_constant_scale(solver.design):
        solver.tolerance = min(
            REFIT_TOLERANCE * report.observations, REFIT_PRECISION / sqrt(report.observations)
        )
    solver.max_iterations = max(solver.max_iterations, <int>MAX_REFIT_ITERATIONS)
    solver.announces = False
    for row in range(rows.source.rows):
        if status == INTERRUPTED:
            return status
        if not jackknife.to_refit[row // 8] >> row % 8 & 1:
            continue
        if note_leverage(jackknife, sandwich, solver, rows, sides, row, report):
            continue
        if not (afresh and start_afresh(jackknife, solver, rows, sides, row)):
            copy(jackknife.start, jackknife.base, p)
        omit_row(rows, row)
        status = refit(jackknife, solver, working_set, rows, barrier)
        if weight_of(&rows.data.counts, row) == 1:
            restore_row(working_set, row)
        report.failed_refits += status != OK
        final_estimate(jackknife.change, solver)
        add_multiple(jackknife.change, -1, jackknife.estimate, p)
        for i in range(p):
            add_multiple(
                sandwich.meat + i * p, weight_of(&rows.data.counts, row) * jackknife.change[i],
                jackknife.change, p,
            )
    return INTERRUPTED if status == INTERRUPTED else OK
