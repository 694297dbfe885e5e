/* Sleeps on futexes amid random bytes, which it keeps changing and unmapping, on a stack of noise.
 * The values and operations are those by which lockd tells one lock from another. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#define WORDS 512
#define PAGE 4096

/* The second page comes and goes, and the first points into both. */
static volatile uint64_t *noise;
static atomic_int file;

static uint64_t any(unsigned *seed) {
    uint64_t choices[] = {0, 1, 2, 8, 16, UINT64_MAX, (uint64_t)rand_r(seed) << 33 ^ rand_r(seed),
                          (uintptr_t)noise + rand_r(seed) % (2 * PAGE), (uintptr_t)any + rand_r(seed) % PAGE};
    return choices[rand_r(seed) % 9];
}

static void *sleep_anywhere(void *argument) {
    static const uint32_t VALUES[] = {0, 1, 2, 3, 0x80000010, 0x80000001, UINT32_MAX};
    for (unsigned seed = (uintptr_t)argument;;) {
        volatile uint64_t frame[64];
        for (int i = 0; i < 64; i++)
            frame[i] = any(&seed);
        volatile uint32_t *word = (uint32_t *)noise + rand_r(&seed) % 64 + (frame[0] % 2) * (2 * WORDS - 64);
        uint32_t value = *word = VALUES[rand_r(&seed) % 7];
        int private = 128 * (rand_r(&seed) % 2);
        syscall(SYS_futex, word, private, value, &(struct timespec){.tv_nsec = 2000000});
        flock(file, LOCK_EX);
    }
    return NULL;
}

int main(int count, char **arguments) {
    if (count < 2)
        return 2;
    noise = mmap(NULL, 2 * PAGE, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    pthread_t thread;
    for (uintptr_t i = 0; i < 4; i++)
        pthread_create(&thread, NULL, sleep_anywhere, (void *)i);
    unsigned seed = 9;
    for (int round = 0; round < 1500; round++, usleep(1000)) {
        for (int i = 0; i < WORDS; i++)
            noise[i] = any(&seed);
        mmap((void *)(noise + WORDS), PAGE, round % 2 * PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
        for (int i = 0; i < 16; i++)
            syscall(SYS_futex, (uint32_t *)noise + rand_r(&seed) % 64, 1 + 128 * (i % 2), 1);
        close(atomic_exchange(&file, open(arguments[1], O_RDWR | O_CREAT, 0600)));
    }
    return 0;
}
