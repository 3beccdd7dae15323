# HC3: the sum of outer products of the changes in theta when each row is left out.
#
# One Newton step gives that change for most rows, all in a single sweep. Rows of high leverage,
# and rows that move the estimate far enough for the Hessian to change, are refitted.
#
# With many rows, a refit first tries a model of the loss that is exact for the rows to be refitted
# and for those that a step can move furthest. It is trusted if the other rows hardly move.

from libc.math cimport INFINITY, fabs, ldexp, log, sqrt
from libc.stdint cimport int64_t
from libc.string cimport memchr, memset

from mvr._engine.accelerators.choice cimport Accelerators, minimise_quickly
from mvr._engine.accelerators.model cimport (
    Model,
    allocate_model,
    make_model,
    minimise_model,
    quadratic_term,
)
from mvr._engine.base.arena cimport Arena, allocate, allocate_doubles
from mvr._engine.base.linalg cimport (
    add_multiple,
    copy,
    dot,
    mirror_lower,
    quadratic_form,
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
    MAX_REFIT_ITERATIONS,
    MODEL_MEMBERS,
    NOT_IDENTIFIED,
    REFIT_PRECISION,
    REFIT_TOLERANCE,
    SMALL_BULK_MOVE,
    SMALL_MOVE,
    SMALL_SHARE,
    UNIQUE_REFIT_ROWS,
)
from mvr._engine.base.types cimport (
    BLOCK,
    EXPONENTIAL,
    FALL_BACK,
    INTERRUPTED,
    NOTHING,
    OK,
    PITCH,
    REFIT_MODEL,
    RIGHT_MEAN_AND_VARIANCE,
    Status,
    has_constant_scale,
)
from mvr._engine.blocks.loader cimport Span, load_block, weight_of, x_columns, z_columns
from mvr._engine.covariance.bread cimport sandwich_parts
from mvr._engine.covariance.parts cimport Sandwich, add_direction, owned_direction
from mvr._engine.covariance.sandwich cimport form_sandwich, has_wide_scales
from mvr._engine.design.columns cimport Columns, decompose_gram
from mvr._engine.solve.barrier cimport final_estimate, resume_path
from mvr._engine.solve.start cimport given_start
from mvr._engine.solve.state cimport Solver, request_at
from mvr._engine.sources.sweep cimport Rows, omit_row


cdef struct Jackknife:
    unsigned char* grades  # see LeaveOut
    Model model
    bint has_model
    double* metric  # its bulk's Hessian if the model were right, which measures how far rows move
    double bulk_mobility  # a bound on that of the rows which the model does not hold
    double* base  # the solver's point on all the rows
    double barrier  # and its mu, if it ends a barrier path
    double* estimate
    double* start
    double* change
    double* row  # the regressors of the row in hand
    double* gram_chols[2]  # of X and of Z


cdef inline void allocate_jackknife(
    Jackknife* jackknife, Arena* arena, int64_t rows, Shape shape, bint with_model
) noexcept nogil:
    if with_model:
        allocate_model(&jackknife.model, arena, shape)
        jackknife.metric = allocate_doubles(arena, (shape.x + shape.z) * (shape.x + shape.z))
    jackknife.grades = <unsigned char*>allocate(arena, rows + BLOCK)
    jackknife.base = allocate_doubles(arena, shape.x + shape.z)
    jackknife.estimate = allocate_doubles(arena, shape.x + shape.z)
    jackknife.start = allocate_doubles(arena, shape.x + shape.z)
    jackknife.change = allocate_doubles(arena, shape.x + shape.z)
    jackknife.row = allocate_doubles(arena, shape.x + shape.z)
    jackknife.gram_chols[0] = allocate_doubles(arena, shape.x * shape.x)
    jackknife.gram_chols[1] = allocate_doubles(arena, shape.z * shape.z)


cdef inline Status sum_single_steps(
    Jackknife* jackknife, Sandwich* sandwich, Solver* solver
) noexcept nogil:
    """Set sandwich.meat to their share of the covariance, and grade the rows."""
    cdef int k = solver.design.x.width, p = solver.size
    cdef Request request = request_at(solver, solver.here.theta, LEAVE_OUT, MEAT)
    cdef Sums* sums = &solver.trial.sums
    cdef bint many = solver.observations >= <int>MANY_ROWS
    cdef double* folded = sandwich.scratch[2]
    cdef Status status
    cdef int i, first
    copy(folded, sandwich.bread, p * p)
    for i in range(p):
        first = 0 if i < k else k
        rescale(folded + i * p + first, 2, i - first)
    memset(jackknife.grades, 0, solver.source.rows + BLOCK)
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
    unpack(sandwich.meat, sums.meat, solver.design)
    if status == OK and not form_sandwich(sandwich, solver):
        request.bread = sandwich.bread
        status = solver.source.sweep(solver.source.context, &request, sums)
        unpack_triangle(sandwich.meat, p, sums.meat, p)
        mirror_lower(sandwich.meat, p)
    return status


cdef inline Status model_mobile_rows(Jackknife* jackknife, Solver* solver) noexcept nogil:
    """Make the model, if there are rows to refit and few enough of them."""
    cdef Model* model = &jackknife.model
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
    jackknife.bulk_mobility = ldexp(1, grade - MIDDLE_GRADE)
    copy(model.bulk.theta, jackknife.base, solver.size)
    split.rows.selection = STEADY_ROWS
    split.leave_out.grades, split.leave_out.least_grade = jackknife.grades, grade
    split.assume = RIGHT_MEAN_AND_VARIANCE
    status = make_model(model, solver.source, split)
    copy(jackknife.metric, model.hessian, solver.size * solver.size)
    split.assume = NOTHING
    status = make_model(model, solver.source, split) if status == OK else status
    jackknife.has_model = status == OK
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
        if report.leverage_rows == 0:
            report.first_leverage_row = row
        report.leverage_rows += 1
    return alone[0] and alone[1]


cdef inline bint start_afresh(
    Jackknife* jackknife, const Solver* solver, const Rows* rows, int64_t row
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
    copy(jackknife.start, solver.ols_point, solver.size)
    add_multiple(jackknife.start, -share * residual / remaining, u, k)
    jackknife.start[k] += 0.5 * log(variance)
    return True


cdef inline Status refit(
    Jackknife* jackknife, Solver* solver, Accelerators* accelerators
) noexcept nogil:
    cdef Model* model = &jackknife.model
    cdef Status status = FALL_BACK
    cdef double length
    solver.source, solver.iterations = solver.whole, 0
    solver.here.barrier, solver.state.on_path = jackknife.barrier, jackknife.barrier > 0
    copy(solver.here.theta, jackknife.base, solver.size)
    if jackknife.has_model:
        status = minimise_model(model, solver, False)
        length = fabs(quadratic_term(model, solver.here.theta, solver.size))
        length = max(length, quadratic_form(jackknife.metric, model.offset, solver.size))
        if status == OK and length * jackknife.bulk_mobility < SMALL_BULK_MOVE * SMALL_BULK_MOVE:
            return OK
        solver.state.on_path = False
    elif jackknife.barrier > 0:
        status = resume_path(solver, jackknife.barrier)
        if status != FALL_BACK:
            return status
    if status == INTERRUPTED:
        return status
    return minimise_quickly(accelerators, solver, given_start(jackknife.start))


cdef inline Status leave_each_out(
    Jackknife* jackknife, Sandwich* sandwich, Solver* solver, Accelerators* accelerators,
    Rows* rows, Report* report,
) noexcept nogil:
    """Set sandwich.meat to the HC3 covariance. This uses up the solver's state."""
    cdef int p = solver.size
    cdef Status status = OK
    cdef bint afresh = solver.design.scale.kind == EXPONENTIAL and report.has_constant[1]
    cdef int64_t row
    cdef int i
    afresh &= solver.observations < UNIQUE_REFIT_ROWS * p
    jackknife.barrier = solver.here.barrier if solver.state.on_path else 0
    jackknife.has_model = False
    solver.source = solver.whole = &rows.source
    copy(jackknife.base, solver.here.theta, p)
    final_estimate(jackknife.estimate, solver)
    if jackknife.barrier > 0:
        # Unlike the sandwich, a refit keeps a boundary row's t at zero.
        status = sandwich_parts(sandwich, solver, HESSIAN, NOTHING, jackknife.barrier)
    if status == OK:
        status = sum_single_steps(jackknife, sandwich, solver)
    if status == OK and turns_on(accelerators.options, REFIT_MODEL, rows.source.rows >= MANY_ROWS):
        status = model_mobile_rows(jackknife, solver)
    for i in range(2):
        decompose_gram(jackknife.gram_chols[i], solver.sides + i, solver.monitor)
    if not has_constant_scale(solver.design):
        solver.tolerance = min(
            REFIT_TOLERANCE * solver.observations, REFIT_PRECISION / sqrt(solver.observations)
        )
    solver.max_iterations = max(solver.max_iterations, <int>MAX_REFIT_ITERATIONS)
    solver.announces = False
    for row in range(rows.source.rows):
        if status == INTERRUPTED:
            return status
        if jackknife.grades[row] != REFIT:
            continue
        if note_leverage(jackknife, sandwich, solver, rows, row, report):
            continue
        if not (afresh and start_afresh(jackknife, solver, rows, row)):
            copy(jackknife.start, jackknife.base, p)
        omit_row(rows, row)
        status = refit(jackknife, solver, accelerators)
        report.failed_refits += status != OK
        report.vanished_refits += report.boundary_rows == 0 < solver.here.sums.total.vanished
        final_estimate(jackknife.change, solver)
        add_multiple(jackknife.change, -1, jackknife.estimate, p)
        for i in range(p):
            add_multiple(
                sandwich.meat + i * p, weight_of(&rows.data.counts, row) * jackknife.change[i],
                jackknife.change, p,
            )
    return INTERRUPTED if status == INTERRUPTED else OK
