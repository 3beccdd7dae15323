/* A lock, a condition, a thread and a clock, on POSIX and on Windows. */
#ifndef MVR_SYSTEM_H
#define MVR_SYSTEM_H

#ifdef _WIN32

#define WIN32_LEAN_AND_MEAN
#include <process.h>
#include <windows.h>

typedef SRWLOCK Mutex;
typedef CONDITION_VARIABLE Condition;
#define MUTEX_INITIALIZER SRWLOCK_INIT
#define CONDITION_INITIALIZER CONDITION_VARIABLE_INIT

static inline void acquire(Mutex *mutex) { AcquireSRWLockExclusive(mutex); }
static inline void release(Mutex *mutex) { ReleaseSRWLockExclusive(mutex); }
static inline void wake_one(Condition *condition) { WakeConditionVariable(condition); }
static inline void wake_all(Condition *condition) { WakeAllConditionVariable(condition); }

/* False if the time ran out. */
static inline int wait_for(Condition *condition, Mutex *mutex, int milliseconds) {
    return SleepConditionVariableSRW(condition, mutex, milliseconds, 0);
}

static inline double monotonic_seconds(void) {
    LARGE_INTEGER ticks, rate;
    QueryPerformanceCounter(&ticks);
    QueryPerformanceFrequency(&rate);
    return (double)ticks.QuadPart / (double)rate.QuadPart;
}

static inline void run_thread(void *body) { ((void (*)(void))body)(); }

/* It pins the library, so that unloading cannot take the code from under the thread. */
static inline int start_thread(void (*body)(void)) {
    HMODULE library;
    DWORD pin = GET_MODULE_HANDLE_EX_FLAG_PIN | GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS;
    GetModuleHandleExW(pin, (LPCWSTR)body, &library);
    return _beginthread(run_thread, 0, (void *)body) != (uintptr_t)-1;
}

#else

#include <dlfcn.h>
#include <pthread.h>
#include <signal.h>
#include <time.h>
#ifndef __APPLE__
/* So that no program needs -ldl. One that lacks these functions cannot unload anything. */
#pragma weak dladdr
#pragma weak dlopen
#endif

typedef pthread_mutex_t Mutex;
typedef pthread_cond_t Condition;
#define MUTEX_INITIALIZER PTHREAD_MUTEX_INITIALIZER
#define CONDITION_INITIALIZER PTHREAD_COND_INITIALIZER

static inline void acquire(Mutex *mutex) { pthread_mutex_lock(mutex); }
static inline void release(Mutex *mutex) { pthread_mutex_unlock(mutex); }
static inline void wake_one(Condition *condition) { pthread_cond_signal(condition); }
static inline void wake_all(Condition *condition) { pthread_cond_broadcast(condition); }

static inline int wait_for(Condition *condition, Mutex *mutex, int milliseconds) {
    struct timespec limit = {0};
    int cancels; /* a thread that was cancelled in the wait would end with the lock held */
    clock_gettime(CLOCK_REALTIME, &limit);
    limit.tv_nsec += milliseconds % 1000 * 1000000L;
    limit.tv_sec += milliseconds / 1000 + limit.tv_nsec / 1000000000;
    limit.tv_nsec %= 1000000000;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancels);
    int woken = pthread_cond_timedwait(condition, mutex, &limit) == 0;
    pthread_setcancelstate(cancels, &cancels);
    return woken;
}

static inline double clock_seconds(clockid_t clock) {
    struct timespec now = {0};
    clock_gettime(clock, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

static inline double monotonic_seconds(void) { return clock_seconds(CLOCK_MONOTONIC); }

static inline void *run_thread(void *body) {
    ((void (*)(void))body)();
    return NULL;
}

/* So that unloading cannot take the code from under a thread. */
static inline void pin_library(void *code) {
    static _Atomic int calls;
    Dl_info library;
#ifndef __APPLE__
    if (!dladdr || !dlopen) return;
#endif
    if (calls == 0 && calls++ == 0 && dladdr(code, &library))
        dlopen(library.dli_fname, RTLD_LAZY | RTLD_LOCAL | RTLD_NOLOAD | RTLD_NODELETE);
}

static inline int start_thread(void (*body)(void)) {
    pthread_t thread;
    /* Signals are for the program's own threads, but a fault must reach its handler on any. */
    const int faults[] = {SIGSEGV, SIGBUS, SIGFPE, SIGILL, SIGTRAP, SIGSYS};
    sigset_t blocked, before;
    pin_library((void *)body);
    sigfillset(&blocked);
    for (size_t i = 0; i < sizeof faults / sizeof *faults; i++) sigdelset(&blocked, faults[i]);
    pthread_sigmask(SIG_SETMASK, &blocked, &before);
    int started = pthread_create(&thread, NULL, run_thread, (void *)body) == 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (started) pthread_detach(thread);
    return started;
}

#endif

#endif
