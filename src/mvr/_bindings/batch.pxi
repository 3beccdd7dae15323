# Many fits in one call, a thread to each.

from mvr._engine.platform.platform cimport platform_watched_for


cdef enum:
    FITS_PER_TASK = 8  # at most; fewer hand-offs, and no two threads on one cache line


cdef struct Job:
    Data data
    Options options
    Record record
    int64_t count
    int64_t fits_per_task
    int64_t start_stride
    const int64_t* group_counts  # where each fit has its own groups and lags; else NULL
    const int64_t* lags
    char* memory
    int64_t workspace
    double* numbers
    Report* reports
    unsigned char* boundary  # a bit for each row of each fit
    int64_t boundary_stride
    int64_t next_report  # of progress, in fits


cdef void advance(Array* array, int64_t fits) noexcept nogil:
    if array.data != NULL:
        array.data += fits * array.batch_stride


cdef void set_bit(void* bits, int64_t position) noexcept nogil:
    (<unsigned char*>bits)[position // 8] |= 1 << position % 8


cdef void show_fits(void* context, int64_t done, int64_t total) noexcept with gil:
    try:
        (<Call>context).progress.fits(done, total)
    except BaseException as error:
        (<Call>context).stop(error)


cdef void run_task(void* context, int64_t task, int thread) noexcept nogil:
    cdef Job* job = <Job*>context
    cdef Options options = job.options
    cdef Data data
    cdef Result result
    cdef int64_t i
    if thread > 0:
        options.monitor.interrupted = is_stopped  # only the caller's thread may run Python
    for i in range(task * job.fits_per_task, min((task + 1) * job.fits_per_task, job.count)):
        if is_stopped(options.monitor.context):
            return
        if thread == 0 and i >= job.next_report:
            job.next_report = i + job.count // 20 + 1
            show_fits(options.monitor.context, i, job.count)
        data = job.data
        advance(&data.x, i)
        advance(&data.y, i)
        advance(&data.z, i)
        advance(&data.weights, i)
        advance(&data.counts, i)
        if options.start != NULL:
            options.start = job.options.start + i * job.start_stride
        if job.group_counts != NULL:
            options.groupings[0].codes = job.options.groupings[0].codes + i * data.rows
            options.groupings[0].count, options.lags = job.group_counts[i], job.lags[i]
        result = point_into(job.numbers + i * job.record.size, &job.record, job.reports + i)
        result.boundary = RowSink(accept=set_bit, context=job.boundary + i * job.boundary_stride)
        engine.fit(job.memory + thread * job.workspace, &data, &options, &result)


cdef void watch_job(void* context) noexcept nogil:
    """The caller has run out of fits, but must still notice Ctrl-C for the other threads."""
    look_for_signals((<Job*>context).options.monitor.context)


cdef class Batch:
    """A record and a report for each fit."""

    # Not on the caller's stack: at exit Python ends a daemon thread while the workers go on.
    cdef Job job
    cdef Record record
    cdef object numbers, boundary
    cdef readonly object reports

    def solution(self, Py_ssize_t i):
        cdef Solution solution = Solution.__new__(Solution)
        cdef bytes report = self.reports[i].tobytes()
        solution.report, solution.record = (<Report*><char*>report)[0], self.record
        solution.numbers, solution.boundary = self.numbers[i].copy(), ()
        solution.influential = ()
        if solution.report.boundary_rows:
            solution.boundary = np.flatnonzero(np.unpackbits(self.boundary[i], bitorder="little"))
        solution.numbers.setflags(False)
        return solution

    def stacked(self, str name, int size):
        """One of the arrays of `size` parameters, for every fit. It is a view, and writable."""
        if name == "dropped":
            return self.numbers[:, self.record.dropped:].view(np.bool_)[:, :size]
        if name == "cov":
            return self.numbers[:, self.record.cov:][:, :size * size].reshape(-1, size, size)
        first = {"params": 0, "se": self.record.se, "degrees": self.record.degrees}[name]
        return self.numbers[:, first:][:, :size]


cdef object find_report_dtype():
    cdef Report r
    cdef char* base = <char*>&r
    fields = {
        "status": ("i4", <char*>&r.status - base),
        "iterations": ("i4", <char*>&r.iterations - base),
        "observations": ("f8", <char*>&r.observations - base),
        "loss": ("f8", <char*>&r.loss - base),
        "ols_loss": ("f8", <char*>&r.ols_loss - base),
        "unsettled": ("i4", <char*>&r.unsettled - base),
        "scale_range": (("f8", 2), <char*>&r.scale_range - base),
        "boundary_rows": ("i8", <char*>&r.boundary_rows - base),
        "added_constant": (("i4", 2), <char*>&r.added_constant - base),
        "has_constant": (("i4", 2), <char*>&r.has_constant - base),
        "unidentified": ("i4", <char*>&r.unidentified - base),
        "leverage_rows": ("i8", <char*>&r.leverage_rows - base),
        "lower_loss": ("f8", <char*>&r.lower_loss - base),
        "vanished_refits": ("i8", <char*>&r.vanished_refits - base),
        "failed_refits": ("i8", <char*>&r.failed_refits - base),
        "nearly_collinear": ("i4", <char*>&r.nearly_collinear - base),
        "zero_errors": (("i4", 2), <char*>&r.zero_errors - base),
        "swamped": ("i4", <char*>&r.swamped - base),
        "flat": ("i4", <char*>&r.flat - base),
        "singular": ("i4", <char*>&r.singular - base),
    }
    formats, offsets = zip(*fields.values())
    return np.dtype(
        {"names": list(fields), "formats": formats, "offsets": offsets, "itemsize": sizeof(Report)}
    )


cdef object report_dtype = find_report_dtype()


def fit_many(Plan plan, tuple arrays, int64_t count, start, groupings, progress):
    """`start` is None, or contiguous with one row for all the fits or one for each."""
    cdef Call call = open_call(plan, arrays)
    cdef Batch batch = Batch.__new__(Batch)
    cdef int threads = call.options.threads or platform_default_threads()
    cdef Job* job = &batch.job
    if groupings and np.ndim(groupings[0].size):
        codes, counts, lags, sign = groupings[0]
        job.group_counts = <const int64_t*>call.borrow(counts).buf
        job.lags = <const int64_t*>call.borrow(lags + np.zeros_like(counts)).buf
        groupings = [(codes, counts.max(), 0, sign)]  # which sets the workspace's size
    call.group(groupings or ())
    job.data, job.options, job.count = call.data, call.options, count
    call.progress, job.next_report = progress, count if progress is None else 0
    if count < threads and call.data.rows >= tuning.SHARED_FIT_ROWS * count:
        threads = 1  # the fits are large enough to use them one at a time
    else:
        job.options.threads = 1
        threads = 1 if count * call.data.rows < tuning.BATCH_ROWS else min(threads, count)
    job.fits_per_task = max(1, min(<int64_t>FITS_PER_TASK, count // (16 * threads)))
    if start is not None:
        job.options.start, job.options.start_size = call.doubles(start), start.shape[1]
        job.start_stride = start.shape[1] if len(start) > 1 else 0
    job.workspace = engine.workspace_size(&job.data, &job.options)
    call.allocate(threads * job.workspace)
    job.record = batch.record = lay_out_record(&job.data, &job.options)
    job.boundary_stride = call.data.rows // 8 + 1
    batch.numbers = np.zeros((count, job.record.size))
    batch.reports = np.zeros(count * sizeof(Report), np.uint8)
    batch.boundary = np.zeros((count, job.boundary_stride), np.uint8)
    job.memory, job.numbers = call.memory, call.doubles(batch.numbers)
    job.reports = <Report*>call.borrow(batch.reports).buf
    job.boundary = <unsigned char*>call.borrow(batch.boundary).buf
    with nogil:
        platform_watched_for(
            (count - 1) // job.fits_per_task + 1, threads, run_task, watch_job, job
        )
    if progress is not None and not call.stopped:
        progress.fits(count, count)
    call.close()
    batch.reports = batch.reports.view(report_dtype)
    return batch
