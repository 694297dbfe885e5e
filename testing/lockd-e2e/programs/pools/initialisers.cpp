// Two initialisers that each need the other, started by two threads at once: initialisers <once|static>.
#include <cstring>
#include <mutex>
#include <thread>
#include <unistd.h>

static bool uses_once;

template <int side> [[gnu::noinline]] void initialise() {
    auto needs_other = [] {
        usleep(200000);
        initialise<1 - side>();
        return side;
    };
    if (uses_once) {
        static std::once_flag flag;
        std::call_once(flag, needs_other);
    } else {
        [[maybe_unused]] static int done = needs_other();
    }
    asm volatile("");
}

int main(int count, char **arguments) {
    uses_once = !strcmp(arguments[count - 1], "once");
    std::thread(initialise<0>).detach();
    std::thread(initialise<1>).detach();
    sleep(5);
    _exit(0);
}
