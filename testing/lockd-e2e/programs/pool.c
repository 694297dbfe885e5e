/* A pool of one connection, built on a condition variable, with a rare slow user: pool <seconds> [plain].
 * With `plain`, a mutex takes the pool's place.
 * Beside it, a thread idles on another condition variable at the same depth of its stack. */
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

#define NOINLINE __attribute__((noinline))

static pthread_mutex_t guard = PTHREAD_MUTEX_INITIALIZER, connection = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t returned = PTHREAD_COND_INITIALIZER, ticked = PTHREAD_COND_INITIALIZER;
static int is_plain, is_taken, has_ticked;
static atomic_long waited_ns;

static long now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000L + time.tv_nsec;
}

static NOINLINE void borrow_connection(void) {
    if (is_plain && pthread_mutex_lock(&connection) == 0)
        return;
    pthread_mutex_lock(&guard);
    while (is_taken)
        pthread_cond_wait(&returned, &guard);
    is_taken = 1;
    pthread_mutex_unlock(&guard);
}

static NOINLINE void await_tick(void) {
    pthread_mutex_lock(&guard);
    while (!has_ticked)
        pthread_cond_wait(&ticked, &guard);
    has_ticked = 0;
    pthread_mutex_unlock(&guard);
}

static NOINLINE void set(int *flag, int value, pthread_cond_t *changed) {
    pthread_mutex_lock(&guard);
    *flag = value;
    pthread_mutex_unlock(&guard);
    pthread_cond_signal(changed);
}

static NOINLINE void rare_slow(void) {
    usleep(20000);
    __asm__ volatile("");
}

static void *work(void *argument) {
    for (unsigned number = (uintptr_t)argument, round = 0;; round++, usleep(1000)) {
        if (number == 4) {
            await_tick();
            continue;
        }
        long asked = now();
        borrow_connection();
        waited_ns += now() - asked;
        if (round % 80 == 20 * number + 15)
            rare_slow();
        if (is_plain)
            pthread_mutex_unlock(&connection);
        else
            set(&is_taken, 0, &returned);
    }
    return NULL;
}

int main(int count, char **arguments) {
    pthread_t thread;
    is_plain = count > 2;
    for (uintptr_t i = 0; i < 5; i++)
        pthread_create(&thread, NULL, work, (void *)i);
    for (int i = 0; count > 1 && i < 20 * atoi(arguments[1]); i++, usleep(50000))
        set(&has_ticked, 1, &ticked);
    printf("{\"waited\": %f}\n", waited_ns / 1e9);
    return 0;
}
