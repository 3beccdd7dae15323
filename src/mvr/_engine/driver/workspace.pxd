# Everything that one fit needs, laid out in one buffer.

from libc.stdint cimport int64_t

from shortcuts cimport Shortcuts, allocate_source

from mvr._engine.base.arena cimport Arena, allocate_doubles, arena_size, open_arena
from mvr._engine.base.options cimport Options, leaves_out
from mvr._engine.base.request cimport LEVERAGES, Request, Source, Sums, request_for
from mvr._engine.base.simd cimport LANES
from mvr._engine.base.sums cimport Shape
from mvr._engine.base.types cimport BLOCK, NO_COVARIANCE, Data, Design, Status, vector_of
from mvr._engine.covariance.comparison cimport Comparison, allocate_comparison
from mvr._engine.covariance.degrees cimport Degrees, allocate_degrees
from mvr._engine.covariance.exact_step cimport ExactStep, allocate_exact_step
from mvr._engine.covariance.jackknife cimport RowList, allocate_row_list
from mvr._engine.covariance.jackknife_clusters cimport Clusters, allocate_clusters
from mvr._engine.covariance.lone cimport LoneSearch, allocate_lone_search
from mvr._engine.covariance.meat cimport GroupSums
from mvr._engine.covariance.parts cimport Sandwich, allocate_sandwich
from mvr._engine.design.columns cimport Columns, allocate_columns
from mvr._engine.design.shrinkage cimport Shrinkage, allocate_shrinkage
from mvr._engine.kernels.window cimport allocate_window
from mvr._engine.solve.state cimport Solver, State, allocate_solver
from mvr._engine.sources.absorbed cimport Absorber, allocate_absorber, open_absorber
from mvr._engine.sources.buffers cimport Buffers
from mvr._engine.sources.in_memory cimport open_rows
from mvr._engine.sources.sweep cimport Rows


cdef struct FirstStep:
    # Of an efficient fit.
    double* theta
    double* bread
    double* correction  # as in Request, and then its transpose


cdef struct Workspace:
    Design design
    Columns sides[2]
    Rows rows
    Buffers buffers
    Absorber absorber
    Shrinkage shrinkage
    Solver solver
    State state
    Shortcuts shortcuts
    Sandwich sandwich
    RowList aside  # the rows that take exact steps
    ExactStep exact
    LoneSearch lone
    Clusters clusters
    Degrees degrees
    Comparison comparison
    double* demeaned
    double* start
    double effects_inflation  # Absorbed.mean_inflation, even where an added term does its work
    double* mean_root  # see find_mean_root
    GroupSums groups
    double* unrepaired  # with clusters in several ways: the room of make_semidefinite
    FirstStep first
    double* exact_first_bread  # without what Options.assume simplifies


cdef inline int64_t most_groups(const Data* data, const Options* options) noexcept nogil:
    """In a grouping that has codes, or may get them to close up the rows without weight."""
    cdef bint has_weights = data.weights.data != NULL or data.counts.data != NULL
    cdef int64_t most = 0 if options.absorbed == NULL else options.absorbed.score_clusters.count
    cdef int way
    for way in range(options.grouping_count):
        if options.groupings[way].codes != NULL or has_weights:
            most = max(most, options.groupings[way].count)
    return most


cdef inline bint is_inflated(const Options* options) noexcept nogil:
    return options.absorbed != NULL and options.absorbed.inflation != NULL


cdef inline Shape shape_of(const Data* data, const Options* options) noexcept nogil:
    cdef bint shared = data.z.data == NULL
    cdef int z_columns = data.x.columns if shared else data.z.columns
    cdef int scores = (2 if options.absorbed == NULL else 3) * (data.x.columns + z_columns + 2)
    return Shape(
        x=data.x.columns + 1, z=z_columns + 1, shared=shared, scores=scores,
        shrunk=options.shrink or data.added.data != NULL, few_entries=data.x.few_entries,
        inflated=is_inflated(options),
    )


cdef inline void lay_out(
    Workspace* work, Arena* arena, const Data* data, const Options* options
) noexcept nogil:
    cdef Shape shape = shape_of(data, options)
    cdef int64_t periods
    cdef int scores, size = shape.x + shape.z
    work.design.shared, work.design.version = shape.shared, 0
    allocate_columns(&work.sides[0], &work.design.x, arena, data.x.columns, True)
    if not shape.shared:
        allocate_columns(&work.sides[1], &work.design.z, arena, data.z.columns, False)
    allocate_source(&work.shortcuts, &work.rows, &work.buffers, arena, data, options, shape)
    if options.absorbed != NULL:
        allocate_absorber(&work.absorber, arena, options.absorbed, &work.buffers, shape)
    allocate_solver(&work.solver, &work.state, arena, shape, work.sides)
    allocate_sandwich(&work.sandwich, arena, shape)
    work.start = allocate_doubles(arena, size)
    if options.covariance != NO_COVARIANCE:
        allocate_lone_search(&work.lone, arena, shape)
        work.mean_root = allocate_doubles(arena, 2 * shape.x * shape.x * (not options.is_resample))
    if leaves_out(options) or options.absorbed != NULL:
        allocate_row_list(&work.aside, arena, shape)
        allocate_degrees(&work.degrees, arena, shape, most_groups(data, options))
    if leaves_out(options):
        allocate_exact_step(&work.exact, arena, shape)
    if leaves_out(options) and options.grouping_count > 0:
        allocate_clusters(&work.clusters, arena, data.rows, options.groupings, shape)
    if options.shrink:
        allocate_shrinkage(&work.shrinkage, arena, shape)
        work.rows.leverages = allocate_doubles(arena, data.rows + BLOCK)
    if options.compare:
        allocate_comparison(&work.comparison, arena, shape)
    scores = max(size, 2 * shape.x) if options.compare else size
    work.groups.totals = allocate_doubles(arena, most_groups(data, options) * scores + LANES)
    if options.grouping_count > 0 or options.absorbed != NULL:
        periods = min(options.lags, options.groupings[0].count) + 1
        allocate_window(&work.groups.window, arena, periods, scores)
    if options.grouping_count > 1:
        work.unrepaired = allocate_doubles(arena, 3 * size * size)
    if options.efficient:
        work.first.theta = allocate_doubles(arena, size)
        work.first.bread = allocate_doubles(arena, size * size)
        work.exact_first_bread = allocate_doubles(arena, size * size)
        work.first.correction = allocate_doubles(arena, 2 * size * size)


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
    work.buffers.monitor, work.buffers.rows_swept, work.buffers.hessian_rows = options.monitor, 0, 0
    work.design.scale, work.design.first, work.design.roots = options.scale, NULL, NULL
    work.design.weighted = work.design.sampling_weights = data.weights.data != NULL
    work.design.weight_scaling = work.design.added_unit = 1
    work.design.shrunk, work.design.inflated = data.added.data != NULL, is_inflated(options)
    work.design.mean_inflation = options.absorbed.mean_inflation if is_inflated(options) else 1
    work.effects_inflation = 1 if options.absorbed == NULL else options.absorbed.mean_inflation
    work.design.loss_at_ols = 0.5 * (1 + work.design.mean_inflation)
    work.design.sparse = data.x.few_entries
    if options.absorbed != NULL:
        work.rows.data.inflation = vector_of(options.absorbed.inflation)
        open_absorber(&work.absorber, &work.rows, options)


cdef inline Source* source_of(Workspace* work, const Options* options) noexcept nogil:
    if options.source != NULL:
        return options.source
    return &work.rows.source if options.absorbed == NULL else &work.absorber.source


cdef inline Status sweep_data(
    void* memory, const Data* data, const Options* options, const Request* request, Sums* sums
) noexcept nogil:
    """Answer a request from a solver that runs elsewhere. Nothing is kept between two."""
    cdef Workspace work
    cdef Design unshrunk = request.design[0]
    cdef Request leverages = request_for(&unshrunk, NULL, LEVERAGES, 0)
    open_workspace(&work, memory, data, options)
    work.rows.cache = NULL  # no use to a single sweep
    if request.design.shrunk:
        unshrunk.shrunk, unshrunk.first, unshrunk.weighted = False, NULL, unshrunk.sampling_weights
        work.rows.source.sweep(&work.rows, &leverages, sums)
    return work.rows.source.sweep(&work.rows, request, sums)
