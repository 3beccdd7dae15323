# Every tolerance and tuned constant of the engine, each with its reason.
#
# Real numbers are in working units: every column, and the residual of OLS, has a mean square of 1.
# "Empirical" marks a value found by trial. Those under "Cost" change the time, never the answer.


cdef extern from *:
    # ---- Columns

    # A residual this small beside the terms that it is the sum of is the data's own rounding.
    const double DEPENDENT "2e-14"
    # A relation sums to a constant, not to zero, from this many times that rounding. Empirical.
    const double CONSTANT_MARGIN "50.0"
    # A new row may miss a dropped column's relation by this many times Options.rounding, if it is
    # allowed 1e-9 of the relation's size.
    const double ROUNDED_RELATION "3e10"
    # A column with a smaller share of a relation is in it by rounding alone.
    const double RELATION_NOISE "1e-13"
    # A pivot of a Gram matrix is known to this share of its terms: a hundred roundings.
    const double GRAM_NOISE "1e-14"
    # Below this share it has under three digits, and another Gram matrix must decide.
    const double GRAM_RESOLUTION "1e-11"
    # Variance inflation up to which columns, and y, keep twelve digits without whitening.
    const double WELL_CONDITIONED "1e4"
    const double WELL_CONDITIONED_Y "1e5"
    # Sparse columns keep nine digits in the covariance, and their zeros. The estimate loses none.
    const double WELL_CONDITIONED_SPARSE "1e7"
    # A unit vector with more than this along a direction that the data leave open is not
    # identified. It is about the root of the rounding in the Gram matrix that gives the direction.
    const double NOT_IDENTIFIED "1e-7"

    # ---- Small matrices

    # A pivot under this share of its diagonal entry is rounding,
    const double PIVOT_NOISE "2e-15"
    # and one this many times further below zero shows an indefinite matrix. Empirical.
    const double NEGATIVE_PIVOT "1e3"
    # The least pivot for each unit of weight, so that a flat direction gives a finite step.
    const double PIVOT_FLOOR "1e-18"

    # ---- Scales that vanish

    # s is held above this, so that 1/s stays within reach of rounding.
    const double SCALE_FLOOR "1e-10"
    # s counts as zero below ZERO_PER_ROW times the rows, within these limits: one row's vanishing
    # scale must still show in a sum over all of them.
    const double ZERO_PER_ROW "1e-12"
    const double LEAST_ZERO "1e-8"
    const double GREATEST_ZERO "1e-5"

    # ---- Predicted scales

    # A t this far below zero, as a share of the sizes of its terms, is a zero with rounding.
    const double ZERO_T "1e-14"
    # In a fit with boundary rows, a scale under this share of the OLS loss counts as zero.
    const double VANISHED "1e-6"
    # A scale this many times beyond the range of the fit's own scales is reported.
    const double FAR_OUTSIDE "10.0"

    # ---- Newton's method

    # Armijo's condition, at its usual value (Nocedal and Wright, section 3.1).
    const double SUFFICIENT_DECREASE "1e-4"
    # Limits on how far one backtrack shortens the step, lest interpolation stall or overshoot.
    const double SHORTEST_BACKTRACK "0.2"
    const double LONGEST_BACKTRACK "0.5"
    # Relative changes of the loss below this may be rounding.
    const double LOSS_NOISE "1e-12"
    # The square of a few roundings of theta: a Newton decrement this small is noise.
    const double THETA_NOISE "1e-31"
    # The share of its value that each t must keep over a step. Empirical.
    const double STEP_KEEP "0.1"
    # A step is steep if it ends with this share of its first slope. Empirical.
    const double STEEP_SLOPE "0.3"
    # The longest multiple of a steep step to try: e**64 spans any ratio of scales.
    const double LONGEST_EXTENSION "64.0"
    # The floor under vanished scales puts kinks of up to this many times its size in the loss.
    const double KINK_SIZE "10.0"
    # With an indefinite Hessian, a step this short means a saddle. Empirical.
    const double SADDLE_DISTANCE "1e-4"
    # A step off a saddle that gains less than this share of the loss shows a flat valley instead.
    const double FLAT_GAIN "1e-10"
    # A step within the tolerance that moves theta by this many times the tolerance shows one too.
    const double FLAT_STEP "1e3"
    # The step off a saddle, which is long enough to leave its basin. Empirical.
    const double SADDLE_STEP "0.5"
    # The share of exp's gamma-beta block that a positive definite stand-in keeps. Empirical.
    const double STAND_IN_COUPLING "0.85"
    # A stand-in's ridge starts here and grows fourfold. Empirical.
    const double FIRST_RIDGE "1e-3"

    # ---- The jump of vanishing scales. All are empirical.

    const double FALL "0.5"  # two steps must each leave the least scale under this share of itself
    const double FIRST_LOOK "0.15"  # and under this, before a direction is sought;
    const double NEXT_LOOK "0.03"  # after a failure, under this share of what it was then
    const double FALLING_STEP "0.5"  # in log s, for a row that may be vanishing
    const double NULL_RIDGE "1e-10"  # between a Gram matrix's rounding and its true eigenvalues
    const double LEAST_DIRECTION "1e-6"  # a shorter one is what the ridge left of the others
    const double SHORT_JUMP "8.0"  # in such steps
    const double PAST_FLOOR "1.5"  # a long one goes so many further, for the group's larger scales
    const double HELD_E "10.0"  # a residual of this many times the floor does not belong there
    const double FLOOR_RIDGE "1e-11"  # gives the direction curvature where the floor leaves none

    # ---- The barrier

    # Its first weight, mu: enough to lift every t well clear of zero. Empirical.
    const double FIRST_BARRIER "0.01"
    # Its last weight, at which the bias is far below the tolerance,
    const double LAST_BARRIER "1e-9"
    # unless some t would fall below that, when it may stop up to here,
    const double LOOSE_BARRIER "3e-8"
    # or below this, where r/t keeps only five digits.
    const double LEAST_T "1e-11"
    # The least share of the barrier's bias that the estimate keeps, so that every t is positive.
    const double FINAL_KEEP "1e-3"
    # A pilot fit stops at this weight, so as to end well inside the domain.
    const double PILOT_BARRIER "1e-3"
    # Under a root, t falls faster than mu. Past this mu / t**2 its curvature swamps the rest.
    const double ROOT_CURVATURE "1e10"
    # A step that would take this many times its value from a t has met no curvature but the
    # barrier's. Empirical.
    const double FLAT_REACH "80.0"
    # The Newton decrement, over mu, at which mu is cut, and at which the path may end. Empirical.
    const double NEAR_PATH "0.3"
    const double ON_PATH "1e-4"
    # A cut multiplies mu by a share. These are the first share, what multiplies that share after
    # an easy return to the path, and its limits. Empirical.
    const double FIRST_CUT "0.1"
    const double CUT_GROWTH "0.3"
    const double DEEPEST_CUT "1e-4"
    const double MILDEST_CUT "0.2"
    # A t that falls with mu keeps `cut` of itself. A cut's step must leave this share of that.
    const double CUT_KEEP "0.4"
    # If the least t kept this share over a cut, it may be settling, not vanishing. Empirical.
    const double SETTLING "0.3"
    # The optimum is taken to be interior if every t keeps this share at mu = 0. Empirical.
    const double INTERIOR_KEEP "0.6"
    # A boundary row keeps none of its t there and the others all, so any share divides them.
    const double BOUNDARY_KEEP "0.25"
    # Newton only doubles a t this small with each step, so the barrier starts this far towards OLS.
    const double TINY_T "1e-4"
    const double RETREAT "0.01"
    # At given parameters there is no path, and a t under this marks a boundary row.
    const double GIVEN_ZERO "1e-7"

    # ---- The primal-dual barrier. All are empirical.

    const double TOWARDS_OLS "0.05"  # its start goes this share of the way there, for a safe t
    const double FIRST_GAP "0.5"  # each multiplier times its t at the start
    const double FIRST_E "2.0"  # the largest e there
    const double LEAST_MULTIPLIER "0.2"  # over mu / t
    # The targets for mu, over the mean gap.
    const double* TARGET_SHARES "((const double[]){0, 1e-3, 5e-3, 0.02, 0.06, 0.15, 0.35, 0.75})"
    # The share of its value that each t keeps over a step: at first, and once the gap is small.
    const double DUAL_KEEP "0.1"
    const double LATE_KEEP "0.01"
    const double SMALL_GAP "1e-3"
    # Where the whole step is feasible, that share falls with the target for mu, down to this.
    const double LEAST_KEEP "1e-4"
    # Plain Newton takes over once a step moves no t by more than this share,
    const double NEWTON_REACH "0.3"
    const double LOOSE_GAP "0.1"  # and the mean gap is under this share of the least t
    const double RUNAWAY_STEP "1e6"  # a longer one shows a working set's model with no minimum

    # ---- Starts

    # The highest mean loss at which a start is used: the caller's; a convex loss's; any other.
    # That of OLS is 1. The first two are empirical.
    const double GIVEN_CEILING "1e3"
    const double CONVEX_CEILING "1.1"
    const double OLS_CEILING "(1 + 1e-9)"
    # The share of its value at OLS that each t keeps at the start. Empirical.
    const double START_KEEP "1e-3"
    # Observations for each column at which Glejser's estimate gets half the weight. Empirical.
    const double GLEJSER_ROWS "4.0"
    # How much a long tail shrinks that estimate for exp. Empirical.
    const double GLEJSER_SHRINKAGE "3.0"
    # Observations for each parameter below which exp can have several minima, so that a fit, or a
    # refit, must start from OLS to find the nearest. Empirical.
    const double UNIQUE_MINIMUM_ROWS "12.0"
    const double UNIQUE_REFIT_ROWS "5.0"
    # The pilot's tolerance, over the root of its sampling error. Its last step squares it.
    const double PILOT_TOLERANCE "0.2"

    # ---- BFGS. All are empirical.

    const double BFGS_LEAST_T "0.1"  # nearer the constraint, it leaves the fit to Newton
    const double BFGS_CURVATURE "0.7"  # Wolfe's condition
    const double BFGS_LOSS_SLACK "1.000001"  # for the rounding in a last, tiny step
    const double BFGS_RATE_MARGIN "1.25"  # on the rate that predicts a last step's error
    const double BFGS_USEFUL_ERROR "0.1"  # further off, a pilot fit is the better start
    const double ONE_NEWTON_STEP "1e-3"  # the errors that Newton removes in one step
    const double TWO_NEWTON_STEPS "3e-2"  # and in two

    # ---- The working set. All are empirical.

    const double MODEL_CEILING "10.0"  # as GIVEN_CEILING, for the minimum of its model
    const double UNBOUNDED_STEP "100.0"  # a longer step shows a model with no minimum
    const double SLOW "0.5"  # a round that leaves this share of the error may be held back
    const double SMALL_SCALE "0.02"  # by rows whose scale is under this
    const double CROWDED_T "3e-3"  # about where a pilot's barrier leaves a boundary row
    const double ROUGH_ERROR "0.03"  # further off, a round stops at the pilot's barrier
    const double BULK_RISE "1.5"  # a larger rise of the bulk's mean loss shows a bad step
    const double SETBACK "0.3"  # the share of it, or of the bulk's t, that is then kept
    const double WILD_FALL "5.0"  # a round that takes the bulk's t this many times below zero
    const double STALLED "0.9"  # a round must cut the error to this share
    const double MEAT_MARGIN "0.7"  # on the predicted error at which a round takes the meat along

    # ---- The rounds of a shrunk fit

    # The sum of the added term over s^2 should be that of the leverages. No round is tried while it
    # is over that by no more than that sum, nor by this much for each of the scale's columns. The
    # second limit is for panels, whose leverages can add up to half the rows. Empirical.
    const double EXCESS "4.0"
    # After the efficient step, this many times that limit shows rows that the term swamps.
    const double SWAMPED "3.0"
    # A firm round may take no scale below this. Each one would bring a large group with constant y
    # much closer to a scale of zero.
    const double ROUND_FLOOR "1e-6"

    # ---- Repeated rows

    # The sample's rows, over the root of the most distinct ones: about 30 pairs then match.
    const double REPEAT_SAMPLE "8.0"
    # A group's moments keep nine digits if its sd is this share of its mean, and its variance this
    # share of its mean square about its first y.
    const double LEAST_SPREAD "1e-7"
    const double LEAST_VARIANCE "1e-120"  # whose square does not underflow
    # Where one group's spread is under this share of another's, some scales are near enough to
    # zero for the last digits of the moments to decide the fit. Empirical.
    const double SPREAD_RATIO "1e-6"
    const double TWO_VALUED "1e-12"  # a third value with a smaller share is rounding

    # ---- Absorbed effects

    # The residuals of conjugate gradients, over the column's norm: for the columns' analysis, for
    # gradients and scores, and for a Hessian. Empirical: errors then match dummies' to 1e-8.
    const double TIGHTEST_EFFECTS "1e-13"
    const double TIGHT_EFFECTS "1e-10"
    const double LOOSE_EFFECTS "1e-6"
    # As DEPENDENT, for columns that carry that solve's error.
    const double ABSORBED_DEPENDENT "1e-9"
    # With equal weights, a pivot this small shows a level that the others span. A true one is at
    # least about 1 / rows.
    const double REDUNDANT_LEVEL "1e-10"
    # Effects of this mean square are left from a wild trial point, and no use as a first guess.
    const double WILD_GUESS "1e6"
    # Multiply-adds for each row up to which a direct solve beats conjugate gradients. Empirical.
    const double DIRECT_WORK "100.0"

    # ---- Boundary rows in the covariance

    # Eigenvalues of a Gram matrix, for each unit of weight, that are rounding.
    const double NULL_GRAM "1e-12"
    # Those of the boundary rows' Hessian, beside its largest entry.
    const double NULL_HESSIAN "1e-13"
    # Under this share of the rows' own curvature, the loss is flat. The solver's tolerance leaves
    # a few rows of many with a hundredth of it.
    const double FLAT_CURVATURE "1e-4"
    const double FLAT_FLOOR "1e-3"  # a pivot is held at this share of that, to spoil no later one
    const double ORDINARY_SCALE "0.1"  # stands for the least scale, where that is a boundary row's
    const double BOUNDARY_CURVATURE "1e4"  # theirs is brought down to this, for the search
    const double DIRECTION_NOISE "1e-6"  # of a flat direction's entries, over the largest
    # A variance under this share of an ordinary one is that of a coefficient that they pin.
    const double PINNED "1e-12"
    # A variance is known to this share of the terms that it is the sum of,
    const double VARIANCE_NOISE "1e-14"
    # and to this many times the square of the solver's tolerance, in units of the rows' scale.
    const double SOLVER_NOISE "10.0"
    const double USUAL_TOLERANCE "1e-7"
    # Under a looser tolerance than that, it still counts above this share of an ordinary variance.
    const double LOOSE_VARIANCE "1e-6"

    # A difference from OLS with this share of OLS's variance is the solver's tolerance at work:
    # the two estimators are the same, as for group means.
    const double SAME_ESTIMATOR "1e-10"
    # OLS has no solver, so its variance counts down to this share of an ordinary one.
    const double OLS_NOISE "1e-20"
    # The weighted leverage above which a row carries an estimate: a half, and more than rounding.
    const double INFLUENTIAL "0.500001"

    # ---- HC3. Chosen so that the errors stay within 1% of refitting every row.

    const double HIGH_LEVERAGE "0.2"  # such a row is refitted
    const double HIGH_TAIL_LEVERAGE "0.02"  # or this, in the working set, where a refit is cheap
    # One step is trusted if it moves no row's mean or scale by more than this share of its scale,
    const double SMALL_MOVE "0.025"
    # or if it makes up less than this share of all the steps' squared lengths.
    const double SMALL_SHARE "3e-4"
    # The working set needs no new sweep for a refit that moves the other rows by less than this.
    const double SMALL_BULK_MOVE "0.01"
    # A refit's tolerance, times the observations and over their root. Its last step squares it.
    const double REFIT_TOLERANCE "1e-6"
    const double REFIT_PRECISION "0.03"
    # OLS without a row is no start if it leaves less of that row's leverage, or of the variance.
    const double LEAST_REMAINDER "1e-6"

    # ---- Cost

    # Parameters, for each lane of a vector, at which a Hessian doubles a sweep's time. Empirical.
    const double HESSIAN_PARAMETERS "5.0"
    const double CACHED_HESSIAN_PARAMETERS "2.5"  # where the rows are already converted
    # Sweeps that a change of method is charged, for BFGS and for an old Hessian. Empirical.
    const double BFGS_OVERHEAD "2.0"
    const double REUSE_OVERHEAD "1.5"


cdef enum:
    # ---- Limits on loops. Each is several times what any fit in the tests needs.
    MAX_GRAMS = 12
    MAX_TRIALS = 40  # of a line search
    MAX_APPROACHES = 5  # towards a start, before OLS is taken
    MAX_PILOT_ITERATIONS = 60
    MAX_FEASIBILITY_ITERATIONS = 100
    MAX_RESUMED_ITERATIONS = 7  # more would mean other boundary rows, and a fresh path is quicker
    MAX_REFIT_ITERATIONS = 200
    MAX_BFGS_STEPS = 16
    MAX_JUMPS = 6
    MAX_DUAL_ITERATIONS = 50
    MAX_ROUNDS = 40  # of the working set
    MAX_INNER_ITERATIONS = 80
    MAX_LIMITED_STEPS = 4
    MAX_SETBACKS = 3
    EFFECT_ITERATIONS = 50  # of conjugate gradients, for each of the solver's own

    FIRM_ROUNDS = 3  # of a shrunk fit: with more, a group with constant y would collapse again
    MOST_ROUNDS = 50  # in units of two rows, a round only halves a variance that is too large

    # ---- Cost. All are empirical.
    MANY_ROWS = 8192  # from here on a pilot fit and the working set pay
    SOME_ROWS = 768  # and from here on the working set does, once the constraint is in the way
    BFGS_PARAMETERS = 32  # from here on BFGS can pay
    REUSE_PARAMETERS = 12  # and from here on an old Hessian can pay
    PILOT_STRIDE = 17  # rows, or blocks of them; prime, to miss periods in the rows
    PILOT_ROWS_PER_PARAMETER = 40
    LINEAR_PILOT_ROWS = 2500  # of the data, for each parameter
    # Each tail holds one row in TAIL_SHARE and at most TAIL_VALUES values, within these limits:
    # enough for the hard rows, and few enough that solving for them costs little.
    TAIL_SHARE = 256
    TAIL_VALUES = 5120
    LEAST_TAIL = 32
    GREATEST_TAIL = 512
    MAX_WORKING_SET = 16384  # rows
    WORKING_SET_SHARE = 6  # it takes in all the small scales up to one row in so many
    CROWDED_SHARE = 32  # and under a barrier gives up beyond one in so many
    TAIL_RANK = 8  # the order statistic of the sample that estimates a tail's limit
    CACHE_DOUBLES = 1 << 21  # data this small is converted once and kept
    NEAR_DOUBLES = 3 << 16  # and this small stays in a near cache, with no need to prefetch
    MOST_DUAL_ROWS = 1 << 22  # which take 64 MB
    REPEAT_ROWS = 2048  # from here on a look for repeated rows costs little
    ROWS_PER_DISTINCT = 6  # from here on up to three stand-ins for each pay
    REPEAT_DOUBLES = 1 << 20  # room for them, where the data are too large to be kept
    SAMPLE_DOUBLES = 3 << 17  # a pilot's rows are kept up to this, and can then be single ones
    RANGE_DOUBLES = 1 << 20  # room for the chunks that are summed between two additions
    RANGE_WORK = 1 << 29  # a thread's multiply-adds between two looks at the monitor
    FEWEST_CHUNKS = 24
    LEAST_CHUNK = 1024  # rows
    SPARSE_ROW_WORK = 2048  # the dense multiply-adds that a sparse row's products are worth
    THREAD_WORK = 1 << 19  # multiply-adds in a sweep that repay waking one more thread
    BATCH_ROWS = 4096  # in all of a batch's fits, that repay the use of threads
    SHARED_FIT_ROWS = 4096  # that keep one thread busy within a fit
    THREAD_DOUBLES = 1 << 25  # room for all the threads' sums
    MAX_DIRECT_LEVELS = 1024
    SEGMENT_ROWS = 16384  # at least
    SURVEY_WORK = 1 << 15  # values in a sample of the tails that repay the use of threads
