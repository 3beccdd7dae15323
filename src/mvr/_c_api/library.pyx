# The functions of mvr.h.

from libc.math cimport NAN
from libc.stdint cimport INT32_MAX, INT64_MAX, int64_t
from libc.stdlib cimport free, getenv, malloc
from libc.string cimport memcpy, memset

from mvr._engine.base cimport types
from mvr._engine.driver.dispatch cimport load_engine
from mvr._engine.driver.entry cimport Engine
from mvr._engine.base.options cimport Options, Report, Result
from mvr._engine.base.types cimport Data, RowSink
from mvr._engine.sources.validate cimport has_enough_groups
from mvr._common.meanings cimport failure_of, meaning_of
from mvr._c_api cimport header as c
from mvr._c_api.checks cimport (
    FIRST_OPTIONS_SIZE,
    FIRST_RESULT_SIZE,
    LARGEST_STRUCT,
    Stop,
    all_finite,
    column_count,
    read_data,
    read_options,
    read_start,
    read_struct,
    set_defaults,
)
from mvr._c_api.groups cimport renumber_groups, room_to_renumber
from mvr._c_api.prediction cimport Kept, predict_moments, predict_quantiles, root_of
from mvr._c_api.refusals cimport Refusal, explain, refuse
from mvr._engine.platform.platform cimport (
    platform_enter_default_mode,
    platform_leave_default_mode,
    platform_mode,
)


cdef extern from *:
    """
    /* As in build.pyx: Cython's module set-up goes unused, and Python's symbols go with it. */
    static __attribute__((unused)) PyObject *PyInit_library(void);

    static const char *const MVR_MESSAGES[] = {
        "the scales are so far apart that rounding may have spoilt the errors",
        "some predictions are NaN",
        "the estimate is not unique, so its covariance is NaN",
        "the solver did not converge; raise max_iterations",
        "success",
        "a required pointer is NULL",
        "a size, stride or capacity is out of range",
        "an option is out of range, or two conflict; start from mvr_options_defaults",
        "there is not enough memory",
        "a value is NaN, infinite, or so large that its square overflows",
        "a weight is negative or not finite, or a count is not a whole number that is allowed",
        "the columns of x or of z are collinear",
        "y is constant",
        "x fits y exactly",
        "there must be more observations than parameters",
        "z'gamma is not positive on every row, or z has no constant, and this scale needs that",
        "the scale function does not reach the standard deviation of the residuals",
        "the efficient step divides by the fitted scale, which is zero on some rows, or all but",
        "the stop callback stopped the call",
    };
    """
    const char** MVR_MESSAGES  # from MVR_ROUNDING downwards
    const char* MVR_VERSION_STRING


cdef struct Workspace:
    Engine engine
    void* memory
    int64_t size


cdef public const char* version "mvr_version"() noexcept nogil:
    return MVR_VERSION_STRING


cdef public const char* status_message "mvr_status_message"(int status) noexcept nogil:
    if c.MVR_STOPPED <= status <= c.MVR_ROUNDING:
        return MVR_MESSAGES[c.MVR_ROUNDING - status]
    return "unknown status"


cdef public const char* flag_name "mvr_flag_name"(int64_t flag) noexcept nogil:
    return meaning_of(flag).name if 0 < flag <= INT32_MAX else NULL


cdef public int options_defaults "mvr_options_defaults"(
    c.mvr_options* options, size_t size
) noexcept nogil:
    cdef c.mvr_options defaults
    if options == NULL:
        return c.MVR_NULL_POINTER
    if not FIRST_OPTIONS_SIZE <= size <= <size_t>LARGEST_STRUCT:
        return c.MVR_BAD_SIZE
    set_defaults(&defaults)
    memset(options, 0, size)
    memcpy(options, &defaults, min(size, sizeof(c.mvr_options)))
    options.size = size
    return c.MVR_OK


cdef public c.mvr_workspace* workspace_new "mvr_workspace_new"() noexcept nogil:
    cdef Workspace* workspace = <Workspace*>malloc(sizeof(Workspace))
    if workspace != NULL:
        workspace.memory, workspace.size = NULL, 0
        load_engine(&workspace.engine, getenv("MVR_ISA"))
    return <c.mvr_workspace*>workspace


cdef public void workspace_free "mvr_workspace_free"(c.mvr_workspace* workspace) noexcept nogil:
    if workspace != NULL:
        free((<Workspace*>workspace).memory)
        free(workspace)


cdef int reserve(Workspace* workspace, int64_t size) noexcept nogil:
    if size > workspace.size:
        free(workspace.memory)
        workspace.memory = malloc(size)
        workspace.size = 0 if workspace.memory == NULL else size
    return c.MVR_OUT_OF_MEMORY if workspace.memory == NULL else c.MVR_OK


cdef int status_for_flags(int flags) noexcept nogil:
    cdef int bit, status = c.MVR_OK
    for bit in range(31):
        if flags & 1 << bit and status == c.MVR_OK:
            status = meaning_of(1 << bit).c_status
    return status


cdef void list_boundary_row(void* context, int64_t row) noexcept nogil:
    cdef c.mvr_result* result = <c.mvr_result*>context
    if result.boundary != NULL and result.boundary_count < result.boundary_capacity:
        result.boundary[result.boundary_count] = row
    result.boundary_count += 1


cdef void describe_model(
    c.mvr_result* out, const Data* data, const Options* options, const Report* report
) noexcept nogil:
    """What mvr_predict and mvr_quantiles need besides the parameters."""
    cdef Kept* kept = <Kept*>out.predictive
    out.x_columns, out.z_columns = data.x.columns, -1 if data.z.data == NULL else data.z.columns
    out.least_scale, out.greatest_scale = report.scale_range[0], report.scale_range[1]
    out.scale, out.positive_domain = options.scale.kind, options.scale.bounded
    out.shrink, out.exponent = options.shrink, options.scale.exponent
    out.callback, out.context = options.scale.callback, options.scale.context
    if kept != NULL:
        kept.predictive, kept.residual_share = report.predictive, report.residual_share
        kept.observation_degrees = report.observation_degrees


cdef int prepare(
    Workspace* workspace, int64_t before, const Data* data, Options* options, Refusal* refusal
) noexcept nogil:
    """Make room for `before` bytes and then the engine's, and renumber any groups at its start."""
    cdef Options widest = options[0]
    cdef int64_t periods
    cdef int status
    widest.groupings[0].count = min(widest.groupings[0].count, data.rows)
    status = reserve(workspace, before + workspace.engine.workspace_size(data, &widest))
    if status != c.MVR_OK or room_to_renumber(data, options) == 0:
        return status
    periods = renumber_groups(options, data, <int64_t*>workspace.memory)
    if not has_enough_groups(options.groupings[0].count, 0, False):
        return refuse(refusal, c.MVR_BAD_OPTION, "groups")
    if not has_enough_groups(periods, options.lags, True) or options.lags > INT64_MAX - periods:
        return refuse(refusal, c.MVR_BAD_OPTION, "lags")
    return c.MVR_OK


cdef int run(
    Workspace* workspace, const Data* data, Options* options, const Stop* stop,
    c.mvr_result* out, Refusal* refusal,
) noexcept nogil:
    cdef int most = column_count(data) + (0 if options.intercept[0] == types.NO_INTERCEPT else 2)
    cdef int64_t for_groups = room_to_renumber(data, options) * sizeof(int64_t)
    cdef int64_t before = for_groups + (column_count(data) + 1) * sizeof(double)
    cdef Report report
    cdef Result result
    cdef int status
    if out.params == NULL:
        return refuse(refusal, c.MVR_NULL_POINTER, "params")
    if out.capacity < most:
        return refuse(refusal, c.MVR_BAD_SIZE, "capacity")
    if data.x.columns == column_count(data) and options.intercept[0] == types.NO_INTERCEPT:
        return refuse(refusal, c.MVR_OUTSIDE_DOMAIN, "z")  # which is empty
    status = prepare(workspace, before, data, options, refusal)
    if status != c.MVR_OK:
        return status
    memset(&result, 0, sizeof(Result))
    result.report, result.params, result.se, result.cov = &report, out.params, out.se, out.cov
    result.degrees, result.relation = out.df, <double*>(<char*>workspace.memory + for_groups)
    if out.predictive != NULL:
        memset(out.predictive, 0, c.MVR_PREDICTIVE_SIZE(most) * sizeof(double))
    if out.predictive != NULL and options.covariance != types.NO_COVARIANCE:
        result.mean_root = root_of(out, data.x.columns, 0)
        result.scale_root = root_of(out, data.x.columns, 1)
    result.boundary = RowSink(accept=list_boundary_row, context=out)
    workspace.engine.fit(<char*>workspace.memory + before, data, options, &result)
    status = failure_of(report.status).c_status
    if stop.asked:
        return c.MVR_STOPPED
    if status < 0:
        explain(refusal, status, data, options.stay, &report, result.relation)
        return status
    out.beta_size, out.gamma_size = report.width[0], report.width[1]
    out.observations, out.iterations = <int64_t>report.observations, report.iterations
    out.loss, out.ols_loss, out.flags = report.loss, report.ols_loss, report.flags
    describe_model(out, data, options, &report)
    return status_for_flags(report.flags)


cdef int estimate(
    c.mvr_workspace* workspace, const c.mvr_data* data, const c.mvr_options* options,
    const double* params, int64_t count, c.mvr_result* result,
) noexcept nogil:
    """Fit, or with params stay at them."""
    cdef Data checked
    cdef Options settings
    cdef Stop stop
    cdef c.mvr_result out
    cdef Refusal refusal = Refusal(NULL, -1, -1)
    cdef int status
    if workspace == NULL:
        return c.MVR_NULL_POINTER
    memset(&out, 0, sizeof(c.mvr_result))
    status = read_struct(&out, sizeof(c.mvr_result), result, FIRST_RESULT_SIZE)
    if status != c.MVR_OK:
        return status
    out.beta_size = out.gamma_size = out.observations = out.iterations = out.boundary_count = 0
    out.loss, out.ols_loss, out.flags = NAN, NAN, 0
    status = (
        read_data(&checked, data, &refusal)
        or read_options(&settings, &stop, options, &checked, &refusal)
    )
    if status == c.MVR_OK and params != NULL:
        settings.stay = True
        if settings.efficient:
            status = refuse(&refusal, c.MVR_BAD_OPTION, "efficient")
        else:
            status = read_start(&settings, params, count)
            refuse(&refusal, status, "count" if status == c.MVR_BAD_SIZE else "params")
    if status == c.MVR_OK:
        status = run(<Workspace*>workspace, &checked, &settings, &stop, &out, &refusal)
    out.refused, out.refused_row, out.refused_column = refusal.member, refusal.row, refusal.column
    memcpy(result, &out, min(out.size, sizeof(c.mvr_result)))
    return status


cdef int evaluate(
    Workspace* work, const c.mvr_data* data, const c.mvr_options* options, const double* params,
    double* loss, double* gradient, double* hessian, double* meat,
) noexcept nogil:
    cdef Data checked
    cdef Options settings
    cdef Stop stop
    cdef Refusal refusal
    cdef int status
    if work == NULL or params == NULL:
        return c.MVR_NULL_POINTER
    status = (
        read_data(&checked, data, &refusal)
        or read_options(&settings, &stop, options, &checked, &refusal)
    )
    if status != c.MVR_OK:
        return status
    if settings.shrink:
        return c.MVR_BAD_OPTION
    settings.groupings[0].count = min(settings.groupings[0].count, checked.rows)
    if not all_finite(params, column_count(&checked)):
        return c.MVR_NOT_FINITE
    status = reserve(work, work.engine.workspace_size(&checked, &settings)) or failure_of(
        work.engine.criterion(
            work.memory, &checked, &settings, params, loss, gradient, hessian, meat
        )
    ).c_status
    return c.MVR_STOPPED if stop.asked else status


# The engine sets the floating-point mode for itself, but the checks before it could trap too.

cdef public int fit "mvr_fit"(
    c.mvr_workspace* workspace, const c.mvr_data* data, const c.mvr_options* options,
    c.mvr_result* result,
) noexcept nogil:
    cdef platform_mode mode
    platform_enter_default_mode(&mode)
    return platform_leave_default_mode(&mode, estimate(workspace, data, options, NULL, 0, result))


cdef public int covariance "mvr_covariance"(
    c.mvr_workspace* workspace, const c.mvr_data* data, const c.mvr_options* options,
    const double* params, int64_t count, c.mvr_result* result,
) noexcept nogil:
    cdef platform_mode mode
    if params == NULL:
        return c.MVR_NULL_POINTER
    platform_enter_default_mode(&mode)
    return platform_leave_default_mode(
        &mode, estimate(workspace, data, options, params, count, result)
    )


cdef public int criterion "mvr_criterion"(
    c.mvr_workspace* workspace, const c.mvr_data* data, const c.mvr_options* options,
    const double* params, double* loss, double* gradient, double* hessian, double* meat,
) noexcept nogil:
    cdef platform_mode mode
    platform_enter_default_mode(&mode)
    return platform_leave_default_mode(
        &mode, evaluate(<Workspace*>workspace, data, options, params, loss, gradient, hessian, meat)
    )


cdef public int predict "mvr_predict"(
    const c.mvr_result* result, const c.mvr_data* rows, double* mean, double* scale
) noexcept nogil:
    cdef platform_mode mode
    platform_enter_default_mode(&mode)
    return platform_leave_default_mode(&mode, predict_moments(result, rows, mean, scale))


cdef public int quantiles "mvr_quantiles"(
    const c.mvr_result* result, const c.mvr_data* rows, const double* shares, int64_t count,
    double* out,
) noexcept nogil:
    cdef platform_mode mode
    platform_enter_default_mode(&mode)
    return platform_leave_default_mode(&mode, predict_quantiles(result, rows, shares, count, out))
