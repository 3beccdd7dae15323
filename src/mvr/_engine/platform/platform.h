/* What the engine needs from the machine: a parallel loop, a clock and the instruction set. */
#ifndef MVR_PLATFORM_H
#define MVR_PLATFORM_H

#include <stdint.h>

typedef void (*platform_task)(void *context, int64_t item, int thread);

/* Run task on items 0 to count - 1, in any order, with thread below `threads`. */
void platform_parallel_for(int64_t count, int threads, platform_task task, void *context);

/* The threads to use when the caller names no number: 1 in a build without threads. */
int platform_default_threads(void);

/* On Linux, fill a cpu_set_t with the cores that workers may use. Returns how many, or 0. */
int platform_allowed_cores(void *set);

/* The cores that a container's quota allows, from a process's list of cgroups and their folder. */
int platform_quota(const char *memberships, const char *root);

int platform_has_threads(void);

/* Since some fixed moment. */
double platform_seconds(void);

/* 1 with AVX2 and FMA, 2 with AVX-512 as well, else 0. */
int platform_vector_level(void);

#endif
