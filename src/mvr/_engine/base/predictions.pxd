# What a prediction is asked for, and what it needs to know of one fit or of a stack of them.

from libc.stdint cimport int64_t

from mvr._engine.base.types cimport Array, Data, Scale


cdef enum:
    SHAPE_POINTS = 33  # normal scores from -4 to 4,
    POINTS_PER_UNIT = 4  # at this spacing


cdef struct Predictive:
    # What a fit has learnt of a new observation's distribution (predictive/distribution.pxd).
    # This and Limits hold only doubles, since Python passes them as rows of an array.
    double pooled  # the standard deviation of OLS
    double trust  # in the fitted scale, from 0 to 1
    double inflation  # of a fitted variance, for what the mean took from the residuals
    double pooled_degrees  # of freedom
    double shape[SHAPE_POINTS]  # the errors' quantile, less the normal's


cdef struct Limits:
    double least  # of a fit's scales, off the boundary
    double greatest
    double ols_loss
    double residual_share  # as in Report
    double degrees  # of freedom: those of its clusters, or infinity
    double observation_degrees  # the most that a new observation's t can have


cdef struct Fitted:
    # Each array has a leading axis for the fits. With p parameters there are also p working ones,
    # and a column that only some fits dropped has zeros in those.
    Scale scale
    int64_t count
    int sizes[2]  # of beta and of gamma
    bint constants[2]  # whether the first of them multiplies no column
    const double* params
    const Limits* limits
    # For quantiles. The roots are Result.mean_root and scale_root, and NULL stands for zeros.
    const Predictive* predictive
    const double* roots[2]
    # For intervals, as in Result.
    const double* basis
    const double* working_cov
    const double* unidentified
    int directions  # the rows that each fit has there, of which some may be zero
    const double* degrees  # or NULL, unless each coefficient is tested on its own


cdef enum Interval:
    NO_INTERVAL
    OF_MEAN
    OF_STD


cdef enum:  # what can be amiss with a row's prediction, as flags
    NOT_A_NUMBER = 1  # as the row or the fit has none
    OUTSIDE_DOMAIN = 2  # of a custom scale; or for an interval, the scale is not above zero
    NO_ERROR = 4  # it rests on a coefficient that has no standard error


cdef struct Influence:
    # Each row's effect on the estimate of one fit, which has a covariance. As in Result:
    const double* bread
    const double* shrinkage  # or NULL
    const double* first_params  # or NULL
    const double* correction  # with those
    bint has_boundary
    Data data  # with a z
    double* values  # a row for each, of p
    unsigned char* flags  # OUTSIDE_DOMAIN where z'gamma is negative
    double* scratch  # 5 p (p + 1) values


cdef struct Prediction:
    int64_t rows
    Array x  # with a batch_stride if each fit has its own rows
    bint has_x
    Array z
    const int64_t* which  # each row's fit, or -1. With NULL, every fit predicts every row
    Interval interval
    # Any of these may be NULL, but an interval needs the error, and one OF_STD the std too.
    double* mean
    double* std
    double* error  # the standard error of the mean, or for OF_STD that of log s
    double* degrees  # of freedom for the interval's t
    unsigned char* flags
    double* scratch  # for an interval: p values
    # For quantiles of a new observation:
    const double* shares  # each between 0 and 1
    int share_count
    double* quantiles  # for each prediction, one for each share
    bint from_mean  # give only their distances from it, for which x is optional
    const double* effects  # each row's standard error of its absorbed effects; or NULL
    double* columns  # to save time: room for a block of the wider side, and for its root; or NULL
