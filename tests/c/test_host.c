/* libmvr inside a Linux program with habits of its own. test_embedding.py builds it with OpenMP,
 * against the installed library, since a sanitizer would change the signals and the stack. */
#define _GNU_SOURCE
#include <fenv.h>
#include <math.h>
#include <mvr.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>
#ifdef __x86_64__
#include <xmmintrin.h>
#endif

#include "check.h"

enum { N = 100000, K = 4, P = 2 * K + 2, PREDICTED = 300 };

static double x[N][K], y[N];
static mvr_workspace *workspace;
static __thread int is_host; /* and not one of mvr's workers */

typedef struct {
    double params[P], se[P], mean[PREDICTED], scale[PREDICTED], loss, gradient[2 * K];
    int64_t statuses[3];
} Answer;

static mvr_options with(int scale, int threads) {
    mvr_options options;
    mvr_options_defaults(&options, sizeof options);
    options.scale = scale, options.threads = threads;
    return options;
}

/* No arithmetic here, so that only the library can trap or raise a flag. */
static Answer answer(const double *rows, int64_t count, mvr_options options) {
    static const double theta[2 * K] = {1, 1, 1, 1, 1, 1, 1, 1};
    Answer a = {0};
    mvr_data data = {.size = sizeof data, .rows = count, .x = mvr_rows(rows, K), .y = mvr_rows(y, 1)};
    mvr_result result = {.size = sizeof result, .capacity = P, .params = a.params, .se = a.se};
    a.statuses[0] = mvr_fit(workspace, &data, &options, &result);
    a.statuses[1] = mvr_criterion(workspace, &data, &options, theta, &a.loss, a.gradient, NULL, NULL);
    data.rows = PREDICTED;
    a.statuses[2] = mvr_predict(&result, &data, a.mean, a.scale);
    return a;
}

static int same(Answer a, Answer b) { return memcmp(&a, &b, sizeof a) == 0; }

/* This comes first, so that the workers are started under one of these modes. */
static void floating_point_modes(void) {
    const int roundings[] = {FE_UPWARD, FE_TONEAREST, FE_DOWNWARD, FE_TOWARDZERO};
    for (int scale = MVR_LINEAR; scale <= MVR_EXP; scale++) {
        Answer expected = answer(x[0], N, with(scale, 1));
        CHECK(expected.statuses[0] == MVR_OK && expected.statuses[2] == MVR_OK);
        for (int i = 0; i < 20; i++) {
            int rounding = roundings[i % 4], traps = i % 3 ? 0 : FE_ALL_EXCEPT;
            int flags = traps ? 0 : FE_UNDERFLOW;
            feclearexcept(FE_ALL_EXCEPT);
            feraiseexcept(flags);
            flags = fetestexcept(FE_ALL_EXCEPT);
            fesetround(rounding);
            feenableexcept(traps);
            traps = fegetexcept(); /* most ARM processors have none */
#ifdef __x86_64__
            unsigned control = _mm_getcsr() | (i % 5 ? 0 : 0x8040); /* flush subnormals to zero */
            _mm_setcsr(control);
#endif
            Answer found = answer(x[0], N, with(scale, 3));
#ifdef __x86_64__
            CHECK(_mm_getcsr() == control);
#endif
            CHECK(fegetround() == rounding && fegetexcept() == traps);
            CHECK(fetestexcept(FE_ALL_EXCEPT) == flags && same(found, expected));
            fesetenv(FE_DFL_ENV);
        }
    }
    double kept = x[7][1];
    x[7][1] = NAN;
    feenableexcept(FE_ALL_EXCEPT);
    CHECK(answer(x[0], N, with(MVR_LINEAR, 3)).statuses[0] == MVR_NOT_FINITE);
    fesetenv(FE_DFL_ENV);
    x[7][1] = kept;
}

static _Atomic int faults_of_workers;

static void page_in(int number, siginfo_t *info, void *context) {
    uintptr_t page = (uintptr_t)getpagesize();
    (void)number, (void)context;
    faults_of_workers += !is_host;
    mprotect((void *)((uintptr_t)info->si_addr / page * page), page, PROT_READ);
}

static void data_that_a_handler_pages_in(void) {
    double *rows = mmap(NULL, sizeof x, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    Answer expected = answer(x[0], N, with(MVR_LINEAR, 1));
    memcpy(rows, x, sizeof x);
    sigaction(SIGSEGV, &(struct sigaction){.sa_sigaction = page_in, .sa_flags = SA_SIGINFO}, NULL);
    for (int i = 0; i < 500 && !faults_of_workers; i++) { /* a worker may come too late */
        mprotect(rows, sizeof x, PROT_NONE);
        CHECK(same(answer(rows, N, with(MVR_LINEAR, 3)), expected));
    }
    CHECK(faults_of_workers > 0);
    signal(SIGSEGV, SIG_DFL);
}

static _Atomic int calls_of_workers;

static void exponential(void *context, int count, const double *t, double *s, double *s1, double *s2) {
    (void)context;
    calls_of_workers += !is_host;
    for (int i = 0; i < count; i++) s[i] = s1[i] = s2[i] = exp(t[i]);
}

static void inside_a_loop_of_openmp(void) {
    mvr_options options = with(MVR_CUSTOM, 0);
    options.callback = exponential;
#pragma omp parallel num_threads(2)
    {
        is_host = 1;
#pragma omp single
        for (int i = 0; i < 5; i++) CHECK(answer(x[0], N, options).statuses[0] == MVR_OK);
    }
    CHECK(calls_of_workers == 0);
}

static char *top_of_stack;

static void *every_kind_of_fit(void *unused) {
    static double rounded[N][K];
    for (int i = 0; i < N * K; i++) rounded[i / K][i % K] = round(2 * x[i / K][i % K]);
    top_of_stack = __builtin_frame_address(0);
    for (int scale = MVR_LINEAR; scale <= MVR_CUSTOM; scale++)
        for (int kind = 0; kind < 8; kind++) {
            mvr_options options = with(scale, kind % 3);
            options.exponent = 2, options.callback = exponential;
            options.covariance = kind % 4 == 1 ? MVR_HC3 : kind % 4 == 2 ? MVR_HAC : MVR_HC0;
            options.efficient = kind % 4 == 3, options.shrink = kind >= 4;
            CHECK(answer(kind % 2 ? x[0] : rounded[0], N / 5, options).statuses[0] == MVR_OK);
        }
    return unused;
}

static void a_small_stack(void) {
    enum { SIZE = 1 << 20, PAINT = 0x5a, PROMISED = 48000 };
    char *stack = memset(aligned_alloc(1 << 16, SIZE), PAINT, SIZE), *deepest = stack;
    pthread_attr_t attributes;
    pthread_t thread;
    pthread_attr_init(&attributes);
    pthread_attr_setstack(&attributes, stack, SIZE);
    pthread_create(&thread, &attributes, every_kind_of_fit, NULL);
    pthread_join(thread, NULL);
    while (*deepest == PAINT) deepest++;
    long used = top_of_stack - deepest - 2 * (long)sizeof(Answer);
    printf("%ld bytes of stack\n", used);
    CHECK(used < PROMISED);
}

int main(void) {
    uint64_t state = 1;
    for (int i = 0; i < N; i++) {
        for (int j = 0; j < K; j++) x[i][j] = uniform(&state);
        y[i] = 1 + 2 * x[i][0] + (1 + x[i][1]) * (uniform(&state) - 0.5);
    }
    is_host = 1, workspace = mvr_workspace_new();
    floating_point_modes();
    data_that_a_handler_pages_in();
    inside_a_loop_of_openmp();
    a_small_stack();
    mvr_workspace_free(workspace);
    return report();
}
