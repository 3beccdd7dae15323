# Estimate from a sample of the rows where the tails of t begin.

from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from mvr._engine.base.linalg cimport fill
from mvr._engine.base.platform cimport platform_parallel_for
from mvr._engine.base.tuning cimport SURVEY_WORK, TAIL_RANK
from mvr._engine.base.types cimport BLOCK, OK, Data, Request, Status
from mvr._engine.kernels.loader cimport Span, load_panel, padded, z_columns
from mvr._engine.kernels.products cimport combine
from mvr._engine.kernels.row_factors cimport RowFactors
from mvr._engine.sources.sweep cimport Rows
from mvr._engine.sources.thread_pool cimport ceiling, factors_of


cdef struct Survey:
    Rows* rows
    const Request* request
    const Data* sample


cdef inline void keep_smallest(double* ranked, double value) noexcept nogil:
    cdef int i
    if value < ranked[TAIL_RANK - 1]:
        for i in range(TAIL_RANK):
            ranked[i], value = min(ranked[i], value), max(ranked[i], value)


cdef inline Data every_nth_row(const Data* data, int64_t step) noexcept nogil:
    cdef Data sample = data[0]
    sample.rows = ceiling(data.rows, step)
    sample.x.row_stride *= step
    sample.y.row_stride *= step
    sample.z.row_stride *= step
    sample.weights.row_stride *= step
    sample.counts.row_stride *= step
    sample.added.row_stride *= step
    return sample


cdef inline void survey_block(void* context, int64_t block, int thread) noexcept nogil:
    """Rank its values of t, and of -t, in the thread's factors.extremes."""
    cdef Survey* survey = <Survey*>context
    cdef const Request* request = survey.request
    cdef RowFactors* factors = factors_of(survey.rows.pool, thread)
    cdef double* panel = survey.rows.pool.panels + thread * survey.rows.pool.panel_size
    cdef Span span = Span(first=block * BLOCK, count=0, index=NULL, omitted=-1)
    cdef int i
    span.count = min(<int64_t>BLOCK, survey.sample.rows - span.first)
    if not load_panel(panel, survey.sample, request.design, span, NULL):
        return
    combine(
        factors.t, z_columns(panel, request.design), request.design.z.width,
        request.theta + request.design.x.width, padded(span.count),
    )
    for i in range(span.count):
        if panel[i] != 0:
            keep_smallest(factors.extremes, factors.t[i])
            keep_smallest(factors.extremes + TAIL_RANK, -factors.t[i])


cdef inline Status find_tails_of_rows(void* context, Request* request, int count) noexcept nogil:
    cdef Rows* rows = <Rows*>context
    cdef int64_t step = max(count // TAIL_RANK, 1) | 1  # odd, to miss the commonest periods
    cdef Data sample = every_nth_row(&rows.data, step)
    cdef Survey survey = Survey(rows=rows, request=request, sample=&sample)
    cdef bint shared = sample.rows * request.design.x.count >= SURVEY_WORK
    cdef int threads = rows.pool.threads if shared else 1
    cdef double* ranked = factors_of(rows.pool, 0).extremes
    cdef int thread, i
    for thread in range(threads):
        fill(factors_of(rows.pool, thread).extremes, INFINITY, 2 * TAIL_RANK)
    platform_parallel_for(ceiling(sample.rows, BLOCK), threads, survey_block, &survey)
    for thread in range(1, threads):
        for i in range(2 * TAIL_RANK):
            keep_smallest(
                ranked + i // TAIL_RANK * TAIL_RANK, factors_of(rows.pool, thread).extremes[i]
            )
    request.low, request.high = ranked[TAIL_RANK - 1], -ranked[2 * TAIL_RANK - 1]
    return OK
