/* A rare slow holder and a frequent fast one share a mutex: blame <sleeps|burns>. */
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

static pthread_mutex_t cache_lock = PTHREAD_MUTEX_INITIALIZER;
static atomic_int done;
static int sleeps;
static volatile long hits;

static void burn(long nanoseconds) {
    struct timespec start, now;
    clock_gettime(CLOCK_MONOTONIC, &start);
    do
        clock_gettime(CLOCK_MONOTONIC, &now);
    while ((now.tv_sec - start.tv_sec) * 1000000000 + now.tv_nsec - start.tv_nsec < nanoseconds);
}

static __attribute__((noinline)) void frequent_fast(void) {
    pthread_mutex_lock(&cache_lock);
    hits++;
    pthread_mutex_unlock(&cache_lock);
    hits++;
}

static __attribute__((noinline)) void rare_slow(void) {
    pthread_mutex_lock(&cache_lock);
    sleeps ? (void)usleep(20000) : burn(20000000);
    pthread_mutex_unlock(&cache_lock);
    hits++;
}

static void *serve(void *unused) {
    while (!done) {
        for (int i = 0; i < 20; i++)
            frequent_fast();
        usleep(100);
    }
    return unused;
}

int main(int count, char **arguments) {
    sleeps = count > 1 && !strcmp(arguments[1], "sleeps");
    pthread_t threads[3];
    for (int i = 0; i < 3; i++)
        pthread_create(&threads[i], NULL, serve, NULL);
    for (int i = 0; i < 30; i++) {
        usleep(20000);
        rare_slow();
    }
    done = 1;
    for (int i = 0; i < 3; i++)
        pthread_join(threads[i], NULL);
    return 0;
}
