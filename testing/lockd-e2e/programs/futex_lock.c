/* Threads share one lock and time their own waits: futex_lock <kind> <holder> [on-request].
 *   kind:   global, heap, pi, robust or rwlock
 *   holder: sleeps or burns */
#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { THREADS = 4, ROUNDS = 60 };

static pthread_mutex_t table_lock = PTHREAD_MUTEX_INITIALIZER, *mutex = &table_lock;
static pthread_rwlock_t index_lock = PTHREAD_RWLOCK_INITIALIZER;
static int is_rwlock, sleeps;
static atomic_int waiting, done;
/* Guarded by the lock. */
static double waited, offcpu, offcpu_while_waited;

static double seconds(clockid_t clock) {
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static __attribute__((noinline)) void update_table(void) {
    waiting++;
    double before = seconds(CLOCK_MONOTONIC);
    if (is_rwlock ? pthread_rwlock_wrlock(&index_lock) : pthread_mutex_lock(mutex))
        abort();
    double wall = seconds(CLOCK_MONOTONIC), cpu = seconds(CLOCK_THREAD_CPUTIME_ID);
    int others = --waiting;
    waited += wall - before;
    if (sleeps)
        usleep(4000);
    else
        while (seconds(CLOCK_THREAD_CPUTIME_ID) - cpu < 0.004) {}
    cpu = seconds(CLOCK_THREAD_CPUTIME_ID) - cpu;
    double away = seconds(CLOCK_MONOTONIC) - wall - cpu;
    offcpu += away;
    offcpu_while_waited += others ? away : 0;
    is_rwlock ? pthread_rwlock_unlock(&index_lock) : pthread_mutex_unlock(mutex);
}

static void *work(void *unused) {
    for (int i = 0; i < ROUNDS; i++) {
        update_table();
        usleep(200);
    }
    return unused;
}

static void *burn(void *unused) {
    while (!done) {}
    return unused;
}

int main(int count, char **arguments) {
    if (count < 3)
        return 2;
    const char *kind = arguments[1];
    sleeps = !strcmp(arguments[2], "sleeps");
    is_rwlock = !strcmp(kind, "rwlock");
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    if (!strcmp(kind, "pi"))
        pthread_mutexattr_setprotocol(&attributes, PTHREAD_PRIO_INHERIT);
    if (!strcmp(kind, "robust"))
        pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    if (!strcmp(kind, "heap"))
        mutex = malloc(sizeof *mutex);
    pthread_mutex_init(mutex, &attributes);
    if (count > 3) {
        /* Says that it is ready, and waits for a line. */
        puts("{}");
        fflush(stdout);
        getchar();
    }

    pthread_t threads[THREADS], rival;
    if (!sleeps) {
        cpu_set_t one;
        CPU_ZERO(&one);
        CPU_SET(sched_getcpu(), &one);
        sched_setaffinity(0, sizeof one, &one);
        pthread_create(&rival, NULL, burn, NULL);
    }
    for (int i = 0; i < THREADS; i++)
        pthread_create(&threads[i], NULL, work, NULL);
    for (int i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
    done = 1;
    printf("{\"waited\": %f, \"offcpu\": %f, \"offcpu_while_waited\": %f}\n", waited, offcpu, offcpu_while_waited);
    return 0;
}
