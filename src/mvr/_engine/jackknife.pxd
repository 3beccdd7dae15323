# HC3: the sum of outer products of the changes in theta when each row is left out.
#
# One Newton step gives that change for most rows, all in a single sweep. Rows of high leverage,
# and rows that move the estimate far enough for the Hessian to change, are refitted.

from libc.math cimport INFINITY, fabs, log, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

from mvr._engine.arena cimport Arena, set_bit, take, take_doubles
from mvr._engine.barrier cimport resume_path
from mvr._engine.bread cimport Sandwich, add_direction, bake, owned_direction
from mvr._engine.columns cimport Columns, factor_gram
from mvr._engine.linalg cimport (
    add_multiple,
    congruence,
    copy,
    dot,
    rescale,
    solve_lower,
    solve_upper,
)
from mvr._engine.loader cimport Span, load_panel, mean_columns, spread_columns, weight_of
from mvr._engine.results cimport final_estimate
from mvr._engine.selection cimport OWNED
from mvr._engine.solver cimport Solver, request_at
from mvr._engine.start cimport MANY_ROWS, given_start
from mvr._engine.strategy cimport solve_from
from mvr._engine.sums cimport Shape, unpack
from mvr._engine.sweep cimport Rows, omit_row
from mvr._engine.tails cimport (
    Model,
    copy_tail_limits,
    model_distance,
    restore_row,
    step_without_row,
)
from mvr._engine.types cimport (
    EXPONENTIAL,
    HESSIAN,
    INTERRUPTED,
    LEAVE_OUT,
    MEAT,
    NOT_CONVERGED,
    NOTHING,
    OK,
    PITCH,
    Report,
    Request,
    RowSink,
    Status,
    has_constant_scale,
)


cdef extern from *:
    # One step is trusted if it moves no row's mean or scale by more than this share of its scale,
    const double SMALL_MOVE "0.025"
    # or if it makes up less than this share of all the steps' squared lengths.
    const double SMALL_SHARE "3e-4"
    # The tail model needs no new sweep for a refit that moves its bulk by less than this.
    const double SMALL_BULK_MOVE "0.01"


cdef struct Jackknife:
    unsigned char* to_refit  # a bit for each row
    double* base  # the solver's point on all the rows
    double* estimate
    double* start
    double* change
    double leverage  # of the row in hand, unweighted by the scale: the larger of X's and Z's


cdef inline void take_jackknife(
    Jackknife* jackknife, Arena* arena, int64_t rows, Shape shape
) noexcept nogil:
    jackknife.to_refit = <unsigned char*>take(arena, rows // 8 + 1)
    jackknife.base = take_doubles(arena, shape.mean + shape.spread)
    jackknife.estimate = take_doubles(arena, shape.mean + shape.spread)
    jackknife.start = take_doubles(arena, shape.mean + shape.spread)
    jackknife.change = take_doubles(arena, shape.mean + shape.spread)


cdef inline Status sum_single_steps(
    Jackknife* jackknife, Sandwich* sandwich, Solver* solver, const Model* model,
    double observations,
) noexcept nogil:
    """Set sandwich.meat to their share of the covariance, and mark the other rows."""
    cdef int k = solver.design.mean.width, p = solver.size
    cdef Request request = request_at(solver, solver.here.theta, LEAVE_OUT)
    cdef RowSink sink = RowSink(accept=set_bit, context=jackknife.to_refit)
    cdef double* folded = sandwich.scratch[0]
    cdef Status status = OK
    cdef int i, first
    copy(folded, sandwich.bread, p * p)
    for i in range(p):
        first = 0 if i < k else k
        rescale(folded + i * p + first, 2, i - first)
    request.bread, request.owned, request.move = folded, owned_direction(sandwich), INFINITY
    request.low, request.high = -INFINITY, INFINITY
    if solver.source.rows >= MANY_ROWS and observations >= <int>MANY_ROWS:
        copy_tail_limits(&request, model)
    if observations < <int>MANY_ROWS:
        status = solver.source.sweep(solver.source.context, &request, &solver.trial.sums)
        request.move = max(
            SMALL_MOVE * SMALL_MOVE / solver.trial.sums.mobility,
            SMALL_SHARE * solver.trial.sums.movement,
        )
    memset(jackknife.to_refit, 0, solver.source.rows // 8 + 1)
    request.want, request.sink = LEAVE_OUT | MEAT, &sink
    if status == OK:
        status = solver.source.sweep(solver.source.context, &request, &solver.trial.sums)
    unpack(sandwich.meat, solver.trial.sums.meat, solver.design)
    congruence(sandwich.meat, sandwich.bread, sandwich.meat, p, p, folded, solver.monitor)
    return status


cdef inline bint note_leverage(
    Jackknife* jackknife, Sandwich* sandwich, const Solver* solver, Rows* rows,
    const Columns* sides, int64_t row, Report* report,
) noexcept nogil:
    """Record the directions that this row alone identifies. True if it bears on no other."""
    cdef double* panel = rows.crew.panels
    cdef double* u = jackknife.change
    cdef Span span = Span(first=row, count=1, index=NULL, omitted=-1)
    cdef const double* columns
    cdef bint alone[2]
    cdef bint owner = False
    cdef double leverage
    cdef int side, j, width
    jackknife.leverage = 0
    load_panel(panel, &rows.data, solver.design, span, NULL)
    for side in range(2):
        columns = spread_columns(panel, solver.design) if side else mean_columns(panel)
        width = sides[side].side.width
        for j in range(width):
            u[j] = columns[j * PITCH]
        if side == 1 and sandwich.has_owners:
            owner = fabs(dot(u, sandwich.owned, width)) > OWNED
        solve_lower(sandwich.scratch[side], width, u)
        leverage = dot(u, u, width) * panel[0] / weight_of(&rows.data.counts, row)
        jackknife.leverage = max(jackknife.leverage, leverage / sides[side].weight)
        alone[side] = leverage > (1 - 1e-7) * sides[side].weight
        if alone[side] and not owner:
            solve_upper(sandwich.scratch[side], width, width, u)
            add_direction(sandwich, solver, side, u)
    if alone[0] or alone[1]:
        if report.leverage_rows == 0:
            report.first_leverage_row = row
        report.leverage_rows += 1
    return alone[0] and alone[1]


cdef inline bint start_afresh(
    Jackknife* jackknife, const Sandwich* sandwich, const Solver* solver, const Rows* rows,
    const Columns* mean, int64_t row,
) noexcept nogil:
    """Start from OLS without the row, which note_leverage left in the panel, as a new fit would.

    With few rows the exp loss can have several minima, and another start could find another.
    """
    cdef const double* x = mean_columns(rows.crew.panels)
    cdef double share = rows.crew.panels[0] / weight_of(&rows.data.counts, row) / mean.weight
    cdef double* u = jackknife.change
    cdef int k = solver.design.mean.width
    cdef double remaining, variance, residual = x[k * PITCH]
    cdef int j
    for j in range(k):
        u[j] = x[j * PITCH]
        residual -= u[j] * mean.ols[j]
    solve_lower(sandwich.scratch[0], k, u)
    remaining = 1 - share * dot(u, u, k)
    solve_upper(sandwich.scratch[0], k, k, u)
    variance = (1 - share * residual * residual / remaining) / (1 - share)
    if not (remaining > 1e-6 and variance > 1e-6):
        return False
    copy(jackknife.start, solver.centre, solver.size)
    add_multiple(jackknife.start, -share * residual / remaining, u, k)
    jackknife.start[k] += 0.5 * log(variance)
    return True


cdef inline Status refit(
    Jackknife* jackknife, Solver* solver, Model* model, Rows* rows, double barrier
) noexcept nogil:
    cdef Status status = NOT_CONVERGED
    cdef bint many = rows.source.rows >= MANY_ROWS
    solver.source, solver.iterations = &rows.source, 0
    solver.here.barrier, solver.slack = barrier, 0
    copy(solver.here.theta, jackknife.base, solver.size)
    if barrier > 0 and not many:
        status = resume_path(solver, barrier)
    if status == NOT_CONVERGED:
        solver.on_path = barrier > 0 and many
        # Leaving out a row of a small group moves its fellows far, however little the bulk moves.
        solver.slack = SMALL_BULK_MOVE if many and jackknife.leverage < 0.02 else 0
        if many and step_without_row(model, solver, rows.omitted) == OK:
            if model_distance(model, solver) < solver.slack:
                return OK
            copy(jackknife.start, solver.here.theta, solver.size)
        status = solve_from(solver, model, given_start(jackknife.start))
    return status


cdef inline Status leave_each_out(
    Jackknife* jackknife, Sandwich* sandwich, Solver* solver, Model* model, Rows* rows,
    const Columns* sides, Report* report,
) noexcept nogil:
    """Set sandwich.meat to the HC3 covariance. This uses up the solver's state."""
    cdef double barrier = solver.here.barrier if solver.on_path else 0
    cdef int p = solver.size
    cdef Status status = OK
    cdef bint afresh = solver.design.scale.kind == EXPONENTIAL and report.has_constant[1]
    cdef int64_t row
    cdef int i
    afresh &= report.observations < 5 * p
    copy(jackknife.base, solver.here.theta, p)
    final_estimate(jackknife.estimate, solver)
    if barrier > 0:
        # Unlike the sandwich, a refit keeps a boundary row's t at zero.
        status = bake(sandwich, solver, HESSIAN, NOTHING, barrier)
    if status == OK:
        status = sum_single_steps(jackknife, sandwich, solver, model, report.observations)
    for i in range(2):
        factor_gram(sandwich.scratch[i], sides + i, solver.monitor)
    # The last step of a refit squares this, and a change of theta needs only three digits.
    if not has_constant_scale(solver.design):
        solver.tolerance = min(1e-6 * report.observations, 0.03 / sqrt(report.observations))
    solver.max_iterations, solver.announces = max(solver.max_iterations, 200), False
    for row in range(rows.source.rows):
        if status == INTERRUPTED:
            return status
        if not jackknife.to_refit[row // 8] >> row % 8 & 1:
            continue
        if note_leverage(jackknife, sandwich, solver, rows, sides, row, report):
            continue
        if not (afresh and start_afresh(jackknife, sandwich, solver, rows, sides, row)):
            copy(jackknife.start, jackknife.base, p)
        omit_row(rows, row)
        status = refit(jackknife, solver, model, rows, barrier)
        if weight_of(&rows.data.counts, row) == 1:
            restore_row(model, row)
        report.failed_refits += status != OK
        final_estimate(jackknife.change, solver)
        add_multiple(jackknife.change, -1, jackknife.estimate, p)
        for i in range(p):
            add_multiple(
                sandwich.meat + i * p, weight_of(&rows.data.counts, row) * jackknife.change[i],
                jackknife.change, p,
            )
    return INTERRUPTED if status == INTERRUPTED else OK
