/* In C because Cython's prange calls the interpreter. */
#include "platform.h"

#ifdef _OPENMP
#include <omp.h>
#endif

#if defined(_OPENMP) && !defined(_WIN32)
#include <pthread.h>

/* A forked child would wait for ever for workers that only its parent has. GNU OpenMP can dismiss
 * them before the fork, and both processes then start new ones. With LLVM's the child goes serial. */
#ifdef __clang__
static int forked;
static void note_fork(void) { forked = 1; }
#define FORK_HANDLERS 0, 0, note_fork
#else
enum { forked = 0 };
static void dismiss_workers(void) { omp_pause_resource_all(omp_pause_soft); }
#define FORK_HANDLERS dismiss_workers, 0, 0
#endif

__attribute__((constructor)) static void prepare_for_forks(void) { pthread_atfork(FORK_HANDLERS); }
#else
enum { forked = 0 };
#endif

void platform_parallel_for(int64_t count, int threads, platform_task task, void *context) {
#ifdef _OPENMP
    if (threads > 1 && count > 1 && !forked) {
#pragma omp parallel for schedule(dynamic) num_threads(threads)
        for (int64_t item = 0; item < count; item++) task(context, item, omp_get_thread_num());
        return;
    }
#endif
    (void)threads;
    for (int64_t item = 0; item < count; item++) task(context, item, 0);
}

int platform_default_threads(void) {
#ifdef _OPENMP
    if (forked) return 1;
    /* The first follows OMP_NUM_THREADS and threadpoolctl, the second the current affinity. */
    int wanted = omp_get_max_threads(), allowed = omp_get_num_procs();
    return omp_in_parallel() ? 1 : wanted < allowed ? wanted : allowed;
#else
    return 1;
#endif
}

int platform_has_threads(void) {
#ifdef _OPENMP
    return 1;
#else
    return 0;
#endif
}

int platform_vector_level(void) {
#ifdef __x86_64__
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
    return 1 + (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
                __builtin_cpu_supports("avx512vl"));
#else
    return 0;
#endif
}
