/* What the engine needs from the machine: a parallel loop, the floating-point mode, a clock and the
 * instruction set. */
#ifndef MVR_PLATFORM_H
#define MVR_PLATFORM_H

#include <fenv.h>
#include <stdint.h>

#if defined(__FAST_MATH__) || __FINITE_MATH_ONLY__
#error "mvr relies on NaN and on the order of its sums; compile it without -ffast-math"
#endif

/* A program that links libmvr statically sees these names, so they must not clash with its own. */
#define platform_parallel_for mvr_private_parallel_for
#define platform_watched_for mvr_private_watched_for
#define platform_default_threads mvr_private_default_threads
#define platform_allowed_cores mvr_private_allowed_cores
#define platform_quota mvr_private_quota
#define platform_has_threads mvr_private_has_threads
#define platform_enter_default_mode mvr_private_enter_default_mode
#define platform_leave_default_mode mvr_private_leave_default_mode
#define platform_seconds mvr_private_seconds
#define platform_vector_level mvr_private_vector_level

typedef void (*platform_task)(void *context, int64_t item, int thread);

/* Run task on items 0 to count - 1, in any order, with thread below `threads`. */
void platform_parallel_for(int64_t count, int threads, platform_task task, void *context);

/* The same, but while the caller waits for the last items it calls `watch` every 50 ms or so.
 * If the calling thread may be ended inside `task` or `watch`, the context must not be on its stack. */
void platform_watched_for(int64_t count, int threads, platform_task task, void (*watch)(void *context),
                          void *context);

/* The threads to use when the caller names no number: 1 in a build without threads. */
int platform_default_threads(void);

/* On Linux, fill a cpu_set_t with the cores that workers may use. Returns how many, or 0. */
int platform_allowed_cores(void *set);

/* The cores that a container's quota allows, from a process's list of cgroups and their folder. */
int platform_quota(const char *memberships, const char *root);

int platform_has_threads(void);

typedef struct {
    fenv_t environment;
    unsigned vector_control; /* which some of Windows' C libraries leave out of fenv_t */
} platform_mode;

/* Save the thread's floating-point mode and flags. Then round to nearest, keep subnormal numbers and
 * trap nothing. */
void platform_enter_default_mode(platform_mode *saved);

/* Put them back. It returns `result`, so that no compiler can put off the work for that until later. */
int platform_leave_default_mode(const platform_mode *saved, int result);

/* Since some fixed moment. */
double platform_seconds(void);

/* 1 with AVX2 and FMA, 2 with AVX-512 as well, else 0. */
int platform_vector_level(void);

#endif
