# Calls on one data set.

NO_ROWS = np.frombuffer(b"", np.int64)


cdef void list_row(void* context, int64_t row) noexcept nogil:
    """Without the GIL, since there can be thousands."""
    cdef RowList* listed = &(<Call>context).listed
    cdef void* larger
    if listed.count == listed.room:
        larger = realloc(listed.rows, 2 * (listed.room + 8) * sizeof(int64_t))
        if larger == NULL:
            with gil:
                (<Call>context).stop(MemoryError("no room to list the rows"))
            return
        listed.rows, listed.room = <int64_t*>larger, 2 * (listed.room + 8)
    listed.rows[listed.count] = row
    listed.count += 1


cdef object listed_rows(Call call):
    if call.listed.count == 0:
        return NO_ROWS
    return np.frombuffer((<char*>call.listed.rows)[:call.listed.count * sizeof(int64_t)], np.int64)


cdef void show_iteration(void* context, double loss, double step) noexcept with gil:
    try:
        (<Call>context).progress.iteration(loss, step)
    except BaseException as error:
        (<Call>context).stop(error)


def fit(Plan plan, tuple arrays, start, groupings, progress, remote):
    cdef Call call = open_call(plan, arrays)
    cdef Output output = Output.__new__(Output)
    cdef Result result
    if groupings:
        call.group(groupings)
    if remote is not None:
        attach_remote(call, remote)
    if progress is not None:
        call.progress, call.options.monitor.iteration = progress, show_iteration
    if start is not None:
        call.options.start, call.options.start_size = call.doubles(start), len(start)
    call.allocate(engine.workspace_size(&call.data, &call.options))
    lay_out(&output.layout, &call.data, &call.options)
    output.numbers = (np.zeros if call.options.drop_collinear else empty)(output.layout.size)
    result = point_into(call.doubles(output.numbers), &output.layout, &output.report)
    if plan.absorbed is not None:
        levels = call.absorbed.offsets[call.absorbed.count]
        output.effects = empty((levels, 2 + call.data.x.columns))
    if plan.keeps_added and call.options.shrink:
        output.added = empty(call.data.rows)
    result.effects, result.added = call.optional(output.effects), call.optional(output.added)
    result.boundary = RowSink(accept=list_row, context=<void*>call)
    with nogil:
        engine.fit(call.memory, &call.data, &call.options, &result)
    call.close()
    output.boundary = listed_rows(call)
    output.numbers.setflags(write=False)
    return output


def criterion(Plan plan, tuple arrays, params):
    """The status, then the mean loss, gradient, Hessian and meat."""
    cdef Call call = open_call(plan, arrays)
    cdef int p = len(params)
    cdef double loss = 0
    cdef int status
    call.allocate(engine.workspace_size(&call.data, &call.options))
    gradient, hessian, meat = empty(p), empty((p, p)), empty((p, p))
    cdef const double* theta = call.doubles(params)
    cdef double* first = call.doubles(gradient)
    cdef double* second = call.doubles(hessian)
    cdef double* outer = call.doubles(meat)
    with nogil:
        status = engine.criterion(
            call.memory, &call.data, &call.options, theta, &loss, first, second, outer
        )
    call.close()
    return status, loss, gradient, hessian, meat


def scores(Plan plan, tuple arrays, constants, params):
    """Each row's gradient times its weight. `constants` says which of x and z get one added."""
    cdef Call call = open_call(plan, arrays)
    cdef bint added[2]
    added[0], added[1] = constants
    call.options.grouping_count, call.options.shrink = 1, False  # any added term is given
    call.allocate(engine.workspace_size(&call.data, &call.options))
    out = np.zeros((call.data.rows, len(params)))
    cdef const double* theta = call.doubles(params)
    cdef double* totals = call.doubles(out)
    with nogil:
        engine.scores(call.memory, &call.data, &call.options, added, theta, totals)
    call.close()
    return out
