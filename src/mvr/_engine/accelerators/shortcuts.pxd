# The accelerators, as a fit calls them. solve/plain/shortcuts.pxd describes these functions.

from libc.stdint cimport int64_t
from libc.stdlib cimport free, malloc

from mvr._engine.accelerators.choice cimport (
    Accelerators,
    allocate_accelerators,
    may_accelerate,
    minimise_quickly,
)
from mvr._engine.accelerators.repeats cimport Repeats, room_for_members, source_for_repeats
from mvr._engine.base.arena cimport CACHE_LINE, Arena, allocate_doubles
from mvr._engine.base.options cimport Options, turns_on
from mvr._engine.base.request cimport Source
from mvr._engine.base.sums cimport Shape
from mvr._engine.base.tuning cimport CACHE_DOUBLES, MANY_ROWS, REPEAT_DOUBLES, REPEAT_ROWS
from mvr._engine.base.types cimport NO_COVARIANCE, REPEATED_ROWS, Data, Status
from mvr._engine.solve.start cimport Start
from mvr._engine.solve.state cimport Solver, status_of
from mvr._engine.sources.buffers cimport Buffers
from mvr._engine.sources.in_memory cimport allocate_rows, cache_size
from mvr._engine.sources.sweep cimport Rows


cdef struct Shortcuts:
    Rows subset
    Rows sample
    Repeats repeats
    void* allocation  # for the table of repeated rows, if the workspace has no room for it
    Accelerators accelerators


cdef inline void allocate_repeats(
    Repeats* repeats, const Rows* rows, Arena* arena, const Data* data, const Options* options,
    Shape shape,
) noexcept nogil:
    """Where the converted rows would be kept, the table of repeated rows reuses their memory."""
    cdef bint dense = data.x.starts == NULL and data.z.starts == NULL
    cdef bint plain = dense and not shape.shrunk and options.absorbed == NULL
    cdef int64_t cache = cache_size(data.rows, shape)
    cdef bint unweighted = data.weights.data == NULL and data.counts.data == NULL
    cdef bint needs_every_y = options.covariance != NO_COVARIANCE and not options.is_resample
    repeats.limit, repeats.memory = cache, rows.cache
    repeats.lists_members = needs_every_y and unweighted and not options.efficient
    repeats.has_clusters = options.grouping_count > 0
    if not plain or not turns_on(options, REPEATED_ROWS, data.rows >= REPEAT_ROWS):
        repeats.limit = 0
    elif cache > CACHE_DOUBLES:
        repeats.limit = REPEAT_DOUBLES
        if repeats.lists_members:
            repeats.limit += room_for_members(data.rows)
        if options.in_advance:
            repeats.memory = allocate_doubles(arena, repeats.limit)


cdef inline void allocate_source(
    Shortcuts* self, Rows* rows, Buffers* buffers, Arena* arena, const Data* data,
    const Options* options, Shape shape,
) noexcept nogil:
    cdef bint some = may_accelerate(options, data.rows)
    cdef bint many = some and (data.rows >= MANY_ROWS or options.forced)
    allocate_rows(
        rows, &self.subset if some else NULL, &self.sample if many else NULL, buffers, arena,
        data.rows, shape, options.threads,
    )
    allocate_repeats(&self.repeats, rows, arena, data, options, shape)
    if some or options.source != NULL:
        allocate_accelerators(&self.accelerators, arena, shape)
    self.accelerators.options, self.allocation = options, NULL


cdef inline Source* open_shortcuts(Shortcuts* self, Source* source, Rows* rows) noexcept nogil:
    if source != &rows.source:
        return source
    if self.repeats.limit > 0 and self.repeats.memory == NULL:
        self.repeats.memory = self.allocation = malloc(8 * self.repeats.limit + CACHE_LINE)
    return source_for_repeats(&self.repeats, rows)


cdef inline Status run_solver(
    Shortcuts* self, Solver* solver, Start start, double* other_loss
) noexcept nogil:
    return status_of(solver, minimise_quickly(&self.accelerators, solver, start, other_loss))


cdef inline void close_shortcuts(Shortcuts* self) noexcept nogil:
    free(self.allocation)
