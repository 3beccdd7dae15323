/* A parallel loop whose caller never waits for a worker that has not started.
 *
 * OpenMP's loops end in a barrier for the whole team. While another library's workers still spin on
 * the cores, as BLAS's do, that costs a time slice for each sweep. Here the caller starts on the
 * items at once, and workers join if and when they get a core. */
#define _GNU_SOURCE
#include "platform.h"

#ifdef _OPENMP
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <time.h>

/* Waking a thread costs tens of microseconds, which is more than most gaps between two sweeps. */
static const double SPIN_SECONDS = 1e-3;
static const double WATCH_SECONDS = 2e-5; /* enough to see whether a thread is running */
enum { IDLE_SECONDS = 2 };  /* after which a worker ends */
enum { MOST_LOOKS = 100 }; /* at a worker's last item, before the caller sleeps */

typedef struct Loop {
    platform_task task;
    void *context;
    int64_t count;
    int threads, joined;
    _Atomic int64_t next;
    atomic_int helpers; /* workers that are in it now */
    struct Loop *link;
} Loop;

typedef struct Worker {
    pthread_t thread;
    const Loop *loop; /* that it is in */
    int avoided;      /* the core that it keeps off, or -1 */
    int is_guest;     /* on a caller's core */
    int is_crowded;   /* with more threads than cores, so that spinning would be in their way */
    double used;      /* its processor time, when last looked at */
    struct Worker *link;
} Worker;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t opened = PTHREAD_COND_INITIALIZER, left = PTHREAD_COND_INITIALIZER;
static Loop *loops; /* one for each calling thread */
static Worker *running;
static int workers; /* those and any that are about to run */
static atomic_uint openings;

static double seconds(clockid_t clock) {
    struct timespec now = {0};
    clock_gettime(clock, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

/* Without yielding, which would give a whole time slice to another library's spinning worker. */
static int keep_spinning(double since, double limit) {
#ifdef __x86_64__
    __builtin_ia32_pause();
#endif
    return seconds(CLOCK_MONOTONIC) - since < limit;
}

static void take_items(Loop *loop, int thread) {
    for (int64_t item; (item = loop->next++) < loop->count;) loop->task(loop->context, item, thread);
}

/* With the lock held. False if none opens for a long time. */
static int await_loop(double spin) {
    unsigned seen = openings;
    struct timespec limit = {.tv_sec = time(NULL) + IDLE_SECONDS};
    pthread_mutex_unlock(&lock);
    for (double since = seconds(CLOCK_MONOTONIC); openings == seen && keep_spinning(since, spin);)
        continue;
    pthread_mutex_lock(&lock);
    while (openings == seen && pthread_cond_timedwait(&opened, &lock, &limit) == 0) continue;
    return openings != seen;
}

static void *work(void *unused) {
    Worker self = {.thread = pthread_self(), .avoided = -1}, **place = &running;
    pthread_mutex_lock(&lock);
    self.link = running, running = &self;
    for (;;) {
        Loop *loop = loops;
        while (loop && (loop->joined == loop->threads || loop->next >= loop->count)) loop = loop->link;
        if (loop) {
            int thread = loop->joined++;
            loop->helpers++;
            self.loop = loop;
            pthread_mutex_unlock(&lock);
            take_items(loop, thread);
            pthread_mutex_lock(&lock);
            self.loop = NULL;
            if (--loop->helpers == 0) pthread_cond_broadcast(&left);
        } else if (!await_loop(self.is_guest || self.is_crowded ? 0 : SPIN_SECONDS)) {
            break;
        }
    }
    while (*place != &self) place = &(*place)->link;
    *place = self.link, workers--;
    pthread_mutex_unlock(&lock);
    return unused;
}

/* A worker that cannot be started is done without. */
static void start_workers(int wanted) {
    pthread_t worker;
#ifndef _WIN32
    sigset_t all, before; /* signals are for the program's own threads */
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
#endif
    for (; workers < wanted && pthread_create(&worker, NULL, work, NULL) == 0; workers++)
        pthread_detach(worker);
#ifndef _WIN32
    pthread_sigmask(SIG_SETMASK, &before, NULL);
#endif
}

#ifndef _WIN32
static void forget_workers(void) {
    pthread_mutex_init(&lock, NULL);
    pthread_cond_init(&opened, NULL);
    pthread_cond_init(&left, NULL);
    loops = NULL, running = NULL, workers = 0;
}

__attribute__((constructor)) static void prepare_for_forks(void) {
    pthread_atfork(NULL, NULL, forget_workers);
}
#endif

/* With every core busy, Linux wakes a worker on the caller's, where it would only take turns. */
static void keep_workers_off_this_core(void) {
#ifdef __linux__
    int core = sched_getcpu();
    cpu_set_t others;
    for (Worker *worker = running; worker && core >= 0; worker = worker->link) {
        int avoided = loops ? -1 : core; /* several callers share all the cores */
        if (worker->avoided == avoided && !worker->is_guest) continue;
        if (worker->loop || sched_getaffinity(0, sizeof others, &others) != 0) continue;
        worker->is_crowded = loops || workers >= CPU_COUNT(&others);
        if (!loops && CPU_COUNT(&others) > 1) CPU_CLR(core, &others);
        pthread_setaffinity_np(worker->thread, sizeof others, &others);
        worker->avoided = avoided, worker->is_guest = 0;
    }
#endif
}

/* With the lock held. A worker that has lost its core in mid-item gets the caller's, which is idle. */
static int lend_this_core(const Loop *loop) {
    int lent = 0;
#ifdef __linux__
    for (Worker *worker = running; worker; worker = worker->link) {
        int core = sched_getcpu();
        clockid_t clock;
        cpu_set_t own;
        if (worker->loop != loop || core < 0 || pthread_getcpuclockid(worker->thread, &clock)) continue;
        double used = seconds(clock);
        if (used == worker->used && !worker->is_guest) {
            CPU_ZERO(&own);
            CPU_SET(core, &own);
            pthread_setaffinity_np(worker->thread, sizeof own, &own);
            worker->avoided = -1, worker->is_guest = lent = 1;
        }
        worker->used = used;
    }
#endif
    return lent;
}

static void share(Loop *loop) {
    pthread_mutex_lock(&lock);
    if (workers < loop->threads - 1) start_workers(loop->threads - 1);
    keep_workers_off_this_core();
    loop->link = loops, loops = loop;
    openings++;
    pthread_mutex_unlock(&lock);
    for (int i = 1; i < loop->threads; i++) pthread_cond_signal(&opened);

    take_items(loop, 0);

    for (int look = 0;; look++) {
        double since = seconds(CLOCK_MONOTONIC);
        while (loop->helpers > 0 && keep_spinning(since, WATCH_SECONDS)) continue;
        pthread_mutex_lock(&lock);
        if (loop->helpers == 0 || lend_this_core(loop) || look == MOST_LOOKS) break;
        pthread_mutex_unlock(&lock);
    }
    Loop **place = &loops;
    while (*place != loop) place = &(*place)->link;
    *place = loop->link;
    while (loop->helpers > 0) pthread_cond_wait(&left, &lock);
    keep_workers_off_this_core();
    pthread_mutex_unlock(&lock);
}
#endif

void platform_parallel_for(int64_t count, int threads, platform_task task, void *context) {
    if (count < threads) threads = (int)count;
#ifdef _OPENMP
    if (threads > 1) {
        share(&(Loop){.task = task, .context = context, .count = count, .threads = threads, .joined = 1});
        return;
    }
#endif
    for (int64_t item = 0; item < count; item++) task(context, item, 0);
}
