# What a whole fit is asked to do, and where it puts its results.

from libc.stdint cimport int64_t

from mvr._engine.base.predictions cimport Predictive
from mvr._engine.base.request cimport Source
from mvr._engine.base.types cimport (
    HC3,
    JACKKNIFE,
    MAX_GROUPINGS,
    Absorbed,
    Assumption,
    CovarianceKind,
    Grouping,
    Intercept,
    Monitor,
    RowSink,
    Scale,
    Status,
    Tally,
)


cdef struct Options:
    Scale scale
    Intercept intercept[2]  # for X and for Z
    bint drop_collinear
    const unsigned char* droppable  # X's and then Z's columns that it may drop; or NULL for all
    # For X and for Z: each column's rounding as a root mean square, or NULL for that of doubles.
    const double* rounding[2]
    bint efficient
    bint shrink
    CovarianceKind covariance
    Assumption assume
    Grouping groupings[MAX_GROUPINGS]
    int grouping_count
    int64_t lags
    const int64_t* times  # of the periods, rising; or NULL if each is one after the last
    bint compare
    bint tests_scale  # find the score statistic
    bint is_resample  # of a fit that already knows which coefficients a lone unit decides
    const Absorbed* absorbed  # or NULL
    const double* start  # laid out as Result.params, or NULL
    int start_size
    bint stay  # take the start as the estimate
    double tolerance
    int max_iterations
    int threads  # 0 for the default
    # Accelerators that tests and benchmarks switch off, or switch on at any size.
    int disabled
    int forced
    bint in_advance  # the buffer holds the table of repeated rows too, so a fit never allocates
    Monitor monitor
    Source* source  # takes the place of the data's rows, or NULL
    const Tally* tally  # of that source's rows, by the time that the covariance is found


cdef struct Report:
    Status status
    int flags  # see flags.pxd
    int iterations
    int rounds  # that a shrunk fit took
    double observations
    double effective_rows  # Kish's count of them, in which a row of little weight counts for little
    double residual_share  # 1 less the weighted mean of the rows' leverages
    double sweeps  # passes over the data, a partial one counted by its share
    double hessians  # those of them that took a Hessian
    double loss
    double ols_loss
    double lower_loss  # that of another minimum which the solver came across; or 0
    double scale_range[2]  # over the rows off the boundary
    Predictive predictive
    int64_t boundary_rows
    # Each pair is for the mean, then the scale.
    bint added_constant[2]
    bint has_constant[2]
    int width[2]  # working columns
    int unidentified  # directions without an error: those that only boundary rows identify,
    int flat  # those that nothing does,
    int lone  # and those that a single row or cluster does
    int collinear_side
    int influential_rows
    int zero_errors[2]  # coefficients whose variance is zero or is lost in rounding. They get NaN
    # These are infinite where there are no clusters.
    double effective_clusters  # the fewest in any way, with one of little weight counted as a part
    double cluster_degrees  # of freedom for t and F, which the jackknife's own never exceed
    double observation_degrees  # the most that a new observation's t can have
    int64_t periods  # under HAC
    int64_t lags
    # The score test of a constant scale, with Options.tests_scale.
    double score_statistic  # NaN if there is none
    double score_groups  # that are independent; infinite for rows
    double score_ceiling  # the most that its statistic can be


cdef struct Result:
    # With p parameters: an added constant, then every input column, for the mean and then the
    # scale. Matrices are row-major and dense. Any pointer but report and params may be NULL.
    Report* report
    double* params
    double* relation  # among collinear columns: each one's share in it, a constant's first
    # For X and for Z, a row for each input column. That of a dropped one is the
    # relation that the data keep to, of size 1: a constant, and then a weight for each column.
    double* relations[2]
    double* se
    double* cov
    double* degrees  # of freedom, under the JACKKNIFE
    # For each parameter, whether it
    unsigned char* dropped  # was left out as collinear,
    unsigned char* undecided  # moves along a direction that has no standard error,
    unsigned char* errorless  # has a variance of zero but for rounding,
    unsigned char* repaired  # or had its error changed by the repair of the covariance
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
    int64_t* influential  # the rows of high weighted leverage, of which there are under 2 p
    double* shrinkage  # q by q: see write_shrinkage
    # Each has a row for each of its side's parameters, and a column for each working one.
    double* mean_root  # see find_mean_root. With NULL, the fit has no shape and trusts its scale
    double* scale_root  # see find_scale_root
    double* added  # to each row's squared residual
    # For each absorbed level: its effect, its sum of weight / s, and its effect in each x.
    double* effects
    RowSink boundary


cdef inline bint leaves_out(const Options* options) noexcept nogil:
    return options.covariance == HC3 or options.covariance == JACKKNIFE


cdef inline int clustering_ways(const Options* options) noexcept nogil:
    """The groupings that are no intersection of others, which come first; 1 if there is none."""
    return 1 + (options.grouping_count > 1) + (options.grouping_count > 3)


cdef inline bint turns_on(const Options* options, int accelerator, bint pays) noexcept nogil:
    return not options.disabled & accelerator and (pays or options.forced & accelerator)
