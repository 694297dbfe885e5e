/* A thread waits for a lock that the main thread holds: gate <mutex|rwlock>. It says when the thread
 * is about to wait. A line lets it through, and is answered with the moment at which it got in. */
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

static pthread_mutex_t gate = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t shared_gate = PTHREAD_RWLOCK_INITIALIZER;
static int is_rwlock;
static sem_t started;
static struct timespec entered;

static __attribute__((noinline)) void *pass_gate(void *unused) {
    sem_post(&started);
    is_rwlock ? pthread_rwlock_rdlock(&shared_gate) : pthread_mutex_lock(&gate);
    clock_gettime(CLOCK_MONOTONIC, &entered);
    return unused;
}

int main(int count, char **arguments) {
    is_rwlock = count > 1 && !strcmp(arguments[1], "rwlock");
    sem_init(&started, 0, 0);
    is_rwlock ? pthread_rwlock_wrlock(&shared_gate) : pthread_mutex_lock(&gate);
    pthread_t thread;
    pthread_create(&thread, NULL, pass_gate, NULL);
    sem_wait(&started);
    puts("{}");
    fflush(stdout);
    getchar();
    is_rwlock ? pthread_rwlock_unlock(&shared_gate) : pthread_mutex_unlock(&gate);
    pthread_join(thread, NULL);
    printf("{\"entered\": %f}\n", entered.tv_sec + entered.tv_nsec / 1e9);
    fflush(stdout);
    while (getchar() != EOF) {}
    return 0;
}
