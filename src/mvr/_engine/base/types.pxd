# The records that pass between the parts of the engine.

from libc.stdint cimport int32_t, int64_t


cdef enum:
    BLOCK = 256  # the most rows that are handled at a time
    PITCH = 264  # doubles from one column of a block to the next; the gap spreads cache sets
    MAX_PARAMETERS = 4000
    MAX_FACTORS = 8  # that are absorbed
    TARGETS = 8  # values of mu that a primal-dual step chooses among
    MAX_GROUPINGS = 7  # three ways of clustering, and their intersections


cdef enum Status:
    OK
    NOT_CONVERGED
    NOT_FINITE
    COLLINEAR
    CONSTANT_Y
    EXACT_FIT
    TOO_FEW_ROWS
    NO_POSITIVE_SCALE
    BAD_START
    BAD_SCALE
    FIRST_STEP_ON_BOUNDARY
    INTERRUPTED
    # These pass between the solver's stages and never leave it.
    BLOCKED  # by the constraint t > 0
    INTERIOR  # the barrier is not needed after all
    VANISHING  # some scales seem to be on their way to zero
    NO_DESCENT  # along the step
    FALL_BACK  # a shortcut does not suit this problem, which says nothing against the plain method


# ---- The input

cdef struct Array:
    const char* data  # NULL where the argument is absent
    int64_t row_stride  # in bytes
    int64_t column_stride
    int64_t batch_stride  # to the same argument of the next fit in a batch
    int columns
    bint single  # float32, not float64
    # Compressed sparse rows of float64, with sorted indices. row_stride then counts rows.
    const int64_t* starts  # NULL for a dense array
    const int* indices
    const unsigned char* full  # for each column, whether every row has an entry
    bint few_entries  # so that products of entries cost less than those of columns; X and Z agree


cdef struct Data:
    int64_t rows
    Array x
    Array y
    Array z  # absent means x
    Array weights
    Array counts
    Array added  # to each squared residual, over Design.added_unit


cdef struct Grouping:
    const int64_t* codes  # each row's cluster or period, from 0. NULL puts each in its own
    int64_t count
    double sign  # of its meat in the sum: negative for the intersection of two clusterings


cdef struct Absorbed:
    # Factors whose effects enter the mean. The rows are sorted by the first, every level has a row,
    # and every row has weight.
    int count
    int64_t rows
    const int32_t* codes[MAX_FACTORS]
    int64_t offsets[MAX_FACTORS + 1]  # of each one's levels among all, and then their number
    # For each level, the share of its leverage that no earlier factor accounts for.
    const double* own_shares
    # These are for Options.compare. Each row's leverage in the effects, for a weight of 1;
    const double* leverage
    const double* expected_squares  # its squared residual under a constant scale, over their mean;
    Grouping score_clusters  # and those of the score test, unless it takes the covariance's.
    double degrees  # of freedom that they take from HC1 and from clusters


cdef struct Demeaned:
    double* columns  # x's and then y, less their effects; one after another
    double* effects  # a row for each level
    double* norms
    int redundant
    bint two_valued  # y is


# mvr.h fixes the values that this and the next three enumerations share with it.
cdef enum ScaleKind:
    LINEAR = 0
    EXPONENTIAL = 1
    POWER = 2
    SOFTPLUS = 3
    CUSTOM = 4
    DECAY = -1  # exp(-t) with no residual: minimising it finds a gamma with every t positive


ctypedef void (*ScaleCallback)(
    void* context, int count, const double* t, double* s, double* s1, double* s2
) noexcept nogil


cdef struct Scale:
    ScaleKind kind
    bint bounded  # the domain is t > 0
    double exponent
    ScaleCallback callback
    void* context
    # The rest is set by scales.set_units. The user's t is origin + unit * the working t.
    double origin
    double unit
    double sigma  # the unit of s
    double log_sigma
    double level  # the working t at which s is the residual standard deviation of OLS
    double floor  # s is held at this, so that 1/s stays within reach of rounding
    double zero  # a smaller s counts as zero


cdef enum Intercept:
    NO_INTERCEPT = 0
    ADD_INTERCEPT = 1
    AUTO_INTERCEPT = 2


cdef enum CovarianceKind:
    NO_COVARIANCE = 0
    HC0 = 1
    HC1 = 2
    HC3 = 3
    CLUSTER = 4
    HAC = 5


cdef enum Assumption:
    NOTHING = 0
    RIGHT_MEAN = 1
    RIGHT_MEAN_AND_VARIANCE = 2


cdef enum:  # the solver's accelerators, as flags
    PILOT = 1
    WORKING_SET = 2
    REPEATED_ROWS = 4
    PRIMAL_DUAL = 8
    JUMPS = 16
    HESSIAN_REUSE = 32
    BFGS = 64


cdef struct Monitor:
    # Called on the caller's thread between pieces of work. True stops the fit.
    bint (*interrupted)(void* context) noexcept nogil
    void (*iteration)(void* context, double loss, double step) noexcept nogil  # or NULL
    void* context


cdef struct RowSink:
    # Receives row positions on the caller's thread, in increasing order.
    void (*accept)(void* context, int64_t row) noexcept nogil
    void* context


# ---- Working coordinates

cdef enum:
    CONSTANT_COLUMN = -1
    OUTCOME_COLUMN = -2


cdef struct Side:
    # How the working columns of the mean, or of the scale, come from the input:
    # mix @ ((input[source] - centre) * factor).
    int width  # regressors
    int count  # regressors, and y after them on the mean's side
    int* source
    double* centre
    double* factor
    double* mix  # lower triangular, count by count
    bint mixed  # false where mix is the identity


cdef struct Design:
    Side x
    Side z  # a copy of x, less y, where shared
    bint shared
    bint sparse  # whitening would cost many times the fit
    Scale scale
    bint weighted  # by more than counts
    bint sampling_weights  # and not only by the efficient step
    double weight_factor  # brings the sampling weights near 1
    const double* first  # in the efficient step, the theta whose scales divide the weights
    bint shrunk  # a panel has Data.added as its last column
    double added_unit
    # The added term's quadratic forms, as inverse Cholesky factors: X's, then Z's if there are two.
    const double* roots
    int root_count
    double loss_at_ols  # the mean, with a constant scale: 1 unless shrunk
    int version  # changes whenever converted rows go stale


# ---- Sweeps

cdef enum:  # flags for Request.want
    GRAM = 1  # of each side's working columns, returned in Sums.hessian
    GRADIENT = 2  # with the loss and the other scalars
    HESSIAN = 4
    MEAT = 8
    ABSOLUTE = 16  # with GRADIENT: in place of the gradient, the sum of z |r|
    SCORES = 32  # into Request.totals; or, with MEAT, the meat as one whole lower triangle
    DRIFT = 64  # with HESSIAN: in its place, the gradient's derivative in Design.first
    LEAVE_OUT = 128  # with MEAT: that of one-step leave-one-out scores
    COMPARE = 256  # as SCORES, for those of the comparison with OLS
    LEVERAGE = 512  # under Design.roots, which the source then keeps as its rows' Data.added
    COMBINATION = 1024  # with GRADIENT: those of half the squares of x'beta and z'gamma
    PRECISION = 2048  # with GRAM and GRADIENT: those of the Gaussian likelihood, in beta alone
    DUALS = 4096  # with GRADIENT and HESSIAN: in their place, the primal-dual system
    REACHES = 8192  # of the primal-dual steps for Request.targets


cdef enum Selection:
    ALL_ROWS
    BULK_ROWS  # low <= t <= high; the others go to the sink
    ORDINARY_ROWS  # not on the boundary; the others go to the sink
    BOUNDARY_ROWS


cdef enum OlsErrors:
    WHITE
    LEAVE_ONE_OUT
    CLASSICAL


cdef struct Request:
    int want
    const Design* design
    const double* theta
    double barrier  # its weight, mu
    int stride  # visit every stride-th block; 1 where there is a sink
    # Where origin is given, a t below keep * its value there abandons the sums.
    const double* origin
    double keep
    Selection selection
    double low
    double high
    double move  # for LEAVE_OUT, the largest to trust to one step
    const double* limit  # the end of the barrier path, or NULL
    const double* owned  # a direction of gamma that only boundary rows identify, or NULL
    const RowSink* sink
    bint semidefinite  # take the Hessian's s2 term without its sign
    Assumption assume
    const double* correction  # takes the first step's scores out of the efficient step's
    const int64_t* groups  # NULL puts each row in its own
    double* totals
    bint by_group  # the source knows the groups, and returns their meat and their number
    int way  # which of its groupings
    const double* bread  # its diagonal blocks folded into their lower triangles
    # Set by the source of absorbed effects: tables of those in x and y, and in v, or NULL.
    const Absorbed* absorbed
    const double* mean_effects
    const double* scale_effects
    # With DUALS, `step` is the last one, or NULL at the start. With REACHES it is two of gamma: the
    # step for mu = 0, and its change with mu.
    const double* step
    double length  # the share of the last step that theta took
    double* duals  # room for two numbers for each row
    const double* targets
    # With LEVERAGE:
    double* leverages  # set by the source
    const double* level_leverages  # of each absorbed level, for a weight of 1
    # With COMPARE:
    const double* projections
    OlsErrors ols_errors
    bint robust_score  # take all the products of the scores for a constant scale


cdef struct Sums:
    # Weighted sums, not means. The barrier is left out of all but hessian and its own two fields.
    double weight
    double loss
    double inverse_scale
    double least_scale
    double greatest_scale
    double explained  # of the added term over s^2
    double log_levels  # with PRECISION: the absorbed effects' part of the log determinant
    double leverage[2]  # in X, and the larger of that and Z's
    double barrier  # of -log t
    double vanished  # rows whose scale counts as zero
    double strained  # those whose scale is held at the floor, far under their residual
    double lowest  # the smallest t, where the scale is bounded or DECAY
    double reach  # if the sums were abandoned, the largest share of itself that a t lost; else 0
    double observations  # with GRAM; with DUALS, the weight of the rows that have duals
    double gap  # with DUALS: of each multiplier times its t
    double reaches[TARGETS]  # the largest share of itself that a t loses over each target's step
    double rise  # and that it gains, for mu = 0
    double groups  # with Request.by_group
    double movement  # with LEAVE_OUT: the steps' squared lengths under the Hessian
    double mobility  # and the largest squared share of s that a step of length 1 moves a row by
    double* gradient
    double* barrier_gradient  # in gamma
    double* hessian  # packed: see sums.pxd
    double* meat


cdef struct Source:
    # All that the solver knows of the rows.
    void* context
    int64_t rows
    int64_t dual_rows  # those for which it can keep duals
    bint samples  # it takes a stride above 1
    bint distant  # a sweep costs the same whatever it sums
    Status (*sweep)(void* context, const Request* request, Sums* sums) noexcept nogil
    # Set a centre and a factor for every column of the design.
    Status (*locate)(void* context, Design* design) noexcept nogil
    # Estimate the rows below request.low. Then set it, and .high, so that about `count` lie beyond.
    Status (*find_tails)(void* context, Request* request, int count, double* below) noexcept nogil
    # A source of just the given rows, valid until the next call. NULL where there can be none.
    Source* (*subset)(void* context, const int64_t* rows, int count) noexcept nogil


# ---- A whole fit

cdef struct Options:
    Scale scale
    Intercept intercept[2]  # for X and for Z
    bint drop_collinear
    # For X and for Z: each column's rounding as a root mean square, or NULL for that of doubles.
    const double* rounding[2]
    bint efficient
    bint shrink
    bint takes_rounds  # if shrunk
    CovarianceKind covariance
    Assumption assume
    Grouping groupings[MAX_GROUPINGS]
    int grouping_count
    int64_t lags
    bint compare
    const Absorbed* absorbed  # or NULL
    const double* start  # laid out as Result.params, or NULL
    int start_size
    bint stay  # take the start as the estimate
    double tolerance
    int max_iterations
    int threads  # 0 for the default
    int disabled  # accelerators, which only tests and benchmarks switch off
    bint in_advance  # the buffer holds even what few fits need, so that a fit never allocates
    Monitor monitor
    Source* source  # takes the place of the data's rows, or NULL


cdef struct Report:
    Status status
    int iterations
    int rounds  # that a shrunk fit took
    bint unsettled  # its added term still swamps some rows' residuals
    double observations
    double sweeps  # passes over the data, a partial one counted by its share
    double hessians  # those of them that took a Hessian
    double loss
    double ols_loss
    double scale_range[2]  # over the rows
    int64_t boundary_rows
    # Each pair is for the mean, then the scale.
    bint added_constant[2]
    bint has_constant[2]
    int width[2]  # working columns
    int unidentified  # directions that only boundary rows, or rows of leverage 1, identify
    int flat  # or that nothing does
    int64_t leverage_rows  # rows of leverage 1, which only HC3 looks for
    int64_t first_leverage_row
    int64_t failed_refits
    bint singular  # the Hessian has no inverse, so the covariance is NaN
    int collinear_side
    bint nearly_collinear  # that side is, but for Options.rounding
    int influential_rows
    bint effects_unsolved
    bint two_valued  # y is
    double score_statistic  # for a constant scale, with Options.compare; NaN if there is none
    int zero_errors[2]  # coefficients whose variance is zero, as where boundary rows fix them


cdef struct Result:
    # With p parameters: an added constant, then every input column, for the mean and then the
    # scale. Matrices are row-major and dense. Any pointer but report and params may be NULL.
    Report* report
    double* params
    double* relation  # among collinear columns: each one's share in it, a constant's first
    # For X, then any Z of its own, a row for each input column. That of a dropped one is the
    # relation that the data keep to, of size 1: a constant, and then a weight for each column.
    double* relations
    double* se
    double* cov
    unsigned char* dropped  # a flag for each parameter
    # With q working parameters, in which the covariance is well conditioned:
    double* basis  # p by q, d params / d working
    double* working_params
    double* working_cov  # q by q
    double* unidentified  # a row of q for each
    double* bread  # q by q: a row's influence is -basis @ bread @ basis.T @ its weighted score
    double* first_params  # of the efficient step, laid out as params
    double* correction  # q by q: its Request.correction
    # With Options.compare, 3 rows by the mean's kept columns: OLS, its errors, the difference's.
    double* comparison
    double* influential  # the rows of high weighted leverage, of which there are under 2 p
    double* shrinkage  # q by q: see write_shrinkage
    double* scale_root  # its product with a row of Z has that row's leverage as its squared norm
    double* added  # to each row's squared residual
    # For each absorbed level: its effect, its sum of weight / s, and its effect in each x.
    double* effects
    double* gram_factors  # those of factor_gram, for the mean and then for the scale
    RowSink boundary


cdef inline bint has_estimate(Status status) noexcept nogil:
    return status == OK or status == NOT_CONVERGED


cdef inline bint interrupted(const Monitor* monitor) noexcept nogil:
    return monitor.interrupted != NULL and monitor.interrupted(monitor.context)


cdef inline bint has_constant_scale(const Design* design) noexcept nogil:
    return design.z.width == 1 and design.z.source[0] == CONSTANT_COLUMN
