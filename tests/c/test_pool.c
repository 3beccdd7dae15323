/* The pool of threads alone, for ThreadSanitizer. See run.sh. */
#define _GNU_SOURCE
#include <fenv.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

#include "check.h"
#include "platform.h"

enum { ITEMS = 64, THREADS = 4, CALLERS = 70 }; /* more callers than the pool has slots */

typedef struct {
    int visits[ITEMS], by_thread[THREADS]; /* not atomic, so that the sanitizer sees any overlap */
} Tally;

static void count_item(void *context, int64_t item, int thread) {
    Tally *tally = context;
    tally->visits[item]++, tally->by_thread[thread]++;
    if (item % 16 == 0) usleep(200);
}

static void *run_loops(void *repeats) {
    for (intptr_t repeat = 0; repeat < (intptr_t)repeats; repeat++) {
        Tally tally = {0};
        int once = 0;
        platform_parallel_for(ITEMS, 2 + repeat % (THREADS - 1), count_item, &tally);
        for (int item = 0; item < ITEMS; item++) once += tally.visits[item] == 1;
        CHECK(once == ITEMS);
    }
    return NULL;
}

static void many_callers(int count, intptr_t repeats) {
    pthread_t callers[CALLERS];
    for (int i = 0; i < count; i++) pthread_create(&callers[i], NULL, run_loops, (void *)repeats);
    for (int i = 0; i < count; i++) pthread_join(callers[i], NULL);
}

/* Two items, of which the caller's waits until a worker has begun the other. */
typedef struct {
    _Atomic int worker_began, worker_may_end, done;
    int ends_caller, watches, rounding;
    sigset_t blocked;
} Pair;

static void pair_item(void *context, int64_t item, int thread) {
    Pair *pair = context;
    (void)item;
    if (thread == 0) {
        while (!pair->worker_began) usleep(100);
        if (pair->ends_caller) pthread_exit(NULL);
    } else {
        pair->rounding = fegetround();
        pthread_sigmask(SIG_BLOCK, NULL, &pair->blocked);
        pair->worker_began = 1;
        while (!pair->worker_may_end) usleep(100);
    }
    pair->done++;
}

static void let_worker_end_at_third_watch(void *context) {
    Pair *pair = context;
    if (++pair->watches == 3) pair->worker_may_end = 1;
}

static void *run_pair(void *pair) {
    platform_watched_for(2, 2, pair_item, let_worker_end_at_third_watch, pair);
    return NULL;
}

/* This comes first, so that the worker is started by a thread that rounds upwards. */
static void a_worker_has_its_own_mode_and_a_waiting_caller_keeps_watch(void) {
    Pair pair = {0};
    fesetround(FE_UPWARD);
    run_pair(&pair);
    fesetround(FE_TONEAREST);
    CHECK(pair.done == 2 && pair.watches >= 3 && pair.rounding == FE_TONEAREST);
    CHECK(sigismember(&pair.blocked, SIGINT) && sigismember(&pair.blocked, SIGALRM));
    CHECK(!sigismember(&pair.blocked, SIGSEGV) && !sigismember(&pair.blocked, SIGBUS));
    CHECK(!sigismember(&pair.blocked, SIGFPE) && !sigismember(&pair.blocked, SIGILL));
}

/* Its stack is then overwritten, so a loop that lived there would be lost. */
static void a_caller_ends_inside_its_loop(void) {
    enum { STACK = 1 << 22 };
    static Pair pair = {.ends_caller = 1};
    volatile char *stack = aligned_alloc(1 << 16, STACK);
    pthread_attr_t attributes;
    pthread_t caller;
    pthread_attr_init(&attributes);
    pthread_attr_setstack(&attributes, (void *)stack, STACK);
    pthread_create(&caller, &attributes, run_pair, &pair);
    pthread_join(caller, NULL);
    for (int i = 0; i < STACK; i++) stack[i] = 0x5a;
    pair.worker_may_end = 1;
    while (pair.done < 1) usleep(100);
    run_loops((void *)20);
    free((void *)stack);
}

static void a_caller_is_cancelled_while_it_waits(void) {
    Pair pair = {0};
    pthread_t caller;
    pthread_create(&caller, NULL, run_pair, &pair);
    while (!pair.worker_began) usleep(100);
    usleep(20000);
    pthread_cancel(caller);
    pair.worker_may_end = 1;
    pthread_join(caller, NULL);
    while (pair.done < 1) usleep(100);
    run_loops((void *)20);
}

int main(void) {
    alarm(120); /* a fault here is likely to be a hang */
    a_worker_has_its_own_mode_and_a_waiting_caller_keeps_watch();
    many_callers(3, 100);
    many_callers(CALLERS, 3);
    a_caller_ends_inside_its_loop();
    a_caller_is_cancelled_while_it_waits();
    return report();
}
