/* Starts a command inside a version 2 cgroup, as systemd does: born_into DIRECTORY COMMAND... */
#define _GNU_SOURCE
#include <fcntl.h>
#include <linux/sched.h>
#include <signal.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

int main(int count, char **arguments) {
    int status = 1, cgroup = count > 2 ? open(arguments[1], O_PATH | O_CLOEXEC) : -1;
    struct clone_args birth = {.flags = CLONE_INTO_CGROUP, .exit_signal = SIGCHLD, .cgroup = cgroup};
    long child = syscall(SYS_clone3, &birth, sizeof birth);
    if (child == 0)
        return execv(arguments[2], arguments + 2);
    return child < 0 || waitpid(child, &status, 0) < 0 || status != 0;
}
