/* What the machine offers: how many threads, which vectors, the floating-point mode and the time. */
#define _GNU_SOURCE
#include "platform.h"

#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "system.h"

#ifndef _WIN32
#include <sched.h>
#include <unistd.h>
#endif
#ifdef __x86_64__
#include <cpuid.h>
#include <xmmintrin.h>
#endif
#ifdef __APPLE__
#include <sys/sysctl.h>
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

/* The threads are our own, but OpenMP's limit is the one that people set, as with threadpoolctl.
 * Weak symbols find the runtime of a program that has one, and load none for one that has not. */
#if defined(_OPENMP)
#include <omp.h>
#define HAS_OPENMP 1
#elif defined(__ELF__)
#define WEAK __attribute__((weak, visibility("default")))
WEAK int omp_get_max_threads(void), omp_in_parallel(void);
WEAK int omp_get_num_places(void), omp_get_place_num_procs(int place);
WEAK void omp_get_place_proc_ids(int place, int *cores);
#define HAS_OPENMP (omp_get_max_threads && omp_get_num_places)
#endif

#ifdef __linux__
/* Under OMP_PROC_BIND the runtime has bound the caller to one of its places. */
int platform_allowed_cores(void *set) {
    int cores[CPU_SETSIZE];
    if (sched_getaffinity(0, sizeof(cpu_set_t), set) != 0) return 0;
    for (int place = HAS_OPENMP ? omp_get_num_places() : 0; place-- > 0;) {
        int count = omp_get_place_num_procs(place);
        if (count > CPU_SETSIZE) continue;
        omp_get_place_proc_ids(place, cores);
        while (count-- > 0) CPU_SET(cores[count], (cpu_set_t *)set);
    }
    return CPU_COUNT((cpu_set_t *)set);
}
#endif

static int usable_cores(void) {
#if defined(_WIN32)
    DWORD_PTR own, all; /* own is 0 for a process that spans groups of processors */
    int cores = 0;
    if (GetProcessAffinityMask(GetCurrentProcess(), &own, &all))
        for (; own; own &= own - 1) cores++;
    return cores ? cores : (int)GetActiveProcessorCount(ALL_PROCESSOR_GROUPS);
#elif defined(__linux__)
    static _Atomic int quota;
    cpu_set_t own;
    if (!quota) quota = platform_quota("/proc/self/cgroup", "/sys/fs/cgroup");
    int cores = platform_allowed_cores(&own);
    if (!cores) cores = (int)sysconf(_SC_NPROCESSORS_ONLN);
    return cores < quota ? cores : quota;
#else
    return (int)sysconf(_SC_NPROCESSORS_ONLN);
#endif
}

static int thread_limit(void) {
    static _Atomic int limit; /* read once, as OpenMP does */
#ifdef HAS_OPENMP
    if (HAS_OPENMP) return omp_in_parallel() ? 1 : omp_get_max_threads();
#endif
    if (!limit) {
        const char *text = getenv("OMP_NUM_THREADS");
        limit = text && atoi(text) > 0 ? atoi(text) : INT_MAX;
    }
    return limit;
}

int platform_default_threads(void) {
    if (!platform_has_threads()) return 1;
    int limit = thread_limit(), cores = usable_cores();
    return cores < 1 ? 1 : cores < limit ? cores : limit;
}

int platform_has_threads(void) {
#ifdef MVR_NO_THREADS
    return 0;
#else
    return 1;
#endif
}

void platform_enter_default_mode(platform_mode *saved) {
#ifdef __x86_64__
    saved->vector_control = _mm_getcsr();
#endif
    fegetenv(&saved->environment);
    fesetenv(FE_DFL_ENV);
#ifdef __x86_64__
    _mm_setcsr(_MM_MASK_MASK);
#endif
}

int platform_leave_default_mode(const platform_mode *saved, int result) {
    fesetenv(&saved->environment);
#ifdef __x86_64__
    _mm_setcsr(saved->vector_control);
#endif
    return result;
}

double platform_seconds(void) { return monotonic_seconds(); }

#ifdef __x86_64__
static int has_all(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

/* Whether the system saves AVX-512's registers. macOS does so only once a thread has used them. */
static int saves_wide_registers(unsigned saved) {
#ifdef __APPLE__
    int offered = 0;
    size_t size = sizeof offered;
    return sysctlbyname("hw.optional.avx512f", &offered, &size, NULL, 0) == 0 && offered;
#else
    return has_all(saved, 0xe0);
#endif
}

/* Not by __builtin_cpu_supports, which needs a runtime that some toolchains lack or never start. */
static int find_vector_level(void) {
    unsigned eax, ebx, ecx, edx, saved;
    if (!__get_cpuid(1, &eax, &ebx, &ecx, &edx) || !has_all(ecx, bit_OSXSAVE | bit_AVX | bit_FMA))
        return 0;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(edx) : "c"(0));
    if (!has_all(saved, 0x6) || !__get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) || !(ebx & bit_AVX2))
        return 0;
    return 1 + (has_all(ebx, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL) && saves_wide_registers(saved));
}
#endif

int platform_vector_level(void) {
#ifdef __x86_64__
    static _Atomic int level = -1; /* in a virtual machine each cpuid takes microseconds */
    if (level < 0) level = find_vector_level();
    return level;
#else
    return 0;
#endif
}
