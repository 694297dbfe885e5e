/* Workers that queue at a lock, whose holder waits for the next client: followers <how> <clients>
 *
 * With `accept` they are threads, and with `epoll` processes. With `serves` they are threads, and keep
 * the lock while they serve, which is a fault. Clients come every 20 ms, and then none for 6 s if they
 * are few. With `lingers` they keep it for over half of that time. With `leaks`, a process ends with
 * the lock, and it is their parent that waits for clients. */
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

static pthread_mutex_t *turn;
static int listener, polls, serves_inside;

static __attribute__((noinline)) void serve(int client) {
    usleep(serves_inside ? serves_inside : 1000);
    close(client);
}

static void *work(void *unused) {
    struct epoll_event event = {.events = EPOLLIN};
    int poller = epoll_create1(0);
    epoll_ctl(poller, EPOLL_CTL_ADD, listener, &event);
    for (;;) {
        pthread_mutex_lock(turn);
        if (polls)
            epoll_wait(poller, &event, 1, -1);
        int client = accept(listener, NULL, NULL);
        if (serves_inside)
            serve(client);
        pthread_mutex_unlock(turn);
        if (!serves_inside)
            serve(client);
    }
    return unused;
}

int main(int count, char **arguments) {
    if (count < 3)
        return 2;
    int leaks = !strcmp(arguments[1], "leaks");
    polls = leaks || !strcmp(arguments[1], "epoll");
    serves_inside = !strcmp(arguments[1], "serves") ? 18000 : !strcmp(arguments[1], "lingers") ? 12500 : 0;
    turn = mmap(NULL, sizeof *turn, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    pthread_mutexattr_t sharing;
    pthread_mutexattr_init(&sharing);
    pthread_mutexattr_setpshared(&sharing, polls ? PTHREAD_PROCESS_SHARED : PTHREAD_PROCESS_PRIVATE);
    pthread_mutex_init(turn, &sharing);
    /* The kernel chooses an abstract name. */
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    socklen_t length = sizeof address;
    listener = socket(AF_UNIX, SOCK_STREAM, 0);
    if (bind(listener, (void *)&address, sizeof address.sun_family) || listen(listener, 1000) ||
        getsockname(listener, (void *)&address, &length))
        return 1;
    if (leaks && fork() == 0)
        _exit(pthread_mutex_lock(turn));
    wait(NULL);
    pthread_t thread;
    for (int i = 0; i < 4; i++)
        if (!polls)
            pthread_create(&thread, NULL, work, NULL);
        else if (fork() == 0 && prctl(PR_SET_PDEATHSIG, SIGKILL) == 0)
            work(NULL);
    if (leaks && alarm(7) == 0)
        close(accept(listener, NULL, NULL));
    int clients = atoi(arguments[2]);
    for (int i = 0; i < clients; i++) {
        usleep(20000);
        int own = socket(AF_UNIX, SOCK_STREAM, 0);
        if (connect(own, (void *)&address, length))
            return 1;
        close(own);
    }
    sleep(clients < 10 ? 6 : 0);
    return 0;
}
