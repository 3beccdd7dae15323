# Sweeps over rows that live elsewhere. A request travels as a message, and sums come back flat.

from mvr._engine.base.linalg cimport rescale
from mvr._engine.base.request cimport (
    BULK_ROWS,
    COMPARISON,
    Greatest,
    Least,
    Request,
    Source,
    Sums,
    Total,
)
from mvr._engine.base.sums cimport PARTS, Part, list_parts, score_count
from mvr._engine.base.types cimport Design, RowSink, Side, Status
from mvr._engine.kernels.comparison cimport projections_size
from mvr._engine.kernels.shares cimport forms_size

# A flat reply holds the scalars of Sums, each least value negated, and then its arrays. So the
# first MAXIMA values combine by their maximum, and the others add up.
MAXIMA = (sizeof(Least) + sizeof(Greatest)) // sizeof(double)
cdef int SCALARS = MAXIMA + sizeof(Total) // sizeof(double)


cdef object lay_out_reply(Sums* sums, const Request* request, Call call):
    """A reply of zeros, at which the arrays of the sums point."""
    cdef Part parts[PARTS]
    cdef double* flat
    memset(sums, 0, sizeof(Sums))
    list_parts(parts, sums, request)
    reply = np.zeros(SCALARS + sum([parts[i].size for i in range(PARTS)]))
    flat = call.doubles(reply) + SCALARS
    for i in range(PARTS):
        parts[i].values[0] = flat
        flat += parts[i].size
    return reply


cdef void negate_least(Sums* sums) noexcept:
    rescale(<double*>&sums.least, -1, sizeof(Least) // sizeof(double))


cdef int write_scalars(reply, Sums* sums, Call call) except -1:
    negate_least(sums)
    memcpy(call.doubles(reply), sums, SCALARS * sizeof(double))
    return 0


cdef int read_reply(Sums* sums, const Request* request, numbers) except -1:
    cdef bytes packed = np.asarray(numbers, np.float64).tobytes()
    cdef const double* flat = <const double*><const char*>packed
    cdef Part parts[PARTS]
    list_parts(parts, sums, request)
    if len(numbers) != SCALARS + sum([parts[i].size for i in range(PARTS)]):
        raise RuntimeError("a worker's reply has the wrong size; install the same mvr everywhere")
    memcpy(sums, flat, SCALARS * sizeof(double))
    negate_least(sums)
    flat += SCALARS
    for i in range(PARTS):
        memcpy(parts[i].values[0], flat, parts[i].size * sizeof(double))
        flat += parts[i].size
    return 0


cdef list list_pointers(Request* request, Design* design):
    """The address of every pointer in a request, with the size in bytes of what it points to."""
    cdef int64_t k = design.x.width, m = design.z.width, p = k + m
    cdef Side* side
    pointers = [
        (<size_t>&request.theta, 8 * p),
        (<size_t>&request.guard.origin, 8 * p),
        (<size_t>&request.rows.limit, 8 * p),
        (<size_t>&request.owned, 8 * m),
        (<size_t>&request.correction, 8 * p * p),
        (<size_t>&request.bread, 8 * p * p),
        (<size_t>&request.baseline, 8 * k),
        (<size_t>&request.compare.projections, 8 * projections_size(k, False)),
        (<size_t>&request.leave_out.forms, 8 * (forms_size(k) + forms_size(m))),
        (<size_t>&request.ols, 8 * k),
        (<size_t>&request.standardise.mean_root, 8 * k * k),
        (<size_t>&design.first, 8 * p),
        (<size_t>&design.roots, 8 * (k * k + m * m)),
    ]
    for i in range(2):
        side = &design.z if i else &design.x
        pointers += [
            (<size_t>&side.centre, 8 * side.count),
            (<size_t>&side.scaling, 8 * side.count),
            (<size_t>&side.source, sizeof(int) * side.count),
            (<size_t>&side.mix, side.mixed * 8 * side.count * side.count),
        ]
    return pointers


cdef tuple write_message(Request request):
    cdef Design design = request.design[0]
    cdef char* values
    arrays = []
    for address, size in list_pointers(&request, &design):
        values = (<char**><size_t>address)[0]
        arrays.append(None if values == NULL else values[:size])
    return (<char*>&request)[:sizeof(Request)], (<char*>&design)[:sizeof(Design)], *arrays


cdef int read_message(Request* request, Design* design, tuple message) except -1:
    """The request points into the message."""
    if (len(message[0]), len(message[1])) != (sizeof(Request), sizeof(Design)):
        raise RuntimeError("this worker's mvr differs from the client's; install the same one")
    memcpy(request, <const char*>message[0], sizeof(Request))
    memcpy(design, <const char*>message[1], sizeof(Design))
    for (address, _), values in zip(list_pointers(request, design), message[2:]):
        (<char**><size_t>address)[0] = NULL if values is None else <char*>values
    request.design = design
    return 0


cdef int read_tally(Call call) except -1:
    """What the remote source has learnt of its rows since the last look."""
    if call.tally.outcomes.y.data == NULL:
        call.tally.outcomes.y = types.vector_of(call.doubles(call.remote.outcomes))
        call.tally.outcomes.rows = len(call.remote.outcomes)
    for way, grouping in enumerate(call.remote.groupings):
        if grouping.size > call.tally.clusters[way]:
            call.tally.clusters[way] = grouping.size
            call.tally.totals[way] = call.optional(call.remote.totals.get(way))
    return 0


cdef Status sweep_remotely(void* context, const Request* request, Sums* sums) noexcept with gil:
    cdef Call call = <Call>context
    if call.stopped:
        return types.INTERRUPTED
    try:
        message, marked = write_message(request[0]), ()
        way = request.groups.way if request.groups.by_source else None
        if request.rows.listed != NULL:
            reply = call.remote.sweep_row(message, request.rows.listed[0])
        elif request.groups.power > 0:
            reply = call.remote.sweep_units(message, way)
        else:
            splits = request.rows.selection == BULK_ROWS and request.rows.sink != NULL
            reply, marked, call.source.rows = call.remote(message, request.stride, way, splits)
        read_reply(sums, request, reply)
        read_tally(call)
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
        context=<void*>call, rows=MAX_PARAMETERS, samples=True, guesses=False, distant=True,
        sweep=sweep_remotely, locate=NULL, find_tails=find_remote_tails, subset=fetched_members,
    )
    call.members.context, call.members.sweep = <void*>call, sweep_members
    call.options.source, call.options.tally = &call.source, &call.tally
    return 0


def sweep(Plan plan, tuple arrays, tuple message, grouping):
    """Answer a message on these rows: the reply, the marked rows, and the groups' score totals.

    For Grouped.power, the grouping's codes are any numbers that tell the units apart.
    """
    cdef Call call = open_call(plan, arrays)
    cdef RowSink sink = RowSink(accept=list_row, context=<void*>call)
    cdef Request request
    cdef Design design
    cdef Sums sums
    read_message(&request, &design, message)
    request.stride, request.rows.listed = 1, NULL
    request.rows.sink = &sink if request.rows.sink != NULL else NULL

    totals = None
    if grouping is not None:
        request.groups.codes = <const int64_t*>call.borrow(grouping.codes).buf
    if grouping is not None and request.groups.power == 0:
        totals = np.zeros((grouping.size + 1, score_count(&request)))
        request.groups.totals = call.doubles(totals)
    reply = lay_out_reply(&sums, &request, call)
    call.options.shrink = design.roots != NULL
    call.allocate(engine.workspace_size(&call.data, &call.options))
    with nogil:
        engine.sweep(call.memory, &call.data, &call.options, &request, &sums)
    write_scalars(reply, &sums, call)
    call.close()
    return reply, listed_rows(call), None if totals is None else totals[:-1]


def grouped_reply(tuple message, summed, products, int64_t groups):
    """The reply to a message by group: the partitions' summed replies, with the groups' meat."""
    cdef Request request
    cdef Design design
    cdef Sums sums
    cdef Call call = Call()
    read_message(&request, &design, message)
    cdef int lone = score_count(&request) if request.kind == COMPARISON else 0
    reply = lay_out_reply(&sums, &request, call)
    read_reply(&sums, &request, summed)
    sums.total.groups = groups
    write_scalars(reply, &sums, call)
    rest = products[lone:, lone:]
    meat = np.concatenate([np.diag(products)[:lone], rest[np.tril_indices(len(rest))]])
    reply[-len(meat):] = meat
    return reply
