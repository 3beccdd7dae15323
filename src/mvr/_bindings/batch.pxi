# Many fits in one call, a thread to each.

from mvr._engine.platform.platform cimport platform_watched_for


cdef struct Job:
    Data data
    Options options
    Layout layout
    const int64_t* starts  # each fit's first row of the data and then their number; or NULL for all
    int64_t start_stride
    const int64_t* group_counts  # where each fit has its own groups and lags; else NULL
    const int64_t* lags
    const int64_t* order  # in which the fits are begun
    const int64_t* tasks  # the first place in that order of each, and then the end of the last
    char* memory
    int64_t workspace
    double* numbers
    const int64_t* slots  # each fit's place among those; -1 for one that is refused at once
    Report* reports
    unsigned char* boundary  # a bit for each row of each fit
    const int64_t* boundary_starts  # in bytes
    int64_t count
    int64_t next_report  # of progress, in fits


cdef void advance(Array* array, const Job* job, int64_t i) noexcept nogil:
    if array.starts != NULL and job.starts != NULL:
        array.starts += job.starts[i]
    elif array.data != NULL and job.starts != NULL:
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


cdef void run_fit(
    const Job* job, int64_t i, const Data* data, const Options* options, char* memory
) noexcept nogil:
    cdef double* numbers = job.numbers + job.slots[i] * job.layout.size
    cdef Report* report = job.reports + i
    cdef Result result = point_into(numbers, &job.layout, report)
    result.boundary = RowSink(accept=set_bit, context=job.boundary + job.boundary_starts[i])
    engine.fit(memory, data, options, &result)
    if options.drop_collinear and types.has_estimate(report.status):
        widen(numbers, &job.layout, report, <double*>memory)


cdef void run_task(void* context, int64_t task, int thread) noexcept nogil:
    cdef Job* job = <Job*>context
    cdef Options options = job.options
    cdef Data data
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
        if job.slots[i] >= 0:
            select_fit(&data, &options, job, i)
            run_fit(job, i, &data, &options, job.memory + thread * job.workspace)


cdef void watch_job(void* context) noexcept nogil:
    """The caller has run out of fits, but must still notice Ctrl-C for the other threads."""
    look_for_signals((<Job*>context).options.monitor.context)


cdef class Batch:
    # Not on the caller's stack: at exit Python ends a daemon thread while the workers go on.
    cdef Job job


cdef int64_t give_slots(Job* job, int64_t* slots) noexcept nogil:
    """Many tiny groups would otherwise take far more room than their rows. Returns how many."""
    cdef Options options = job.options
    cdef Data data
    cdef int64_t i, given = 0
    for i in range(job.count):
        select_fit(&data, &options, job, i)
        if not validate.has_enough_rows(data.rows, validate.least_parameters(&data, &options)):
            job.reports[i].status = validate.validate(&data, &options)
            job.reports[i].observations = validate.count_observations(&data)
        slots[i] = given if job.reports[i].status == types.OK else -1
        given += slots[i] >= 0
    return given


cdef int keep_estimates(
    Output output, const Job* job, Call call, numbers, reports, slots
) except -1:
    cdef int64_t i, count = 0
    cdef const Report* own
    cdef Report* shared = &output.report
    output.statuses, output.observations = empty(job.count, np.int64), empty(job.count, np.int64)
    solved = empty(job.count, bool)
    cdef int64_t* statuses = <int64_t*>call.borrow(output.statuses).buf
    cdef int64_t* observations = <int64_t*>call.borrow(output.observations).buf
    cdef unsigned char* is_solved = <unsigned char*>call.borrow(solved).buf
    for side in range(2):
        shared.added_constant[side] = job.options.intercept[side] != types.NO_INTERCEPT
        shared.has_constant[side] = shared.added_constant[side]
    for i in range(job.count):
        own = job.reports + i
        statuses[i], observations[i] = own.status, <int64_t>min(own.observations, 2.0 ** 62)
        is_solved[i] = types.has_estimate(own.status)
        if is_solved[i] and count == 0:
            shared[0] = own[0]
        elif is_solved[i]:
            output.constants_differ |= merge_shapes(shared, own)
        count += is_solved[i]
    output.layout, output.report = job.layout, undropped(&job.layout, shared)
    output.reports = reports if count == job.count else reports[solved]
    output.numbers = numbers if count == len(numbers) else numbers[slots[solved]]
    output.numbers.setflags(write=False)
    return 0


cdef bint merge_shapes(Report* shared, const Report* own) noexcept:
    """Returns whether they differ in the constants that were added."""
    cdef bint differ = False
    cdef int side
    shared.unidentified = max(shared.unidentified, own.unidentified)
    for side in range(2):
        differ |= shared.added_constant[side] != own.added_constant[side]
        shared.added_constant[side] |= own.added_constant[side]
        shared.has_constant[side] &= own.has_constant[side]
    return differ


cdef tuple boundary_rows(bits, starts):
    """For each boundary row of any fit: that fit, and the row's position in it."""
    marked = np.flatnonzero(bits)
    which, within = np.nonzero(np.unpackbits(bits[marked, None], axis=1, bitorder="little"))
    fits = np.searchsorted(starts, marked[which], "right") - 1
    return fits, 8 * (marked[which] - starts[fits]) + within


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
    job.workspace += -job.workspace & 7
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
    cdef Output output = Output.__new__(Output)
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

    lay_out(&job.layout, &job.data, &job.options)
    reports, slots = np.zeros((count, sizeof(Report)), np.uint8), empty(count, np.int64)
    job.reports, job.slots = <Report*>call.borrow(reports).buf, <int64_t*>call.borrow(slots).buf
    numbers = np.zeros((give_slots(job, <int64_t*>job.slots), job.layout.size))
    bit_starts = np.cumsum(np.append(0, rows // 8 + 1), dtype=np.int64)
    bits = np.zeros(bit_starts[-1], np.uint8)
    job.numbers, job.boundary = call.doubles(numbers), <unsigned char*>call.borrow(bits).buf
    job.boundary_starts = <const int64_t*>call.borrow(bit_starts).buf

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
    keep_estimates(output, job, call, numbers, reports, slots)
    output.boundary = boundary_rows(bits, bit_starts)
    return output
