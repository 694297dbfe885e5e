/* A thread trades bytes with another as fast as it can, and is the only user of a mutex. Once, it holds
 * that while the answer is 400 ms late, and a third thread comes to wait. Prints for how long. */
#include <pthread.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

enum { ROUNDS = 20000 };

static pthread_mutex_t session_lock = PTHREAD_MUTEX_INITIALIZER;
static int there[2], back[2];
static double waited;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static void *latecomer(void *unused) {
    double before = now();
    pthread_mutex_lock(&session_lock);
    waited = now() - before;
    pthread_mutex_unlock(&session_lock);
    return unused;
}

static void *answer(void *thread) {
    char byte;
    for (int round = 1; round <= ROUNDS && read(there[0], &byte, 1) == 1; round++) {
        if (round == ROUNDS) {
            pthread_create(thread, NULL, latecomer, NULL);
            usleep(400000);
        }
        if (write(back[1], &byte, 1) != 1)
            break;
    }
    return NULL;
}

__attribute__((noinline)) static int ask_while_locked(void) {
    char byte = 0;
    pthread_mutex_lock(&session_lock);
    int answered = write(there[1], &byte, 1) == 1 && read(back[0], &byte, 1) == 1;
    pthread_mutex_unlock(&session_lock);
    return answered;
}

int main(void) {
    pthread_t answerer, waiter;
    if (pipe(there) || pipe(back) || pthread_create(&answerer, NULL, answer, &waiter))
        return 1;
    for (int round = 0; round < ROUNDS; round++)
        if (!ask_while_locked())
            return 1;
    pthread_join(answerer, NULL);
    pthread_join(waiter, NULL);
    printf("{\"waited\": %f}\n", waited);
    return 0;
}
