/* Threads queue for one mutex, and time their own waits: storm <microseconds to sleep in each hold>.
 * With none they yield there, which makes a storm of switches. Each line of input is answered with the
 * waiting so far for each lock, with the waits under way. These lines also start something:
 *
 *   calm      The storm ends.
 *   stick     A thread waits for ever for stuck_lock.
 *   deadlock  Two threads take left_lock and right_lock in opposite orders.
 *   hold      The next of long_locks is held for a second, while a thread waits.
 *   rare      Threads share rare_lock, which `reindex` holds for 40 ms three times a second.
 *   starve    A holder of starved_lock has the lowest priority.
 *   timer     A thread waits for timer_lock in the first fifth of every 50 ms of the clock.
 *   idle N    So many more threads sleep for ever. */
#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

#define APART __attribute__((noinline))

enum { THREADS = 8, MILLISECOND = 1000000, PERIOD = 50 * MILLISECOND, MOST_WAITERS = 256 };

struct timed {
    pthread_mutex_t mutex;
    /* The number of waiters, plus MOST_WAITERS times all ends of waits less all their beginnings. */
    atomic_ulong waits;
};

static struct timed busy_lock, stuck_lock, left_lock, right_lock, rare_lock, starved_lock, timer_lock;
static struct timed long_locks[64];
static atomic_long rounds;
static atomic_int is_calm, holds;
static int nap;

static long read_clock(clockid_t clock) {
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec * 1000000000L + time.tv_nsec;
}

static unsigned long stamp(void) { return (unsigned long)read_clock(CLOCK_MONOTONIC) * MOST_WAITERS - 1; }

static void take(struct timed *lock) {
    lock->waits -= stamp();
    pthread_mutex_lock(&lock->mutex);
    lock->waits += stamp();
}

static double seconds_waited(struct timed *lock) {
    unsigned long waits = lock->waits;
    return (waits + waits % MOST_WAITERS * stamp()) / MOST_WAITERS / 1e9;
}

static void give(struct timed *lock) { pthread_mutex_unlock(&lock->mutex); }

static void start(int threads, void *(*job)(void *), void *argument) {
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, 1 << 18);
    for (pthread_t thread; threads > 0; threads--)
        if (pthread_create(&thread, &attributes, job, argument))
            abort();
}

static void *work(void *unused) {
    while (!is_calm) {
        take(&busy_lock);
        rounds++;
        nap ? usleep(nap) : sched_yield();
        give(&busy_lock);
        sched_yield();
    }
    return unused;
}

static void *pass_once(void *lock) {
    take(lock);
    give(lock);
    return NULL;
}

static void *pass_often(void *lock) {
    for (;; usleep(2000))
        pass_once(lock);
    return NULL;
}

static void *cross(void *first) {
    static atomic_int holders;
    take(first);
    for (holders++; holders < 2;)
        usleep(1000);
    return pass_once(first == &left_lock ? &right_lock : &left_lock);
}

static void *hold_for_a_second(void *lock) {
    take(lock);
    start(1, pass_once, lock);
    sleep(1);
    give(lock);
    return NULL;
}

static APART void reindex(void) {
    take(&rare_lock);
    usleep(40000);
    give(&rare_lock);
    usleep(300000);
}

static void *reindex_now_and_then(void *unused) {
    for (;;)
        reindex();
    return unused;
}

static void *starve(void *unused) {
    setpriority(PRIO_PROCESS, gettid(), 19);
    for (;; usleep(2000)) {
        take(&starved_lock);
        long until = read_clock(CLOCK_THREAD_CPUTIME_ID) + 5 * MILLISECOND;
        while (read_clock(CLOCK_THREAD_CPUTIME_ID) < until) {}
        give(&starved_lock);
    }
    return unused;
}

static void *burn(void *unused) {
    while (!is_calm) {}
    return unused;
}

/* Until the clock is so far into a period. */
static void sleep_until(long phase) {
    long next = (read_clock(CLOCK_MONOTONIC) - phase) / PERIOD * PERIOD + PERIOD + phase;
    struct timespec time = {next / 1000000000, next % 1000000000};
    clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &time, NULL);
}

static void *hold_on_time(void *unused) {
    for (;;) {
        sleep_until(PERIOD - 5 * MILLISECOND);
        take(&timer_lock);
        sleep_until(PERIOD / 5);
        give(&timer_lock);
    }
    return unused;
}

static void *wait_on_time(void *unused) {
    for (;; pass_once(&timer_lock))
        sleep_until(0);
    return unused;
}

static void *idle(void *unused) {
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
    for (pthread_mutex_lock(&lock);;)
        pthread_cond_wait(&never, &lock);
    return unused;
}

static void obey(const char *word, int number) {
    if (!strcmp(word, "calm")) {
        is_calm = 1;
    } else if (!strcmp(word, "stick")) {
        start(1, pass_once, &stuck_lock);
    } else if (!strcmp(word, "deadlock")) {
        start(1, cross, &left_lock);
        start(1, cross, &right_lock);
    } else if (!strcmp(word, "hold")) {
        start(1, hold_for_a_second, &long_locks[holds++ % 64]);
    } else if (!strcmp(word, "rare")) {
        start(4, pass_often, &rare_lock);
        start(1, reindex_now_and_then, NULL);
    } else if (!strcmp(word, "starve")) {
        start(sysconf(_SC_NPROCESSORS_ONLN), burn, NULL);
        start(2, pass_often, &starved_lock);
        start(1, starve, NULL);
    } else if (!strcmp(word, "timer")) {
        start(1, hold_on_time, NULL);
        start(1, wait_on_time, NULL);
    } else if (!strcmp(word, "idle")) {
        start(number, idle, NULL);
    }
}

int main(int count, char **arguments) {
    if (count != 2)
        return 2;
    nap = atoi(arguments[1]);
    take(&stuck_lock);
    start(THREADS, work, NULL);
    for (char line[32]; fgets(line, sizeof line, stdin); fflush(stdout)) {
        char word[32] = "";
        int number = 0;
        sscanf(line, "%31s %d", word, &number);
        obey(word, number);
        printf("{\"busy_lock\": %f, \"rare_lock\": %f, \"timer_lock\": %f, \"rounds\": %ld}\n",
               seconds_waited(&busy_lock), seconds_waited(&rare_lock), seconds_waited(&timer_lock), (long)rounds);
    }
    return 0;
}
