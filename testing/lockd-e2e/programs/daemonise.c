/* Takes a lock once and prints LD_PRELOAD. Given an argument, it first closes its descriptors, gives
 * up root and runs itself again. */
#include <lockd.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum { NOBODY = 65534 };

int main(int argc, char **argv) {
    if (argc > 1) {
        for (int descriptor = 3; descriptor < 1024; descriptor++)
            close(descriptor);
        if (!setgid(NOBODY) && !setuid(NOBODY))
            execl("/proc/self/exe", argv[0], (char *)NULL);
        return 1;
    }
    static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    lockd_name_mutex(&mutex, "once");
    pthread_mutex_lock(&mutex);
    pthread_mutex_unlock(&mutex);
    const char *preload = getenv("LD_PRELOAD");
    printf("{\"user\": %d, \"preload\": \"%s\"}\n", getuid(), preload ? preload : "");
    return 0;
}
