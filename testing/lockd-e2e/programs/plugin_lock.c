/* A library with a contended global mutex, for load_plugin.c to open. */
#include <pthread.h>
#include <unistd.h>

static pthread_mutex_t plugin_table = PTHREAD_MUTEX_INITIALIZER;

static void *update(void *unused) {
    for (int i = 0; i < 10; i++) {
        pthread_mutex_lock(&plugin_table);
        usleep(5000);
        pthread_mutex_unlock(&plugin_table);
        usleep(500);
    }
    return unused;
}

void plugin_work(void) {
    pthread_t rival;
    pthread_create(&rival, NULL, update, NULL);
    update(NULL);
    pthread_join(rival, NULL);
}
