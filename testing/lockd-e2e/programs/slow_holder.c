/* One thread keeps a lock for 5 ms at a time, and three want it for an instant. It prints their
 * waiting: slow_holder <mutex|rwlock> <burns|sleeps>. */
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

static pthread_mutex_t catalogue_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t catalogue_rwlock = PTHREAD_RWLOCK_INITIALIZER;
static int is_rwlock, sleeps, is_emulated;
static long hold_us = 5000;
static atomic_int done;
static atomic_long waited_ns, spun_ns;

static long nanoseconds(clockid_t clock) {
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec * 1000000000L + time.tv_nsec;
}

/* The thread's time on a CPU. Under emulation, spinners also queue for one behind each other. */
static long runnable_ns(void) {
    long queued = 0;
    FILE *statistics = is_emulated ? fopen("/proc/thread-self/schedstat", "r") : NULL;
    if (statistics && (fscanf(statistics, "%*d %ld", &queued) != 1 || fclose(statistics)))
        abort();
    return nanoseconds(CLOCK_THREAD_CPUTIME_ID) + queued;
}

static inline __attribute__((always_inline)) void lock(int writes) {
    long ran = runnable_ns(), asked = nanoseconds(CLOCK_MONOTONIC);
    if (!is_rwlock)
        pthread_mutex_lock(&catalogue_lock);
    else if (writes)
        pthread_rwlock_wrlock(&catalogue_rwlock);
    else
        pthread_rwlock_rdlock(&catalogue_rwlock);
    waited_ns += nanoseconds(CLOCK_MONOTONIC) - asked;
    spun_ns += runnable_ns() - ran;
}

static inline __attribute__((always_inline)) void unlock(void) {
    is_rwlock ? pthread_rwlock_unlock(&catalogue_rwlock) : pthread_mutex_unlock(&catalogue_lock);
}

static __attribute__((noinline)) void reindex(void) {
    lock(1);
    if (sleeps)
        usleep(hold_us);
    for (long start = nanoseconds(CLOCK_MONOTONIC); !sleeps && nanoseconds(CLOCK_MONOTONIC) - start < 1000 * hold_us;) {}
    unlock();
    usleep(2500);
}

static __attribute__((noinline)) void search(void) {
    lock(0);
    unlock();
    usleep(500);
}

static void *keep_searching(void *unused) {
    while (!done)
        search();
    return unused;
}

int main(int count, char **arguments) {
    if (count < 3)
        return 2;
    is_rwlock = !strcmp(arguments[1], "rwlock");
    sleeps = !strcmp(arguments[2], "sleeps");
    /* So that the rest of the machine does not preempt the holder, which is another finding. */
    setpriority(PRIO_PROCESS, 0, -20);
    int holds = 100;
    /* Under emulation, musl's spin before a sleep can outlast a hold of 5 ms. */
    if ((is_emulated = getenv("LOCKD_E2E_GUEST") != NULL))
        hold_us *= 10, holds = 30;
    pthread_t threads[3];
    for (int i = 0; i < 3; i++)
        pthread_create(&threads[i], NULL, keep_searching, NULL);
    for (int i = 0; i < holds; i++)
        reindex();
    done = 1;
    for (int i = 0; i < 3; i++)
        pthread_join(threads[i], NULL);
    printf("{\"waited\": %f, \"spun\": %f}\n", waited_ns / 1e9, spun_ns / 1e9);
    return 0;
}
