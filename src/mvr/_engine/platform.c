/* In C because Cython's prange calls the interpreter. */
#include "platform.h"

#ifdef _OPENMP
#include <omp.h>
#endif

#if defined(_OPENMP) && !defined(__clang__) && !defined(_WIN32)
#include <pthread.h>

/* GNU OpenMP waits for ever in a forked child for workers that only its parent has. Dismissing
 * them before the fork lets both processes start new ones. LLVM's runtime does this itself. */
static void dismiss_workers(void) { omp_pause_resource_all(omp_pause_soft); }

__attribute__((constructor)) static void prepare_for_forks(void) {
    pthread_atfork(dismiss_workers, 0, 0);
}
#endif

void platform_parallel_for(int64_t count, int threads, platform_task task, void *context) {
#ifdef _OPENMP
    if (threads > 1 && count > 1) {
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

int platform_has_avx2(void) {
#ifdef __x86_64__
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
    return 0;
#endif
}
