# What can be unusual about a fit that has an estimate. driver/judge.pxd decides which hold, and
# _common/meanings.pxd says what each one means to a caller.
#
# Saved fits and C programs hold these values, so a new flag takes the next bit.


cdef enum Flag:
    UNCONVERGED = 1 << 0
    UNSOLVED_EFFECTS = 1 << 1
    OTHER_MINIMUM = 1 << 2  # of a lower loss
    # A fit with boundary rows has one of the next three.
    BOUNDARY = 1 << 3
    PINNED_MEAN = 1 << 4  # their residuals are zero, so they can fix coefficients of the mean
    LONE_ON_BOUNDARY = 1 << 5  # each has a dummy of its own in the mean and in the scale
    LONE = 1 << 6  # a single row or cluster decides some coefficients
    SINGULAR = 1 << 7  # the Hessian has no inverse, so the covariance is NaN
    FLAT = 1 << 8  # the loss does not change along some directions
    NEGATIVE_VARIANCE = 1 << 9
    LOST_TO_ROUNDING = 1 << 10  # in rows of a far larger scale, which may have spoilt the errors
    ZERO_VARIANCE = 1 << 11
    REPAIRED = 1 << 12  # the covariance was made positive semidefinite
    UNCOUNTED_EFFECTS = 1 << 13  # HC0 ignores a large share of the residuals that they take
    UNSETTLED = 1 << 14  # a shrunk fit's added term is still far above some rows' residuals
    TWO_VALUED = 1 << 15  # y is, and the scale has slopes
    FEW_CLUSTERS = 1 << 16
    FEW_PERIODS = 1 << 17
    # No single run of the engine can see these two, so the Python that makes many runs sets them.
    UNIDENTIFIED = 1 << 18  # one group of a batch lacks what the others' coefficients need
    FAILED_RESAMPLES = 1 << 19
