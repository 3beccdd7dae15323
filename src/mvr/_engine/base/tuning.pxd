# Every tolerance and tuned constant of the engine, each with its reason.
#
# Real numbers are in working units: every column, and the residual of OLS, has a mean square of 1.
# t is z'gamma, s is the scale, and mu is the barrier's weight. An "error" is a distance from the
# optimum, relative to the scales. "Empirical" marks a value found by trial. The values under "Cost"
# choose among routes to one answer, so they move an estimate only within the tolerance.


cdef extern from *:
    # ---- Judging a fit

    # A cluster whose rows have less than this share of the usual weight counts as a part of one.
    const double LITTLE_WEIGHT "0.1"
    # With fewer clusters or periods, a 5% test rejected about twice as often as it should, or more.
    const double ENOUGH_GROUPS "20.0"
    # Absorbed effects that are this share of the rows leave HC0's errors 5% too small.
    const double MANY_EFFECTS "0.1"
    # An eigenvalue of a covariance that is this share of the largest is rounding.
    const double EIGENVALUE_NOISE "1e-12"
    # A repair has moved a variance if it changed it by this share.
    const double MOVED_VARIANCE "2e-6"
    # Doubles hold every whole number up to this, which is 2^53.
    const double MOST_COUNTS "9007199254740992.0"

    # ---- Influence

    # Shares of the OLS loss below which a scale is a boundary row's, and below which it is nothing.
    const double BOUNDARY_SCALE "1e-6"
    const double NO_SCALE "1e-8"
    # A row of so small a scale is one of the fit's own if its residual is below this share.
    const double BOUNDARY_RESIDUAL "1e-3"

    # ---- The leverages of absorbed effects

    # At least these shares of a squared residual are taken to be left by the first factor, whose
    # share is exact, and by the others, whose share is not.
    const double LEFT_BY_FIRST "1e-3"
    const double LEFT_BY_OTHERS "(1.0 / 3)"
    # The same for the score test: with one factor, and with several.
    const double LEFT_BY_ONE "1e-12"
    const double LEFT_BY_SEVERAL "0.05"

    # ---- Columns

    # A residual this small beside the terms that it is the sum of is the data's own rounding.
    const double DEPENDENT "2e-14"
    # Collinear columns sum to a constant, and not to zero, if their sum is this many times the
    # data's rounding. Empirical.
    const double CONSTANT_MARGIN "50.0"
    # Prediction lets a new row miss a dropped column's relation by 1e-9 of the relation's size. For
    # rounded input, that size is raised to this many times Options.rounding.
    const double ROUNDED_RELATION "3e10"
    # A column with a smaller share of a relation is in it by rounding alone.
    const double RELATION_NOISE "1e-13"
    # A pivot of a Gram matrix is known to this share of its terms: a hundred roundings.
    const double GRAM_NOISE "1e-14"
    # A pivot under this share of its terms has too few digits, so another Gram matrix must decide.
    const double GRAM_RESOLUTION "1e-11"
    # Variance inflation up to which columns, and y, keep twelve digits without whitening.
    const double WELL_CONDITIONED "1e4"
    const double WELL_CONDITIONED_Y "1e5"
    # Whitening would fill in sparse columns, so they get a higher limit. The covariance then keeps
    # nine digits, and the estimate all of them.
    const double WELL_CONDITIONED_SPARSE "1e7"
    # A unit vector with more than this along a direction that the data leave open is not
    # identified. It is about the root of the rounding in the Gram matrix that gives the direction.
    const double NOT_IDENTIFIED "1e-7"

    # ---- Small matrices

    # A pivot under this share of its diagonal entry is rounding.
    const double PIVOT_NOISE "2e-15"
    # A pivot this many times that rounding below zero shows an indefinite matrix. Empirical.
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
    # A scale under this share of the fit's least has no interval.
    const double VANISHED "1e-3"
    # vector_exp saturates below this, where a scale stands for 0.
    const double LEAST_EXP "3.4e-308"
    # A new observation's t has at least so many degrees of freedom, the fewest with a variance.
    const double LEAST_SCALE_DEGREES "3.0"
    # The next five are empirical, from the interval score on held-out rows of real data.
    # A slope of the scale must gain this much, in twice the log-likelihood, for any trust.
    const double SLOPE_COST "1.5"
    # With so many rows, the residuals' shape counts half and the normal's half.
    const double SHAPE_ROWS "20.0"
    # With fewer rows than this for each coefficient, the error of a row's own mean can matter to
    # its standardised residual.
    const double FEW_ROWS_EACH "30.0"
    # With more rows it still does if some scales are tiny, which shows in such a mean square.
    const double SWOLLEN_SQUARES "1.5"
    # The residuals are standardised again under the trust, unless that changes their variances by
    # under about a tenth. Half the mean square of that change is compared with this.
    const double NEGLIGIBLE_GAIN "0.005"
    # For predicting, no coefficient has over this many times the variance that OLS would give it
    # from one row of each cluster. The jackknife's caution would only widen the intervals.
    const double MOST_MEAN_VARIANCE "9.0"
    # Without a sweep at the estimate, the range of its scales is widened by so many tolerances.
    const double RANGE_SLACK "100.0"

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
    # Below that size, a decrement that keeps this share over a step is no longer Newton's rate.
    const double CREEP "0.5"
    # With an indefinite Hessian, a step this short means a saddle. Empirical.
    const double SADDLE_DISTANCE "1e-4"
    # A step off a saddle that gains less than this share of the loss shows a flat valley instead.
    const double FLAT_GAIN "1e-10"
    # A step that hardly moves the rows, yet moves theta by this many tolerances, shows one too.
    const double FLAT_STEP "1e3"
    # The step off a saddle, which is long enough to leave its basin. Empirical.
    const double SADDLE_STEP "0.5"
    # The share of exp's gamma-beta block that a positive definite stand-in keeps. Empirical.
    const double STAND_IN_COUPLING "0.85"
    # A stand-in's ridge starts here and grows fourfold. Empirical.
    const double FIRST_RIDGE "1e-3"
    # At the floor the loss has no curvature in gamma, so the Hessian gets this ridge.
    const double FLOOR_RIDGE "1e-11"

    # ---- The barrier

    # The first mu, which is enough to lift every t well clear of zero. Empirical.
    const double FIRST_BARRIER "0.01"
    # The last mu, at which the barrier's bias is far below the tolerance.
    const double LAST_BARRIER "1e-9"
    # If some t would fall below LAST_BARRIER, the path may stop at a mu as high as this.
    const double LOOSE_BARRIER "3e-8"
    # The path always stops before a t falls below this, where r/t keeps only five digits.
    const double LEAST_T "1e-11"
    # The least share of the barrier's bias that the estimate keeps, so that every t is positive.
    const double FINAL_KEEP "1e-3"
    # A pilot fit stops at this weight, so as to end well inside the domain.
    const double ROUGH_BARRIER "1e-3"
    # For a power below 1, t falls faster than mu. The path stops at this mu / t**2, beyond which
    # the barrier's curvature would hide the rest of the Hessian.
    const double ROOT_CURVATURE "1e10"
    # A step that would take this many times its value from a t has met no curvature but the
    # barrier's. Empirical.
    const double FLAT_REACH "80.0"
    # The Newton decrement, over mu, at which mu is cut, and at which the path may end. Empirical.
    const double NEAR_PATH "0.3"
    const double NEAR_CONVEX_PATH "3.0"  # with one minimum, a cut from further off is safe
    const double ON_PATH "1e-4"
    # A cut multiplies mu by a share. These are the first share, what multiplies that share after
    # an easy return to the path, and its limits. Empirical.
    const double FIRST_CUT "0.1"
    const double CUT_GROWTH "0.3"
    const double DEEPEST_CUT "1e-4"
    const double MILDEST_CUT "0.2"
    # When mu is cut, a boundary row's t shrinks in proportion. The step must leave t at least this
    # share of that target.
    const double CUT_KEEP "0.4"
    # If the least t kept this share over a cut, it may be settling, not vanishing. Empirical.
    const double SETTLING "0.3"
    # The optimum is taken to be interior if every t keeps this share at mu = 0. Empirical.
    const double INTERIOR_KEEP "0.6"
    # At mu = 0 a boundary row keeps none of its t and other rows keep all. This share divides them.
    const double BOUNDARY_KEEP "0.25"
    # Newton only doubles a tiny t with each step. So if some t is under TINY_T, the barrier starts
    # the share RETREAT of the way towards OLS.
    const double TINY_T "1e-4"
    const double RETREAT "0.01"
    # At given parameters there is no path, and a t under this marks a boundary row.
    const double GIVEN_ZERO "1e-7"

    # ---- Starts

    # The highest mean loss, over that of OLS, at which a start is used. The three are for a start
    # from the caller, for one of ours with the linear scale, and for any other. Empirical.
    const double GIVEN_CEILING "1e3"
    const double CONVEX_CEILING "1.1"
    const double OLS_CEILING "(1 + 1e-9)"
    const double ANY_LOSS "1e200"  # a ceiling that only overflow exceeds
    # The share of its value at OLS that each t keeps at the start. Empirical.
    const double START_KEEP "1e-3"
    # Observations for each column at which Glejser's estimate gets half the weight. Empirical.
    const double GLEJSER_ROWS "4.0"
    # For exp, how much Glejser's estimate is shrunk where its fitted scales vary widely. Empirical.
    const double GLEJSER_SHRINKAGE "3.0"
    # Observations for each parameter below which exp can have several minima, so that a fit
    # must start from OLS to find the nearest. Empirical.
    const double UNIQUE_MINIMUM_ROWS "12.0"
    # Softplus starts from the linear fit if OLS's residuals are this large in the units of y. Its
    # slope there is then over 0.99.
    const double LINEAR_SOFTPLUS "5.0"
    const double ROUGH_TOLERANCE "1e-3"  # of that fit
    # Softplus starts from OLS after all if (kurtosis - 1) / rows is above this, as where one row
    # has a tenth of the squared residuals. The linear fit can then lead to another minimum.
    const double OUTLIER_KURTOSIS "0.01"
    # The pilot's tolerance is this times the root of its sampling error, since a last Newton step
    # squares the error that is left.
    const double PILOT_TOLERANCE "0.2"

    # ---- Several minima. A shift is that of a row's mean from the mean of OLS, over its scale.

    # An accelerator gives up at a larger shift. Of 3,000 dirty fits, every one that a pilot led to
    # another minimum had a shift above 13.
    const double SAFE_SHIFT "4.0"
    # The stand-ins' start, and a pilot, are not trusted if one row holds this share of a column's
    # sum of squares. Such a row can lead the plain method away from a minimum with no large shift.
    # On real data with planted codes, the least shares that did so were 0.58 and 0.09.
    const double FAR_SHARE "0.1"
    const double PILOT_FAR_SHARE "0.02"
    # A loss that is lower by this share belongs to another minimum, not to the solver's tolerance.
    const double LOWER_MINIMUM "1e-6"

    # ---- BFGS. All are empirical.

    const double BFGS_ERROR "0.15"  # under which it takes over from Newton
    const double BFGS_LEAST_T "0.1"  # if a t falls below this, Newton takes over
    const double BFGS_CURVATURE "0.7"  # Wolfe's condition
    const double BFGS_LOSS_SLACK "1.000001"  # lets rounding raise the loss in a last, tiny step
    const double BFGS_USEFUL_ERROR "0.1"  # if BFGS ends with a larger error, a pilot is better
    const double ONE_NEWTON_STEP "1e-3"  # the largest error that Newton removes in one step
    const double TWO_NEWTON_STEPS "3e-2"  # and in two

    # ---- The working set. All are empirical.

    # It pays from the first sweep if the start has a tail beyond these shares of the usual t, or
    # for exp and softplus beyond this distance from it.
    const double LOW_SHARE "0.4"
    const double HIGH_SHARE "3.0"
    const double FAR_TAIL "0.6"
    const double HARD_T "0.2"  # near the optimum, it serves better than BFGS if some t is lower
    const double FAR_ERROR "0.3"  # beyond which a blended Hessian gives the better step
    # A cycle reuses the last Hessian if this many times the last two errors' product is tolerable.
    const double STALE_MARGIN "10.0"
    # As GIVEN_CEILING, for the start from which the model is minimised.
    const double MODEL_CEILING "10.0"
    # A step longer than this shows that the model has no minimum.
    const double UNBOUNDED_STEP "100.0"
    # A pilot leaves boundary rows near this t. If too many rows are below it, the set gives up.
    const double CROWDED_T "3e-3"
    # A step is bad if it multiplies the bulk's mean loss by more than this.
    const double BULK_RISE "1.5"
    # Stepping back keeps this share of a bad step, or leaves the bulk this share of its least t.
    const double SETBACK "0.3"
    # A cycle takes the meat along if its predicted error is under this share of the tolerance.
    const double MEAT_MARGIN "0.7"

    # ---- The rounds of a shrunk fit

    # With the right added term, the sum of that term over s^2 equals the sum of the leverages. A
    # round is tried if the first sum exceeds the second by the second itself, or by EXCESS for each
    # column of the scale. Panels need that last limit, as their leverages are large. Empirical.
    const double EXCESS "4.0"
    # A row with under this share of the usual weight counts as only a part of a row in that limit.
    const double NEGLIGIBLE_WEIGHT "1e-3"
    # After the efficient step, this many times that limit shows rows far below the term.
    const double UNSETTLED_EXCESS "3.0"
    # None of the first FIRM_ROUNDS may take a scale below this. In a large group with constant y,
    # each round would bring the scale much closer to zero.
    const double ROUND_FLOOR "1e-6"

    # ---- Repeated rows

    # The sample has this many rows times the root of the table's room. If the distinct rows would
    # just fill the table, about 30 pairs of the sample then match.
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
    # The loss is flat along a direction whose curvature is under this share of an ordinary one.
    # The solver's tolerance leaves a truly flat direction about a hundredth of that.
    const double FLAT_CURVATURE "1e-4"
    # The search holds each pivot above this share of that limit, so as to spoil no later pivot.
    const double FLAT_FLOOR "1e-3"
    # The least scale sets what is ordinary. This stands in for it where that is a boundary row's.
    const double ORDINARY_SCALE "0.1"
    # For the search, the boundary rows' huge curvature is scaled down to this.
    const double BOUNDARY_CURVATURE "1e4"
    # An entry of a flat direction under this share of the largest is rounding.
    const double DIRECTION_NOISE "1e-6"
    # A variance under this share of an ordinary one belongs to a coefficient that the boundary
    # rows alone decide.
    const double PINNED "1e-12"
    # The sandwich is summed again, row by row, if the scales differ by a larger ratio and some
    # variance is this many times smaller than its terms. Empirical.
    const double WIDE_RATIO "100.0"
    const double CANCELLATION "1e5"
    # The errors keep two digits up to this ratio of the greatest scale to the usual one, and with a
    # simplified meat up to the next. Empirical.
    const double WIDEST_RATIO "1e6"
    const double SIMPLIFIED_RATIO "1e4"
    # Or to the least scale, if the barrier still holds that up; or between a root's curvatures.
    const double BARRIER_RATIO "1e8"
    const double QUIET_ROWS "3.0"  # fewer rows near the least scale have no errors of their own
    # Under a root the bread too is rounded, so a variance must exceed its noise this many times.
    const double ROOT_MARGIN "1e2"
    # A variance is known to this share of the terms that it is the sum of,
    const double VARIANCE_NOISE "1e-14"
    # and to this many times the square of the solver's tolerance, in units of the rows' scale.
    const double SOLVER_NOISE "10.0"
    const double USUAL_TOLERANCE "1e-7"
    # With a looser tolerance or very many rows, this share of an ordinary variance still counts.
    const double LOOSE_VARIANCE "1e-6"

    # A difference from OLS with this share of OLS's variance is the solver's tolerance at work:
    # the two estimators are the same, as for group means.
    const double SAME_ESTIMATOR "1e-10"
    # OLS has no solver, so its variance counts down to this share of an ordinary one.
    const double OLS_NOISE "1e-20"
    # The weighted leverage above which a row carries an estimate: a half, and more than rounding.
    const double INFLUENTIAL "0.500001"

    # ---- The jackknife

    # A row takes an exact step if its leverage leaves less than this, so that rounding could show.
    const double LEAST_ROOM "1e-3"
    # So does one with more than this in the mean. Its scale is then often near zero, and the step
    # from its leverages can be a hundred times too long. A boundary row has a leverage of 1 unless
    # others hold the same place, and then it moves nothing.
    const double HEAVY_ROW "0.6"
    # And so does one that leaves less than this of the curvature along its own scale.
    const double LITTLE_ROOM "0.1"
    # Less of 1 - c hz than this, or of e^2 - 1, may be the solver's tolerance.
    const double NO_ROOM "1e-5"
    # In an exact step, what the scales' move adds to beta's part has at most this share of the
    # squared length of beta's own error, or of the rest of that part. Empirical, against refits.
    const double MOST_COUPLING "0.5"
    # Beside absorbed effects, whose leverage is approximate, a row takes an exact step if it has
    # this share of what they leave, and at least the next leverage. That limits the number of such
    # rows. Any other row's residual is taken to keep at least the last share of what they leave.
    const double SHARE_BESIDE_EFFECTS "0.6"
    const double LEVERAGE_BESIDE_EFFECTS "0.1"
    const double ROOM_BESIDE_EFFECTS "0.1"
    # A cluster takes an exact step if its rows' leverages sum to more than this,
    const double CLUSTER_LEVERAGE "0.5"
    # or if its step's second term has this share of the first's squared length. The terms that
    # the others' steps extrapolate then come to about this share of them, or less.
    const double SLOW_SERIES "0.02"
    # A pivot of the other rows' Hessian under this share of all the rows' diagonal is rounding.
    const double UNDECIDED_PIVOT "1e-11"

    # The score test takes e^2 to vary at least as much as for uniform errors. Only errors with two
    # modes have less, and then what the mean takes from a small group would pass for a small scale.
    const double SHORTEST_TAILS "0.8"

    # ---- Lone units: a row or a cluster that alone decides some coefficient

    # They are looked for if a pivot of the meat, or of that Hessian, is under this share.
    const double SUSPECT_PIVOT "1e-6"
    # Or if, beside absorbed effects, a cluster has this share of some coefficient's variance.
    const double SUSPECT_SHARE "0.25"
    # A direction is one unit's if the others have under this share of it: some hundred roundings
    # of the Gram matrix of columns that are not whitened.
    const double LONE_SHARE "1e-9"

    # ---- Degrees of freedom
    const double LEAST_DEGREES "2.0"  # with fewer, a t interval is too long to be of use
    # But where two or three rows carry a coefficient of the mean, their scale can be tiny by
    # chance.
    const double LEAST_MEAN_DEGREES "1.5"
    const double NORMAL_TAILS "2.0"  # the variance of e^2, below which the floor does not take it
    const double LOST_CURVATURE "1e-7"  # of the usual, below which half the digits are rounding
    # The floor under gamma's variances gives the whole sample's tails as much say as this many.
    # Empirical: on real data, the scale's tests then keep their level.
    const double POOLED_DEGREES "50.0"
    # A variance that the floor raises by more has no correlations to speak of but rounding's.
    const double MOST_STRETCH "1e6"

    # ---- Cost

    # Parameters, for each lane of a vector, at which a Hessian doubles a sweep's time. Empirical.
    const double HESSIAN_PARAMETERS "5.0"
    const double CACHED_HESSIAN_PARAMETERS "2.5"  # where the rows are already converted
    # Sweeps that BFGS is charged for the change of method. Empirical.
    const double BFGS_OVERHEAD "3.0"


cdef enum:
    # ---- Limits on loops. An accelerator that reaches one gives up, and the solve for
    # effects reports that it did not converge. The others' comments say what follows.
    MAX_GRAMS = 12  # columns that are still unresolved are then called collinear
    # Of a line search, which then reports no descent. A flat direction can need 60 halvings.
    MAX_TRIALS = 100
    MAX_APPROACHES = 5  # towards a start, before OLS is taken
    MAX_PILOT_ITERATIONS = 60
    MAX_FEASIBILITY_ITERATIONS = 100  # then no scale is taken to be positive on every row
    MAX_RESUMED_ITERATIONS = 7  # on an earlier path; beyond them a fresh path is quicker
    MAX_BFGS_STEPS = 16
    MAX_CYCLES = 40  # of the working set
    MAX_INNER_ITERATIONS = 80
    MAX_LIMITED_STEPS = 4
    MAX_SETBACKS = 3
    EFFECT_ITERATIONS = 50  # of conjugate gradients, for each of the solver's own

    FIRM_ROUNDS = 3  # of a shrunk fit: with more, a group with constant y would collapse again
    MOST_ROUNDS = 50  # with levels of two rows, a round only halves a variance that is too large

    # ---- Cost. All are empirical.
    FEW_CLUSTERS = 20  # so many exact steps of the jackknife cost about as much as the series
    MANY_ROWS = 8192  # from so many rows on, a pilot and BFGS can pay
    SOME_ROWS = 768  # from so many on, the working set pays once t > 0 blocks the steps
    BFGS_PARAMETERS = 12  # from so many on, BFGS can pay near the optimum
    WIDE_PARAMETERS = 32  # and from so many on, all the way from OLS
    PILOT_STRIDE = 17  # a pilot takes one row, or block, in so many; prime, to miss periods
    PILOT_ROWS = 2500  # for each parameter, from which a pilot pays
    CHECKED_PILOT_ROWS = 20000  # or where the loss is not convex, and its route may be in vain
    DISTANT_PILOT_ROWS = 680  # or where the rows are far away, and sweeps cost more
    # Each tail holds one row in TAIL_SHARE and at most TAIL_VALUES values, within these limits:
    # enough for the hard rows, and few enough that solving for them costs little.
    TAIL_SHARE = 256
    TAIL_VALUES = 5120
    LEAST_TAIL = 32
    GREATEST_TAIL = 512
    MAX_WORKING_SET = 16384  # rows
    CROWDED_SHARE = 32  # the set gives up if over one row in so many is near the boundary
    TAIL_RANK = 8  # the order statistic of the sample that estimates a tail's limit
    CACHE_DOUBLES = 1 << 21  # data this small is converted once and kept
    NEAR_DOUBLES = 1 << 19  # and this small stays in a near cache, with no need to prefetch
    REPEAT_ROWS = 2048  # from so many rows on, a look for repeated ones costs little
    ROWS_PER_DISTINCT = 6  # from so many rows for each distinct one, their stand-ins pay
    REPEAT_DOUBLES = 1 << 20  # room for the stand-ins, where the converted data are not kept
    SAMPLE_DOUBLES = 3 << 17  # a pilot up to this size keeps single rows; a larger one takes blocks
    RANGE_DOUBLES = 1 << 20  # room for the chunks that are summed between two additions
    RANGE_WORK = 1 << 29  # a thread's multiply-adds between two looks at the monitor
    FEWEST_CHUNKS = 24  # in a sweep, so that the threads finish together
    LEAST_CHUNK = 1024  # rows
    SPARSE_ROW_WORK = 2048  # the dense multiply-adds that a sparse row's products are worth
    THREAD_WORK = 1 << 19  # multiply-adds in a sweep that repay waking one more thread
    BATCH_ROWS = 4096  # in all of a batch's fits, that repay the use of threads
    TASK_ROWS = 2048  # in the fits that a thread takes at a time, unless one has more
    SHARED_FIT_ROWS = 4096  # that keep one thread busy within a fit
    THREAD_DOUBLES = 1 << 25  # room for all the threads' sums
    MAX_DIRECT_LEVELS = 1024  # of the later factors, beyond which conjugate gradients solve
    DIAGONAL_STEPS = 32  # of conjugate gradients, which they may need with the network too
    LINK_STEPS = 300  # the network's decomposition costs so many more, if every row is a link
    LINK_FILL = 6  # it has room for so many entries for each link,
    LEVEL_FILL = 64  # and at most so many for each level
    SEGMENT_ROWS = 16384  # the fewest that one thread sums by level
    SURVEY_WORK = 1 << 15  # values in a sample of the tails that repay the use of threads
