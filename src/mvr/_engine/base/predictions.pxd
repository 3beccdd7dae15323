# What a prediction is asked for, and what it needs to know of one fit or of a stack of them.

from libc.stdint cimport int64_t

from mvr._engine.base.types cimport Array, Scale


cdef struct Limits:
    # Of one fit. They are all doubles, since Python passes them as rows of an array.
    double least  # of its scales
    double greatest
    double has_boundary
    double ols_loss
    double residual_share  # as in Report
    double degrees  # of freedom: those of its clusters, or infinity
    double weighted_degrees  # the same, with the clusters counted by their weight


cdef struct Fitted:
    # Each array has a leading axis for the fits. With p parameters there are also p working ones,
    # and a column that only some fits dropped has zeros in those.
    Scale scale
    bint shrunk
    int64_t count
    int sizes[2]  # of beta and of gamma
    bint constants[2]  # whether the first of them multiplies no column
    const double* params
    const Limits* limits
    # The rest are for intervals, and are as in Result.
    const double* basis
    const double* working_cov
    const double* unidentified
    int directions  # the rows that each fit has there, of which some may be zero
    const double* scale_root  # or NULL
    const double* degrees  # or NULL, unless each coefficient is tested on its own


cdef enum Interval:
    NO_INTERVAL
    OF_MEAN
    OF_STD
    OF_OBSERVATION


cdef enum:  # what can be amiss with a row's prediction, as flags
    NOT_A_NUMBER = 1  # as the row or the fit has none
    OUTSIDE_DOMAIN = 2
    ZERO_SCALE = 4
    FAR_BELOW = 8  # the fit's own scales
    FAR_ABOVE = 16
    NO_ERROR = 32  # it rests on a coefficient that has no standard error


cdef struct Prediction:
    int64_t rows
    Array x  # with a batch_stride if each fit has its own rows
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
