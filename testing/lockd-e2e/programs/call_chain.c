/* Threads contend for a recursive mutex at the end of known chains of calls:
   call_chain <sleeps|burns|stays>. With `stays`, the holder keeps it until stdin is closed. */
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define FRAME static __attribute__((noipa))

static pthread_mutex_t *ledger_lock;
static const char *mode;
static atomic_int done, taken;
/* Counting after a call keeps it from becoming a jump. */
static atomic_long calls;

FRAME void burn(void) {
    struct timespec start, now;
    clock_gettime(CLOCK_MONOTONIC, &start);
    do
        clock_gettime(CLOCK_MONOTONIC, &now);
    while ((now.tv_sec - start.tv_sec) * 1000000000 + now.tv_nsec - start.tv_nsec < 20000000);
}

FRAME void audit(void) {
    pthread_mutex_lock(ledger_lock);
    taken = 1;
    if (!strcmp(mode, "burns"))
        burn();
    else if (!strcmp(mode, "sleeps"))
        usleep(20000);
    else
        getchar();
    pthread_mutex_unlock(ledger_lock);
    calls++;
}

FRAME void post(void) {
    pthread_mutex_lock(ledger_lock);
    pthread_mutex_unlock(ledger_lock);
    calls++;
}

/* musl has a function of this name too. */
FRAME void *start(void *unused) {
    while (!done) {
        if (taken)
            post();
        usleep(500);
    }
    return unused;
}

int main(int count, char **arguments) {
    mode = arguments[count - 1];
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_settype(&attributes, PTHREAD_MUTEX_RECURSIVE);
    ledger_lock = malloc(sizeof *ledger_lock);
    pthread_mutex_init(ledger_lock, &attributes);
    pthread_t threads[2];
    for (int i = 0; i < 2; i++)
        pthread_create(&threads[i], NULL, start, NULL);
    for (int i = 0; i < 40; i++) {
        audit();
        usleep(2000);
    }
    done = 1;
    for (int i = 0; i < 2; i++)
        pthread_join(threads[i], NULL);
    return 0;
}
