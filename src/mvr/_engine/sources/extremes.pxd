# Estimate from a sample of the rows where the tails of t begin.

from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from mvr._engine.base.linalg cimport fill
from mvr._engine.base.request cimport Request
from mvr._engine.base.tuning cimport PILOT_STRIDE, SURVEY_WORK, TAIL_RANK
from mvr._engine.base.types cimport BLOCK, OK, Data, Status
from mvr._engine.blocks.loader cimport Span, load_block, padded
from mvr._engine.blocks.regressors cimport index_of, scale_regressors
from mvr._engine.blocks.sparse_loader cimport load_entries
from mvr._engine.kernels.derivatives cimport PerRow
from mvr._engine.platform.platform cimport platform_parallel_for
from mvr._engine.sources.buffers cimport ceiling, per_row_of
from mvr._engine.sources.sweep cimport Rows, cached_block, choose_layout, every_nth_row


cdef struct Survey:
    Rows* rows
    const Request* request
    const Data* sample
    bint cached  # in rows.sample


cdef inline void keep_smallest(double* ranked, double value) noexcept nogil:
    cdef int i
    if value < ranked[TAIL_RANK - 1]:
        for i in range(TAIL_RANK):
            ranked[i], value = min(ranked[i], value), max(ranked[i], value)


cdef inline int aperiodic(int step) noexcept nogil:
    """A step no longer than this that misses the commonest periods in the rows."""
    while step > 11 and (step % 3 == 0 or step % 5 == 0 or step % 7 == 0 or step % 2 == 0):
        step -= 1
    return step | 1


cdef inline void survey_block(void* context, int64_t number, int thread) noexcept nogil:
    """Rank its values of t, and of -t, in the thread's per_row.extremes."""
    cdef Survey* survey = <Survey*>context
    cdef const Request* request = survey.request
    cdef PerRow* per_row = per_row_of(survey.rows.buffers, thread)
    cdef double* block = survey.rows.buffers.blocks + thread * survey.rows.buffers.block_size
    cdef Span span = Span(first=number * BLOCK, count=0, index=NULL)
    cdef int i
    span.count = min(<int64_t>BLOCK, survey.sample.rows - span.first)
    choose_layout(per_row, survey.sample, request)
    if per_row.entries != NULL:
        if not load_entries(block, per_row.sides, survey.sample, request.design, span):
            return
    elif survey.cached:
        block = cached_block(survey.rows.sample, request.design, span.first)
        if block == NULL:
            return
    elif not load_block(block, survey.sample, request.design, span, NULL):
        return
    index_of(
        per_row.t, scale_regressors(block, request.design, per_row.entries),
        request.theta + request.design.x.width, padded(span.count),
    )
    for i in range(span.count):
        if block[i] != 0:
            per_row.below += per_row.t[i] < request.rows.low
            keep_smallest(per_row.extremes, per_row.t[i])
            keep_smallest(per_row.extremes + TAIL_RANK, -per_row.t[i])


cdef inline Status find_tails_of_rows(
    void* context, Request* request, int count, double* below
) noexcept nogil:
    cdef Rows* rows = <Rows*>context
    cdef int64_t step = aperiodic(count // TAIL_RANK)
    # The pilot's rows are already converted, and serve if they give tails of a like size.
    cdef bint cached = step < 2 * PILOT_STRIDE and rows.sample != NULL and rows.sample.cache != NULL
    cdef Data sample = every_nth_row(&rows.data, PILOT_STRIDE if cached else step)
    cdef Survey survey = Survey(rows=rows, request=request, sample=&sample, cached=cached)
    cdef bint shared = sample.rows * request.design.x.count >= SURVEY_WORK
    cdef int threads = rows.buffers.threads if shared else 1
    cdef double* ranked = per_row_of(rows.buffers, 0).extremes
    cdef int thread, i
    if cached:
        rows.sample.data = sample
    for thread in range(threads):
        fill(per_row_of(rows.buffers, thread).extremes, INFINITY, 2 * TAIL_RANK)
        per_row_of(rows.buffers, thread).below = 0
    platform_parallel_for(ceiling(sample.rows, BLOCK), threads, survey_block, &survey)
    below[0] = per_row_of(rows.buffers, 0).below
    for thread in range(1, threads):
        below[0] += per_row_of(rows.buffers, thread).below
        for i in range(2 * TAIL_RANK):
            keep_smallest(
                ranked + i // TAIL_RANK * TAIL_RANK, per_row_of(rows.buffers, thread).extremes[i]
            )
    below[0] *= PILOT_STRIDE if cached else step
    request.rows.low, request.rows.high = ranked[TAIL_RANK - 1], -ranked[2 * TAIL_RANK - 1]
    return OK
