# One whole fit: columns, solver, covariance, results.

from libc.math cimport NAN
from libc.stdint cimport int64_t
from libc.string cimport memset

from mvr._engine.arena cimport Arena, arena_size, open_arena, take, take_doubles
from mvr._engine.bread cimport Sandwich, bake, find_boundary, take_sandwich
from mvr._engine.columns cimport (
    Columns,
    choose_columns,
    has_constant,
    list_columns,
    share_columns,
    take_columns,
)
from mvr._engine.linalg cimport congruence, copy, fill, rescale
from mvr._engine.results cimport result_size, side_units, write_covariance, write_estimates
from mvr._engine.scales cimport set_units
from mvr._engine.solver cimport Solver, evaluate, open_solver, take_solver
from mvr._engine.strategy cimport SOME_ROWS, place_centre, solve_from
from mvr._engine.sums cimport Shape, parameter_count, unpack
from mvr._engine.sweep cimport Crew, Rows, open_rows, take_rows
from mvr._engine.tails cimport Model, take_model
from mvr._engine.types cimport (
    BAD_START,
    COLLINEAR,
    GRADIENT,
    HESSIAN,
    INTERRUPTED,
    MEAT,
    NO_POSITIVE_SCALE,
    NOT_CONVERGED,
    OK,
    TOO_FEW_ROWS,
    Data,
    Design,
    Options,
    Report,
    Result,
    Source,
    Status,
    interrupted,
)
from mvr._engine.units cimport outcome_units, to_working


cdef struct Workspace:
    Design design
    Columns sides[2]
    Rows rows
    Rows subset
    Crew crew
    Solver solver
    Model model
    Sandwich sandwich
    double* start


cdef inline Shape shape_of(const Data* data) noexcept nogil:
    cdef bint shared = data.z.data == NULL
    cdef int spread = data.x.columns if shared else data.z.columns
    return Shape(mean=data.x.columns + 1, spread=spread + 1, shared=shared)


cdef inline void lay_out(
    Workspace* work, Arena* arena, const Data* data, const Options* options
) noexcept nogil:
    cdef Shape shape = shape_of(data)
    cdef bint many = data.rows >= SOME_ROWS
    work.design.shared, work.design.version = shape.shared, 0
    take_columns(&work.sides[0], &work.design.mean, arena, data.x.columns, True)
    if not shape.shared:
        take_columns(&work.sides[1], &work.design.spread, arena, data.z.columns, False)
    take_rows(
        &work.rows, &work.subset if many else NULL, &work.crew, arena, data.rows, shape,
        options.threads,
    )
    take_solver(&work.solver, arena, shape)
    take_sandwich(&work.sandwich, arena, shape)
    work.start = take_doubles(arena, shape.mean + shape.spread)
    if many:
        take_model(&work.model, arena, shape)


cdef inline int64_t workspace_size(const Data* data, const Options* options) noexcept nogil:
    cdef Arena arena = open_arena(NULL)
    cdef Workspace work
    lay_out(&work, &arena, data, options)
    return arena_size(&arena)


cdef inline void open_workspace(
    Workspace* work, void* memory, const Data* data, const Options* options
) noexcept nogil:
    cdef Arena arena = open_arena(memory)
    lay_out(work, &arena, data, options)
    open_rows(&work.rows, data)
    work.crew.monitor, work.crew.rows_swept = options.monitor, 0
    work.design.scale = options.scale


cdef inline Status prepare(
    Workspace* work, Source* source, const Options* options, Result* result
) noexcept nogil:
    cdef Design* design = &work.design
    cdef Columns* failed
    cdef Status status
    if source.rows < 3:
        return TOO_FEW_ROWS
    status = choose_columns(
        work.sides, design, source, options, &work.solver.here.sums, work.sandwich.scratch,
        &result.report.collinear_side,
    )
    if status == COLLINEAR:
        failed = &work.sides[result.report.collinear_side]
        copy(result.params, failed.relation, failed.inputs + 1)
    if status != OK:
        return status
    if design.shared:
        work.sides[1] = work.sides[0]
        work.sides[1].has_outcome = False
    result.report.width[0], result.report.width[1] = design.mean.width, design.spread.width
    result.report.observations = source.rows
    if source.rows <= parameter_count(design):
        return TOO_FEW_ROWS
    if design.spread.width == 0:
        return NO_POSITIVE_SCALE
    set_units(
        &design.scale, outcome_units(&design.mean).unit, has_constant(&design.spread), source.rows
    )
    open_solver(&work.solver, source, design, options)
    return place_centre(&work.solver, design, work.sides[0].ols)


cdef inline Status read_start(Workspace* work, const Options* options) noexcept nogil:
    cdef bint with_dropped = options.start_size == result_size(work.sides)
    cdef const double* given = options.start
    cdef int side
    if not with_dropped and options.start_size != work.solver.size:
        return BAD_START
    for side in range(2):
        given = to_working(
            work.start + side * work.design.mean.width, &work.sides[side], given, with_dropped,
            side_units(&work.design, side), work.sandwich.scratch[0],
        )
    return OK


cdef inline Status estimate_covariance(Workspace* work, Result* result) noexcept nogil:
    cdef Sandwich* sandwich = &work.sandwich
    cdef Solver* solver = &work.solver
    cdef int q = solver.size
    cdef Status status = bake(sandwich, solver)
    if status != OK:
        return status
    result.report.singular = sandwich.singular
    if sandwich.singular:
        fill(sandwich.meat, NAN, q * q)
    else:
        congruence(
            sandwich.meat, sandwich.bread, sandwich.meat, q, q, sandwich.scratch[0], solver.monitor
        )
    write_covariance(result, work.sides, solver, sandwich, sandwich.meat)
    return OK


cdef inline Status fit_source(
    Workspace* work, Source* source, const Options* options, Result* result
) noexcept nogil:
    cdef Status solved, status = prepare(work, source, options, result)
    if status == OK and options.start != NULL:
        status = read_start(work, options)
    if status != OK:
        return status
    solved = solve_from(
        &work.solver, &work.model, &work.sides[1], work.start, options.start != NULL
    )
    if solved != OK and solved != NOT_CONVERGED:
        return solved
    result.report.iterations = work.solver.iterations
    status = find_boundary(&work.sandwich, &work.solver, source, &result.boundary)
    if status != OK:
        return status
    write_estimates(result, work.sides, &work.solver, &work.sandwich)
    if options.covariance:
        status = estimate_covariance(work, result)
    if interrupted(&options.monitor):
        return INTERRUPTED
    return solved if status == OK else status


cdef inline Status fit(
    void* memory, const Data* data, const Options* options, Result* result
) noexcept nogil:
    cdef Workspace work
    open_workspace(&work, memory, data, options)
    memset(result.report, 0, sizeof(Report))
    result.report.status = fit_source(&work, &work.rows.source, options, result)
    result.report.sweeps = work.crew.rows_swept / max(data.rows, <int64_t>1)
    return result.report.status


cdef inline Status criterion(
    void* memory, const Data* data, const Options* options, const double* theta, double* loss,
    double* gradient, double* hessian, double* meat,
) noexcept nogil:
    """Means over the rows, with the columns as given."""
    cdef Workspace work
    cdef Solver* solver = &work.solver
    cdef Status status
    cdef double share
    cdef int side, p
    open_workspace(&work, memory, data, options)
    for side in range(1 if work.design.shared else 2):
        list_columns(&work.sides[side], False)
    share_columns(&work.design)
    open_solver(solver, &work.rows.source, &work.design, options)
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
