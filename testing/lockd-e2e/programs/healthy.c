/* Pools and timers whose threads sleep nearly all the time. With `built`, its threads instead take
 * turns at a lock that is made of a condition variable. */
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <sys/sem.h>
#include <time.h>
#include <unistd.h>

static sem_t jobs, slots;
static pthread_mutex_t guard = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t changed = PTHREAD_COND_INITIALIZER;
static int queued, is_taken, orders;

static void *take_jobs(void *unused) {
    for (;; sem_post(&slots)) {
        sem_wait(&jobs);
        usleep(300);
    }
    return unused;
}

static void *take_orders(void *unused) {
    while (semop(orders, &(struct sembuf){.sem_op = -1}, 1) == 0)
        usleep(300);
    return unused;
}

static void *take_queued(void *unused) {
    for (;; usleep(300)) {
        pthread_mutex_lock(&guard);
        while (!queued)
            pthread_cond_wait(&changed, &guard);
        queued--;
        pthread_mutex_unlock(&guard);
    }
    return unused;
}

static __attribute__((noinline)) void borrow_connection(void) {
    pthread_mutex_lock(&guard);
    while (is_taken)
        pthread_cond_wait(&changed, &guard);
    is_taken = 1;
    pthread_mutex_unlock(&guard);
}

static __attribute__((noinline)) void return_connection(void) {
    pthread_mutex_lock(&guard);
    is_taken = 0;
    pthread_cond_signal(&changed);
    pthread_mutex_unlock(&guard);
}

static void *take_turns(void *unused) {
    for (;; usleep(1000)) {
        borrow_connection();
        usleep(3000);
        return_connection();
    }
    return unused;
}

int main(int count, char **arguments) {
    int is_built = count > 1 && arguments[1][0] == 'b';
    sem_init(&jobs, 0, 0);
    sem_init(&slots, 0, 2);
    orders = semget(IPC_PRIVATE, 1, 0600);
    pthread_t thread;
    for (int i = 0; i < 4; i++) {
        pthread_create(&thread, NULL, is_built ? take_turns : take_queued, NULL);
        pthread_create(&thread, NULL, take_jobs, NULL);
        pthread_create(&thread, NULL, take_orders, NULL);
    }
    for (int i = 0; i < (is_built ? 1000 : 300); i++, usleep(3000)) {
        for (int burst = 0; burst <= i % 4; burst++) {
            sem_wait(&slots);
            sem_post(&jobs);
        }
        semop(orders, &(struct sembuf){.sem_op = 1}, 1);
        pthread_mutex_lock(&guard);
        if (!is_built && ++queued)
            pthread_cond_signal(&changed);
        pthread_mutex_unlock(&guard);
    }
    return semctl(orders, 0, IPC_RMID);
}
