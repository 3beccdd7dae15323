/* What the machine offers: how many threads, and which vectors. */
#include "platform.h"

#include <limits.h>
#include <stdio.h>
#include <string.h>

#ifdef _OPENMP
#include <omp.h>
#include <stdatomic.h>
#endif

enum { PATH_SIZE = 1024 };

/* Up to two numbers. "max", or no such file, leaves them as they are. */
static void read_numbers(const char *root, const char *folder, const char *name, double *numbers) {
    char path[3 * PATH_SIZE];
    long long first, second;
    snprintf(path, sizeof path, "%s%s/%s", root, folder, name);
    FILE *file = fopen(path, "r");
    int count = file ? fscanf(file, "%lld %lld", &first, &second) : 0;
    if (count > 0) numbers[0] = (double)first;
    if (count > 1) numbers[1] = (double)second;
    if (file) fclose(file);
}

/* The least of the group's quota and its ancestors', under either version of cgroups. */
static double quota_along(const char *root, char *group, double least) {
    for (char *end = group + strlen(group); end; end = strrchr(group, '/')) {
        double limit[3] = {0}; /* the time allowed, and in each how long */
        char folder[PATH_SIZE + 8];
        *end = 0;
        snprintf(folder, sizeof folder, "/cpu%s", group);
        read_numbers(root, folder, "cpu.cfs_quota_us", limit);
        read_numbers(root, folder, "cpu.cfs_period_us", limit + 1);
        read_numbers(root, group, "cpu.max", limit);
        if (limit[0] > 0 && limit[1] > 0 && limit[0] / limit[1] < least) least = limit[0] / limit[1];
    }
    return least;
}

int platform_quota(const char *memberships, const char *root) {
    char line[PATH_SIZE];
    double cores = INT_MAX;
    FILE *file = fopen(memberships, "r");
    while (file && fgets(line, sizeof line, file)) {
        char *group = strstr(line, ":/");
        line[strcspn(line, "\n")] = 0;
        if (group && (strstr(line, "::") || strstr(line, "cpu:") || strstr(line, "cpu,")))
            cores = quota_along(root, group + 1, cores);
    }
    if (file) fclose(file);
    return (int)cores + ((int)cores < cores);
}

int platform_default_threads(void) {
#ifdef _OPENMP
    static atomic_int quota;
    if (!quota) quota = platform_quota("/proc/self/cgroup", "/sys/fs/cgroup");
    /* The first follows OMP_NUM_THREADS and threadpoolctl, the second the current affinity. */
    int wanted = omp_get_max_threads(), allowed = omp_get_num_procs();
    if (quota < allowed) allowed = quota;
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
