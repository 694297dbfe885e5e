/* Hand-written pools of two, and healthy programs that look like them: pools <shape>.
 * No name says which is which. `order` keeps the pool across `linger`, and `think` sleeps outside it. */
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define NOINLINE __attribute__((noinline))
#define NO_TAIL_CALL __asm__ volatile("")
enum { THREADS = 12, SECONDS = 4 };

struct counter {
    pthread_mutex_t guard;
    pthread_cond_t changed;
    int count;
};
static struct counter first = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, 0};
static struct counter second = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, 0};
static sem_t semaphore;
static atomic_int spare = 2;
static const char *shape;
/* The sum of the ends of all waits less that of their starts, and how many have not ended. */
static atomic_long waited_ns, waiting;

static int is(const char *name) { return !strcmp(shape, name); }

static long now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000L + time.tv_nsec;
}

static NOINLINE void down(struct counter *counter) {
    pthread_mutex_lock(&counter->guard);
    while (!counter->count)
        pthread_cond_wait(&counter->changed, &counter->guard);
    counter->count--;
    pthread_mutex_unlock(&counter->guard);
}

static NOINLINE void up(struct counter *counter) {
    pthread_mutex_lock(&counter->guard);
    counter->count++;
    pthread_mutex_unlock(&counter->guard);
    pthread_cond_signal(&counter->changed);
}

static NOINLINE void pool_get(void) {
    down(&first);
    NO_TAIL_CALL;
}

static void note(long sign) {
    waited_ns += sign * now();
    waiting -= sign;
}

static NOINLINE void enter(void) {
    note(-1);
    if (is("naps"))
        for (; spare-- <= 0; usleep(1000))
            spare++;
    else if (is("semaphore"))
        sem_wait(&semaphore);
    else if (is("leak"))
        pool_get();
    else
        down(&first);
    note(1);
}

static void leave(void) {
    if (is("naps"))
        spare++;
    else if (is("semaphore"))
        sem_post(&semaphore);
    else if (!is("leak"))
        up(&first);
}

static NOINLINE void linger(void) {
    usleep(15000 + rand() % 10000);
    NO_TAIL_CALL;
}

static NOINLINE void think(void) {
    usleep(16000 + rand() % 8000);
    NO_TAIL_CALL;
}

static NOINLINE void order(void) {
    enter();
    linger();
    leave();
    NO_TAIL_CALL;
}

static NOINLINE void glance(void) {
    enter();
    leave();
    NO_TAIL_CALL;
}

static void *customer(void *unused) {
    for (;; think())
        rand() % 3 ? order() : glance();
    return unused;
}

/* Idle workers, two of which are always busy: a client sends the next piece as one is done. */
static NOINLINE void attend(void) {
    for (;; up(&second))
        down(&first), linger();
}

static void *attendant(void *unused) {
    attend();
    return unused;
}

static void *client(void *unused) {
    for (;; down(&second))
        up(&first);
    return unused;
}

static inline __attribute__((always_inline)) void queue_up(void) {
    pthread_mutex_lock(&first.guard);
    while (!first.count)
        pthread_cond_wait(&first.changed, &first.guard);
    first.count--;
    pthread_mutex_unlock(&first.guard);
}

/* Workers that pass two pieces of work round. */
static void *player(void *unused) {
    for (;; up(&first))
        note(-1), queue_up(), note(1), linger();
    return unused;
}

/* Threads that sleep in two places, evenly spaced, so that the same number is always in each. */
static NOINLINE void fetch(void) {
    usleep(100000);
    NO_TAIL_CALL;
}

static NOINLINE void both(void) {
    fetch();
    usleep(20000);
    NO_TAIL_CALL;
}

static void *spaced(void *number) {
    for (usleep(10000 * (uintptr_t)number);;)
        both();
    return NULL;
}

int main(int count, char **arguments) {
    shape = arguments[count - 1];
    first.count = is("clients") ? 0 : 2;
    sem_init(&semaphore, 0, 2);
    void *(*body)(void *) = is("clients") ? attendant : is("ring") ? player : is("spaced") ? spaced : customer;
    pthread_t thread;
    for (uintptr_t i = 0; i < THREADS; i++)
        pthread_create(&thread, NULL, body, (void *)i);
    for (int i = 0; is("clients") && i < 2; i++)
        pthread_create(&thread, NULL, client, NULL);
    sleep(SECONDS);
    printf("{\"shape\": \"%s\", \"waited\": %f}\n", shape, (waited_ns + waiting * now()) / 1e9);
    return 0;
}
