# What the solver asks of the rows, and what it gets back.
#
# A sweep is one pass over the rows. A Source answers each Request with one sweep, which fills Sums.

from libc.stdint cimport int64_t
from libc.string cimport memset

from mvr._engine.base.types cimport Absorbed, Assumption, Design, RowSink, Status


cdef enum SweepKind:
    # What a sweep sums. Each line gives the outputs that the kind has.
    LOSS  # its GRADIENT, its HESSIAN, and the MEAT: the outer products of the rows' gradients
    COLUMNS  # the GRAM matrices of the working columns
    ABSOLUTE_RESIDUALS  # the GRADIENT in gamma of the sum of t |r|
    COMBINATION  # the GRADIENT of a loss that is half the squares of x'beta and of z'gamma
    LIKELIHOOD  # the Gaussian one's GRADIENT in beta, and the GRAM matrices under 1 / s^2
    LEVERAGES  # none: the source keeps each row's, under Design.roots, as Data.added
    DRIFT  # the mixed HESSIAN of the efficient step's loss, in theta and in Design.first
    SCORES  # the MEAT of the rows' gradients, or scores; or else their sums in Grouped.totals
    COMPARISON  # the same for the comparison with OLS
    SCALE_TEST  # the SCALE_SCORES, and as for SCORES their MEAT or their groups' sums
    # The GRADIENT, and the powers of the rows' shares in each coefficient. By rows, the MEAT of the
    # jackknife's enlarged scores; by clusters, their sums of the plain scores and of the shares.
    LEAVE_OUT
    RESIDUALS  # their HISTOGRAM, once standardised


cdef enum:  # flags for Request.outputs, one for each array of Sums
    GRADIENT = 1
    HESSIAN = 2
    MEAT = 4
    GRAM = 8
    # A sweep of the LOSS can take these along.
    SCALE_SCORES = 16  # the sums of z (u^2 - 1) and then that of (u^2 - 1)^2, for OLS's residual u
    INFORMATION = 32  # the Gram matrix of z under s1^2 / s, which the Hessian has on average
    MOVES = 64  # that under (s1 / max(s, Request.mean_scale))^2, which tells how far scales move
    HISTOGRAM = 128  # see kernels/histogram.pxd
    BLENDED = 256  # no array of its own: the HESSIAN is that of blend_hessian


cdef enum Selection:
    ALL_ROWS
    BULK_ROWS  # low <= t <= high; the others go to the sink
    ORDINARY_ROWS  # not on the boundary; the others go to the sink
    BOUNDARY_ROWS


cdef struct Unit:
    # What a covariance takes to be independent: a cluster, or else a row.
    const int64_t* codes  # each row's cluster; NULL for a row
    int64_t number


cdef struct Filter:
    # Which rows are summed.
    Selection selection
    double low  # the range of t in the bulk
    double high
    const double* limit  # the end of the barrier path, where a boundary row's t is zero; or NULL
    const RowSink* sink  # gets the rows that are left out or marked; or NULL
    bint holds_boundary  # a boundary row has no score, and its curvature only keeps it there
    const int64_t* listed  # the only rows to read, in order; or NULL for all
    int64_t count  # of those
    const Unit* omitted  # with absorbed effects: they are fitted anew without it; or NULL


cdef struct Guard:
    # Abandons the sums if a step has taken some t too near zero, and sets Greatest.reach instead.
    const double* origin  # theta before the step, or NULL for no guard
    double keep  # the share of its value at the origin that every t must keep
    double clear  # a t above this is sure to have kept it


cdef enum:
    QUEUED_ROWS = 8  # reading a vector stalls straight after its values were written one by one


cdef struct Window:
    # The periods that are within the lags of each other. See kernels/window.pxd.
    int count  # of the scores
    int pitch  # that count, in whole vectors
    bint only_squares  # are wanted, and no other products
    int64_t length  # of a period's stay
    const int64_t* calendar  # each period's time; or NULL for its number
    int64_t now
    double* sum  # of the members' totals
    double* integral  # of that sum, up to now
    double* members  # a ring: each one's totals, and then the integral when it entered
    int64_t* times  # at which they entered
    int64_t room
    int64_t first
    int64_t size
    double* meat  # a lower triangle, with rows of that pitch
    # The scores of rows that are yet to enter.
    double* queue
    int64_t queued_rows[QUEUED_ROWS]
    int queued


cdef struct Grouped:
    # Sums of the scores over clusters or periods.
    const int64_t* codes  # each row's group. NULL puts each row in its own
    double* totals  # a row for each group, to add its scores to; or NULL for their outer products
    Window* window  # takes each row as a period, so that the totals need not be kept; or NULL
    const double* steps  # with SCORES, a row for each group. Its Hessian times that is summed
    bint by_source  # the source knows the groups itself, and returns their meat and their number
    int way  # then which of its groupings
    # With COLUMNS: each group's weight is multiplied by this power of a random number of its own.
    int power
    int draw  # which set of such numbers
    bint by_rows  # any codes then only tell the rows apart


cdef struct Members:
    # Where a row stands for a group of equal rows: each one's y, less the row's own.
    const double* deviations  # with room for a vector beyond the last
    const int64_t* starts  # of each group, and then the end of the last
    int64_t count  # of the groups. The rows after so many stand for none


cdef struct LeaveOut:
    const double* forms  # laid out as Forms, in kernels/shares.pxd
    double* shares  # by clusters: a row of share_count sums for each. NULL by rows
    const Members* members  # set by the source of repeated rows, and NULL otherwise


cdef enum:  # the powers of a row's share A in a coefficient
    SQUARE
    FOURTH
    # The same of A / s for the mean, and of A / sqrt(1 - min(hz, 1/2)) for the scale.
    OTHER_SQUARE
    OTHER_FOURTH
    POWERS


cdef struct Effects:
    # Set by the source of absorbed effects, and NULL otherwise. A table has a row for each level.
    const Absorbed* absorbed
    const double* mean  # the table of the effects in x and y
    const double* scale  # that of the effects in v = z s1 e, for a Hessian or for scores
    const double* leverages  # with LEVERAGES: each level's, for a weight of 1
    const double* weights  # with LEAVE_OUT: each level's sum of them, over s
    const double* expected_squares  # with SCALE_TEST: those of Absorbed


cdef enum OlsErrors:
    WHITE
    LEAVE_ONE_OUT
    CLASSICAL


cdef struct Compare:
    # For COMPARISON.
    const double* projections  # laid out as Projections, in kernels/comparison.pxd
    OlsErrors ols_errors


cdef enum Pairing:
    # Which scores a MEAT multiplies, in the efficient step. It has only one of the mixed blocks.
    OWN_SCORES
    FIRST_SCORES  # those of the first step
    SCALE_BY_FIRST_MEAN  # its own by the first step's, and this is the mixed block
    MEAN_BY_FIRST_SCALE


cdef struct Standardise:
    # For RESIDUALS, as in Predictive but in working units.
    double inflation
    double trust
    double log_pooled  # of the variance
    const double* mean_root  # of the variance of a fitted mean, and then its square; or NULL


cdef struct Request:
    # A request starts as zeros, and a caller sets only the parts that its kind needs.
    SweepKind kind
    int outputs
    const Design* design  # how input rows become working columns
    const double* theta  # beta, then gamma. NULL for sums that need none, as the first Gram matrix
    int stride  # sum only one row in so many; 1 where there is a sink
    double barrier  # mu, the weight of the barrier -log t; 0 for none
    bint remoteness  # set Greatest.remoteness
    bint squares_weights  # with COLUMNS: a sampling weight enters twice
    bint semidefinite  # take the Hessian's s2 term without its sign
    Assumption assume  # simplifies the Hessian and the meat
    const double* owned  # a direction of gamma that only boundary rows identify, or NULL
    const double* correction  # takes the first step's scores out of the efficient step's, or NULL
    Pairing pairing
    const double* bread  # multiplies each score, so that the MEAT is the sandwich; or NULL
    const double* baseline  # the beta from which Greatest.shift is measured, or NULL
    const double* ols  # its beta, for SCALE_SCORES
    double mean_scale  # for LEAVE_OUT and MOVES
    Standardise standardise
    double* leverages  # with LEVERAGES: where the source has them written, one for each row
    double least_weight  # with LEVERAGES: a lighter row counts as a share of an observation
    Filter rows
    Guard guard
    Grouped groups
    LeaveOut leave_out
    Effects effects
    Compare compare


# The next three hold only doubles. Parts of a sweep are combined as their names say, so a new field
# needs no code but that which sums it.

cdef struct Least:
    double t  # where the scale is bounded or DECAY
    double scale


cdef struct Greatest:
    double scale
    double reach  # if the Guard abandoned the sums, the share of itself that a t lost; else 0
    double shift  # positive if a row's mean is far from that under Request.baseline
    double curvature_share  # with Members: that of one of them along its own scale
    double is_void  # with LEAVE_OUT: the source has to be asked again
    double remoteness  # the weighted sum of a row's squares of z, if the request asks for it


cdef struct Total:
    double weight
    double loss
    double inverse_scale  # of 1/s, which sets the unit in which a step's length is judged
    double barrier  # of -log t
    double vanished  # the weight of the rows whose scale counts as zero
    double explained  # of a shrunk fit's added term over s^2
    double observations  # with GRAM, LEVERAGES or MOVES
    double squared_weight  # with GRAM or RESIDUALS: of each sampling weight's square
    double moments[3]  # with LEAVE_OUT or RESIDUALS: of 1, e^2 and e^4
    double log_variance  # with RESIDUALS
    double log_levels  # with LIKELIHOOD: the absorbed effects' part of the log determinant
    double leverage[2]  # of each row's leverage in the whole mean, and of its Data.added
    double groups  # with Grouped.by_source, their number


cdef struct Sums:
    # Weighted sums, not means. The barrier enters only the Hessian and its own two fields.
    Least least
    Greatest greatest
    Total total
    double* gradient
    double* barrier_gradient  # in gamma
    double* powers  # with LEAVE_OUT: p sums for each of the POWERS
    double* scale_scores
    double* scale_gram  # the INFORMATION or the MOVES; packed
    double* hessian  # packed: see sums.pxd
    double* meat
    double* gram  # in the Hessian's memory, as no kind of sweep has both
    double* histogram  # likewise in the meat's


cdef struct Source:
    # All that the solver knows of the rows.
    void* context
    int64_t rows
    bint samples  # it takes a stride above 1
    bint guesses  # given a Request.baseline, its ABSOLUTE_RESIDUALS are approximate
    bint distant  # a sweep costs the same whatever it sums
    Status (*sweep)(void* context, const Request* request, Sums* sums) noexcept nogil
    # Set a centre and a scaling for every column of the design.
    Status (*locate)(void* context, Design* design) noexcept nogil
    # Estimate how many rows are below request.rows.low. Then set low and high so that about
    # `count` rows lie beyond each.
    Status (*find_tails)(void* context, Request* request, int count, double* below) noexcept nogil
    # A source of just the given rows, valid until the next call. NULL where there can be none.
    Source* (*subset)(void* context, const int64_t* rows, int count) noexcept nogil


cdef inline Request request_for(
    const Design* design, const double* theta, SweepKind kind, int outputs
) noexcept nogil:
    cdef Request request
    memset(&request, 0, sizeof(Request))
    request.kind, request.outputs = kind, outputs
    request.design, request.theta, request.stride = design, theta, 1
    return request
