/* Two threads, each on a CPU of its own, are the first to want a mutex, at the same moment. Its holder
 * then sleeps some times. This repeats for many mutexes, and the program prints for how long it held each. */
#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

enum { LOCKS = 150, NAPS = 10 };

static pthread_mutex_t locks[LOCKS];
static pthread_barrier_t taken;
static atomic_int arrived;

static void *want(void *nth) {
    cpu_set_t allowed, own;
    sched_getaffinity(0, sizeof allowed, &allowed);
    CPU_ZERO(&own);
    for (long cpu = 0, seen = 0; cpu < CPU_SETSIZE; cpu++)
        if (CPU_ISSET(cpu, &allowed) && seen++ == (long)nth)
            CPU_SET(cpu, &own);
    sched_setaffinity(0, sizeof own, &own);
    for (int i = 0; i < LOCKS; i++) {
        pthread_barrier_wait(&taken);
        arrived++;
        while (arrived < 2 * (i + 1)) {}
        pthread_mutex_lock(&locks[i]);
        pthread_mutex_unlock(&locks[i]);
    }
    return NULL;
}

static double seconds(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

int main(void) {
    pthread_t threads[2];
    pthread_barrier_init(&taken, NULL, 3);
    for (long i = 0; i < 2; i++)
        pthread_create(&threads[i], NULL, want, (void *)i);
    double held[LOCKS];
    for (int i = 0; i < LOCKS; i++) {
        pthread_mutex_lock(&locks[i]);
        held[i] = -seconds();
        pthread_barrier_wait(&taken);
        for (int nap = 0; nap < NAPS; nap++)
            usleep(500);
        held[i] += seconds();
        pthread_mutex_unlock(&locks[i]);
    }
    for (int i = 0; i < 2; i++)
        pthread_join(threads[i], NULL);
    printf("{\"locks\": %f", held[0]);
    for (int i = 1; i < LOCKS; i++)
        printf(", \"locks+%#zx\": %f", i * sizeof *locks, held[i]);
    puts("}");
    return 0;
}
