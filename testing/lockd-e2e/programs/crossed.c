/* Two processes that each take one lock and then want the other's, until they are killed:
 * crossed <first> <second> DIRECTORY, where each lock is a `flock` or a `mutex`. */
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <unistd.h>

int main(int count, char **arguments) {
    if (count < 4 || chdir(arguments[3]))
        return 2;
    int memory = open("tables", O_RDWR | O_CREAT, 0600);
    if (ftruncate(memory, 4096))
        return 1;
    pthread_mutex_t *mutexes = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED, memory, 0);
    pthread_mutexattr_t between_processes;
    pthread_mutexattr_init(&between_processes);
    pthread_mutexattr_setpshared(&between_processes, PTHREAD_PROCESS_SHARED);
    for (int i = 0; i < 2; i++)
        pthread_mutex_init(&mutexes[i], &between_processes);
    int is_child = fork() == 0;
    if (is_child) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        /* At another address than the parent's. */
        mutexes = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED, memory, 0);
    }
    for (int step = 0; step < 2; step++, usleep(300000)) {
        int which = step ^ is_child;
        if (step && !is_child)
            puts("{}"), fflush(stdout);
        if (arguments[1 + which][0] == 'f')
            flock(open(which ? "right.lock" : "left.lock", O_RDWR | O_CREAT, 0600), LOCK_EX);
        else
            pthread_mutex_lock(&mutexes[which]);
    }
    return 0;
}
