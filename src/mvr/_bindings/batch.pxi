# Many fits in one call, a thread to each.

from mvr._engine.platform.platform cimport platform_watched_for


cdef struct Job:
    Data data
    Options options
    Record record
    const int64_t* starts  # each fit's first row of the data and then their number; or NULL for all
    int64_t start_stride
    const int64_t* group_counts  # where each fit has its own groups and lags; else NULL
    const int64_t* lags
    const int64_t* order  # in which the fits are begun
    const int64_t* tasks  # the first place in that order of each, and then the end of the last
    char* memory
    int64_t workspace
    double* numbers
    Report* reports
    unsigned char* boundary  # a bit for each row of each fit
    const int64_t* boundary_starts  # in bytes
    int64_t count
    int64_t next_report  # of progress, in fits


cdef void advance(Array* array, const Job* job, int64_t i) noexcept nogil:
    if array.data != NULL and job.starts != NULL:
        array.data += job.starts[i] * array.row_stride
    elif array.data != NULL:
        array.data += i * array.batch_stride


cdef void select_fit(Data* data, Options* options, const Job* job, int64_t i) noexcept nogil:
    data[0] = job.data
    advance(&data.x, job, i)
    advance(&data.y, job, i)
    advance(&data.z, job, i)
    advance(&data.weights, job, i)
    advance(&data.counts, job, i)
    if job.starts != NULL:
        data.rows = job.starts[i + 1] - job.starts[i]
    if options.start != NULL:
        options.start = job.options.start + i * job.start_stride
    if job.group_counts != NULL:
        options.groupings[0].codes = job.options.groupings[0].codes + (
            i * data.rows if job.starts == NULL else job.starts[i]
        )
        options.groupings[0].count, options.lags = job.group_counts[i], job.lags[i]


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
    cdef int64_t place, i
    if thread > 0:
        options.monitor.interrupted = is_stopped  # only the caller's thread may run Python
    for place in range(job.tasks[task], job.tasks[task + 1]):
        if is_stopped(options.monitor.context):
            return
        if thread == 0 and place >= job.next_report:
            job.next_report = place + job.count // 20 + 1
            show_fits(options.monitor.context, place, job.count)
        i = job.order[place]
        select_fit(&data, &options, job, i)
        result = point_into(job.numbers + i * job.record.size, &job.record, job.reports + i)
        result.boundary = RowSink(accept=set_bit, context=job.boundary + job.boundary_starts[i])
        engine.fit(job.memory + thread * job.workspace, &data, &options, &result)


cdef void watch_job(void* context) noexcept nogil:
    """The caller has run out of fits, but must still notice Ctrl-C for the other threads."""
    look_for_signals((<Job*>context).options.monitor.context)


cdef class Batch:
    """A record and a report for each fit."""

    # Not on the caller's stack: at exit Python ends a daemon thread while the workers go on.
    cdef Job job
    cdef Record record
    cdef object numbers, bits, bit_starts
    cdef readonly object reports

    def boundary(self):
        """For each boundary row of any fit: that fit, and the row's position in it."""
        places = np.flatnonzero(self.bits)
        which, bits = np.nonzero(np.unpackbits(self.bits[places, None], axis=1, bitorder="little"))
        fits = np.searchsorted(self.bit_starts, places[which], "right") - 1
        return fits, 8 * (places[which] - self.bit_starts[fits]) + bits

    def stacked(self, str name, *shape):
        """One of a Solution's arrays for every fit, as a writable view. None if there is none.

        It is right for the fits whose array has this shape.
        """
        cdef const Record* record = &self.record
        first = {
            "params": 0,
            "working_params": record.working_params,
            "unidentified": record.unidentified,
            "relations": record.relations if record.drops_columns else None,
            "first_params": record.first_params if record.efficient else None,
            "dropped": record.dropped,
        }
        if record.covariance:
            first |= {"se": record.se, "cov": record.cov, "bread": record.bread}
            first |= {"basis": record.basis, "working_cov": record.working_cov}
            first["degrees"] = record.degrees if record.has_degrees else None
            first["correction"] = record.correction if record.efficient else None
            first["shrinkage"] = record.shrinkage if record.shrinks else None
        if record.has_roots:
            first |= {"mean_root": record.mean_root, "scale_root": record.scale_root}
        if first.get(name) is None:
            return None
        rest = self.numbers[:, first[name]:]
        rest = rest.view(np.bool_) if name == "dropped" else rest
        return rest[:, :int(np.prod(shape))].reshape(len(rest), *shape)


cdef object find_report_dtype():
    cdef Report r
    cdef char* base = <char*>&r
    fields = {
        "status": ("i4", <char*>&r.status - base),
        "iterations": ("i4", <char*>&r.iterations - base),
        "observations": ("f8", <char*>&r.observations - base),
        "effective_rows": ("f8", <char*>&r.effective_rows - base),
        "kurtosis": ("f8", <char*>&r.kurtosis - base),
        "residual_share": ("f8", <char*>&r.residual_share - base),
        "rounds": ("i4", <char*>&r.rounds - base),
        "two_valued": ("i4", <char*>&r.two_valued - base),
        "width": (("i4", 2), <char*>&r.width - base),
        "loss": ("f8", <char*>&r.loss - base),
        "ols_loss": ("f8", <char*>&r.ols_loss - base),
        "unsettled": ("i4", <char*>&r.unsettled - base),
        "scale_range": (("f8", 2), <char*>&r.scale_range - base),
        "predictive": (("f8", sizeof(r.predictive) // 8), <char*>&r.predictive - base),
        "boundary_rows": ("i8", <char*>&r.boundary_rows - base),
        "added_constant": (("i4", 2), <char*>&r.added_constant - base),
        "has_constant": (("i4", 2), <char*>&r.has_constant - base),
        "unidentified": ("i4", <char*>&r.unidentified - base),
        "lone": ("i4", <char*>&r.lone - base),
        "score_statistic": ("f8", <char*>&r.score_statistic - base),
        "lower_loss": ("f8", <char*>&r.lower_loss - base),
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


cdef int run_fits(Call call, Job* job, rows, int64_t first, int64_t last, int threads) except -1:
    """Those from `first` to `last` in the job's order. `rows` has each one's, in that order."""
    cdef Options options = job.options
    cdef Data data
    cdef int64_t place
    if first == last:
        return 0
    # A task has several small fits: fewer hand-offs, and no two threads on one cache line.
    ends = np.cumsum(rows[first:last] + 1)
    size = max(min(ends[-1] // (16 * threads), tuning.TASK_ROWS), 1)
    tasks = first + np.append(np.flatnonzero(np.diff((ends - 1) // size, prepend=-1)), last - first)
    tasks, job.workspace = tasks.astype(np.int64), 0
    fits_differ = job.starts != NULL or job.group_counts != NULL
    for place in range(first, last if fits_differ else first + 1):
        select_fit(&data, &options, job, job.order[place])
        job.workspace = max(job.workspace, engine.workspace_size(&data, &options))
    call.allocate(threads * job.workspace)
    job.memory, job.tasks = call.memory, <const int64_t*>call.borrow(tasks).buf
    place = len(tasks) - 1
    with nogil:
        platform_watched_for(place, threads, run_task, watch_job, job)
    return 0


def fit_many(Plan plan, tuple arrays, int64_t count, start, groupings, progress, starts=None):
    """`start` is None, or contiguous with one row for all the fits or one for each.

    With `starts`, as in Job, the fits divide the rows among them.
    """
    cdef Call call = open_call(plan, arrays)
    cdef Batch batch = Batch.__new__(Batch)
    cdef int threads = call.options.threads or platform_default_threads()
    cdef Job* job = &batch.job
    if groupings and np.ndim(groupings[0].size):
        codes, counts, lags, sign = groupings[0]
        job.group_counts = <const int64_t*>call.borrow(counts).buf
        job.lags = <const int64_t*>call.borrow(lags + np.zeros_like(counts)).buf
        groupings = [(codes, 0, 0, sign)]
    call.group(groupings or ())
    job.data, job.options, job.count = call.data, call.options, count
    call.progress, job.next_report = progress, count if progress is None else 0
    if start is not None:
        job.options.start, job.options.start_size = call.doubles(start), start.shape[1]
        job.start_stride = start.shape[1] if len(start) > 1 else 0
    rows = np.full(count, call.data.rows, np.int64)
    if starts is not None:
        job.starts, rows = <const int64_t*>call.borrow(starts).buf, np.diff(starts)

    job.record = batch.record = lay_out_record(&job.data, &job.options)
    batch.numbers = np.zeros((count, job.record.size))
    batch.reports = np.zeros(count * sizeof(Report), np.uint8)
    batch.bit_starts = np.cumsum(np.append(0, rows // 8 + 1), dtype=np.int64)
    batch.bits = np.zeros(batch.bit_starts[-1], np.uint8)
    job.numbers, job.reports = call.doubles(batch.numbers), <Report*>call.borrow(batch.reports).buf
    job.boundary = <unsigned char*>call.borrow(batch.bits).buf
    job.boundary_starts = <const int64_t*>call.borrow(batch.bit_starts).buf

    # The largest fits go first, so that the threads finish together. One that is more than a
    # thread's share of the rows, and can keep them all busy, has them to itself. Small fits keep
    # their order, in which memory is quickest to read.
    order = np.argsort(-rows * (rows >= tuning.TASK_ROWS), kind="stable").astype(np.int64)
    job.order, rows = <const int64_t*>call.borrow(order).buf, rows[order]
    keeps_busy = rows >= tuning.SHARED_FIT_ROWS * min(count, threads)
    cdef int64_t large = np.count_nonzero(keeps_busy & (rows * threads > rows.sum()))
    run_fits(call, job, rows, 0, large, 1)
    job.options.threads = 1
    threads = 1 if rows[large:].sum() < tuning.BATCH_ROWS else min(threads, count - large)
    run_fits(call, job, rows, large, count, threads)
    if progress is not None and not call.stopped:
        progress.fits(count, count)
    call.close()
    batch.reports = batch.reports.view(report_dtype)
    return batch
