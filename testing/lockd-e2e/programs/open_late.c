/* Waits on a futex, so that lockd reads its mappings, and just after opens a library and calls it. */
#include <dlfcn.h>
#include <semaphore.h>
#include <time.h>

int main(int count, char **arguments) {
    sem_t never;
    struct timespec soon;
    sem_init(&never, 0, 0);
    clock_gettime(CLOCK_REALTIME, &soon);
    soon.tv_nsec += 300000000;
    soon.tv_sec += soon.tv_nsec / 1000000000;
    soon.tv_nsec %= 1000000000;
    sem_timedwait(&never, &soon);
    if (count > 1)
        ((void (*)(void))dlsym(dlopen(arguments[1], RTLD_NOW), "plugin_work"))();
    return 0;
}
