/* Two threads take two mutexes in opposite orders. It prints a line once they are stuck. */
#include <pthread.h>
#include <stdio.h>
#include <unistd.h>

static pthread_mutex_t accounts = PTHREAD_MUTEX_INITIALIZER, journal = PTHREAD_MUTEX_INITIALIZER;
static pthread_barrier_t both_hold;

static void *transfer(void *reversed) {
    pthread_mutex_lock(reversed ? &journal : &accounts);
    pthread_barrier_wait(&both_hold);
    pthread_mutex_lock(reversed ? &accounts : &journal);
    return NULL;
}

int main(void) {
    puts("{}");
    fflush(stdout);
    getchar();
    pthread_barrier_init(&both_hold, NULL, 2);
    pthread_t thread;
    pthread_create(&thread, NULL, transfer, NULL);
    pthread_create(&thread, NULL, transfer, &journal);
    /* glibc's lock word is 2 once there is a waiter. */
    while (*(volatile int *)&accounts != 2 || *(volatile int *)&journal != 2)
        usleep(1000);
    usleep(100000);
    puts("{}");
    fflush(stdout);
    while (getchar() != EOF) {}
    _exit(0);
}
