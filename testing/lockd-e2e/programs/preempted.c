/* Threads share one CPU and one lock until holders have been preempted often enough, by the
 * kernel's own count. The argument is the lock: `mutex`, `spin` or `custom`. As C++, the mutex is a
 * std::mutex. */
#ifndef _GNU_SOURCE
#define _GNU_SOURCE
#endif
#include <lockd.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <string.h>
#include <sys/resource.h>

/* A section is long, since the two ends of it are outside the count. */
enum { THREADS = 2, ENOUGH = 250, WORK = 2000000 };

#ifdef __cplusplus
#include <mutex>
static std::mutex mutex;
static void mutex_lock(void) { mutex.lock(); }
static void mutex_unlock(void) { mutex.unlock(); }
#else
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static void mutex_lock(void) { pthread_mutex_lock(&mutex); }
static void mutex_unlock(void) { pthread_mutex_unlock(&mutex); }
#endif

static pthread_spinlock_t spin;
static void spin_lock(void) { pthread_spin_lock(&spin); }
static void spin_unlock(void) { pthread_spin_unlock(&spin); }

static char flag;
static int flag_is_busy(void) { return __atomic_test_and_set(&flag, __ATOMIC_ACQUIRE); }

static void flag_lock(void) {
    lockd_wait wait;
    if (flag_is_busy()) {
        for (lockd_wait_begin(&wait, &flag); flag_is_busy();)
            lockd_wait_spun(&wait, 1);
        lockd_wait_acquired(&wait);
    } else {
        lockd_acquired(&flag);
    }
}

static void flag_unlock(void) {
    __atomic_clear(&flag, __ATOMIC_RELEASE);
    lockd_released(&flag);
}

static void (*lock)(void) = mutex_lock, (*unlock)(void) = mutex_unlock;
static long acquisitions, preemptions;

static long involuntary_switches(void) {
    struct rusage usage;
    getrusage(RUSAGE_THREAD, &usage);
    return usage.ru_nivcsw;
}

static void work(void) {
    for (int i = 0; i < WORK; i++)
        __asm__ volatile("");
}

static void *contend(void *unused) {
    for (int is_done = 0; !is_done; work()) {
        lock();
        long before = involuntary_switches();
        work();
        work();
        preemptions += involuntary_switches() - before;
        acquisitions++;
        is_done = preemptions >= ENOUGH;
        unlock();
    }
    return unused;
}

int main(int argc, char **argv) {
    cpu_set_t cpus;
    CPU_ZERO(&cpus);
    CPU_SET(sched_getcpu(), &cpus);
    if (argc != 2 || sched_setaffinity(0, sizeof cpus, &cpus))
        return 2;
    pthread_spin_init(&spin, PTHREAD_PROCESS_PRIVATE);
    lockd_name_mutex(&mutex, "mutex");
    lockd_name_spinlock(&spin, "spin");
    lockd_name_custom(&flag, "custom");
    if (!strcmp(argv[1], "spin"))
        lock = spin_lock, unlock = spin_unlock;
    if (!strcmp(argv[1], "custom"))
        lock = flag_lock, unlock = flag_unlock;

    pthread_t threads[THREADS];
    for (int i = 0; i < THREADS; i++)
        if (pthread_create(&threads[i], NULL, contend, NULL))
            return 1;
    for (int i = 0; i < THREADS; i++)
        pthread_join(threads[i], NULL);
    printf("{\"acquisitions\": %ld, \"holder_preemptions\": %ld}\n", acquisitions, preemptions);
    return 0;
}
