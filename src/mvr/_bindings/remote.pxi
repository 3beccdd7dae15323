# Sweeps over rows that live elsewhere. A request travels as a message, and sums come back flat.

from libc.string cimport memcpy

from mvr._engine.base.sums cimport hessian_size, lone_scores, meat_size, score_count
from mvr._engine.base.sums cimport parameter_count as working_count
from mvr._engine.base.request cimport BULK_ROWS, COMPARE, GRADIENT, Request, Source, Sums
from mvr._engine.base.types cimport Design, RowSink, Side, Status
from mvr._engine.kernels.comparison cimport projections_size


cdef enum:
    SCALARS = 15
    COUNTS = 11  # the scalars that every request sets, of which the groups come last
    PARTS = 4
    WITH_GRADIENT = GRADIENT | COMPARE

# A flat reply starts with this many values that combine by their maximum. The others add up.
MAXIMA = 4


cdef void list_parts(
    Sums* sums, const Request* request, double** scalars, double*** arrays, int64_t* sizes
) noexcept:
    """The fields of the sums in a reply's order. It holds each least value negated."""
    scalars[0], scalars[1] = &sums.lowest, &sums.reach
    scalars[2], scalars[3] = &sums.least_scale, &sums.greatest_scale
    scalars[4], scalars[5], scalars[6] = &sums.vanished, &sums.observations, &sums.explained
    scalars[7], scalars[8], scalars[9] = &sums.leverage[0], &sums.leverage[1], &sums.strained
    scalars[10], scalars[11], scalars[12] = &sums.groups, &sums.barrier, &sums.weight
    scalars[13], scalars[14] = &sums.loss, &sums.inverse_scale
    arrays[0], arrays[1] = &sums.gradient, &sums.barrier_gradient
    arrays[2], arrays[3] = &sums.hessian, &sums.meat
    sizes[0] = working_count(request.design) if request.want & WITH_GRADIENT else 0
    sizes[1] = request.design.z.width if request.want & GRADIENT or request.barrier else 0
    sizes[2], sizes[3] = hessian_size(request), meat_size(request)


cdef void list_pointers(Request* request, Design* design, void*** fields, int64_t* sizes) noexcept:
    """Every array that a request points to, with its size in bytes."""
    cdef int64_t p = working_count(design)
    cdef Side* side
    cdef int i
    fields[0], fields[1] = <void**>&request.theta, <void**>&request.guard.origin
    fields[2], fields[3] = <void**>&request.rows.limit, <void**>&design.first
    fields[4], fields[5] = <void**>&request.owned, <void**>&request.correction
    sizes[0] = sizes[1] = sizes[2] = sizes[3] = 8 * p
    sizes[4], sizes[5] = 8 * design.z.width, 8 * p * p
    fields[14] = <void**>&request.compare.projections
    sizes[14] = 8 * projections_size(design.x.width, design.z.width)
    fields[15] = <void**>&design.roots
    sizes[15] = 8 * (design.x.width * design.x.width + design.z.width * design.z.width)
    for i in range(2):
        side = &design.z if i else &design.x
        fields[6 + 4 * i], fields[7 + 4 * i] = <void**>&side.centre, <void**>&side.scaling
        fields[8 + 4 * i], fields[9 + 4 * i] = <void**>&side.source, <void**>&side.mix
        sizes[6 + 4 * i] = sizes[7 + 4 * i] = 8 * side.count
        sizes[8 + 4 * i] = sizeof(int) * side.count
        sizes[9 + 4 * i] = side.mixed * 8 * side.count * side.count


cdef enum:
    POINTERS = 16


cdef tuple write_message(Request request):
    cdef Design design = request.design[0]
    cdef void** fields[POINTERS]
    cdef int64_t sizes[POINTERS]
    list_pointers(&request, &design, fields, sizes)
    arrays = [
        (<char*>fields[i][0])[:sizes[i]] if fields[i][0] != NULL else None for i in range(POINTERS)
    ]
    return (<char*>&request)[:sizeof(Request)], (<char*>&design)[:sizeof(Design)], *arrays


cdef int read_message(Request* request, Design* design, tuple message) except -1:
    """The request points into the message."""
    cdef void** fields[POINTERS]
    cdef int64_t sizes[POINTERS]
    cdef int i
    if (len(message[0]), len(message[1])) != (sizeof(Request), sizeof(Design)):
        raise RuntimeError("this worker's mvr differs from the client's; install the same one")
    memcpy(request, <const char*>message[0], sizeof(Request))
    memcpy(design, <const char*>message[1], sizeof(Design))
    list_pointers(request, design, fields, sizes)
    for i in range(POINTERS):
        fields[i][0] = NULL if message[2 + i] is None else <void*><char*>message[2 + i]
    request.design = design
    return 0


cdef int read_reply(Sums* sums, const Request* request, numbers) except -1:
    cdef bytes packed = np.asarray(numbers, np.float64).tobytes()
    cdef const double* reply = <const double*><const char*>packed
    cdef double* scalars[SCALARS]
    cdef double** arrays[PARTS]
    cdef int64_t sizes[PARTS]
    cdef int64_t position = SCALARS
    cdef double least_scale = sums.least_scale, greatest_scale = sums.greatest_scale
    cdef int i
    list_parts(sums, request, scalars, arrays, sizes)
    if len(numbers) != SCALARS + sizes[0] + sizes[1] + sizes[2] + sizes[3]:
        raise RuntimeError("a worker's reply has the wrong size; install the same mvr everywhere")
    for i in range(SCALARS if request.want & GRADIENT else COUNTS):
        scalars[i][0] = reply[i]
    sums.lowest, sums.log_levels = -sums.lowest, 0
    if request.want & GRADIENT:
        sums.least_scale = -sums.least_scale
    else:
        sums.least_scale, sums.greatest_scale = least_scale, greatest_scale
    for i in range(PARTS):
        if sizes[i] > 0:
            memcpy(arrays[i][0], &reply[position], sizes[i] * sizeof(double))
        position += sizes[i]
    return 0


cdef Status sweep_remotely(void* context, const Request* request, Sums* sums) noexcept with gil:
    cdef Call call = <Call>context
    if call.stopped:
        return types.INTERRUPTED
    try:
        reply, marked, call.source.rows = call.remote(
            write_message(request[0]), request.stride,
            request.groups.way if request.groups.by_source else None,
            request.rows.selection == BULK_ROWS and request.rows.sink != NULL,
        )
        read_reply(sums, request, reply)
        for row in marked if request.rows.sink != NULL else ():
            request.rows.sink.accept(request.rows.sink.context, row)
    except BaseException as error:
        call.stop(error)
        return types.INTERRUPTED
    return types.OK


cdef Status sweep_members(void* context, const Request* request, Sums* sums) noexcept with gil:
    cdef Call call = <Call>context
    try:
        if not call.stopped:
            read_reply(sums, request, call.remote.sweep_members(write_message(request[0])))
    except BaseException as error:
        call.stop(error)
    return types.INTERRUPTED if call.stopped else types.OK


cdef Source* fetched_members(void* context, const int64_t* rows, int count) noexcept nogil:
    """They came back with the sweep that marked them."""
    (<Call>context).members.rows = count
    return &(<Call>context).members


cdef tuple scale_index(const Request* request):
    """t is constant + (z[:, columns] - centres) @ slopes."""
    cdef const Side* side = &request.design.z
    cdef int j, m = side.width
    cdef const double* gamma = request.theta + request.design.x.width
    weights = np.array([gamma[j] for j in range(m)])
    if side.mixed:
        mix = np.array(<double[:side.count, :side.count]>side.mix)
        weights = weights @ np.tril(mix[:m, :m])
    columns = np.array([side.source[j] for j in range(m)])
    centres, factors = np.array([(side.centre[j], side.scaling[j]) for j in range(m)]).T
    given = columns >= 0
    return weights[~given].sum(), columns[given], centres[given], (weights * factors)[given]


cdef Status find_remote_tails(
    void* context, Request* request, int count, double* below
) noexcept with gil:
    cdef Call call = <Call>context
    try:
        if not call.stopped:
            found = call.remote.find_tails(scale_index(request), count, request.rows.low)
            request.rows.low, request.rows.high, below[0] = found
    except BaseException as error:
        call.stop(error)
    return types.INTERRUPTED if call.stopped else types.OK


cdef int attach_remote(Call call, remote) except -1:
    """Take the sums from a dask.PartitionSource. The call's own rows only set the centres."""
    call.remote = remote
    call.source = Source(
        context=<void*>call, rows=MAX_PARAMETERS, dual_rows=0, samples=True, distant=True,
        sweep=sweep_remotely, locate=NULL, find_tails=find_remote_tails, subset=fetched_members,
    )
    call.members.context, call.members.sweep = <void*>call, sweep_members
    call.options.source = &call.source
    return 0


def sweep(Plan plan, tuple arrays, tuple message, grouping):
    """Answer a message on these rows: the reply, the marked rows, and the groups' score totals."""
    cdef Call call = open_call(plan, arrays)
    cdef RowSink sink = RowSink(accept=list_row, context=<void*>call)
    cdef Request request
    cdef Design design
    cdef Sums sums
    cdef double* scalars[SCALARS]
    cdef double** parts[PARTS]
    cdef int64_t sizes[PARTS]
    cdef double* flat
    cdef int i
    read_message(&request, &design, message)
    request.stride = 1
    request.rows.sink = &sink if request.rows.sink != NULL else NULL

    totals = None
    if grouping is not None:
        totals = np.zeros((grouping.size + 1, score_count(&request)))
        request.groups.codes = <const int64_t*>call.borrow(grouping.codes).buf
        request.groups.totals = call.doubles(totals)
    memset(&sums, 0, sizeof(Sums))
    list_parts(&sums, &request, scalars, parts, sizes)
    reply = np.zeros(SCALARS + sizes[0] + sizes[1] + sizes[2] + sizes[3])
    flat = call.doubles(reply) + SCALARS
    for i in range(PARTS):
        parts[i][0] = flat
        flat += sizes[i]
    call.options.shrink = design.roots != NULL
    call.options.grouping_count = 1  # which makes room for whole scores
    call.allocate(engine.workspace_size(&call.data, &call.options))
    with nogil:
        engine.sweep(call.memory, &call.data, &call.options, &request, &sums)
    call.close()
    sums.lowest, sums.least_scale = -sums.lowest, -sums.least_scale
    reply[:SCALARS] = [scalars[i][0] for i in range(SCALARS)]
    return reply, listed_rows(call), None if totals is None else totals[:-1]


def grouped_reply(tuple message, total, products, int64_t groups):
    """The reply to a message by group, from the sum of the groups' totals and of their products."""
    cdef Request request
    cdef Design design
    read_message(&request, &design, message)
    cdef int lone = lone_scores(&request)
    head = np.zeros(SCALARS + (working_count(&design) if request.want & COMPARE else 0))
    head[COUNTS - 1] = groups
    if request.want & COMPARE:
        head[SCALARS:][:design.z.width] = total[lone:]
    rest = products[lone:, lone:]
    return np.concatenate([head, np.diag(products)[:lone], rest[np.tril_indices(len(rest))]])
