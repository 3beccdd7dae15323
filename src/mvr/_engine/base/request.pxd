# What the solver asks of the rows, and what it gets back.
#
# A sweep is one pass over the rows. A Source answers each Request with one sweep, which fills Sums.

from libc.stdint cimport int64_t
from libc.string cimport memset

from mvr._engine.base.types cimport TARGETS, Absorbed, Assumption, Design, RowSink, Status


cdef enum:  # flags for Request.want
    GRAM = 1  # the Gram matrix of each side's working columns, returned in Sums.hessian
    GRADIENT = 2  # the gradient, with the loss and the other scalars of Sums
    HESSIAN = 4
    MEAT = 8  # the sum of the outer products of the rows' gradients, or scores
    ABSOLUTE = 16  # with GRADIENT: in place of the gradient, the sum of z |r|
    SCORES = 32  # the scores, into Grouped.totals; or, with MEAT, the meat as one lower triangle
    DRIFT = 64  # with HESSIAN: in its place, the gradient's derivative in Design.first
    LEAVE_OUT = 128  # with MEAT: the meat of one-step leave-one-out scores
    COMPARE = 256  # as SCORES, for the scores of the comparison with OLS
    LEVERAGE = 512  # the leverages under Design.roots, which the source keeps as Data.added
    COMBINATION = 1024  # with GRADIENT: for half the squares of x'beta and z'gamma as the loss
    PRECISION = 2048  # with GRAM and GRADIENT: for the Gaussian likelihood, in beta alone
    DUALS = 4096  # with GRADIENT and HESSIAN: in their place, the primal-dual system
    REACHES = 8192  # how far the primal-dual step for each of DualStep.targets lowers a t


cdef enum Selection:
    ALL_ROWS
    BULK_ROWS  # low <= t <= high; the others go to the sink
    ORDINARY_ROWS  # not on the boundary; the others go to the sink
    BOUNDARY_ROWS


cdef struct Filter:
    # Which rows are summed.
    Selection selection
    double low  # the range of t in the bulk. With LEAVE_OUT, rows outside it are refitted sooner
    double high
    const double* limit  # the end of the barrier path, where a boundary row's t is zero; or NULL
    const RowSink* sink  # gets the rows that are left out or marked; or NULL


cdef struct Guard:
    # Abandons the sums if a step has taken some t too near zero, and sets Sums.reach instead.
    const double* origin  # theta before the step, or NULL for no guard
    double keep  # the share of its value at the origin that every t must keep


cdef struct Grouped:
    # For SCORES and COMPARE: sums of the scores over clusters or periods.
    const int64_t* codes  # each row's group. NULL puts each row in its own
    double* totals  # a row for each group, to add its scores to; or NULL for their outer products
    bint by_source  # the source knows the groups itself, and returns their meat and their number
    int way  # then which of its groupings


cdef struct LeaveOut:
    # For LEAVE_OUT.
    const double* bread  # the inverse Hessian, its diagonal blocks folded into lower triangles
    double move  # a row whose step has a larger squared length is marked, to be refitted
    double scale_move  # and so is one whose step moves its own scale by a larger share


cdef struct Effects:
    # Set by the source of absorbed effects, and NULL otherwise. A table has a row for each level.
    const Absorbed* absorbed
    const double* mean  # the table of the effects in x and y
    const double* scale  # that of the effects in v = z s1 e, for a Hessian or for scores
    const double* leverages  # with LEVERAGE: each level's, for a weight of 1


cdef struct DualStep:
    # For DUALS and REACHES.
    double* duals  # room for two numbers for each row, which one DUALS sweep leaves for the next
    # With DUALS, the last step of theta, or NULL at the start. With REACHES, two vectors for gamma:
    # the step for mu = 0, and its change with mu.
    const double* step
    double length  # the share of the last step that theta took
    const double* targets  # TARGETS values of mu


cdef enum OlsErrors:
    WHITE
    LEAVE_ONE_OUT
    CLASSICAL


cdef struct Compare:
    # For COMPARE.
    const double* projections  # laid out as Projections, in kernels/comparison.pxd
    OlsErrors ols_errors
    bint robust_score  # the test of a constant scale needs all the products of its scores


cdef struct Request:
    # A request starts as zeros, and a caller sets only the parts that its flags need.
    int want  # the flags above
    const Design* design  # how input rows become working columns
    const double* theta  # beta, then gamma. NULL for sums that need none, as the first Gram matrix
    int stride  # sum only one row in so many; 1 where there is a sink
    double barrier  # mu, the weight of the barrier -log t; 0 for none
    bint semidefinite  # take the Hessian's s2 term without its sign
    Assumption assume  # simplifies the Hessian and the meat
    const double* owned  # a direction of gamma that only boundary rows identify, or NULL
    const double* correction  # takes the first step's scores out of the efficient step's, or NULL
    double* leverages  # with LEVERAGE: where the source has them written, one for each row
    Filter rows
    Guard guard
    Grouped groups
    LeaveOut leave_out
    Effects effects
    DualStep dual
    Compare compare


cdef struct Sums:
    # Weighted sums, not means. The barrier enters only the Hessian and its own two fields.
    double weight
    double loss
    double inverse_scale  # of 1/s, which sets the unit in which a step's length is judged
    double least_scale
    double greatest_scale
    double explained  # of a shrunk fit's added term over s^2
    double log_levels  # with PRECISION: the absorbed effects' part of the log determinant
    double leverage[2]  # of each row's leverage in X, and of the larger of that and its one in Z
    double barrier  # of -log t
    double vanished  # the weight of the rows whose scale counts as zero
    double strained  # that of the rows whose scale is held at the floor, far under their residual
    double lowest  # the smallest t, where the scale is bounded or DECAY
    double reach  # if the Guard abandoned the sums, the largest share of itself that a t lost
    double observations  # with GRAM; with DUALS, the weight of the rows that have duals
    double gap  # with DUALS: of each multiplier times its t
    double reaches[TARGETS]  # the largest share of itself that a t loses over each target's step
    double rise  # the largest share of itself that a t gains over the step for mu = 0
    double groups  # with Grouped.by_source, their number
    double movement  # with LEAVE_OUT: of the steps' squared lengths under the Hessian
    double mobility  # and the largest squared share of s that a step of length 1 moves a row by
    double* gradient
    double* barrier_gradient  # in gamma
    double* hessian  # packed: see sums.pxd
    double* meat


cdef struct Source:
    # All that the solver knows of the rows.
    void* context
    int64_t rows
    int64_t dual_rows  # the rows for which it can keep duals
    bint samples  # it takes a stride above 1
    bint distant  # a sweep costs the same whatever it sums
    Status (*sweep)(void* context, const Request* request, Sums* sums) noexcept nogil
    # Set a centre and a scaling for every column of the design.
    Status (*locate)(void* context, Design* design) noexcept nogil
    # Estimate how many rows are below request.rows.low. Then set low and high so that about
    # `count` rows lie beyond each.
    Status (*find_tails)(void* context, Request* request, int count, double* below) noexcept nogil
    # A source of just the given rows, valid until the next call. NULL where there can be none.
    Source* (*subset)(void* context, const int64_t* rows, int count) noexcept nogil


cdef inline Request request_for(const Design* design, const double* theta, int want) noexcept nogil:
    cdef Request request
    memset(&request, 0, sizeof(Request))
    request.want, request.design, request.theta, request.stride = want, design, theta, 1
    return request
