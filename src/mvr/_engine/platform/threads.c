/* A parallel loop whose caller never waits for a worker that has not started.
 *
 * OpenMP's loops end in a barrier for the whole team. While another library's workers still spin on
 * the cores, as BLAS's do, that costs a time slice for each sweep. Here the caller starts on the
 * items at once, and workers join if and when they get a core. */
#define _GNU_SOURCE
#include "platform.h"

#ifndef MVR_NO_THREADS
#include "system.h"

#ifdef __linux__
#include <sched.h>
#endif

/* Waking a thread costs tens of microseconds, which is more than most gaps between two sweeps. */
static const double SPIN_SECONDS = 1e-3;
static const double LOOK_SECONDS = 2e-5; /* enough to see whether a thread is running */
enum { IDLE_MILLISECONDS = 2000 }; /* after which a worker ends */
enum { WATCH_MILLISECONDS = 50 };  /* between two calls of a waiting caller's `watch` */
enum { MOST_LOOKS = 100 };         /* at a worker's last item, before the caller sleeps */
enum { MOST_LOOPS = 64 };          /* at one time. A further caller takes all its items itself */

typedef struct Loop {
    _Alignas(64) platform_task task; /* NULL while the slot is free */
    void *context;
    int64_t count;
    int threads, joined;
    _Atomic int64_t next;
    _Atomic int helpers; /* workers that are in it now */
    struct Loop *link;
} Loop;

typedef struct Worker {
#ifdef __linux__
    pthread_t thread;
#endif
    const Loop *loop; /* that it is in */
    int avoided;      /* the core that it keeps off, or -1 */
    int is_guest;     /* on a caller's core */
    int is_crowded;   /* with more threads than cores, so that spinning would be in their way */
    double used;      /* its processor time, when last looked at */
    struct Worker *link;
} Worker;

static Mutex lock = MUTEX_INITIALIZER;
static Condition opened = CONDITION_INITIALIZER, left = CONDITION_INITIALIZER;
/* Loops are not on their callers' stacks, since Python ends a daemon thread in the middle of one.
 * The workers then finish that loop, and its slot stays taken. */
static Loop slots[MOST_LOOPS];
static Loop *loops; /* the open ones: one for each calling thread */
static Worker *running;
static int workers; /* those and any that are about to run */
static int spinning; /* those that will see the next loop without being woken */
static _Atomic unsigned openings;

/* Without yielding, which would give a whole time slice to another library's spinning worker. */
static int keep_spinning(double since, double limit) {
#ifdef __x86_64__
    __builtin_ia32_pause();
#elif defined(__aarch64__)
    __asm__ volatile("yield");
#endif
    return monotonic_seconds() - since < limit;
}

static void take_items(Loop *loop, int thread) {
    for (int64_t item; (item = loop->next++) < loop->count;) loop->task(loop->context, item, thread);
}

/* With the lock held. False if none opens for a long time. */
static int await_loop(double spin) {
    unsigned seen = openings;
    if (spin > 0) {
        spinning++;
        release(&lock);
        for (double since = monotonic_seconds(); openings == seen && keep_spinning(since, spin);)
            continue;
        acquire(&lock);
        spinning--;
    }
    while (openings == seen && wait_for(&opened, &lock, IDLE_MILLISECONDS)) continue;
    return openings != seen;
}

static void work(void) {
    Worker self = {.avoided = -1}, **place = &running;
    platform_mode inherited; /* from whichever thread started this one */
    platform_enter_default_mode(&inherited);
#ifdef __linux__
    self.thread = pthread_self();
#endif
    acquire(&lock);
    self.link = running, running = &self;
    for (int took_part = 0;;) {
        Loop *loop = loops;
        while (loop && (loop->joined == loop->threads || loop->next >= loop->count)) loop = loop->link;
        if (loop) {
            int thread = loop->joined++;
            loop->helpers++;
            self.loop = loop, took_part = 1;
            release(&lock);
            take_items(loop, thread);
            acquire(&lock);
            self.loop = NULL;
            if (--loop->helpers == 0) wake_all(&left);
        } else {
            /* One that found no place in the last loop is not likely to be needed in the next. */
            int spins = took_part && !self.is_guest && !self.is_crowded;
            took_part = 0;
            if (!await_loop(spins ? SPIN_SECONDS : 0)) break;
        }
    }
    while (*place != &self) place = &(*place)->link;
    *place = self.link, workers--;
    release(&lock);
}

#ifndef _WIN32
static void forget_workers(void) {
    pthread_mutex_init(&lock, NULL);
    pthread_cond_init(&opened, NULL);
    pthread_cond_init(&left, NULL);
    for (int i = 0; i < MOST_LOOPS; i++) slots[i].task = NULL;
    loops = NULL, running = NULL, workers = spinning = 0;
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
        if (worker->loop || !platform_allowed_cores(&others)) continue;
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
        double used = clock_seconds(clock);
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

/* NULL if every slot is taken. */
static Loop *open_loop(int64_t count, int threads, platform_task task, void *context) {
    Loop *loop = slots;
    acquire(&lock);
    while (loop < slots + MOST_LOOPS && loop->task) loop++;
    if (loop == slots + MOST_LOOPS) {
        release(&lock);
        return NULL;
    }
    *loop = (Loop){.task = task, .context = context, .count = count, .threads = threads, .joined = 1};
    while (workers < threads - 1 && start_thread(work)) workers++; /* or do with fewer */
    keep_workers_off_this_core();
    loop->link = loops, loops = loop;
    openings++;
    int sleepers = threads - 1 - spinning; /* that must be woken */
    release(&lock);
    for (int i = 0; i < sleepers; i++) wake_one(&opened);
    return loop;
}

/* Every item has been taken. Wait for the workers that are still on theirs. */
static void close_loop(Loop *loop, void (*watch)(void *context)) {
    for (int look = 0;; look++) {
        double since = monotonic_seconds();
        while (loop->helpers > 0 && keep_spinning(since, LOOK_SECONDS)) continue;
        acquire(&lock);
        if (loop->helpers == 0 || lend_this_core(loop) || look == MOST_LOOKS) break;
        release(&lock);
    }
    Loop **place = &loops;
    while (*place != loop) place = &(*place)->link;
    *place = loop->link;
    while (loop->helpers > 0) {
        wait_for(&left, &lock, WATCH_MILLISECONDS);
        if (watch && loop->helpers > 0) {
            release(&lock);
            watch(loop->context);
            acquire(&lock);
        }
    }
    loop->task = NULL;
    keep_workers_off_this_core();
    release(&lock);
}
#endif

void platform_watched_for(int64_t count, int threads, platform_task task, void (*watch)(void *context),
                          void *context) {
    if (count < threads) threads = (int)count;
#ifndef MVR_NO_THREADS
    Loop *loop = threads > 1 ? open_loop(count, threads, task, context) : NULL;
    if (loop) {
        take_items(loop, 0);
        close_loop(loop, watch);
        return;
    }
#else
    (void)watch;
#endif
    for (int64_t item = 0; item < count; item++) task(context, item, 0);
}

void platform_parallel_for(int64_t count, int threads, platform_task task, void *context) {
    platform_watched_for(count, threads, task, 0, context);
}
