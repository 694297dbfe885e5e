/* A thread trades bytes with another as fast as it can, and is the only user of a mutex. Once, it holds
 * that while the answer is 400 ms late, and a third thread comes to wait. Prints for how long.
 * With an argument, the mutex is briefly contended at the start, and then taken in that one round only. */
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
    waited += now() - before;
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

__attribute__((noinline)) static int ask_while_locked(int locks) {
    char byte = 0;
    if (locks)
        pthread_mutex_lock(&session_lock);
    int answered = write(there[1], &byte, 1) == 1 && read(back[0], &byte, 1) == 1;
    if (locks)
        pthread_mutex_unlock(&session_lock);
    return answered;
}

int main(int count, char **arguments) {
    pthread_t answerer, waiter;
    int is_rare = count > 1 && arguments[1];
    for (int round = 0; is_rare && round < 8; round++) {
        pthread_mutex_lock(&session_lock);
        pthread_create(&waiter, NULL, latecomer, NULL);
        usleep(500);
        pthread_mutex_unlock(&session_lock);
        pthread_join(waiter, NULL);
    }
    if (pipe(there) || pipe(back) || pthread_create(&answerer, NULL, answer, &waiter))
        return 1;
    for (int round = 0; round < ROUNDS; round++)
        if (!ask_while_locked(!is_rare || round == ROUNDS - 1))
            return 1;
    pthread_join(answerer, NULL);
    pthread_join(waiter, NULL);
    printf("{\"waited\": %f}\n", waited);
    return 0;
}
