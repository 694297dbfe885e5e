/* Four processes take turns at a lock that is made of a shared condition variable. A census looks
 * for a pool's holders in one process, so lockd does not know it. */
#include <pthread.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

static struct {
    pthread_mutex_t guard;
    pthread_cond_t changed;
    int is_taken;
} *turn;

static __attribute__((noinline)) void take_turn(void) {
    pthread_mutex_lock(&turn->guard);
    while (turn->is_taken)
        pthread_cond_wait(&turn->changed, &turn->guard);
    turn->is_taken = 1;
    pthread_mutex_unlock(&turn->guard);
}

static __attribute__((noinline)) void end_turn(void) {
    pthread_mutex_lock(&turn->guard);
    turn->is_taken = 0;
    pthread_cond_signal(&turn->changed);
    pthread_mutex_unlock(&turn->guard);
}

int main(void) {
    turn = mmap(NULL, sizeof *turn, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    pthread_mutexattr_t for_mutex;
    pthread_mutexattr_init(&for_mutex);
    pthread_mutexattr_setpshared(&for_mutex, PTHREAD_PROCESS_SHARED);
    pthread_mutex_init(&turn->guard, &for_mutex);
    pthread_condattr_t for_condition;
    pthread_condattr_init(&for_condition);
    pthread_condattr_setpshared(&for_condition, PTHREAD_PROCESS_SHARED);
    pthread_cond_init(&turn->changed, &for_condition);
    for (int i = 0; i < 4; i++) {
        if (fork() != 0)
            continue;
        for (int round = 0; round < 150; round++, usleep(500)) {
            take_turn();
            usleep(2000);
            end_turn();
        }
        return 0;
    }
    while (wait(NULL) > 0) {}
}
