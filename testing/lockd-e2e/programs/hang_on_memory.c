/* Two threads contend for a mutex. After a line of input, the process keeps its own mmap_lock for as long as
 * the file that is its argument does not answer: it maps other memory over a page that must first be written
 * back. Older kernels do not wait for that, but keep the lock while a thread reads the file through /proc/self/mem. */
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

static pthread_mutex_t own_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_barrier_t told;
static char *mapped;
enum { FAR = 1 << 23 };

static void *contend(void *unused) {
    for (;; usleep(100)) {
        pthread_mutex_lock(&own_lock);
        usleep(20000);
        pthread_mutex_unlock(&own_lock);
    }
    return unused;
}

static void *read_the_file(void *unused) {
    char byte;
    int memory = open("/proc/self/mem", O_RDONLY);
    pthread_barrier_wait(&told);
    return pread(memory, &byte, 1, (off_t)(mapped + FAR)) == 1 ? NULL : unused;
}

int main(int count, char **arguments) {
    if (count != 2)
        return 2;
    mapped = mmap(NULL, 2 * FAR, PROT_READ | PROT_WRITE, MAP_SHARED, open(arguments[1], O_RDWR), 0);
    madvise(mapped, 2 * FAR, MADV_RANDOM);
    mapped[0] = 1;
    pthread_barrier_init(&told, NULL, 2);
    pthread_t thread;
    for (int i = 0; i < 3; i++)
        pthread_create(&thread, NULL, i ? contend : read_the_file, NULL);
    puts("{}");
    fflush(stdout);
    getchar();
    pthread_barrier_wait(&told);
    usleep(200000);
    puts("{}");
    fflush(stdout);
    mmap(mapped, 1 << 16, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
    while (getchar() != EOF) {}
    return 0;
}
