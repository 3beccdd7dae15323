# The jackknife over rows, which is HC3.
#
# One Newton step gives the change in theta without a row for most rows, all in a single sweep.
# Rows of high leverage, and rows that move the estimate far enough for the Hessian to change, are
# refitted (refits.pxd).

from libc.math cimport INFINITY, fabs, ldexp, log
from libc.stdint cimport int64_t
from libc.string cimport memchr, memset

from mvr._engine.accelerators.model cimport Model, make_model
from mvr._engine.base.arena cimport Arena, allocate, allocate_doubles
from mvr._engine.base.linalg cimport (
    add_multiple,
    copy,
    dot,
    mirror_lower,
    rescale,
    solve_lower,
    solve_upper,
)
from mvr._engine.base.options cimport Report, turns_on
from mvr._engine.base.request cimport (
    GRADIENT,
    HESSIAN,
    LEAVE_OUT,
    LOSS,
    MEAT,
    MIDDLE_GRADE,
    REFIT,
    STEADY_ROWS,
    Request,
    Sums,
)
from mvr._engine.base.sums cimport Shape, unpack, unpack_triangle
from mvr._engine.base.tuning cimport (
    LEAST_REMAINDER,
    MANY_ROWS,
    MANY_ROWS_SHARE,
    MODEL_MEMBERS,
    NOT_IDENTIFIED,
    SMALL_MOVE,
    SMALL_SHARE,
    UNIQUE_REFIT_ROWS,
)
from mvr._engine.base.types cimport (
    BLOCK,
    EXPONENTIAL,
    FALL_BACK,
    NOTHING,
    OK,
    PITCH,
    REFIT_MODEL,
    RIGHT_MEAN_AND_VARIANCE,
    Status,
    has_constant_scale,
)
from mvr._engine.blocks.loader cimport Span, load_block, weight_of, x_columns, z_columns
from mvr._engine.covariance.parts cimport Sandwich, add_direction, owned_direction
from mvr._engine.covariance.refits cimport (
    FirstStep,
    Refits,
    add_refit,
    close_refits,
    note_leverage_of_one,
    open_refits,
    weigh_by_first,
)
from mvr._engine.covariance.sandwich cimport form_sandwich, has_wide_scales
from mvr._engine.design.columns cimport Columns, decompose_gram
from mvr._engine.solve.state cimport Solver, request_at
from mvr._engine.sources.sweep cimport Rows, omit_row


cdef struct Jackknife:
    unsigned char* grades  # see LeaveOut
    double* row  # the regressors of the row in hand
    double* gram_chols[2]  # of X and of Z


cdef inline void allocate_jackknife(
    Jackknife* jackknife, Arena* arena, int64_t rows, Shape shape
) noexcept nogil:
    jackknife.grades = <unsigned char*>allocate(arena, rows + BLOCK)
    jackknife.row = allocate_doubles(arena, shape.x + shape.z)
    jackknife.gram_chols[0] = allocate_doubles(arena, shape.x * shape.x)
    jackknife.gram_chols[1] = allocate_doubles(arena, shape.z * shape.z)


cdef inline Status sum_single_steps(
    Jackknife* jackknife, Sandwich* sandwich, Solver* solver, const double* theta,
    const double* bread, const double* correction,
) noexcept nogil:
    """Grade the rows. Unless this is a first step, set sandwich.meat to their share of the sum."""
    cdef int k = solver.design.x.width, p = solver.size
    cdef Request request = request_at(solver, theta, LEAVE_OUT, MEAT)
    cdef Sums* sums = &solver.trial.sums
    cdef bint many = solver.observations >= <int>MANY_ROWS
    cdef double* folded = sandwich.scratch[2]
    cdef Status status
    cdef int i, first
    copy(folded, bread, p * p)
    for i in range(p):
        first = 0 if i < k else k
        rescale(folded + i * p + first, 2, i - first)
    request.owned = owned_direction(sandwich)
    request.leave_out.bread, request.leave_out.grades = folded, jackknife.grades
    request.leave_out.move = request.leave_out.scale_move = INFINITY
    if many or has_wide_scales(sandwich, solver):  # a small or quiet group has a small share
        request.leave_out.scale_move = SMALL_MOVE
    status = solver.source.sweep(solver.source.context, &request, sums)
    request.leave_out.move = max(
        SMALL_MOVE * SMALL_MOVE / sums.greatest.mobility,
        (MANY_ROWS_SHARE if many else SMALL_SHARE) * sums.total.movement,
    )
    if many and has_constant_scale(solver.design):
        request.leave_out.move = INFINITY  # one step is exact for beta, and scale_move guards gamma
    if status == OK and sums.greatest.movement > request.leave_out.move:
        status = solver.source.sweep(solver.source.context, &request, sums)
    sandwich.total = sums.total
    unpack(sandwich.meat, sums.meat, solver.design)
    if status != OK or bread != sandwich.bread:
        return status
    if correction != NULL or not form_sandwich(sandwich, solver):
        request.bread, request.correction = bread, correction
        status = solver.source.sweep(solver.source.context, &request, sums)
        unpack_triangle(sandwich.meat, p, sums.meat, p)
        mirror_lower(sandwich.meat, p)
    return status


cdef inline Status model_mobile_rows(Jackknife* jackknife, Refits* refits) noexcept nogil:
    """Make the model, if there are rows to refit and few enough of them."""
    cdef Solver* solver = refits.solver
    cdef Model* model = &refits.model
    cdef Request split = request_at(solver, model.bulk.theta, LOSS, GRADIENT | HESSIAN)
    cdef int64_t counts[REFIT + 1]
    cdef int64_t row, members = 0, room = min(solver.source.rows // 4, <int64_t>MODEL_MEMBERS)
    cdef int grade = REFIT
    cdef Status status
    if has_constant_scale(solver.design):
        return OK  # beta is then OLS, whose HC3 is exact
    if memchr(jackknife.grades, REFIT, solver.source.rows) == NULL:
        return OK
    memset(counts, 0, sizeof(counts))
    for row in range(solver.source.rows):
        counts[jackknife.grades[row]] += 1
    while members + counts[grade - 1] <= room:
        grade -= 1
        members += counts[grade]
    refits.bulk_mobility = ldexp(1, grade - MIDDLE_GRADE)
    copy(model.bulk.theta, refits.base, solver.size)
    split.rows.selection = STEADY_ROWS
    split.leave_out.grades, split.leave_out.least_grade = jackknife.grades, grade
    split.assume = RIGHT_MEAN_AND_VARIANCE
    status = make_model(model, solver.source, split)
    copy(refits.metric, model.hessian, solver.size * solver.size)
    split.assume = NOTHING
    status = make_model(model, solver.source, split) if status == OK else status
    refits.has_model = status == OK
    return OK if status == FALL_BACK else status


cdef inline bint note_leverage(
    Jackknife* jackknife, Sandwich* sandwich, const Solver* solver, Rows* rows, int64_t row,
    Report* report,
) noexcept nogil:
    """Record the directions that this row alone identifies. True if it bears on no other."""
    cdef const Columns* sides = solver.sides
    cdef double* block = rows.buffers.blocks
    cdef double* u = jackknife.row
    cdef Span span = Span(first=row, count=1, index=NULL, omitted=-1)
    cdef const double* columns
    cdef bint alone[2]
    cdef bint owner = False
    cdef double leverage
    cdef int side, j, width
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
        alone[side] = leverage > (1 - NOT_IDENTIFIED) * sides[side].weight
        if alone[side] and not owner:
            solve_upper(jackknife.gram_chols[side], width, width, u)
            add_direction(sandwich, solver, side, u)
    if alone[0] or alone[1]:
        note_leverage_of_one(report, row)
    return alone[0] and alone[1]


cdef inline bint start_afresh(
    Jackknife* jackknife, double* start, const Solver* solver, const Rows* rows, int64_t row
) noexcept nogil:
    """Start from OLS without the row, which note_leverage left in the block, as a new fit would.

    With few rows the exp loss can have several minima, and another start could find another.
    """
    cdef const Columns* mean = solver.sides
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
    copy(start, solver.ols_point, solver.size)
    add_multiple(start, -share * residual / remaining, u, k)
    start[k] += 0.5 * log(variance)
    return True


cdef inline Status leave_rows_out(Jackknife* jackknife, Refits* refits, Rows* rows) noexcept nogil:
    """Set sandwich.meat to the covariance."""
    cdef Solver* solver = refits.solver
    cdef Sandwich* sandwich = refits.sandwich
    cdef const FirstStep* first = refits.first
    cdef bint afresh = solver.design.scale.kind == EXPONENTIAL and refits.report.has_constant[1]
    cdef bint models = turns_on(
        refits.accelerators.options, REFIT_MODEL, rows.source.rows >= MANY_ROWS
    )
    cdef Status status = open_refits(refits, &rows.source)
    cdef int64_t row
    cdef int i
    afresh &= solver.observations < UNIQUE_REFIT_ROWS * solver.size and first == NULL
    memset(jackknife.grades, 0, rows.source.rows + BLOCK)
    if status == OK and first != NULL:
        weigh_by_first(refits, NULL)
        status = sum_single_steps(jackknife, sandwich, solver, first.theta, first.bread, NULL)
        weigh_by_first(refits, first.theta)
    if status == OK:
        status = sum_single_steps(
            jackknife, sandwich, solver, refits.base, sandwich.bread,
            NULL if first == NULL else first.correction,
        )
    if status == OK and models and first == NULL:  # whose weights change on every row
        status = model_mobile_rows(jackknife, refits)
    for i in range(2):
        decompose_gram(jackknife.gram_chols[i], solver.sides + i, solver.monitor)
    for row in range(rows.source.rows):
        if jackknife.grades[row] != REFIT or status != OK:
            continue
        weigh_by_first(refits, NULL)
        if note_leverage(jackknife, sandwich, solver, rows, row, refits.report):
            continue
        if not (afresh and start_afresh(jackknife, refits.start, solver, rows, row)):
            copy(refits.start, refits.base, solver.size)
        omit_row(rows, row)
        status = add_refit(refits, weight_of(&rows.data.counts, row))
    omit_row(rows, -1)
    close_refits(refits)
    return status
