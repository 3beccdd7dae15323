# Check a C caller's structs, and turn them into the engine's. Each function returns a status.

from libc.math cimport INFINITY, isfinite
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from mvr._engine.base cimport types
from mvr._engine.blocks.loader cimport element
from mvr._engine.base.scales cimport plain_scale
from mvr._engine.base.options cimport Options
from mvr._engine.base.types cimport MAX_PARAMETERS, Array, Data, Grouping, Scale
from mvr._engine.sources.locate cimport is_present
from mvr._engine.sources.validate cimport find_bad_weight, has_enough_groups
from mvr._c_api cimport header as c
from mvr._c_api.refusals cimport Refusal, refuse, refuse_row


cdef extern from *:
    """
    #define MVR_END_OF(type, last) (offsetof(type, last) + sizeof(((type *)0)->last))
    """
    # The structs' sizes in the first release, which every caller's must reach.
    const size_t FIRST_DATA_SIZE "MVR_END_OF(mvr_data, counts)"
    const size_t FIRST_OPTIONS_SIZE "MVR_END_OF(mvr_options, lags)"
    const size_t FIRST_RESULT_SIZE "MVR_END_OF(mvr_result, ols_loss)"
    const size_t PREDICTING_RESULT_SIZE "MVR_END_OF(mvr_result, context)"  # since 0.3.0
    const double ADDRESSABLE "((double)(PTRDIFF_MAX / 4))"


cdef enum:
    LARGEST_STRUCT = 4096


cdef struct Stop:
    c.mvr_stop_callback callback
    void* context
    bint asked  # the engine must get the same answer from then on


cdef inline bint should_stop(void* context) noexcept nogil:
    cdef Stop* stop = <Stop*>context
    if not stop.asked:
        stop.asked = stop.callback(stop.context) != 0
    return stop.asked


cdef inline void set_defaults(c.mvr_options* options) noexcept nogil:
    memset(options, 0, sizeof(c.mvr_options))
    options.size = sizeof(c.mvr_options)
    options.intercept, options.covariance = c.MVR_INTERCEPT_AUTO, c.MVR_COV_AUTO
    options.threads, options.max_iterations, options.tolerance = 1, 200, 1e-7


cdef inline int read_struct(
    void* ours, size_t size, const void* theirs, size_t least
) noexcept nogil:
    """Copy as much as the caller has. A newer caller's further members must be unused."""
    cdef size_t given, i
    if theirs == NULL:
        return c.MVR_NULL_POINTER
    given = (<const size_t*>theirs)[0]
    if not least <= given <= <size_t>LARGEST_STRUCT:
        return c.MVR_BAD_SIZE
    for i in range(size, given):
        if (<const char*>theirs)[i] != 0:
            return c.MVR_BAD_OPTION
    memcpy(ours, theirs, min(size, given))
    return c.MVR_OK


cdef inline int read_array(
    Array* array, const c.mvr_array* given, int64_t rows, bint vector
) noexcept nogil:
    memset(array, 0, sizeof(Array))
    if given.data == NULL:
        return c.MVR_OK
    if given.type != c.MVR_FLOAT64 and given.type != c.MVR_FLOAT32:
        return c.MVR_BAD_OPTION
    if not 0 <= given.columns <= MAX_PARAMETERS or vector and given.columns != 1:
        return c.MVR_BAD_SIZE
    if (
        (rows + 1e3) * abs(<double>given.row_stride)
        + given.columns * abs(<double>given.column_stride) > ADDRESSABLE
    ):
        return c.MVR_BAD_SIZE
    array.data, array.single = <const char*>given.data, given.type == c.MVR_FLOAT32
    array.row_stride, array.column_stride = given.row_stride, given.column_stride
    array.columns = given.columns
    return c.MVR_OK


cdef inline int check_weights(
    Refusal* refusal, const Array* array, int64_t rows, bint whole
) noexcept nogil:
    cdef int64_t row = find_bad_weight(array, rows, whole)
    if row < 0:
        return c.MVR_OK
    return refuse_row(refusal, c.MVR_BAD_WEIGHTS, "counts" if whole else "weights", row)


cdef inline int column_count(const Data* data) noexcept nogil:
    return data.x.columns + (data.x.columns if data.z.data == NULL else data.z.columns)


cdef inline int read_data(Data* data, const c.mvr_data* given, Refusal* refusal) noexcept nogil:
    cdef c.mvr_data known
    cdef int status
    memset(&known, 0, sizeof(c.mvr_data))
    status = read_struct(&known, sizeof(c.mvr_data), given, FIRST_DATA_SIZE)
    if status != c.MVR_OK:
        return refuse(refusal, status, "data")
    if known.x.data == NULL or known.y.data == NULL:
        return refuse(refusal, c.MVR_NULL_POINTER, "x" if known.x.data == NULL else "y")
    if not 0 <= known.rows < ADDRESSABLE / 8:
        return refuse(refusal, c.MVR_BAD_SIZE, "rows")
    memset(data, 0, sizeof(Data))
    data.rows = known.rows
    return (
        refuse(refusal, read_array(&data.x, &known.x, known.rows, False), "x")
        or refuse(refusal, read_array(&data.y, &known.y, known.rows, True), "y")
        or refuse(refusal, read_array(&data.z, &known.z, known.rows, False), "z")
        or refuse(refusal, read_array(&data.weights, &known.weights, known.rows, True), "weights")
        or refuse(refusal, read_array(&data.counts, &known.counts, known.rows, True), "counts")
        or refuse(
            refusal, c.MVR_BAD_SIZE if column_count(data) > MAX_PARAMETERS else c.MVR_OK,
            "z" if data.z.columns > data.x.columns else "x",
        )
        or check_weights(refusal, &data.weights, data.rows, False)
        or check_weights(refusal, &data.counts, data.rows, True)
    )


cdef inline bint is_scale(int kind, double exponent) noexcept nogil:
    return 0 <= kind <= c.MVR_CUSTOM and (kind != c.MVR_POWER or 0 < exponent < INFINITY)


cdef inline const char* wrong_option(const c.mvr_options* o) noexcept nogil:
    """The first that is out of range, or that conflicts with the covariance; or NULL."""
    cdef bint is_plain = o.covariance == c.MVR_HC0 or o.covariance == c.MVR_HC1
    if not is_scale(o.scale, o.exponent):
        return "exponent" if o.scale == c.MVR_POWER else "scale"
    if not 0 <= o.intercept <= c.MVR_INTERCEPT_AUTO:
        return "intercept"
    if not 0 <= o.covariance <= c.MVR_JACKKNIFE:
        return "covariance"
    if not 0 <= o.assume <= (c.MVR_ASSUME_MEAN_VARIANCE if is_plain else 0):
        return "assume"
    if o.threads < 0:
        return "threads"
    if o.max_iterations < 1:
        return "max_iterations"
    if not 0 < o.tolerance < 1:
        return "tolerance"
    if not 0 <= o.shrink <= 1:
        return "shrink"
    return NULL


cdef inline bint takes_groups(const c.mvr_options* o) noexcept nogil:
    if o.covariance == c.MVR_JACKKNIFE:
        return o.groups != NULL
    return o.covariance == c.MVR_CLUSTER or o.covariance == c.MVR_HAC


cdef inline int read_groups(
    Options* options, const c.mvr_options* o, const Data* data, Refusal* refusal
) noexcept nogil:
    cdef int64_t row, count = data.rows if o.groups == NULL else o.group_count
    if o.groups == NULL and o.covariance == c.MVR_CLUSTER:
        return refuse(refusal, c.MVR_NULL_POINTER, "groups")
    options.groupings[0], options.grouping_count = Grouping(codes=o.groups, count=count, sign=1), 1
    options.lags = o.lags if o.covariance == c.MVR_HAC else 0
    if not has_enough_groups(count, 0, False):
        return refuse(refusal, c.MVR_BAD_OPTION, "rows" if o.groups == NULL else "group_count")
    if options.lags < 0 or not has_enough_groups(count, options.lags, True):
        return refuse(refusal, c.MVR_BAD_OPTION, "lags")
    if 16.0 * min(count, data.rows) * (column_count(data) + 4) > ADDRESSABLE:
        return refuse(refusal, c.MVR_BAD_SIZE, "group_count")
    for row in range(data.rows):
        if o.groups != NULL and not 0 <= o.groups[row] < count and is_present(data, row):
            return refuse_row(refusal, c.MVR_BAD_OPTION, "groups", row)
        if o.groups == NULL and data.counts.data != NULL and element(&data.counts, row, 0) > 1:
            return refuse_row(refusal, c.MVR_BAD_WEIGHTS, "counts", row)
    return c.MVR_OK


cdef inline bint all_finite(const double* values, int64_t count) noexcept nogil:
    cdef int64_t i
    if values != NULL:
        for i in range(count):
            if not isfinite(values[i]):
                return False
    return True


cdef inline int read_start(Options* options, const double* start, int64_t count) noexcept nogil:
    if not 0 < count <= MAX_PARAMETERS + 2:
        return c.MVR_BAD_SIZE
    options.start, options.start_size = start, count
    return c.MVR_OK if all_finite(start, count) else c.MVR_NOT_FINITE


cdef inline Scale scale_of(
    int kind, int positive_domain, double exponent, c.mvr_scale_callback callback, void* context
) noexcept nogil:
    cdef Scale scale = plain_scale(<types.ScaleKind>kind)
    scale.bounded |= kind == c.MVR_CUSTOM and positive_domain != 0
    scale.exponent, scale.callback, scale.context = exponent, callback, context
    return scale


cdef inline int read_options(
    Options* options, Stop* stop, const c.mvr_options* given, const Data* data, Refusal* refusal
) noexcept nogil:
    cdef c.mvr_options o
    cdef int status = c.MVR_OK
    set_defaults(&o)
    if given != NULL:
        status = read_struct(&o, sizeof(c.mvr_options), given, FIRST_OPTIONS_SIZE)
    if status != c.MVR_OK:
        return refuse(refusal, status, "options")
    if o.covariance == c.MVR_COV_AUTO:
        o.covariance = c.MVR_HC0 if o.assume else c.MVR_JACKKNIFE
    if wrong_option(&o) != NULL:
        return refuse(refusal, c.MVR_BAD_OPTION, wrong_option(&o))
    if o.scale == c.MVR_CUSTOM and o.callback == NULL:
        return refuse(refusal, c.MVR_NULL_POINTER, "callback")
    # The header's enumerations have the values of the engine's.
    memset(options, 0, sizeof(Options))
    options.in_advance = True
    options.scale = scale_of(o.scale, o.positive_domain, o.exponent, o.callback, o.context)
    stop[0] = Stop(callback=o.stop, context=o.stop_context, asked=False)
    if o.stop != NULL:
        options.monitor.interrupted, options.monitor.context = should_stop, stop
    options.intercept[0] = options.intercept[1] = <types.Intercept>o.intercept
    options.efficient, options.shrink = o.efficient != 0, o.shrink != 0
    options.covariance = <types.CovarianceKind>o.covariance
    options.assume = <types.Assumption>o.assume
    options.tolerance, options.max_iterations = o.tolerance, o.max_iterations
    options.threads = o.threads
    if o.start != NULL:
        status = read_start(options, o.start, o.start_size)
        refuse(refusal, status, "start_size" if status == c.MVR_BAD_SIZE else "start")
    if status == c.MVR_OK and takes_groups(&o):
        status = read_groups(options, &o, data, refusal)
    return status
