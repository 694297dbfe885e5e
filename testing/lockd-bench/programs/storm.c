/* Threads queue for one mutex, and time their own waits: storm <microseconds to sleep in each hold>.
 * With none they yield there, which makes a storm of switches. Each line of input is answered with the
 * waiting so far. After "stick", one more thread waits for ever. After "calm", the rest end. */
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { THREADS = 8 };

static pthread_mutex_t busy_lock = PTHREAD_MUTEX_INITIALIZER, stuck_lock = PTHREAD_MUTEX_INITIALIZER;
static atomic_long waited_ns, rounds;
static atomic_int is_calm;
static int nap;

static long now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000L + time.tv_nsec;
}

static void *work(void *unused) {
    while (!is_calm) {
        long before = now();
        pthread_mutex_lock(&busy_lock);
        waited_ns += now() - before;
        rounds++;
        nap ? usleep(nap) : sched_yield();
        pthread_mutex_unlock(&busy_lock);
        sched_yield();
    }
    return unused;
}

static void *stick(void *unused) {
    pthread_mutex_lock(&stuck_lock);
    return unused;
}

int main(int count, char **arguments) {
    if (count != 2)
        return 2;
    nap = atoi(arguments[1]);
    pthread_t thread;
    pthread_mutex_lock(&stuck_lock);
    for (int i = 0; i < THREADS; i++)
        pthread_create(&thread, NULL, work, NULL);
    for (char line[16]; fgets(line, sizeof line, stdin); fflush(stdout)) {
        if (!strcmp(line, "stick\n"))
            pthread_create(&thread, NULL, stick, NULL);
        is_calm |= !strcmp(line, "calm\n");
        printf("{\"waited\": %f, \"rounds\": %ld}\n", waited_ns / 1e9, (long)rounds);
    }
    return 0;
}
