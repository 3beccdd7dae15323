/* The C API on normal, boundary and bad input, from several threads at once. See run.sh. */
#include <math.h>
#include <mvr.h>
#include <pthread.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#include "check.h"

enum { N = 20000, K = 3, P = 2 * K + 2, THREADS = 4 };

/* The linker sends the library's calls here. */
static __thread long allocations;
static __thread int refuse_memory;
void *__real_malloc(size_t);
void *__real_calloc(size_t, size_t);
void *__real_realloc(void *, size_t);
void *__wrap_malloc(size_t size) { return allocations++, refuse_memory ? NULL : __real_malloc(size); }
void *__wrap_calloc(size_t count, size_t size) { return allocations++, __real_calloc(count, size); }
void *__wrap_realloc(void *old, size_t size) { return allocations++, __real_realloc(old, size); }

typedef struct {
    double x[N][K], y[N], w[N], params[P], se[P], cov[P * P];
    int64_t groups[N], boundary[2];
    mvr_workspace *workspace;
    mvr_data data;
    mvr_options options;
    mvr_result result;
} Case;

static void reset(Case *c, int64_t rows) {
    uint64_t state = 1;
    for (int i = 0; i < rows; i++) {
        for (int j = 0; j < K; j++) c->x[i][j] = uniform(&state);
        c->y[i] = 1 + 2 * c->x[i][0] + (1 + c->x[i][1]) * sqrt(12) * (uniform(&state) - 0.5);
        c->w[i] = i % 3;
        c->groups[i] = i % 25;
    }
    c->data = (mvr_data){.size = sizeof c->data, .rows = rows, .x = mvr_rows(c->x[0], K),
                         .y = mvr_rows(c->y, 1)};
    c->result = (mvr_result){.size = sizeof c->result, .capacity = P, .params = c->params,
                             .se = c->se, .cov = c->cov, .boundary = c->boundary,
                             .boundary_capacity = 2};
    mvr_options_defaults(&c->options, sizeof c->options);
    c->options.groups = c->groups;
    c->options.group_count = 25;
}

static int fit(Case *c) { return mvr_fit(c->workspace, &c->data, &c->options, &c->result); }

static void exponential(void *context, int count, const double *t, double *s, double *s1, double *s2) {
    (void)context;
    for (int i = 0; i < count; i++) s[i] = s1[i] = s2[i] = exp(t[i]);
}

static int near(const double *a, const double *b, int count, double tolerance) {
    for (int j = 0; j < count; j++)
        if (!(fabs(a[j] - b[j]) <= tolerance) && !(isnan(a[j]) && isnan(b[j]))) return 0;
    return 1;
}

/* mvr_covariance at the estimate repeats the fit's own standard errors. */
static void check_covariance(Case *c) {
    double se[P];
    memcpy(se, c->se, sizeof se);
    CHECK(mvr_covariance(c->workspace, &c->data, &c->options, c->params, P, &c->result) == MVR_OK);
    CHECK(near(se, c->se, P, 1e-5));
}

static void normal_input(Case *c) {
    const double truth[P] = {1, 2, 0, 0, 1, 0, 1, 0};
    double exp_params[P];
    reset(c, N);
    CHECK(fit(c) == MVR_OK && c->result.observations == N && c->result.loss < c->result.ols_loss);
    for (int j = 0; j < P; j++) CHECK(fabs(c->params[j] - truth[j]) < 4 * c->se[j]);
    CHECK(fabs(c->cov[P + 1] - c->se[1] * c->se[1]) < 1e-15);

    for (int scale = MVR_LINEAR; scale <= MVR_CUSTOM; scale++)
        for (int covariance = MVR_HC0; covariance <= MVR_JACKKNIFE; covariance++) {
            reset(c, 1001);
            c->data.weights = mvr_rows(c->w, 1);
            c->options.scale = scale;
            c->options.exponent = 2;
            c->options.callback = exponential;
            c->options.covariance = covariance;
            c->options.lags = 2;
            CHECK(fit(c) == MVR_OK && c->result.observations == 667 && c->se[P - 1] > 0);
            if (scale == MVR_EXP) memcpy(exp_params, c->params, sizeof exp_params);
            if (scale == MVR_CUSTOM) CHECK(near(exp_params, c->params, P, 1e-8));
            check_covariance(c);
            c->options.efficient = 1;
            CHECK(fit(c) == MVR_OK && c->se[P - 1] > 0);
        }

    double loss, gradient[2 * K], zeros[2 * K] = {0}, hessian[4 * K * K];
    reset(c, 300);
    c->options.scale = MVR_EXP;
    c->options.intercept = MVR_INTERCEPT_NONE;
    c->result.capacity = 2 * K;
    CHECK(fit(c) == MVR_OUTSIDE_DOMAIN); /* exp needs a constant */
    for (int i = 0; i < 300; i++) c->x[i][K - 1] = 1;
    CHECK(fit(c) == MVR_OK && c->result.beta_size == K);
    CHECK(mvr_criterion(c->workspace, &c->data, &c->options, c->params, &loss, gradient, hessian,
                        NULL) == MVR_OK);
    CHECK(near(gradient, zeros, 2 * K, 1e-9) && near(&loss, &c->result.loss, 1, 1e-12));
    c->data.x.columns = 0;
    CHECK(mvr_criterion(c->workspace, &c->data, NULL, zeros, &loss, gradient, hessian, NULL) ==
          MVR_OUTSIDE_DOMAIN);
}

/* Wide enough for threads and secant steps. x fills its allocation, so an overread is caught. */
static void wide_input(Case *c) {
    enum { ROWS = N - 3, COLUMNS = 31, SIZE = 2 * COLUMNS + 2 };
    double *x = malloc(sizeof(double) * ROWS * COLUMNS), params[SIZE], se[SIZE];
    uint64_t state = 2;
    reset(c, ROWS);
    for (int i = 0; i < ROWS * COLUMNS; i++)
        x[i] = i % COLUMNS < K ? c->x[i / COLUMNS][i % COLUMNS] : uniform(&state);
    c->data.x = mvr_rows(x, COLUMNS);
    c->options.threads = 2;
    c->result = (mvr_result){.size = sizeof c->result, .capacity = SIZE, .params = params, .se = se};
    CHECK(fit(c) == MVR_OK && fabs(params[1] - 2) < 4 * se[1]);
    CHECK(fabs(params[COLUMNS + 3] - 1) < 4 * se[COLUMNS + 3]);
    free(x);
}

static void boundary_input(Case *c) {
    for (int scale = MVR_LINEAR; scale <= MVR_EXP; scale++)
        for (int64_t rows = 100; rows <= N; rows *= 14) {
            reset(c, rows);
            c->options.scale = scale;
            for (int i = 0; i < rows; i++) c->x[i][2] = i >= 7 && i < 10;
            for (int i = 7; i < 10; i++) c->x[i][0] = c->x[i][1] = c->y[i] = 0.5;
            CHECK(fit(c) == MVR_OK && c->result.boundary_count == 3);
            CHECK(c->boundary[0] == 7 && c->boundary[1] == 8 && isnan(c->se[P - 1]) && c->se[1] > 0);
            check_covariance(c);
            c->options.efficient = 1;
            CHECK(fit(c) == MVR_FIRST_STEP_ON_BOUNDARY);
        }
}

#define REFUSED(change, status) do { reset(c, 100); change; CHECK(fit(c) == status); } while (0)
#define EACH_ROW for (int i = 0; i < 100; i++)

static void bad_input(Case *c) {
    const double negative[P] = {0, 0, 0, -1, -1, -1, -1, -1};
    REFUSED(c->data.x.data = NULL, MVR_NULL_POINTER);
    REFUSED(c->result.params = NULL, MVR_NULL_POINTER);
    REFUSED(c->options.scale = MVR_CUSTOM, MVR_NULL_POINTER);
    REFUSED(c->data.rows = -1, MVR_BAD_SIZE);
    REFUSED(c->data.rows = INT64_MAX, MVR_BAD_SIZE);
    REFUSED(c->data.x.row_stride = INT64_MIN, MVR_BAD_SIZE);
    REFUSED(c->data.x.column_stride = INT64_MAX / 2, MVR_BAD_SIZE);
    REFUSED(c->data.x.columns = (int64_t)1 << 32, MVR_BAD_SIZE);
    REFUSED(c->data.y.columns = 2, MVR_BAD_SIZE);
    REFUSED(c->data.size = 0, MVR_BAD_SIZE);
    REFUSED(c->result.capacity = P - 1, MVR_BAD_SIZE);
    REFUSED((c->options.start = negative, c->options.start_size = 3), MVR_BAD_SIZE);
    REFUSED(c->data.x.type = 7, MVR_BAD_OPTION);
    REFUSED(c->options = (mvr_options){.size = sizeof c->options}, MVR_BAD_OPTION);
    REFUSED(c->options.scale = 99, MVR_BAD_OPTION);
    REFUSED(c->options.tolerance = NAN, MVR_BAD_OPTION);
    REFUSED((c->options.covariance = MVR_CLUSTER, c->groups[5] = 25), MVR_BAD_OPTION);
    REFUSED(c->x[50][1] = NAN, MVR_NOT_FINITE);
    REFUSED(c->y[0] = INFINITY, MVR_NOT_FINITE);
    REFUSED((c->data.weights = mvr_rows(c->w, 1), c->w[9] = -1), MVR_BAD_WEIGHTS);
    REFUSED((c->data.counts = mvr_rows(c->w, 1), c->w[9] = 0.5), MVR_BAD_WEIGHTS);
    REFUSED(EACH_ROW c->x[i][2] = c->x[i][0] - c->x[i][1], MVR_COLLINEAR);
    REFUSED(EACH_ROW c->y[i] = 3, MVR_CONSTANT_Y);
    REFUSED(EACH_ROW c->y[i] = c->x[i][0], MVR_EXACT_FIT);
    REFUSED(c->data.rows = 0, MVR_TOO_FEW_ROWS);
    REFUSED(c->data.rows = P, MVR_TOO_FEW_ROWS);
    REFUSED(c->options.max_iterations = 1, MVR_NOT_CONVERGED);

    reset(c, 100);
    CHECK(mvr_fit(NULL, &c->data, NULL, &c->result) == MVR_NULL_POINTER);
    CHECK(mvr_fit(c->workspace, NULL, NULL, &c->result) == MVR_NULL_POINTER);
    CHECK(mvr_fit(c->workspace, &c->data, NULL, NULL) == MVR_NULL_POINTER);
    CHECK(mvr_covariance(c->workspace, &c->data, NULL, negative, P, &c->result) == MVR_OUTSIDE_DOMAIN);
    CHECK(mvr_criterion(c->workspace, &c->data, NULL, negative, 0, 0, 0, 0) == MVR_OUTSIDE_DOMAIN);
    for (int status = MVR_STOPPED; status <= MVR_ROUNDING; status++)
        CHECK(strcmp(mvr_status_message(status), mvr_status_message(99)) != 0);
    CHECK(strcmp(mvr_flag_name(1), "not_converged") == 0 && mvr_flag_name(3) == NULL);
    CHECK(strstr(mvr_status_message(MVR_COLLINEAR), "collinear") != NULL);
}

#define BLAMES(change, member, row, column)                                           \
    do {                                                                              \
        reset(c, 100);                                                                \
        change;                                                                       \
        CHECK(fit(c) < 0 && c->result.refused && !strcmp(c->result.refused, member)); \
        CHECK(c->result.refused_row == row && c->result.refused_column == column);    \
    } while (0)

static void what_a_refusal_is_about(Case *c) {
    BLAMES((c->x[50][1] = NAN, c->y[60] = NAN), "x", 50, 1);
    BLAMES((c->data.weights = mvr_rows(c->w, 1), c->y[3] = c->y[7] = INFINITY), "y", 7, 0);
    BLAMES((c->data.z = mvr_rows(c->w, 1), c->w[9] = 1e300), "z", 9, 0);
    BLAMES((c->data.counts = mvr_rows(c->w, 1), c->w[9] = 0.5), "counts", 9, -1);
    BLAMES(c->options.intercept = MVR_INTERCEPT_ADD; EACH_ROW c->x[i][1] = 1.7e9 + (c->x[i][0] = i),
           "x", -1, 1);
    BLAMES(EACH_ROW c->x[i][2] = c->x[i][0] - c->x[i][1], "x", -1, 2);
    BLAMES(EACH_ROW c->x[i][0] = 0, "x", -1, 0);
    BLAMES((c->data.z = mvr_rows(c->w, 1), memset(c->w, 0, sizeof c->w)), "z", -1, 0);
    BLAMES(EACH_ROW c->y[i] = 3, "y", -1, -1);
    BLAMES(c->result.capacity = 1, "capacity", -1, -1);
    BLAMES(c->options.tolerance = 0, "tolerance", -1, -1);
    BLAMES(c->options.scale = MVR_POWER, "exponent", -1, -1);
    BLAMES((c->options.covariance = MVR_HAC, c->options.assume = 1), "assume", -1, -1);
    BLAMES((c->options.covariance = MVR_HAC, c->options.lags = 25), "lags", -1, -1);
    c->options.group_count = INT64_MAX;
    CHECK(fit(c) == MVR_BAD_OPTION && !strcmp(c->result.refused, "lags"));
    c->options.lags = 24;
    CHECK(fit(c) == MVR_OK);
    CHECK(mvr_covariance(c->workspace, &c->data, NULL, c->params, P - 1, &c->result) < 0);
    CHECK(!strcmp(c->result.refused, "count"));
    BLAMES((c->data.counts = mvr_rows(c->w, 1), c->w[4] = 1e19), "counts", 4, -1);
    BLAMES((c->options.covariance = MVR_CLUSTER, c->groups[5] = -1), "groups", 5, -1);
    c->groups[5] = 0;
    CHECK(fit(c) == MVR_OK && !c->result.refused && c->result.refused_row == -1);
}

/* Codes that are spread out give the same clusters, in no more memory. */
static void unused_codes(Case *c) {
    for (int covariance = MVR_CLUSTER; covariance <= MVR_JACKKNIFE; covariance++) {
        double expected[P];
        for (int64_t step = 1; step < INT64_MAX / 1000; step *= 7) {
            reset(c, 300);
            c->data.weights = mvr_rows(c->w, 1), c->options.covariance = covariance;
            for (int i = 0; i < 300; i++) c->groups[i] = c->w[i] ? c->groups[i] * step : -1 - i % 2;
            c->options.group_count = 25 * step, c->options.lags = step - 1;
            long before = allocations;
            CHECK(fit(c) == MVR_OK && (step == 1 || near(expected, c->se, P, 1e-12)));
            CHECK(step < 400 || allocations == before);
            memcpy(expected, c->se, sizeof expected);
        }
    }
}

static void a_caller_with_a_newer_header(Case *c) {
    struct { mvr_options known; int64_t added; } newer;
    reset(c, 100);
    CHECK(mvr_options_defaults(&newer.known, sizeof newer) == MVR_OK);
    CHECK(mvr_fit(c->workspace, &c->data, &newer.known, &c->result) == MVR_OK);
    newer.added = 1;
    CHECK(mvr_fit(c->workspace, &c->data, &newer.known, &c->result) == MVR_BAD_OPTION);
}

/* A constant scale, shrunk, is the standard deviation of OLS with its degrees of freedom. A caller
 * whose options end before that member gets the plain one, whatever lies beyond. */
static void shrinking(Case *c) {
    static const double one = 1;
    reset(c, 100);
    c->data.z = (mvr_array){.data = &one, .columns = 1};
    c->options.shrink = 1;
    CHECK(fit(c) == MVR_OK);
    double shrunk = c->params[K + 1];
    c->options.size = offsetof(mvr_options, shrink);
    CHECK(fit(c) == MVR_OK && fabs(shrunk / c->params[K + 1] - sqrt(100.0 / (99 - K))) < 1e-7);
}

/* Where the scale is steep, rounds give the quiet rows a scale of their own size. */
static void shrinking_rounds(Case *c) {
    static double x[200], y[200];
    for (int i = 0; i < 200; i++) {
        x[i] = pow(4, i % 8);
        y[i] = x[i] + (0.5 + 0.05 * x[i]) * sqrt(2) * sin(7.0 * i);
    }
    reset(c, 200);
    c->data.x = mvr_rows(x, 1);
    c->data.y = mvr_rows(y, 1);
    c->options.shrink = 1;
    CHECK(fit(c) == MVR_OK && fabs((c->params[2] + c->params[3]) / 0.55 - 1) < 0.5);
}

#define UNPREDICTED(change, status) do { \
    mvr_result fit = c->result; \
    mvr_data rows = {.size = sizeof rows, .rows = 3, .x = mvr_rows(c->x[0], K)}; \
    change; \
    CHECK(mvr_predict(&fit, &rows, mean, scale) == status); \
} while (0)

static void quantiles(Case *c) {
    enum { ROWS = 261 };
    double *kept = malloc(MVR_PREDICTIVE_SIZE(P) * sizeof(double));
    double *limits = malloc(2 * ROWS * sizeof(double)), shares[] = {0.025, 0.975, 1};
    for (int covariance = MVR_COV_NONE; covariance <= MVR_COV_AUTO; covariance++) {
        int covered = 0;
        reset(c, ROWS);
        c->options.covariance = covariance;
        CHECK(fit(c) == MVR_OK);
        CHECK(mvr_quantiles(&c->result, &c->data, shares, 2, limits) == MVR_NULL_POINTER);
        c->result.predictive = kept;
        CHECK(fit(c) == MVR_OK && mvr_quantiles(&c->result, &c->data, shares, 2, limits) == MVR_OK);
        for (int i = 0; i < ROWS; i++) covered += limits[2 * i] < c->y[i] && c->y[i] < limits[2 * i + 1];
        CHECK(covered > 0.92 * ROWS && limits[1] - limits[0] < 5 * c->result.greatest_scale);
    }
    CHECK(mvr_quantiles(&c->result, &c->data, shares + 1, 2, limits) == MVR_BAD_OPTION);
    CHECK(mvr_quantiles(&c->result, &c->data, shares, 0, limits) == MVR_BAD_SIZE);
    CHECK(mvr_quantiles(&c->result, &c->data, NULL, 2, limits) == MVR_NULL_POINTER);
    free(kept), free(limits);
}

/* test_c_prediction.py compares every kind of scale with Python's. */
static void predicting(Case *c) {
    enum { ROWS = 261 };
    double *mean = malloc(ROWS * sizeof(double)), *scale = malloc(ROWS * sizeof(double));
    reset(c, ROWS);
    CHECK(fit(c) == MVR_OK && mvr_predict(&c->result, &c->data, mean, scale) == MVR_OK);
    const double *p = c->params, *row = c->x[ROWS - 1];
    CHECK(fabs(mean[ROWS - 1] - (p[0] + p[1] * row[0] + p[2] * row[1] + p[3] * row[2])) < 1e-12);
    CHECK(fabs(scale[ROWS - 1] - (p[4] + p[5] * row[0] + p[6] * row[1] + p[7] * row[2])) < 1e-12);
    CHECK(mvr_predict(&c->result, &c->data, NULL, NULL) == MVR_OK);
    CHECK(mvr_predict(NULL, &c->data, mean, scale) == MVR_NULL_POINTER);
    CHECK(mvr_predict(&c->result, NULL, mean, scale) == MVR_NULL_POINTER);
    UNPREDICTED(rows.rows = 0, MVR_OK);
    UNPREDICTED(rows.rows = -1, MVR_BAD_SIZE);
    UNPREDICTED(rows.x.data = NULL, MVR_NULL_POINTER);
    UNPREDICTED(rows.x.columns = K + 1, MVR_BAD_SIZE); /* as with a constant of the caller's */
    UNPREDICTED(fit.z_columns = K, MVR_NULL_POINTER);  /* x does not stand in for the fit's z */
    UNPREDICTED(fit.size = offsetof(mvr_result, x_columns), MVR_BAD_SIZE);
    UNPREDICTED(fit.gamma_size = INT64_MAX, MVR_BAD_SIZE);
    UNPREDICTED(fit.least_scale = fit.greatest_scale = 0, MVR_BAD_OPTION);
    UNPREDICTED(fit.scale = 99, MVR_BAD_OPTION);
    UNPREDICTED(fit.scale = MVR_CUSTOM, MVR_NULL_POINTER);
    UNPREDICTED(c->x[1][0] = INFINITY, MVR_UNSAFE_ROWS);
    CHECK(isnan(mean[1]) && isnan(scale[1]) && scale[2] > 0);
    CHECK(fit(c) == MVR_NOT_FINITE);
    UNPREDICTED((void)0, MVR_BAD_SIZE); /* the failed fit left no estimate */

    /* The result of a caller from before mvr_predict ends sooner, and nothing is written beyond. */
    reset(c, ROWS);
    c->result.size = offsetof(mvr_result, x_columns);
    CHECK(fit(c) == MVR_OK && c->result.x_columns == 0);
    free(mean), free(scale);
}

/* They count as no period and make no cluster, so the errors are those without them. */
static void rows_of_no_weight(Case *c) {
    for (int kind = 0; kind < 3; kind++) {
        double expected[P];
        for (int weighted = 0; weighted < 2; weighted++) {
            reset(c, 600);
            for (int i = 0; i < 600; i++) c->w[i] = i % 2 == 0, c->groups[i] = i % 12 / (2 - weighted);
            c->options.covariance = kind == 0 ? MVR_CLUSTER : MVR_HAC;
            c->options.groups = kind == 2 ? NULL : c->groups;
            c->options.group_count = 6 << weighted, c->options.lags = 2;
            if (weighted) {
                c->data.weights = mvr_rows(c->w, 1);
            } else {
                for (int i = 0; i < 300; i++) c->groups[i] = c->groups[2 * i];
                c->data.rows = 300, c->data.x.row_stride *= 2, c->data.y.row_stride *= 2;
            }
            CHECK(fit(c) == MVR_OK && (!weighted || near(expected, c->se, P, 1e-7)));
            memcpy(expected, c->se, sizeof expected);
        }
    }
    REFUSED((c->options.covariance = MVR_CLUSTER, memset(c->groups, 0, sizeof c->groups)), MVR_BAD_OPTION);
}

__attribute__((noinline)) static void fill_stack(double value) {
    volatile double cells[20000];
    for (int i = 0; i < 20000; i++) cells[i] = value;
    (void)cells;
}

/* A scale that falls to zero at one end takes the working set and the barrier. */
static void whatever_memory_held(Case *c) {
    const double leftovers[] = {0, 1e300, -1e300, NAN};
    double expected[P * P];
    for (int scale = MVR_LINEAR; scale <= MVR_EXP; scale++)
        for (int i = 0; i < 4; i++) {
            uint64_t state = 3;
            reset(c, N);
            for (int row = 0; row < N; row++) c->y[row] = pow(c->x[row][0], 3) * (uniform(&state) - 0.5);
            c->options.scale = scale;
            fill_stack(leftovers[i]);
            CHECK(fit(c) == MVR_OK && (i == 0 || !memcmp(expected, c->cov, sizeof expected)));
            memcpy(expected, c->cov, sizeof expected);
        }
}

typedef struct {
    int calls, stop_at;
} Countdown;

/* It asks only once, as a callback that clears its flag would. */
static int stop_once(void *context) {
    Countdown *countdown = context;
    return ++countdown->calls == countdown->stop_at;
}

/* Wherever a fit is stopped, it says so, and its workspace serves the next. */
static void stopping(Case *c) {
    for (int kind = 0; kind < 9; kind++) {
        Countdown whole = {0};
        double expected[P];
        reset(c, kind < 4 || kind > 5 ? 60 : 9000);
        for (int i = 0; kind % 2 && i < c->data.rows; i++) c->x[i][2] = i == 7; /* a boundary row */
        c->options.scale = kind % 3 ? MVR_LINEAR : MVR_EXP;
        c->options.covariance = kind < 2 ? MVR_HC3 : kind < 6 ? MVR_CLUSTER : MVR_JACKKNIFE;
        c->options.efficient = c->options.shrink = kind == 2 || kind > 5;
        if (kind == 8) c->options.groups = NULL;
        c->options.stop = stop_once, c->options.stop_context = &whole;
        CHECK(fit(c) == MVR_OK && whole.calls > 5);
        memcpy(expected, c->params, sizeof expected);
        for (int at = 1; at <= whole.calls; at += 1 + at / 6) {
            Countdown countdown = {.stop_at = at};
            c->options.stop_context = &countdown;
            CHECK(fit(c) == MVR_STOPPED && c->result.beta_size == 0 && countdown.calls == at);
        }
        c->options.stop = NULL;
        CHECK(fit(c) == MVR_OK && !memcmp(expected, c->params, sizeof expected));
    }
    c->options.stop = stop_once, c->options.stop_context = &(Countdown){.stop_at = 1};
    c->options.shrink = 0;
    CHECK(mvr_criterion(c->workspace, &c->data, &c->options, c->params, 0, 0, 0, 0) == MVR_STOPPED);
}

static void memory(Case *c) {
    mvr_workspace_free(c->workspace);
    c->workspace = mvr_workspace_new();
    reset(c, N);
    refuse_memory = 1;
    CHECK(fit(c) == MVR_OUT_OF_MEMORY && mvr_workspace_new() == NULL);
    refuse_memory = 0;
    long before = allocations;
    CHECK(fit(c) == MVR_OK && allocations == before + 1);
    for (int repeat = 0; repeat < 3; repeat++) CHECK(fit(c) == MVR_OK && allocations == before + 1);
    /* Nor do harder data of the same shape allocate: a boundary, and then repeated rows. */
    for (int i = 0; i < N; i++) c->x[i][2] = i % 3 == 0;
    for (int i = 0; i < N; i += 3) c->x[i][0] = c->x[i][1] = c->y[i] = 0.5;
    CHECK(fit(c) == MVR_OK && c->result.boundary_count == (N + 2) / 3 && allocations == before + 1);
    for (int i = 0; i < N; i++) c->x[i][0] = round(c->x[i][0]), c->x[i][1] = round(c->x[i][1]);
    CHECK(fit(c) == MVR_OK && c->result.boundary_count == (N + 2) / 3 && allocations == before + 1);
}

static void *run(void *argument) {
    Case *c = argument;
    c->workspace = mvr_workspace_new();
    normal_input(c);
    wide_input(c);
    boundary_input(c);
    bad_input(c);
    what_a_refusal_is_about(c);
    unused_codes(c);
    a_caller_with_a_newer_header(c);
    shrinking(c);
    shrinking_rounds(c);
    predicting(c);
    quantiles(c);
    rows_of_no_weight(c);
    whatever_memory_held(c);
    stopping(c);
    memory(c);
    mvr_workspace_free(c->workspace);
    return NULL;
}

int main(void) {
    static Case cases[THREADS];
    pthread_t threads[THREADS];
    for (int i = 0; i < THREADS; i++) pthread_create(&threads[i], NULL, run, &cases[i]);
    for (int i = 0; i < THREADS; i++) pthread_join(threads[i], NULL);
    for (int i = 1; i < THREADS; i++) CHECK(!memcmp(cases[i].cov, cases[0].cov, sizeof cases[0].cov));
    return report();
}
