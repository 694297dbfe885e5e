/* Many threads idle on condition variables while a few fight over one mutex. */
#include <lockd.h>
#include <pthread.h>
#include <stdio.h>
#include <unistd.h>

enum { IDLERS = 32, FIGHTERS = 3, ROUNDS = 100 };

static struct idler {
    pthread_t thread;
    pthread_mutex_t mutex;
    pthread_cond_t condition;
    int is_woken;
} idlers[IDLERS];
static pthread_mutex_t hot = PTHREAD_MUTEX_INITIALIZER;

static void *idle(void *argument) {
    struct idler *self = argument;
    pthread_mutex_lock(&self->mutex);
    while (!self->is_woken)
        pthread_cond_wait(&self->condition, &self->mutex);
    pthread_mutex_unlock(&self->mutex);
    return NULL;
}

static void *fight(void *unused) {
    for (int i = 0; i < ROUNDS; i++) {
        pthread_mutex_lock(&hot);
        usleep(1000);
        pthread_mutex_unlock(&hot);
    }
    return unused;
}

int main(void) {
    lockd_name_mutex(&hot, "hot");
    for (struct idler *idler = idlers; idler < idlers + IDLERS; idler++) {
        pthread_mutex_init(&idler->mutex, NULL);
        pthread_cond_init(&idler->condition, NULL);
        lockd_name_mutex(&idler->mutex, "idle");
        if (pthread_create(&idler->thread, NULL, idle, idler))
            return 1;
    }
    pthread_t fighters[FIGHTERS];
    for (int i = 0; i < FIGHTERS; i++)
        if (pthread_create(&fighters[i], NULL, fight, NULL))
            return 1;
    for (int i = 0; i < FIGHTERS; i++)
        pthread_join(fighters[i], NULL);
    for (struct idler *idler = idlers; idler < idlers + IDLERS; idler++) {
        pthread_mutex_lock(&idler->mutex);
        idler->is_woken = 1;
        pthread_mutex_unlock(&idler->mutex);
        pthread_cond_signal(&idler->condition);
        pthread_join(idler->thread, NULL);
    }
    printf("{\"acquisitions\": %d}\n", FIGHTERS * ROUNDS);
    return 0;
}
