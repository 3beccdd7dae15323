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
    COMPARISON  # the same for the comparison with OLS, and the GRADIENT for its score test
    LEAVE_OUT  # the MEAT of the scores that give Newton's step without each row
    SHARES  # the powers of each row's share in each coefficient; as for SCORES, their groups' sums


cdef enum:  # flags for Request.outputs, one for each array of Sums
    GRADIENT = 1
    HESSIAN = 2
    MEAT = 4
    GRAM = 8


cdef enum Selection:
    ALL_ROWS
    BULK_ROWS  # low <= t <= high; the others go to the sink
    STEADY_ROWS  # of a grade under LeaveOut.least_grade; the others go to the sink
    ORDINARY_ROWS  # not on the boundary; the others go to the sink
    BOUNDARY_ROWS


cdef struct Filter:
    # Which rows are summed.
    Selection selection
    double low  # the range of t in the bulk
    double high
    const double* limit  # the end of the barrier path, where a boundary row's t is zero; or NULL
    const RowSink* sink  # gets the rows that are left out or marked; or NULL


cdef struct Guard:
    # Abandons the sums if a step has taken some t too near zero, and sets Greatest.reach instead.
    const double* origin  # theta before the step, or NULL for no guard
    double keep  # the share of its value at the origin that every t must keep
    double clear  # a t above this is sure to have kept it


cdef struct Grouped:
    # For SCORES, COMPARISON and SHARES: sums of the scores over clusters or periods.
    const int64_t* codes  # each row's group. NULL puts each row in its own
    double* totals  # a row for each group, to add its scores to; or NULL for their outer products
    const double* steps  # with SCORES, a row for each group. Its Hessian times that is summed
    bint by_source  # the source knows the groups itself, and returns their meat and their number
    int way  # then which of its groupings


cdef enum:
    # A row's grade is MIDDLE_GRADE plus the binary exponent of its mobility, or else REFIT. Its
    # mobility is the largest squared share of s that a step of length 1 can move it by.
    MIDDLE_GRADE = 128
    REFIT = 255


cdef struct LeaveOut:
    const double* bread  # the inverse Hessian, its diagonal blocks folded into lower triangles
    double move  # a row whose step has a larger squared length is to be refitted
    double scale_move  # and so is one whose step moves its own scale by a larger share
    unsigned char* grades  # one for each row, and room for the last block's padding
    int least_grade


cdef struct Effects:
    # Set by the source of absorbed effects, and NULL otherwise. A table has a row for each level.
    const Absorbed* absorbed
    const double* mean  # the table of the effects in x and y
    const double* scale  # that of the effects in v = z s1 e, for a Hessian or for scores
    const double* leverages  # with LEVERAGES: each level's, for a weight of 1


cdef enum OlsErrors:
    WHITE
    LEAVE_ONE_OUT
    CLASSICAL


cdef struct Compare:
    # For COMPARISON.
    const double* projections  # laid out as Projections, in kernels/comparison.pxd
    OlsErrors ols_errors
    bint robust_score  # the test of a constant scale needs all the products of its scores


cdef struct Shares:
    # For SHARES. Row j of each has p values: the mean's j-th row, and then the scale's.
    const double* projections  # from a row's columns to its shares
    const double* roots  # and to values whose squares sum to its leverage; or NULL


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
    const double* bread  # multiplies each score, so that the MEAT is the sandwich; or NULL
    const double* baseline  # the beta from which Greatest.shift is measured, or NULL
    double* leverages  # with LEVERAGES: where the source has them written, one for each row
    double least_weight  # with LEVERAGES: a lighter row counts as a share of an observation
    Filter rows
    Guard guard
    Grouped groups
    LeaveOut leave_out
    Effects effects
    Compare compare
    Shares shares


# The next three hold only doubles. Parts of a sweep are combined as their names say, so a new field
# needs no code but that which sums it.

cdef struct Least:
    double t  # where the scale is bounded or DECAY
    double scale


cdef struct Greatest:
    double scale
    double reach  # if the Guard abandoned the sums, the share of itself that a t lost; else 0
    double shift  # positive if a row's mean is far from that under Request.baseline
    double remoteness  # the weighted sum of a row's squares of z, if the request asks for it
    double mobility  # with LEAVE_OUT, or Shares.roots
    double movement  # with LEAVE_OUT: the squared length of a row's step, under the Hessian


cdef struct Total:
    double weight
    double loss
    double inverse_scale  # of 1/s, which sets the unit in which a step's length is judged
    double barrier  # of -log t
    double vanished  # the weight of the rows whose scale counts as zero
    double explained  # of a shrunk fit's added term over s^2
    double observations  # with GRAM or LEVERAGES
    double squared_weight  # with GRAM, or with the moments: of each sampling weight's square
    double moments[3]  # with a MEAT, SCORES or SHARES: of 1, e^2 and e^4, where a row has a score
    double log_levels  # with LIKELIHOOD: the absorbed effects' part of the log determinant
    double leverage[2]  # of each row's leverage in the whole mean, and of its Data.added
    double movement  # with LEAVE_OUT
    double groups  # with Grouped.by_source, their number


cdef struct Sums:
    # Weighted sums, not means. The barrier enters only the Hessian and its own two fields.
    Least least
    Greatest greatest
    Total total
    double* gradient
    double* barrier_gradient  # in gamma
    double* powers  # with SHARES: the p sums of their squares, and then of their fourth powers
    double* hessian  # packed: see sums.pxd
    double* meat
    double* gram  # in the Hessian's memory, as no kind of sweep has both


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
