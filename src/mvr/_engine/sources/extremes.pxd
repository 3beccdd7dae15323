# Estimate from a sample of the rows where the tails of t begin.

from libc.math cimport INFINITY
from libc.stdint cimport int64_t

from mvr._engine.base.linalg cimport fill
from mvr._engine.base.platform cimport platform_parallel_for
from mvr._engine.base.tuning cimport PILOT_STRIDE, SURVEY_WORK, TAIL_RANK
from mvr._engine.base.types cimport BLOCK, OK, Data, Request, Status
from mvr._engine.kernels.loader cimport Span, load_panel, padded
from mvr._engine.kernels.regressors cimport index_of, scale_regressors
from mvr._engine.kernels.row_factors cimport RowFactors
from mvr._engine.kernels.sparse_loader cimport load_entries
from mvr._engine.sources.sweep cimport Rows, cached_panel, choose_layout, every_nth_row
from mvr._engine.sources.thread_pool cimport ceiling, factors_of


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


cdef inline void survey_block(void* context, int64_t block, int thread) noexcept nogil:
    """Rank its values of t, and of -t, in the thread's factors.extremes."""
    cdef Survey* survey = <Survey*>context
    cdef const Request* request = survey.request
    cdef RowFactors* factors = factors_of(survey.rows.pool, thread)
    cdef double* panel = survey.rows.pool.panels + thread * survey.rows.pool.panel_size
    cdef Span span = Span(first=block * BLOCK, count=0, index=NULL, omitted=-1)
    cdef int i
    span.count = min(<int64_t>BLOCK, survey.sample.rows - span.first)
    choose_layout(factors, survey.sample, request)
    if factors.entries != NULL:
        if not load_entries(panel, factors.sides, survey.sample, request.design, span):
            return
    elif survey.cached:
        panel = cached_panel(survey.rows.sample, request.design, span.first)
        if panel == NULL:
            return
    elif not load_panel(panel, survey.sample, request.design, span, NULL):
        return
    index_of(
        factors.t, scale_regressors(panel, request.design, factors.entries),
        request.theta + request.design.x.width, padded(span.count),
    )
    for i in range(span.count):
        if panel[i] != 0:
            factors.below += factors.t[i] < request.low
            keep_smallest(factors.extremes, factors.t[i])
            keep_smallest(factors.extremes + TAIL_RANK, -factors.t[i])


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
    cdef int threads = rows.pool.threads if shared else 1
    cdef double* ranked = factors_of(rows.pool, 0).extremes
    cdef int thread, i
    if cached:
        rows.sample.data = sample
    for thread in range(threads):
        fill(factors_of(rows.pool, thread).extremes, INFINITY, 2 * TAIL_RANK)
        factors_of(rows.pool, thread).below = 0
    platform_parallel_for(ceiling(sample.rows, BLOCK), threads, survey_block, &survey)
    below[0] = factors_of(rows.pool, 0).below
    for thread in range(1, threads):
        below[0] += factors_of(rows.pool, thread).below
        for i in range(2 * TAIL_RANK):
            keep_smallest(
                ranked + i // TAIL_RANK * TAIL_RANK, factors_of(rows.pool, thread).extremes[i]
            )
    below[0] *= PILOT_STRIDE if cached else step
    request.low, request.high = ranked[TAIL_RANK - 1], -ranked[2 * TAIL_RANK - 1]
    return OK
