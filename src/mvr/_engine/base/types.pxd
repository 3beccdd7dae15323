# The records that pass between the parts of the engine, and the words that it uses.
#
#   t, s     a row's z'gamma, and its scale or standard deviation s(t)
#   theta    beta and then gamma, for the working columns
#   working  centred and scaled, and if need be whitened
#   block    up to BLOCK rows, converted to working columns
#   sweep    one pass over all the rows
#   factor   a column of labels whose effects are absorbed
#   chol     the lower triangle L of a Cholesky decomposition, with reciprocals on its diagonal

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset


cdef enum:
    BLOCK = 256  # the most rows that are handled at a time
    PITCH = 264  # doubles from one column of a block to the next; the gap spreads cache sets
    MAX_PARAMETERS = 4000
    MAX_FACTORS = 8  # that are absorbed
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
    BAD_WEIGHTS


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
    Array inflation  # of each squared residual: see Absorbed


cdef struct Grouping:
    const int64_t* codes  # each row's cluster or period, from 0. NULL puts each in its own
    int64_t count
    double sign  # of its meat in the sum: negative for the intersection of two clusterings


cdef struct Tally:
    # What a fit needs to know of rows that it cannot read, besides their sums.
    Data outcomes  # only y: its distinct values, or any three of them
    int64_t clusters[MAX_GROUPINGS]
    const double* totals[MAX_GROUPINGS]  # with weights: each cluster's sum of them, and its rows


cdef struct Absorbed:
    # Factors whose effects enter the mean. The rows are sorted by the first, every level has a row,
    # and but for Filter.omitted every row has weight.
    int count
    int64_t rows
    const int32_t* codes[MAX_FACTORS]
    int64_t offsets[MAX_FACTORS + 1]  # of each one's levels among all, and then their number
    # For each level, the share of its leverage that no earlier factor accounts for.
    const double* own_shares
    # Each row's squared residual is multiplied by its inflation, to put back what the effects take.
    # Where that is not enough, a shrunk fit's added term has the remaining share of their leverage.
    # NULL leaves all of it to the added term.
    const double* inflation
    const double* remainder
    double mean_inflation  # harmonic and weighted
    const double* leverage  # of each row in the effects, for a weight of 1. For Options.compare
    # The next two are for Options.tests_scale.
    const double* expected_squares  # of each row's residual under a constant scale, over their mean
    Grouping score_clusters  # for the score test, unless it takes those of the covariance
    bint is_nested[MAX_FACTORS]  # in the covariance's clusters, or else spanned by the first
    double degrees  # of freedom that the other factors take from HC1 and from clusters
    double rank  # the effects that are fitted
    bint unsolved  # taking them off x and y did not converge
    bint two_valued  # y took only two values before that


cdef struct Demeaned:
    double* columns  # x's and then y, less their effects; one after another
    double* effects  # a row for each level
    double* norms
    int redundant
    bint two_valued  # y takes only two values


# ScaleKind, Intercept, CovarianceKind and Assumption have the values that mvr.h gives them.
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
    JACKKNIFE = 6


cdef enum Assumption:
    NOTHING = 0
    RIGHT_MEAN = 1
    RIGHT_MEAN_AND_VARIANCE = 2


cdef enum:  # the solver's accelerators, as flags
    PILOT = 1
    WORKING_SET = 2
    REPEATED_ROWS = 4
    BFGS = 8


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
    # mix @ ((input[source] - centre) * scaling).
    int width  # regressors
    int count  # regressors, and y after them on the mean's side
    int* source
    double* centre
    double* scaling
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
    double weight_scaling  # brings the sampling weights near 1
    const double* first  # in the efficient step, the theta whose scales divide the weights
    bint shrunk  # a block has Data.added after its other columns
    bint inflated  # and then Data.inflation
    double mean_inflation  # as in Absorbed, or 1
    double added_unit
    # The added term's quadratic forms, as inverse Cholesky triangles: X's, then any for Z.
    # For entries, their squares follow.
    const double* roots
    int root_count
    double loss_at_ols  # the mean, with a constant scale: 1 unless shrunk or inflated
    int version  # changes whenever converted rows go stale


cdef inline Array vector_of(const double* values) noexcept nogil:
    cdef Array array
    memset(&array, 0, sizeof(Array))
    array.data, array.columns, array.row_stride = <const char*>values, 1, sizeof(double)
    return array


cdef inline double outcome_unit(const Side* mean) noexcept nogil:
    """The caller's y for a working y of 1, which is the root mean squared residual of OLS."""
    cdef int k = mean.width
    return 1 / (mean.scaling[k] * (mean.mix[k * mean.count + k] if mean.mixed else 1))


cdef inline bint has_estimate(Status status) noexcept nogil:
    return status == OK or status == NOT_CONVERGED


cdef inline bint interrupted(const Monitor* monitor) noexcept nogil:
    return monitor.interrupted != NULL and monitor.interrupted(monitor.context)


cdef inline bint has_constant_scale(const Design* design) noexcept nogil:
    return design.z.width == 1 and design.z.source[0] == CONSTANT_COLUMN


cdef inline bint has_entries(const Design* design) noexcept nogil:
    """Whether the rows stay sparse. Whitening fills in their zeros."""
    return design.sparse and not (design.x.mixed or design.z.mixed)
