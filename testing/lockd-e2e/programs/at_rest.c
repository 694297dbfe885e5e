/* Threads that wait for work in every way that libc offers, and never for a lock. It says when they
 * all do, and ends with its stdin or after the given number of rounds: at_rest [ROUNDS]. */
#define _GNU_SOURCE
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>

enum { WORKERS = 3 };

static struct queue {
    pthread_mutex_t mutex;
    pthread_cond_t ready;
    int jobs;
} own, shared;
static sem_t tickets;
static pthread_barrier_t round_ends;

static void open_queue(struct queue *queue, int sharing) {
    pthread_condattr_t attributes;
    pthread_condattr_init(&attributes);
    pthread_condattr_setpshared(&attributes, sharing);
    pthread_condattr_setclock(&attributes, CLOCK_MONOTONIC);
    pthread_mutex_init(&queue->mutex, NULL);
    pthread_cond_init(&queue->ready, &attributes);
}

static void *serve_queue(void *argument) {
    for (struct queue *queue = argument;;) {
        pthread_mutex_lock(&queue->mutex);
        while (!queue->jobs)
            pthread_cond_wait(&queue->ready, &queue->mutex);
        queue->jobs--;
        pthread_mutex_unlock(&queue->mutex);
    }
    return NULL;
}

static void post_job(struct queue *queue) {
    pthread_mutex_lock(&queue->mutex);
    queue->jobs++;
    pthread_mutex_unlock(&queue->mutex);
    pthread_cond_signal(&queue->ready);
}

static void *serve_tickets(void *unused) {
    for (;;)
        sem_wait(&tickets);
    return unused;
}

static void *follow_rounds(void *unused) {
    for (;;)
        pthread_barrier_wait(&round_ends);
    return unused;
}

static void *nap(void *unused) {
    usleep(20000);
    return unused;
}

static void *join_for_ever(void *thread) {
    pthread_join(*(pthread_t *)thread, NULL);
    return NULL;
}

int main(int count, char **arguments) {
    static pthread_t follower, thread;
    open_queue(&own, PTHREAD_PROCESS_PRIVATE);
    open_queue(&shared, PTHREAD_PROCESS_SHARED);
    sem_init(&tickets, 0, 0);
    pthread_barrier_init(&round_ends, NULL, 2);
    pthread_create(&follower, NULL, follow_rounds, NULL);
    pthread_create(&thread, NULL, join_for_ever, &follower);
    for (int i = 0; i < WORKERS; i++) {
        pthread_create(&thread, NULL, serve_queue, &own);
        pthread_create(&thread, NULL, serve_queue, &shared);
        pthread_create(&thread, NULL, serve_tickets, NULL);
    }
    for (int round = count > 1 ? atoi(arguments[1]) : 2; round > 0; round--) {
        pthread_create(&thread, NULL, nap, NULL);
        pthread_join(thread, NULL);
        post_job(&own);
        post_job(&shared);
        sem_post(&tickets);
        pthread_barrier_wait(&round_ends);
    }
    puts("{}");
    fflush(stdout);
    while (count == 1 && getchar() != EOF) {}
    return 0;
}
