# Everything that one fit needs, laid out in one buffer.

from libc.stdint cimport int64_t

from mvr._engine.arena cimport Arena, arena_size, open_arena, take_doubles
from mvr._engine.bread cimport Sandwich, take_sandwich
from mvr._engine.columns cimport Columns, take_columns
from mvr._engine.crew cimport Crew
from mvr._engine.jackknife cimport Jackknife, take_jackknife
from mvr._engine.rows cimport open_rows, take_rows
from mvr._engine.secant cimport Secants, take_secants
from mvr._engine.solver cimport Solver, take_solver
from mvr._engine.strategy cimport SOME_ROWS
from mvr._engine.sums cimport Shape
from mvr._engine.sweep cimport Rows
from mvr._engine.tails cimport Model, take_model
from mvr._engine.types cimport CLUSTER, HAC, HC3, Data, Design, Options, Request, Status, Sums


cdef struct Workspace:
    Design design
    Columns sides[2]
    Rows rows
    Rows subset
    Crew crew
    Solver solver
    Secants secants
    Model model
    Sandwich sandwich
    Jackknife jackknife
    double* start
    double* totals  # of the scores, for each cluster or period
    double groups  # how many of those
    double* first  # the efficient step's first theta
    double* correction


cdef inline bint is_grouped(const Options* options) noexcept nogil:
    return options.covariance == CLUSTER or options.covariance == HAC


cdef inline Shape shape_of(const Data* data, const Options* options) noexcept nogil:
    cdef bint shared = data.z.data == NULL
    cdef int spread = data.x.columns if shared else data.z.columns
    cdef bint scores = options.efficient or is_grouped(options)
    return Shape(mean=data.x.columns + 1, spread=spread + 1, shared=shared, scores=scores)


cdef inline void lay_out(
    Workspace* work, Arena* arena, const Data* data, const Options* options
) noexcept nogil:
    cdef Shape shape = shape_of(data, options)
    cdef int size = shape.mean + shape.spread
    cdef bint many = data.rows >= SOME_ROWS
    work.design.shared, work.design.version, work.groups = shape.shared, 0, 0
    take_columns(&work.sides[0], &work.design.mean, arena, data.x.columns, True)
    if not shape.shared:
        take_columns(&work.sides[1], &work.design.spread, arena, data.z.columns, False)
    take_rows(
        &work.rows, &work.subset if many else NULL, &work.crew, arena, data.rows, shape,
        options.threads,
    )
    take_solver(&work.solver, arena, shape)
    take_sandwich(&work.sandwich, arena, shape)
    work.start = take_doubles(arena, size)
    if many:
        take_secants(&work.secants, arena, shape)
        take_model(&work.model, arena, shape)
    if options.covariance == HC3:
        take_jackknife(&work.jackknife, arena, data.rows, shape)
    if is_grouped(options):
        work.totals = take_doubles(arena, options.group_count * size)
    if options.efficient:
        work.first = take_doubles(arena, size)
        work.correction = take_doubles(arena, size * size)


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
    open_rows(&work.rows, data, data.rows)
    work.model.valid = False
    work.crew.monitor, work.crew.rows_swept = options.monitor, 0
    work.design.scale, work.design.first = options.scale, NULL
    work.design.weighted, work.design.weight_factor = data.weights.data != NULL, 1


cdef inline Status sweep_data(
    void* memory, const Data* data, const Options* options, const Request* request, Sums* sums
) noexcept nogil:
    """Answer a request from a solver that runs elsewhere."""
    cdef Workspace work
    open_workspace(&work, memory, data, options)
    return work.rows.source.sweep(&work.rows, request, sums)
