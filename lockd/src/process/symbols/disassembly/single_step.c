/* Single-steps itself through the C library. At each instruction it writes its registers, its true
   return addresses and its stack to stdout, as 64-bit words. At the end it copies its maps to stderr. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <ucontext.h>
#include <unistd.h>

enum { DEPTH = 64, SEEN = 1 << 16, TRAP_FLAG = 0x100 };

static uint64_t returns[DEPTH], *slots[DEPTH], depth, last_ip, *last_sp, seen[SEEN];
static char *stack_end;

static void on_step(int signal, siginfo_t *info, void *context) {
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    uint64_t ip = registers[REG_RIP], *sp = (uint64_t *)registers[REG_RSP];
    while (depth && sp > slots[depth - 1])
        depth--;
    /* Only a call pushes the address of the next instruction and goes elsewhere. */
    if (sp == last_sp - 1 && *sp - last_ip < 16 && ip - last_ip >= 16)
        slots[depth] = sp, returns[depth++] = *sp;
    last_ip = ip, last_sp = sp;

    uint64_t key = ip;
    for (uint64_t i = 0; i < depth; i++)
        key = key * 31 + returns[i];
    if (seen[key % SEEN] == key)
        return;
    seen[key % SEEN] = key;
    uint64_t words = (uint64_t *)stack_end - sp;
    uint64_t head[] = {ip, (uint64_t)sp, registers[REG_RBP], depth, words};
    syscall(SYS_write, 1, head, sizeof head);
    syscall(SYS_write, 1, returns, depth * 8);
    syscall(SYS_write, 1, sp, words * 8);
}

static pthread_mutex_t held = PTHREAD_MUTEX_INITIALIZER, released = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t written = PTHREAD_RWLOCK_INITIALIZER;
static pthread_t helper;
static sem_t ready, posted;

static struct timespec *soon(void) {
    static struct timespec time;
    clock_gettime(CLOCK_REALTIME, &time);
    time.tv_nsec += 2000000;
    time.tv_sec += time.tv_nsec / 1000000000;
    time.tv_nsec %= 1000000000;
    return &time;
}

static void *help(void *unused) {
    pthread_mutex_lock(&held);
    pthread_mutex_lock(&released);
    pthread_rwlock_wrlock(&written);
    sem_post(&ready);
    sem_wait(&posted);
    usleep(50000);
    pthread_mutex_unlock(&released);
    usleep(50000);
    sem_post(&ready);
    usleep(50000);
    return unused;
}

static __attribute__((noinline)) void use_locks(void) {
    pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
    pthread_rwlock_t unheld = PTHREAD_RWLOCK_INITIALIZER;
    pthread_mutex_timedlock(&held, soon());
    pthread_rwlock_timedrdlock(&written, soon());
    pthread_rwlock_timedwrlock(&written, soon());
    pthread_rwlock_rdlock(&unheld);
    pthread_rwlock_unlock(&unheld);
    pthread_rwlock_wrlock(&unheld);
    pthread_rwlock_unlock(&unheld);
    sem_post(&posted);
    pthread_mutex_lock(&released);
    sem_wait(&ready);
    pthread_join(helper, NULL);
    pthread_cond_timedwait(&condition, &released, soon());
    pthread_cond_broadcast(&condition);
    pthread_mutex_unlock(&released);
}

static __attribute__((noinline)) void use_the_rest(int size) {
    /* An array of variable size gives this frame a frame pointer, which libc's frames must restore. */
    char text[size];
    int ends[2];
    struct timespec time;
    usleep(1);
    clock_gettime(CLOCK_MONOTONIC, &time);
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    snprintf(text, size, "%d %s", size, "bytes");
    if (pipe(ends) || write(ends[1], text, 4) != 4 || read(ends[0], text, 4) != 4)
        abort();
    for (size_t bytes = 8; bytes < 1 << 22; bytes *= 8)
        free(realloc(calloc(1, bytes), 3 * bytes));
}

static void *trace(void *size) {
    /* The first trap comes one instruction late, and must come before the first call. */
    __asm__ volatile("pushf; orl %0, (%%rsp); popf; nop" ::"i"(TRAP_FLAG) : "memory");
    use_locks();
    use_the_rest((intptr_t)size);
    __asm__ volatile("pushf; andl %0, (%%rsp); popf" ::"i"(~TRAP_FLAG) : "memory");
    return NULL;
}

/* With an argument, the work is done in a new thread. */
int main(int count, char **arguments) {
    static char stack[1 << 17] __attribute__((aligned(16))), maps[1 << 16];
    sigaction(SIGTRAP, &(struct sigaction){.sa_sigaction = on_step, .sa_flags = SA_SIGINFO}, NULL);
    sem_init(&ready, 0, 0);
    sem_init(&posted, 0, 0);
    pthread_create(&helper, NULL, help, NULL);
    sem_wait(&ready);
    if (count > 1) {
        pthread_t thread;
        pthread_attr_t attributes;
        pthread_attr_init(&attributes);
        pthread_attr_setstack(&attributes, stack, sizeof stack);
        stack_end = stack + sizeof stack;
        pthread_create(&thread, &attributes, trace, (void *)64);
        pthread_join(thread, NULL);
    } else {
        stack_end = (char *)arguments;
        trace((void *)64);
    }
    int file = open("/proc/self/maps", O_RDONLY);
    for (ssize_t length; (length = read(file, maps, sizeof maps)) > 0;)
        write(2, maps, length);
    return 0;
}
