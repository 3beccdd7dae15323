/* mvr: simultaneous mean-variance regression, y = x'beta + s(z'gamma) e.
 *
 * The library needs no Python, and never prints, exits or aborts. Any number of threads may call it
 * at once, each with its own workspace.
 *
 * Floating point: a call works in the default mode whatever the caller's, so its results do not
 * depend on rounding, traps or flush-to-zero. It leaves the caller's mode and flags as they were.
 *
 * Threads: a call starts none unless mvr_options.threads asks for more than one. The workers then
 * belong to one pool for the whole process, and each ends after two idle seconds. They block every
 * signal but the faults, such as SIGSEGV. Outside workspaces the library keeps only that pool, and
 * what it has read of the processor and of the limits on threads. A call needs under 48 kB of stack
 * on each thread, besides what the callbacks use.
 *
 * Callbacks run in the default floating-point mode, and must leave it so. A callback must return:
 * it must not throw an exception, call longjmp or end its thread. To give up, use mvr_options.stop.
 *
 * A program compiled against this header works with every later release. Functions and constants
 * keep their meaning, and the structs that start with `size` grow only at their end. The library
 * reads and writes no further than `size`. So zero an mvr_data or an mvr_result, and set `size` to
 * its sizeof. Zeros are not valid options: start those with mvr_options_defaults.
 */
#ifndef MVR_H
#define MVR_H

#include <stddef.h>
#include <stdint.h>

/* The release of this header. mvr_version gives that of the library. Since 0.4.0. */
#define MVR_VERSION_MAJOR 0
#define MVR_VERSION_MINOR 5
#define MVR_VERSION_PATCH 0

#ifdef __cplusplus
extern "C" {
#endif

/* Only the build of the library itself defines either of these. */
#if defined(_WIN32) && defined(MVR_EXPORTS)
#define MVR_API __declspec(dllexport)
#elif defined(__GNUC__) && !defined(_WIN32) && !defined(MVR_HIDDEN)
#define MVR_API __attribute__((visibility("default")))
#else
#define MVR_API
#endif

/* Statuses. After a negative one there is no estimate and no prediction. */
enum {
    MVR_OK = 0,
    MVR_NOT_CONVERGED = 1, /* the result holds the last point reached */
    MVR_SINGULAR = 2,      /* the estimate is not unique, and some or all errors are NaN */
    MVR_UNSAFE_ROWS = 3,   /* see mvr_predict */
    MVR_ROUNDING = 4,      /* the scales are so far apart that the errors may be off. Since 0.5.0 */
    MVR_NULL_POINTER = -1,
    MVR_BAD_SIZE = -2,
    MVR_BAD_OPTION = -3,
    MVR_OUT_OF_MEMORY = -4,
    MVR_NOT_FINITE = -5,
    MVR_BAD_WEIGHTS = -6,
    MVR_COLLINEAR = -7,
    MVR_CONSTANT_Y = -8,
    MVR_EXACT_FIT = -9,
    MVR_TOO_FEW_ROWS = -10,
    MVR_OUTSIDE_DOMAIN = -11,
    MVR_BAD_SCALE = -12,
    MVR_FIRST_STEP_ON_BOUNDARY = -13,
    MVR_STOPPED = -14
};

enum { MVR_FLOAT64 = 0, MVR_FLOAT32 = 1 };
enum { MVR_LINEAR = 0, MVR_EXP = 1, MVR_POWER = 2, MVR_SOFTPLUS = 3, MVR_CUSTOM = 4 };
enum { MVR_INTERCEPT_NONE = 0, MVR_INTERCEPT_ADD = 1, MVR_INTERCEPT_AUTO = 2 };
enum {
    MVR_COV_NONE = 0,
    MVR_HC0 = 1,
    MVR_HC1 = 2,
    MVR_HC3 = 3,
    MVR_CLUSTER = 4,
    MVR_HAC = 5,
    MVR_JACKKNIFE = 6, /* test each coefficient with t on its mvr_result.df. Since 0.4.0 */
    MVR_COV_AUTO = 7   /* MVR_JACKKNIFE, or with `assume` MVR_HC0. Since 0.5.0 */
};
enum { MVR_ASSUME_NOTHING = 0, MVR_ASSUME_MEAN = 1, MVR_ASSUME_MEAN_VARIANCE = 2 };

/* Rows in the caller's memory, which are read in place. This struct will not grow. */
typedef struct mvr_array {
    const void *data;      /* the first element, or NULL for an absent argument */
    int64_t columns;       /* 1 for a vector */
    int64_t row_stride;    /* in bytes, of either sign */
    int64_t column_stride; /* likewise */
    int64_t type;          /* MVR_FLOAT64 or MVR_FLOAT32 */
} mvr_array;

typedef struct mvr_data {
    size_t size;
    int64_t rows;
    mvr_array x;
    mvr_array y;
    mvr_array z;       /* optional: x by default. The two sides can have 4,000 columns in all */
    mvr_array weights; /* optional sampling weights */
    mvr_array counts;  /* optional frequencies */
} mvr_data;

/* Write s(t[i]) and its two derivatives for each i below count. With several threads it is called
 * from all of them. NaN makes the solver back away from that t. */
typedef void (*mvr_scale_callback)(void *context, int count, const double *t, double *s,
                                   double *s1, double *s2);

/* Return nonzero to stop the call, which then returns MVR_STOPPED. This is called only on the calling
 * thread, as a rule thousands of times a second, so it should do no more than read a flag or a clock.
 * With a thousand columns, or gigabytes of workspace, a stop can take a second or so. */
typedef int (*mvr_stop_callback)(void *context);

/* Each comment starts with the member's default. */
typedef struct mvr_options {
    size_t size;
    int32_t scale;          /* MVR_LINEAR */
    int32_t intercept;      /* MVR_INTERCEPT_AUTO: add one unless the columns span a constant */
    int32_t covariance;     /* MVR_COV_AUTO */
    int32_t assume;         /* MVR_ASSUME_NOTHING; the others are for MVR_HC0 and MVR_HC1 */
    int32_t efficient;      /* 0; 1 adds the reweighted second step */
    int32_t threads;        /* 1; 0 uses every core, up to OMP_NUM_THREADS */
    int32_t max_iterations; /* 200 */
    int32_t positive_domain; /* for MVR_CUSTOM: 1 if s needs t > 0 */
    double tolerance;        /* 1e-7 */
    double exponent;         /* for MVR_POWER */
    mvr_scale_callback callback; /* for MVR_CUSTOM */
    void *context;               /* passed to callback */
    const double *start; /* optional: start_size parameters, laid out as in a result */
    int64_t start_size;
    /* For MVR_CLUSTER, each row's cluster; for MVR_JACKKNIFE the same, or NULL to leave out rows;
     * for MVR_HAC, its period, or NULL for the rows' order. They run from 0 to group_count - 1,
     * and need not all occur: memory follows the rows, whatever group_count is. A period with no row
     * is a gap in time. A group whose rows all have a weight of zero does not count, and time closes
     * up by that one period. Such a row may also have a code outside the range, such as -1, and is
     * then in no group. At least two groups must have weight. */
    const int64_t *groups;
    int64_t group_count;
    /* For MVR_HAC, in the units of `groups`, and fewer than the periods span. Without `groups`, a
     * count above 1 is refused, since its copies have no place in time. */
    int64_t lags;
    /* 0; 1 adds the variance of each row's fitted mean to its squared residual, so that no scale
     * collapses. Use it for prediction. mvr_criterion does not take it. Since 0.2.0. */
    int64_t shrink;
    mvr_stop_callback stop; /* optional. Since 0.3.0 */
    void *stop_context;     /* passed to stop */
} mvr_options;

typedef struct mvr_result {
    size_t size;
    /* Set by the caller. capacity must cover the columns of x and of z, and two more unless the
     * intercept is MVR_INTERCEPT_NONE. */
    int64_t capacity;
    double *params;    /* [capacity]: beta and then gamma, each with an added intercept first */
    /* MVR_COV_NONE leaves the next two as they are. Even under MVR_OK an error is NaN if only
     * boundary rows decide its coefficient, or only one row or cluster, or if rounding hides it. */
    double *se;        /* optional [capacity] */
    double *cov;       /* optional [capacity * capacity]: a dense matrix of the actual size */
    int64_t *boundary; /* optional [boundary_capacity]: the first rows whose scale is zero */
    int64_t boundary_capacity;
    /* Set by the library. */
    int64_t beta_size;
    int64_t gamma_size;
    int64_t observations;
    int64_t iterations;
    int64_t boundary_count;
    double loss;
    double ols_loss;
    /* Set by the library, for mvr_predict. Since 0.3.0. */
    int64_t x_columns;
    int64_t z_columns; /* or -1 if the fit had no z of its own */
    double least_scale; /* over the fit's rows, but for those on the boundary */
    double greatest_scale;
    /* Copies of the options. */
    int32_t scale;
    int32_t positive_domain;
    int64_t shrink;
    double exponent;
    mvr_scale_callback callback;
    void *context;

    /* Set by the caller. Since 0.4.0. */
    double *df; /* optional [capacity]: MVR_JACKKNIFE writes each parameter's degrees of freedom */
    /* Set by the library, to say what a negative status is about. Since 0.4.0.
     * `refused` names a member of these structs or an argument, as in "lags" or "x", in text that
     * stays valid. It is NULL if none is at fault. The row and the column count from 0, and are -1
     * where there is none. For MVR_COLLINEAR the column is the first that those before it span,
     * with any intercept. A NULL workspace, or a wrong `size` of this struct, leaves them unset. */
    const char *refused;
    int64_t refused_row;
    int64_t refused_column;

    /* Set by the caller. Since 0.5.0. */
    double *predictive; /* optional [MVR_PREDICTIVE_SIZE(capacity)]: what mvr_quantiles needs */
    /* Set by the library. Since 0.5.0. */
    int64_t flags; /* a bit for each thing that is unusual about the fit: see mvr_flag_name */
} mvr_result;

#define MVR_PREDICTIVE_SIZE(capacity) (64 + ((capacity) + 2) * ((capacity) + 2))

typedef struct mvr_workspace mvr_workspace;

/* The release, as in "0.5.0". */
MVR_API const char *mvr_version(void);

MVR_API const char *mvr_status_message(int status);

/* The name of one bit of mvr_result.flags, such as "boundary"; or NULL. Since 0.5.0. */
MVR_API const char *mvr_flag_name(int64_t flag);

/* Call as mvr_options_defaults(&options, sizeof options). */
MVR_API int mvr_options_defaults(mvr_options *options, size_t size);

/* A workspace grows to the largest problem that it has seen, and a call allocates nothing else.
 * mvr_workspace_new returns NULL if there is no memory. */
MVR_API mvr_workspace *mvr_workspace_new(void);
MVR_API void mvr_workspace_free(mvr_workspace *workspace);

/* In these three, NULL options are the defaults. */
MVR_API int mvr_fit(mvr_workspace *workspace, const mvr_data *data, const mvr_options *options,
                    mvr_result *result);

/* As mvr_fit, but at the `count` values of params, without iterating. params may be
 * result->params, so a fit can get a second covariance. Pass that fit's own data and options, changed
 * only in the covariance, since the result then describes these. The fit must not be `efficient`. */
MVR_API int mvr_covariance(mvr_workspace *workspace, const mvr_data *data,
                           const mvr_options *options, const double *params, int64_t count,
                           mvr_result *result);

/* Weighted means over the rows. No intercept is added, so params has a value for each column of x
 * and of z. Any output may be NULL. The meat is the mean outer product of a row's gradient. */
MVR_API int mvr_criterion(mvr_workspace *workspace, const mvr_data *data,
                          const mvr_options *options, const double *params, double *loss,
                          double *gradient, double *hessian, double *meat);

/* Write each row's mean x'beta and standard deviation s(z'gamma). `fit` is the result of mvr_fit or
 * mvr_covariance, and its params, and any callback and context, must still be valid. Of `rows` only
 * the number, x and z are read. They have the fit's columns, without any intercept that it added.
 * Either output may be NULL, and so may a matrix that only that output needs.
 *
 * The scales are held above least_scale. They are also held below greatest_scale for MVR_EXP,
 * MVR_CUSTOM and a power above 1. MVR_UNSAFE_ROWS means that every row was written, but that some are
 * NaN, because an input is not finite or the callback gave NaN.
 *
 * This needs no workspace, and any number of threads may predict from one fit. Since 0.3.0. */
MVR_API int mvr_predict(const mvr_result *fit, const mvr_data *rows, double *mean, double *scale);

/* Write the quantiles of a new observation, a row of `count` for each row, at `shares` that lie
 * between 0 and 1. Those at 0.025 and 0.975 are a 95% interval. The fit must have had its `predictive`
 * set, and that must still be valid. The rest is as for mvr_predict. Since 0.5.0. */
MVR_API int mvr_quantiles(const mvr_result *fit, const mvr_data *rows, const double *shares,
                          int64_t count, double *quantiles);

/* A contiguous row-major matrix of doubles; with one column, a vector. */
static inline mvr_array mvr_rows(const double *data, int64_t columns) {
    const int64_t width = sizeof(double);
    mvr_array array = {data, columns, columns * width, width, MVR_FLOAT64};
    return array;
}

#ifdef __cplusplus
}
#endif

#endif
