/* Keeps so many processes alive: comings <how many>. Each lives for 5 to 15 s as one of 200 programs,
 * and its two threads meet at a mutex now and then. Each line of input is answered with how many
 * have been started. */
#include <poll.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PROGRAMS = 200 };

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;

static void *take(void *unused) {
    pthread_mutex_lock(&lock);
    pthread_mutex_unlock(&lock);
    return unused;
}

static int live(int seconds) {
    for (; seconds > 0; seconds -= 5) {
        pthread_t thread;
        pthread_mutex_lock(&lock);
        pthread_create(&thread, NULL, take, NULL);
        usleep(20000);
        pthread_mutex_unlock(&lock);
        pthread_join(thread, NULL);
        sleep(seconds < 5 ? seconds : 5);
    }
    return 0;
}

int main(int count, char **arguments) {
    if (count == 1)
        return live(5 + getpid() % 11);
    int alive = 0, started = 0;
    for (char text[4096];;) {
        while (waitpid(-1, NULL, WNOHANG) > 0)
            alive--;
        if (alive < atoi(arguments[1])) {
            snprintf(text, sizeof text, "%s-%d", arguments[0], started++ % PROGRAMS);
            if (link(arguments[0], text) != 0 && access(text, X_OK) != 0)
                return 1;
            if (fork() == 0)
                _exit(execl(text, text, NULL));
            alive++;
        }
        if (poll(&(struct pollfd){.events = POLLIN}, 1, 10) > 0) {
            if (!fgets(text, sizeof text, stdin))
                return 0;
            printf("{\"started\": %d}\n", started);
            fflush(stdout);
        }
    }
}
