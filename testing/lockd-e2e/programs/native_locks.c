/* Threads or processes that share one lock, and time their own waiting:
 * native_locks <lock> <holders> [directory]
 *
 * Every holder unlocks on the same line. `burns` and `sleeps` have one rare slow holder among quick
 * ones, which in `first-sleeps` is always the same worker. `five` has five of different lengths,
 * which sleep in `five-sleep`, and in `idle` each worker has a lock of its own. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/sem.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

/* musl comes without the kernel's headers. */
#define FUTEX_PRIVATE_FLAG 128
#define FUTEX_WAIT_PRIVATE 128
#define FUTEX_WAKE_PRIVATE 129

#define WORKERS 4
#define NOINLINE __attribute__((noinline))

enum {
    SEMAPHORE, FUTEX, FUTEX_WAITV, FUTEX_WAIT, SPIN, YIELD,
    SHARED_MUTEX, SHARED_SEMAPHORE, SYSV_SEMAPHORE, FLOCK, FCNTL, POLLED_FLOCK, POLLED_FCNTL, LOCKS
};
static const char *const LOCK_NAMES[LOCKS] = {
    "semaphore", "futex", "futex_waitv", "futex_wait", "spin", "yield",
    "shared_mutex", "shared_semaphore", "sysv_semaphore", "flock", "fcntl", "polled_flock", "polled_fcntl",
};

struct lock {
    pthread_mutex_t mutex;
    sem_t semaphore;
    atomic_uint word;
    int file;
};

/* In memory that the processes share. */
static struct {
    struct lock locks[WORKERS];
    atomic_int done, waiting;
    atomic_long waited_ns, spun_ns;
    /* By holder: the waiting while it had the lock. `waited_until` is the sum over all waiters up to
     * `noted_at`, kept under `guard`. */
    long caused_ns[5], waited_until, noted_at;
    atomic_flag guard;
} *shared;

static struct lock table_lock;
static int kind, sleeps, semaphores;
static const char *holders, *directory;
static _Thread_local struct lock *mine;
static _Thread_local int file;

static long nanoseconds(clockid_t clock) {
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec * 1000000000L + time.tv_nsec;
}

/* Changes the number of waiters, and returns all their waiting so far. */
static long note_waiters(int change) {
    while (atomic_flag_test_and_set(&shared->guard))
        usleep(1);
    long now = nanoseconds(CLOCK_MONOTONIC);
    long total = shared->waited_until += shared->waiting * (now - shared->noted_at);
    shared->noted_at = now, shared->waiting += change;
    atomic_flag_clear(&shared->guard);
    return total;
}

static int lock_range(int command, int type) {
    return fcntl(file, command, &(struct flock){.l_type = type, .l_len = 1});
}

static void change_semaphore(int by) {
    semop(semaphores, &(struct sembuf){.sem_num = mine - shared->locks, .sem_op = by}, 1);
}

static NOINLINE void take_spinning(atomic_uint *word) {
    long started = nanoseconds(CLOCK_THREAD_CPUTIME_ID);
    while (atomic_exchange(word, 1))
        if (kind == YIELD)
            sched_yield();
    shared->spun_ns += nanoseconds(CLOCK_THREAD_CPUTIME_ID) - started;
}

static void take_polling(void) {
    long started = nanoseconds(CLOCK_THREAD_CPUTIME_ID);
    while (kind == POLLED_FLOCK ? flock(file, LOCK_EX | LOCK_NB) : lock_range(F_SETLK, F_WRLCK))
        usleep(1500);
    shared->spun_ns += nanoseconds(CLOCK_THREAD_CPUTIME_ID) - started;
}

static void take(void) {
    struct {
        uint64_t value, address;
        uint32_t flags, reserved;
    } waiter = {2, (uintptr_t)&mine->word, 2 | FUTEX_PRIVATE_FLAG, 0};
    unsigned free = 0;
    switch (kind) {
    case SEMAPHORE:
    case SHARED_SEMAPHORE: sem_wait(&mine->semaphore); break;
    case SHARED_MUTEX: pthread_mutex_lock(&mine->mutex); break;
    case FLOCK: flock(file, LOCK_EX); break;
    case FCNTL: lock_range(F_SETLKW, F_WRLCK); break;
    case SYSV_SEMAPHORE: change_semaphore(-1); break;
    case POLLED_FLOCK:
    case POLLED_FCNTL: take_polling(); break;
    case SPIN:
    case YIELD: take_spinning(&mine->word); break;
    case FUTEX:
        while (atomic_exchange(&mine->word, 1))
            syscall(SYS_futex, &mine->word, FUTEX_WAIT_PRIVATE, 1, NULL);
        break;
    case FUTEX_WAITV:
    case FUTEX_WAIT:
        if (!atomic_compare_exchange_strong(&mine->word, &free, 1))
            while (atomic_exchange(&mine->word, 2))
                kind == FUTEX_WAIT ? syscall(455, &mine->word, 2L, 0xffffffffL, waiter.flags, NULL, CLOCK_MONOTONIC)
                                   : syscall(449, &waiter, 1, 0, NULL, CLOCK_MONOTONIC);
    }
}

static void give(void) {
    switch (kind) {
    case SEMAPHORE:
    case SHARED_SEMAPHORE: sem_post(&mine->semaphore); break;
    case SHARED_MUTEX: pthread_mutex_unlock(&mine->mutex); break;
    case SYSV_SEMAPHORE: change_semaphore(1); break;
    case FLOCK:
    case POLLED_FLOCK: flock(file, LOCK_UN); break;
    case FCNTL:
    case POLLED_FCNTL: lock_range(F_SETLKW, F_UNLCK); break;
    case FUTEX_WAIT:
        if (atomic_exchange(&mine->word, 0) == 2)
            syscall(454, &mine->word, 0xffffffffL, 1, 2 | FUTEX_PRIVATE_FLAG);
        break;
    default:
        if (atomic_exchange(&mine->word, 0) == 2 || kind == FUTEX)
            syscall(SYS_futex, &mine->word, FUTEX_WAKE_PRIVATE, 1);
    }
}

static inline __attribute__((always_inline)) void spend(long microseconds) {
    long start = nanoseconds(CLOCK_MONOTONIC);
    if (sleeps)
        usleep(microseconds);
    while (nanoseconds(CLOCK_MONOTONIC) - start < 1000 * microseconds) {}
}

static NOINLINE void quick(void) { __asm__ volatile(""); }
static NOINLINE void rare_slow(void) { spend(20000); }
static NOINLINE void holder_0(void) { spend(1000); }
static NOINLINE void holder_1(void) { spend(2000); }
static NOINLINE void holder_2(void) { spend(3000); }
static NOINLINE void holder_3(void) { spend(5000); }
static NOINLINE void holder_4(void) { spend(9000); }

static NOINLINE void with_lock(void (*section)(void), long *caused_ns) {
    long asked = nanoseconds(CLOCK_MONOTONIC);
    if (caused_ns)
        note_waiters(1);
    take();
    shared->waited_ns += nanoseconds(CLOCK_MONOTONIC) - asked;
    long before = caused_ns ? note_waiters(-1) : 0;
    section();
    if (caused_ns)
        *caused_ns += note_waiters(0) - before;
    give();
}

static void *work(void *argument) {
    static void (*const FIVE[5])(void) = {holder_0, holder_1, holder_2, holder_3, holder_4};
    int number = (intptr_t)argument, own = strcmp(holders, "idle") ? 0 : number;
    char path[4096];
    snprintf(path, sizeof path, "%s/orders-%d.lock", directory, own);
    file = kind >= FLOCK ? open(path, O_RDWR | O_CREAT, 0600) : -1;
    mine = kind >= SHARED_MUTEX || own ? &shared->locks[own] : &table_lock;
    for (unsigned seed = number, round = 0; !shared->done; round++) {
        int holder = rand_r(&seed) % 5;
        if (!strncmp(holders, "five", 4))
            with_lock(FIVE[holder], &shared->caused_ns[holder]);
        else if (!strncmp(holders, "first", 5))
            with_lock(number == 0 && round % 20 == 5 ? rare_slow : quick, NULL);
        else
            with_lock(round % 80 == 20u * number + 5 ? rare_slow : quick, NULL);
        usleep(1000);
    }
    return NULL;
}

int main(int count, char **arguments) {
    if (count < 3)
        return 2;
    while (kind < LOCKS && strcmp(arguments[1], LOCK_NAMES[kind]))
        kind++;
    holders = arguments[2], directory = count > 3 ? arguments[3] : ".";
    sleeps = strstr(holders, "sleep") || !strcmp(holders, "idle");
    /* So that the rest of the machine does not preempt the holder, which is another finding. */
    setpriority(PRIO_PROCESS, 0, -15);
    shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    pthread_mutexattr_t between_processes;
    pthread_mutexattr_init(&between_processes);
    pthread_mutexattr_setpshared(&between_processes, PTHREAD_PROCESS_SHARED);
    sem_init(&table_lock.semaphore, 0, 1);
    semaphores = kind == SYSV_SEMAPHORE ? semget(IPC_PRIVATE, WORKERS, 0600) : -1;
    pthread_t threads[WORKERS];
    for (intptr_t i = 0; i < WORKERS; i++) {
        pthread_mutex_init(&shared->locks[i].mutex, &between_processes);
        sem_init(&shared->locks[i].semaphore, 1, 1);
        semctl(semaphores, i, SETVAL, 1);
        if (kind < SHARED_MUTEX)
            pthread_create(&threads[i], NULL, work, (void *)i);
        else if (fork() == 0)
            _exit(work((void *)i) != NULL);
    }
    sleep(!strncmp(holders, "five", 4) ? 6 : 2);
    shared->done = 1;
    for (int i = 0; i < WORKERS; i++)
        kind < SHARED_MUTEX ? pthread_join(threads[i], NULL) : wait(NULL);
    semctl(semaphores, 0, IPC_RMID);
    printf("{\"lock\": \"%s\", \"waited\": %f, \"spun\": %f", arguments[1], shared->waited_ns / 1e9, shared->spun_ns / 1e9);
    for (int i = 0; i < 5; i++)
        printf(", \"holder_%d\": %f", i, shared->caused_ns[i] / 1e9);
    puts("}");
    return kind == LOCKS;
}
